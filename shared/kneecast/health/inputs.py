"""What the estimators of health start from: one cell's readings, sorted by their source, and its indicators."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kneecast.health.curve import Curve
from kneecast.health.estimate import EARLIER_BY_S
from kneecast.health.indicators import Indicators
from kneecast.history import SOURCES, CellHistory
from kneecast.logs import RolledUp
from kneecast.measuring.periods import Periods
from kneecast.settings import CohortSettings
from kneecast.units import YEAR_S

_FREQUENT_READINGS, _FRESH = 12, 0.05
"""With so many readings, the last of them within this share of the cell's age, no estimate is needed."""
_MOSTLY_PARTIAL = 0.2
"""A cell is partly cycled if it had fewer full discharges than this share of its equivalent full cycles."""
_LEAST_DISCHARGED = 0.2
"""A log in which less than this share of the charge comes out again is a charger's, and shows nothing of the
cycling."""
_MOST_CYCLES_COUNTED = 1000
"""A roll-up keeps only a selection of a long life's discharges, so no more cycles than this are set against them."""


class Observations:
    """All that one cell's history shows of its health without a model. Each part is worked out when first needed."""

    def __init__(self, history: CellHistory, settings: CohortSettings) -> None:
        self.history, self.settings = history, settings
        self.age_s = (history.last_s or 0.0) - history.start_s
        self.readings = history.best_readings(settings)
        self.curve = Curve.from_readings(self.readings, history, settings)

    @cached_property
    def indicators(self) -> Indicators | None:
        history = self.history
        return Indicators(history.periods, history.start_s, history.last_s or 0.0) if len(history.periods) else None

    @cached_property
    def partly_cycled(self) -> bool:
        """Whether the telemetry shows discharges, and few of them ran from full to empty."""
        periods = self.history.periods
        discharged_ah = periods["discharged_ah"].sum()
        if discharged_ah <= _LEAST_DISCHARGED * periods["charged_ah"].sum():
            return False  # a charger's log, or none at all
        full_ah = self.history.full_discharges(self.settings)["capacity_ah"]
        if not len(full_ah):
            return True
        return bool(len(full_ah) < _MOSTLY_PARTIAL * min(discharged_ah / full_ah.max(), _MOST_CYCLES_COUNTED))

    @cached_property
    def measured(self) -> Curve:
        """The check-ups and full discharges, without the opinions of the BMS."""
        is_reported = self.readings["source"] == SOURCES.index("bms")
        if not is_reported.any():
            return self.curve
        return self._with_reference(Curve.from_readings(self.readings[~is_reported], self.history, self.settings))

    @cached_property
    def reported(self) -> Curve:
        """The BMS's own readings, as it sent them."""
        readings = self.history.readings[self.history.readings["source"] == SOURCES.index("bms")]
        return self._with_reference(Curve.from_readings(readings, self.history, self.settings))

    def _with_reference(self, curve: Curve) -> Curve:
        if not len(curve) or curve.reference_ah == self.reference_ah or not (self.reference_ah and curve.reference_ah):
            return curve
        return replace(curve, soh=curve.soh * curve.reference_ah / self.reference_ah, reference_ah=self.reference_ah)

    @cached_property
    def reference_ah(self) -> float | None:
        """The capacity at which health is 1. With no nominal and no reading, it is the first that the SOC shows."""
        if self.curve.reference_ah or not self.indicators or not self.indicators.soc_capacity_ah.known:
            return self.curve.reference_ah
        return float(f"{self.indicators.soc_capacity_ah.early(YEAR_S / 24)[-1]:.5g}")

    @property
    def knows_ampere_hours(self) -> bool:
        """Whether charge from telemetry can be set against the reference. A bare percentage of health gives none."""
        return bool(self.reference_ah) and not self.history.cell.has_stand_in_nominal

    @property
    def is_read_often(self) -> bool:
        """Whether capacity was measured so often and so lately that no estimate is needed."""
        measured = self.measured
        return len(measured) >= _FREQUENT_READINGS and bool(
            max(self.age_s - measured.age_s[-1], np.median(np.diff(measured.age_s))) <= _FRESH * self.age_s
        )

    def logged_from(self, share: float) -> "Observations":
        """What would be known had this share of the cell's telemetry, from its start, not been logged."""
        history, periods = self.history, self.history.periods
        first = int(share * len(periods))
        later, first_s = (
            Periods(periods.sums.rows(slice(first, None)), periods.length_s),
            periods.end_s[first] - periods.length_s,
        )
        rolled_up = RolledUp(float(first_s), history.last_s or 0.0, history.full_discharges(self.settings), later)
        cell = history.cell.model_copy(update={"started_at_s": history.start_s})
        return Observations(CellHistory(cell, history.readings, rolled_up=rolled_up), self.settings)

    def with_first_reading_only(self) -> "Observations":
        """What would be known had the cell not been tested again once its telemetry had a check-up to start from."""
        history, periods = self.history, self.history.periods
        tests = self.readings[self.readings["source"] != SOURCES.index("bms")]
        first = tests[: np.searchsorted(tests["time_s"], history.first_logged_s - EARLIER_BY_S) + 1]
        none_full = history.full_discharges(self.settings)[:0]
        rolled_up = RolledUp(history.first_logged_s, history.last_s or 0.0, none_full, periods)
        return Observations(CellHistory(history.cell, first, rolled_up=rolled_up), self.settings)
