"""Indicators: the figures that ordinary use gives for each period, such as resistance, and their running means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats
from kneecast.evidence.evidence import ROOM_C
from kneecast.evidence.periods import Periods
from kneecast.units import DAY_S

RESISTANCE_FALL_PER_C = 0.027
"""Resistance falls by about this share for each degree, which is an activation energy of 20 kJ/mol. What a cohort's
check-ups teach corrects this figure, since the temperature is one of its inputs."""
CALENDAR_DOUBLING_C = 14.0
"""Calendar ageing about doubles for each so many degrees, which is an activation energy of 37 kJ/mol. A dozen packs are
too few to learn this figure: fitting it made the share of ageing that goes with use less accurate."""
_RESISTANCE_MEMORY_S = 45 * DAY_S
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
    """One pack's indicators. `age_s` is its age at the end of each period, or at present if that is earlier."""

    def __init__(self, periods: Periods, start_s: float, last_s: float) -> None:
        self.periods = periods
        self.age_s: Floats = np.maximum(np.minimum(periods.end_s, last_s) - start_s, 0)

    def _ratio(self, total: str, weight: str) -> Indicator:
        return Indicator.of(self.age_s, self.periods.mean(total, weight), self.periods[weight])

    @cached_property
    def temperature_c(self) -> Indicator:
        return self._ratio("temperature_sum", "temperature_s")

    @cached_property
    def soc_capacity_ah(self) -> Indicator:
        """Charge over the rise in SOC, from end to end of each charge."""
        return self._ratio("soc_charged_ah", "soc_rise")

    @cached_property
    def resistance_ohm(self) -> tuple[float | None, float | None]:
        """The median cell's resistance at room temperature, lately and when its log began. None where none shows."""
        measured, step_c = (
            self._ratio(total, "step_weight") for total in ("step_log_resistance_sum", "step_temperature_sum")
        )
        if not measured.known:
            return None, None
        logarithm = Indicator(
            self.age_s, measured.values + RESISTANCE_FALL_PER_C * (step_c.values - ROOM_C), measured.weights
        )
        at_first = float(np.exp(logarithm.early(_RESISTANCE_MEMORY_S)[-1]))
        has_aged = np.ptp(self.age_s) > 4 * _RESISTANCE_MEMORY_S
        return float(np.exp(logarithm.recent(_RESISTANCE_MEMORY_S)[-1])), at_first if has_aged else None
