"""What has aged a cell so far: the charge that it has cycled, and the time that it has spent warm."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.indicators import CALENDAR_DOUBLING_C, Indicator
from kneecast.health.inputs import Observations
from kneecast.measuring.evidence import ROOM_C
from kneecast.units import YEAR_S

_YEAR_WEIGHT, _QUARTER_WEIGHT, _LIFE_WEIGHT = 0.65, 0.2, 0.15
"""The recent rate of use is mostly that of the last year, which holds every season. The last quarter shows a change
sooner, and the whole life steadies both."""
_PARKED = 0.25
"""A month with less than this share of the usual use is one in which the pack was parked."""


@dataclass(frozen=True, eq=False)
class Use:
    """A cell's running totals against its age. All start at zero and never fall."""

    age_s: Floats
    cycles: Floats
    """Equivalent full cycles."""
    warm_s: Floats | None = None
    """The time at room temperature that would have aged the cell as much. None if no temperature was logged."""

    @classmethod
    def of(cls, seen: Observations) -> "Use | None":
        """None without telemetry. A cell that was in service before its log began is taken to have been used alike."""
        indicators, reference_ah = seen.indicators, seen.reference_ah
        if not (indicators and reference_ah and seen.knows_ampere_hours):
            return None
        age_s, cycles = indicators.age_s, indicators.periods.throughput_ah / reference_ah
        first_s = seen.history.first_logged_s - seen.history.start_s
        if cycles[-1] <= 0 or age_s[-1] <= max(first_s, 0):
            return None
        if first_s > 0:
            before_log = cycles[-1] / (age_s[-1] - first_s) * first_s
            age_s, cycles = np.append(first_s, age_s), before_log + np.append(0, cycles)
        age_s, cycles = np.append(0, age_s), np.append(0, cycles)
        return cls(age_s, cycles, _warm_s(age_s, indicators.temperature_c))

    def at(self, age_s: Floats | float) -> Floats:
        """The cycles by these ages."""
        return self._total_at(self.cycles, age_s)

    def calendar_s(self, age_s: Floats | float, typical_warmth: float | None) -> Floats:
        """The time in which a cell of the cohort's typical warmth ages by calendar as this one had by these ages."""
        if self.warm_s is None or not typical_warmth:
            return np.asarray(age_s)
        return self._total_at(self.warm_s, age_s) / typical_warmth

    def _total_at(self, total: Floats, age_s: Floats | float) -> Floats:
        """Past the end of the telemetry, a total goes on growing at its mean rate."""
        beyond_s = np.maximum(np.asarray(age_s) - self.age_s[-1], 0)
        return np.asarray(np.interp(age_s, self.age_s, total) + beyond_s * total[-1] / self.age_s[-1])

    @property
    def mean_rate(self) -> float:
        """Cycles each second, over the whole life."""
        return float(self.cycles[-1] / self.age_s[-1])

    @property
    def mean_warmth(self) -> float | None:
        """How many times as fast as at room temperature the cell has aged by calendar."""
        return None if self.warm_s is None else float(self.warm_s[-1] / self.age_s[-1])

    def coming_calendar_rate(self, typical_warmth: float | None) -> float:
        """How many times as fast as a typical cell it will age by calendar, to judge by its last year.

        Less than a year may show only one season, so a young cell is taken to be nearly typical.
        """
        now_s = float(self.age_s[-1])
        span_s = min(now_s, YEAR_S)
        earlier_s, later_s = self.calendar_s(np.array([now_s - span_s, now_s]), typical_warmth)
        trust = (span_s / YEAR_S) ** 2  # a quarter at half a year, and whole at a year
        return float(((later_s - earlier_s) / span_s) ** trust)

    def rate_over(self, span_s: float, until_s: float) -> float:
        """Cycles each second over a span, or over all of a shorter life."""
        span_s = min(span_s, until_s)
        earlier, later = np.interp([until_s - span_s, until_s], self.age_s, self.cycles)
        return float(later - earlier) / span_s

    def recent_rate(self, until_s: float | None = None) -> float:
        """The rate at which use is expected to go on. A spell of parking that has ended does not count against it."""
        until_s = until_s or float(self.age_s[-1])
        months_s = np.linspace(max(until_s - YEAR_S, 0), until_s, 13)
        monthly = np.diff(np.interp(months_s, self.age_s, self.cycles)) / (months_s[1] - months_s[0])
        whole_life = self.rate_over(until_s, until_s)
        in_use = monthly >= _PARKED * whole_life
        parked_ever_since = ~np.logical_or.accumulate(in_use[::-1])[::-1]
        counted = monthly[in_use | parked_ever_since]
        year, quarter = float(counted.mean()), float(counted[-3:].mean())
        return _YEAR_WEIGHT * year + _QUARTER_WEIGHT * quarter + _LIFE_WEIGHT * whole_life


def _warm_s(age_s: Floats, temperature_c: Indicator) -> Floats | None:
    """The running total of time, weighted by temperature. Time before the log has the cell's mean warmth."""
    if not temperature_c.known:
        return None
    logged = temperature_c.weights > 0
    warmth = 2 ** ((temperature_c.values[logged] - ROOM_C) / CALENDAR_DOUBLING_C)
    in_each_period = np.interp(age_s[1:], temperature_c.age_s[logged], warmth, left=warmth.mean())
    return np.append(0, np.cumsum(in_each_period * np.diff(age_s)))
