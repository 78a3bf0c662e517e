"""One cell that a report shows."""

from typing import NamedTuple

from kneecast.arrays import Floats


class Example(NamedTuple):
    """One cell's measured curve, and forecasts of it as rows of age, SoH, lower and upper edge."""

    cell_id: str
    age_s: Floats
    soh: Floats
    trajectories: list[Floats]
