"""A forecast for a cell of a young fleet, in the plain figures that are published."""

from dataclasses import dataclass

from kneecast.arrays import Floats


@dataclass(frozen=True, eq=False)
class Projection:
    """Times are ages. `life_s` and `knee_s` hold the value and the two ends of its 90% interval."""

    life_s: list[float] | None
    """None if too little is known to give a date."""
    knee_s: list[float] | None
    """None if no knee is expected before end of life, or none can be dated."""
    trajectory: Floats
    """Rows of age, SoH, and the band's lower and upper edge. It starts at the age that the forecast was asked for."""
    drivers: list[str]
    """What set the date, in sentences."""
    reason: str
    """Why the date is less sure than one learnt from the fleet's own lives, or why there is none."""
    cohort_share: float
    """The share of the variance of the life's error that every cell of the cohort has in common."""
    extrapolated: bool
    """Whether the date continues fade past all that has been seen. Such a date must raise no knee alert."""
    knee_within_horizon: float | None = None
