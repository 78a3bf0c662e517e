"""The part of a model that estimates health: the cohort's regression, the paper's model of fade, and their errors."""

from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.health.estimate import HealthEstimate, readings_within
from kneecast.health.from_cohort import CohortRegression, input_table
from kneecast.health.indicators import Indicators
from kneecast.units import YEAR_S

_FADE_WHEN_NEW = 0.02
"""The error grows with the root of the fade since the last check-up, as if this much had been lost to begin with."""
_WRONG_WHEN_UNSEEN = 0.5
"""This share of any change that rests on inputs beyond those of the check-ups is added to the error."""
_UNWATCHED_ERROR_PER_YEAR = 0.06
"""How quickly the error grows while no resistance can be measured."""
_ABOUT_THE_SAME_AGE = 0.1
"""Two logs began at about the same age if they began within this share of the usual length of record."""
_UNFAMILIAR_START = 3.0
"""The errors are multiplied by this for a log that began at an age at which no training cell's did."""
_NEW_RESISTANCE_MARGIN = 0.15
"""A cell whose first resistance exceeds every new training cell's by this, in the logarithm, was not new."""
_STILL_NEW, _FIRST_RESISTANCE_MEMORY = 0.05, 0.04
"""Shares of the usual length of record: the age up to which a cell is new, and the time that its first resistance
spans."""


def error_shape(change_soh: Floats) -> Floats:
    """How the error depends on the estimated change of health since the last check-up."""
    return np.asarray(np.sqrt(np.abs(change_soh) + _FADE_WHEN_NEW))


@dataclass(frozen=True, eq=False)
class LearntHealth:
    """What a cohort's check-ups have taught of how health follows from ordinary use."""

    regression: CohortRegression
    new_soh: float
    new_soh_error: float
    """The health of the training cells when new, which is assumed for a new cell that was never tested."""
    new_log_resistance: float
    """The highest resistance of a new training cell, times its capacity. A cell logged with far more was not new."""
    fade_model_say: float = 0.0
    """The weight of the paper's model of fade beside the regression, set by their errors on held-out packs."""
    error_from_new: float = 0.1
    error_from_checkup: float = 0.1
    """What `error_shape` is multiplied by, for a cell tested only when new and for one that was tested since."""
    median_error: float | None = None
    """The median error at the check-ups of held-out packs, which were given only their first."""
    first_ages_s: tuple[float, float] = (0.0, np.inf)
    """The range of the ages at which the training cells' logs began."""
    for_late_logs: "LearntHealth | None" = None
    """The same, learnt with the start of each log cut off. A resistance that had already risen when logging began means
    something else than one that was measured when new."""

    def without(self, fold: int) -> "LearntHealth":
        late = self.for_late_logs and self.for_late_logs.without(fold)
        return replace(self, regression=self.regression.without(fold), for_late_logs=late)

    def suited_to(self, indicators: Indicators) -> "LearntHealth":
        """The version that has seen logs begin at about this cell's age. If neither has, its errors are enlarged."""
        first_s, margin_s = indicators.age_s[0], _ABOUT_THE_SAME_AGE * self.regression.record_s
        is_late = first_s > self.first_ages_s[1] + margin_s
        best = self.for_late_logs if is_late and self.for_late_logs else self
        if best.first_ages_s[0] - 2 * margin_s <= first_s <= best.first_ages_s[1] + 2 * margin_s:
            return best
        larger = {name: _UNFAMILIAR_START * getattr(best, name) for name in ("error_from_new", "error_from_checkup")}
        return replace(best, **larger)

    def estimate(
        self, indicators: Indicators, measured: Curve, reference_ah: float, summed_fade: Floats | None
    ) -> HealthEstimate | None:
        """Follow a cell's fade from its check-ups, or from new. `summed_fade` is the fade model's, at each period."""
        age_s, resistance = indicators.age_s, indicators.log_resistance
        usable = readings_within(measured, age_s)
        if not resistance.known or not (len(usable) or self._was_new(indicators, reference_ah)):
            return None
        table = input_table(indicators, reference_ah, self.regression.record_s)
        change = self.regression.change_soh(table)
        if summed_fade is not None:
            change = change + self.fade_model_say * (summed_fade - summed_fade[0] - change)

        # Each period's error counts from the latest check-up before it.
        tested_s = np.concatenate([[age_s[0]], usable.age_s[1:]])
        latest = np.maximum(np.searchsorted(tested_s, age_s, side="right") - 1, 0)
        scale = np.where(latest > 0, self.error_from_checkup, self.error_from_new)
        error = scale * error_shape(change - np.interp(tested_s, age_s, change)[latest])
        error = np.hypot(error, _WRONG_WHEN_UNSEEN * self.regression.unseen_soh(table))
        error = np.hypot(error, 0 if len(usable) else self.new_soh_error)
        watched_s = np.maximum(np.maximum.accumulate(np.where(resistance.weights > 0, age_s, 0)), tested_s[latest])
        unwatched = _UNWATCHED_ERROR_PER_YEAR * np.maximum(age_s - watched_s, 0) / YEAR_S
        estimate = HealthEstimate("cohort_checkups", self.new_soh + change, np.hypot(error, unwatched), error)
        return estimate.tied_to(usable, age_s)

    def _was_new(self, indicators: Indicators, reference_ah: float) -> bool:
        began_young = indicators.age_s[0] < _STILL_NEW * self.regression.record_s + indicators.periods.length_s
        resistance = first_log_resistance(indicators, reference_ah, self.regression.record_s)
        return bool(began_young and resistance < self.new_log_resistance + _NEW_RESISTANCE_MARGIN)


def first_log_resistance(indicators: Indicators, reference_ah: float, record_s: float) -> float:
    """The logarithm of a cell's resistance when it was first logged, times its capacity."""
    return float(indicators.log_resistance.early(_FIRST_RESISTANCE_MEMORY * record_s)[-1] + np.log(reference_ah))
