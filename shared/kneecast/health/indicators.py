"""Indicators: the figures that ordinary use gives for each period, such as resistance, and their running means.

No indicator is a capacity. The estimators turn them into one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats
from kneecast.measuring.evidence import ROOM_C
from kneecast.measuring.periods import Periods

RESISTANCE_FALL_PER_C = 0.027
"""Resistance falls by about this share for each degree, which is an activation energy of 20 kJ/mol. What a cohort's
check-ups teach corrects this figure, since the temperature is one of its inputs."""
CALENDAR_DOUBLING_C = 14.0
"""Calendar ageing about doubles for each so many degrees, which is an activation energy of 37 kJ/mol. A dozen packs are
too few to learn this figure: fitting it made the share of ageing that goes with use less accurate."""
_LARGEST_EXPONENT = 600
"""The exponents of a running mean's weights span no more than this, so that floats neither overflow nor vanish."""


@dataclass(frozen=True, eq=False)
class Indicator:
    """A value for each period, with how much it counts. A period that does not show it has no weight."""

    age_s: Floats
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, age_s: Floats, values: Floats, weights: Floats) -> "Indicator":
        known = np.isfinite(values)
        return cls(age_s, np.where(known, values, 0), np.where(known, weights, 0))

    @property
    def known(self) -> bool:
        return bool(self.weights.any())

    def recent(self, memory_s: float) -> Floats:
        """At each period, the mean of the values until then. Weights fall by e for each `memory_s` into the past."""
        memory_s = max(memory_s, (self.age_s[-1] - self.age_s[0]) / _LARGEST_EXPONENT)
        return self._running_mean(np.exp((self.age_s - self.age_s[0]) / memory_s - _LARGEST_EXPONENT / 2))

    def early(self, memory_s: float) -> Floats:
        """At each period, the mean of the values until then. Weights fall by e for each `memory_s` after the first."""
        return self._running_mean(np.exp(-np.minimum((self.age_s - self.age_s[0]) / memory_s, _LARGEST_EXPONENT / 2)))

    def _running_mean(self, emphasis: Floats) -> Floats:
        """NaN until the first period that shows the indicator."""
        weights = self.weights * emphasis
        totals = weights.cumsum()
        return np.asarray((weights * self.values).cumsum() / np.where(totals > 0, totals, np.nan))


class Indicators:
    """One cell's indicators. `age_s` is its age at the end of each period, or at present if that is earlier."""

    def __init__(self, periods: Periods, start_s: float, last_s: float) -> None:
        self.periods = periods
        self.age_s: Floats = np.maximum(np.minimum(periods.end_s, last_s) - start_s, 0)

    def _ratio(self, total: str, weight: str) -> Indicator:
        return Indicator.of(self.age_s, self.periods.mean(total, weight), self.periods[weight])

    def _own_ratio(self, total: str, weight: str) -> Indicator:
        """`_ratio` for the sums that compare the cell with its pack."""
        weights = self.periods.own(weight)
        return Indicator.of(self.age_s, self.periods.own(total) / np.where(weights > 0, weights, np.nan), weights)

    def _own_mean(self, total: str, own_total: str, weight: str) -> Floats:
        """A mean of the pack's median cell, with what this cell adds to it."""
        weights = self.periods[weight]
        return (self.periods[total] + self.periods.own(own_total)) / np.where(weights > 0, weights, np.nan)

    @cached_property
    def log_resistance(self) -> Indicator:
        """The logarithm of the resistance in ohms, brought to room temperature."""
        mean = self._own_mean("step_log_resistance_sum", "own_log_resistance_sum", "step_weight")
        measured = Indicator.of(self.age_s, mean, self.periods["step_weight"])
        warmth_c = self.step_temperature_c.values - ROOM_C
        return Indicator(self.age_s, measured.values + RESISTANCE_FALL_PER_C * warmth_c, measured.weights)

    @cached_property
    def step_temperature_c(self) -> Indicator:
        """The temperature at which resistance was measured."""
        return self._ratio("step_temperature_sum", "step_weight")

    @cached_property
    def step_soc_percent(self) -> Indicator:
        """The state of charge at which resistance was measured."""
        return self._ratio("step_soc_sum", "step_weight")

    @cached_property
    def temperature_c(self) -> Indicator:
        return self._ratio("temperature_sum", "temperature_s")

    @cached_property
    def soc_capacity_ah(self) -> Indicator:
        """Charge over the rise in SOC, from end to end of each charge."""
        return self._ratio("soc_charged_ah", "soc_rise")

    @cached_property
    def counting_capacity_ah(self) -> Indicator:
        """The capacity that the BMS counts against between its corrections."""
        return self._ratio("counting_capacity_sum", "counting_weight")

    @cached_property
    def log_slope(self) -> Indicator:
        """The logarithm of the volts gained for each ampere-hour charged."""
        slope = self._own_mean("slope_sum", "own_slope_sum", "slope_weight")
        return Indicator.of(self.age_s, np.log(np.where(slope > 0, slope, np.nan)), self.periods["slope_weight"])

    @cached_property
    def slope_voltage_v(self) -> Indicator:
        """The voltage at which that slope was measured."""
        return self._ratio("slope_voltage_sum", "slope_weight")

    @cached_property
    def excess_resistance(self) -> Indicator:
        """The share by which the cell's resistance exceeds that of its pack's median cell."""
        return self._own_ratio("excess_step_sum", "median_step_sum")

    @cached_property
    def excess_swing(self) -> Indicator:
        """The share by which the cell's voltage moves further in a discharge than its pack's median does."""
        return self._own_ratio("own_swing_sum", "swing_weight")

    @cached_property
    def lowest_excess_swing(self) -> Indicator:
        """The same for the lowest voltage in the pack."""
        return self._ratio("lowest_swing_sum", "swing_weight")

    @cached_property
    def voltage_gap_v(self) -> Indicator:
        """The cell's voltage in a discharge, less its pack's median."""
        return self._own_ratio("own_gap_sum", "gap_weight")
