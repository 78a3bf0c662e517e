"""A forecast for a cell of a young fleet, in the plain figures that are published."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from kneecast.arrays import Floats
from kneecast.model.track import sample
from kneecast.units import Z_90

_TO_END, _PAST_END = np.linspace(0, 1, 40, endpoint=False), np.linspace(0, 1, 10)
_SHAPE_ERROR = 0.2
"""Even with the right end of life, the fade on the way may be out by this share."""

LIKELY_KNEE = 0.5
"""A knee is given a date if the chance that there will be one is at least this."""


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
    has_knee: float | None = None
    """The probability of a knee before end of life; None if only extrapolation speaks of it."""
    knee_seen: bool = False
    """The knee is learnt from whole lives, even if the end of life is extrapolated."""

    @property
    def knee_extrapolated(self) -> bool:
        return self.extrapolated and not self.knee_seen

    def knee_by(self, age_s: float) -> float | None:
        """The probability that the knee comes no later than an age; None if no alert may rest on this forecast."""
        if self.knee_extrapolated or self.has_knee is None:
            return None
        if self.knee_s is None:
            return 0.0
        deviation = max(float(np.log(self.knee_s[0] / self.knee_s[1])) / Z_90, 1e-3)
        return self.has_knee * float(ndtr(np.log(age_s / self.knee_s[0]) / deviation))


def banded(future: Floats, read_s: float, now_s: float, life_s: Floats, blur: float) -> Floats:
    """A trajectory from the SoH at even steps between the last reading and end of life.

    The band is that future run faster and slower, to end at the two ends of the life's interval, and widened by `blur`.
    """
    end_s = max(life_s[0], 1.001 * now_s)
    age_s = np.concatenate(
        [now_s + (end_s - now_s) * _TO_END, end_s + max(life_s[2] - end_s, 1e-3 * end_s) * _PAST_END]
    )
    remaining_s = np.maximum(life_s - read_s, 0.3 * (life_s[0] - read_s))
    soh, fast, slow = sample(np.tile(future, (3, 1)), (age_s - read_s) / remaining_s[:, None])
    blurs = np.hypot(blur, _SHAPE_ERROR * (future[0] - soh))
    upper = np.minimum.accumulate(soh + np.hypot(slow - soh, blurs))
    return np.asarray(np.maximum([age_s, soh, soh - np.hypot(soh - fast, blurs), upper], 0))
