"""What every estimator of health returns, and how an estimate is tied to the cell's own check-ups."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve

Source = Literal["checkup", "full_discharge", "bms", "charge_over_soc", "cohort_checkups", "fade_model"]


@dataclass(frozen=True, eq=False)
class HealthEstimate:
    """State of health at each of a cell's periods, using only what was known by then. NaN where there is none.

    The two errors are standard deviations. They differ where an estimator is surer of one side than of the other.
    """

    source: Source
    soh: Floats
    error_below: Floats
    error_above: Floats

    def tied_to(self, measured: Curve, age_s: Floats) -> "HealthEstimate":
        """The estimate moved so that it passes through the measured capacities, and goes on from the last of them.

        A reading from before the estimate's first value is no use for this unless it is recent, since the cell may have
        faded in between.
        """
        known = np.isfinite(self.soh)
        usable = readings_within(measured, age_s[known])
        if not len(usable):
            return self
        offsets = usable.smooth - np.interp(usable.age_s, age_s[known], self.soh[known])
        return replace(self, soh=self.soh + np.interp(age_s, usable.age_s, offsets))


EARLIER_BY_S = 60 * 86_400
"""A check-up this long before the telemetry began, such as one at the factory, still tells where the cell started."""


def readings_within(measured: Curve, age_s: Floats) -> Curve:
    """The readings that an estimate at these ages can be compared with."""
    kept = measured.age_s >= age_s[0] - EARLIER_BY_S if len(age_s) else np.zeros(len(measured), bool)
    return measured.only(kept)
