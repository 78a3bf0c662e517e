"""Each day of a pack's life: how far it is discharged, how warm it is, and whether it is logged."""

from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.simulation.field.duties import Duty
from kneecast.units import DAY_S

YEAR_DAYS = 365.25
MIDSUMMER_DAY = 200
DEEPEST = 0.7
"""No day asks a pack to go further than this share of its nominal capacity below full."""
AVERAGE_TEMPERATURE_C = 24
DOUBLING_C = 14
"""Calendar ageing is twice as fast at this much warmer."""
ROUTE_LASTS_DAYS = 700
PARKED_EVERY_DAYS, PARKED_FOR_DAYS = 1500, (30, 120)
OUTAGE_EVERY_DAYS, OUTAGE_FOR_DAYS = 150, (1, 12)


@dataclass(frozen=True)
class Diary:
    """One value for each day. Depths are charges below full, as shares of the nominal capacity."""

    morning_depth: Floats
    """The depth at which each working day starts. It has one more value, for the end of the last day."""
    evening_depth: Floats
    """The depth after the day's discharge."""
    temperature_c: Floats
    logged: Bools

    @classmethod
    def draw(cls, random: np.random.Generator, duty: Duty, start_s: float, days: int) -> "Diary":
        """The days of a pack that has its own site and routes, with seasons, idle days, parked months and outages."""
        summer = np.cos(2 * np.pi * (start_s / DAY_S + np.arange(days) - MIDSUMMER_DAY) / YEAR_DAYS)
        route = np.cumsum(random.random(days) < 1 / ROUTE_LASTS_DAYS)
        route_load = random.lognormal(0, 0.15) * random.lognormal(0, 0.15, route[-1] + 1)[route]
        demand = duty.daily_depth * route_load * (1 + duty.summer_use * summer) * random.lognormal(0, 0.15, days)
        idle = (random.random(days) < duty.idle_day_share) | _spells(random, days, PARKED_EVERY_DAYS, PARKED_FOR_DAYS)

        # An idle day has no charge, so it ends where the last working day did.
        charged_to = np.where(random.random(days + 1) < duty.full_charge_share, 0, random.uniform(0.03, 0.2, days + 1))
        last_charge = np.maximum.accumulate(np.where(np.r_[False, idle], 0, np.arange(days + 1)))
        morning_depth = charged_to[last_charge]
        evening_depth = np.clip(morning_depth[:-1] + np.where(idle, 0, demand), morning_depth[1:], DEEPEST)

        site_c = random.normal(AVERAGE_TEMPERATURE_C, 2.5)
        temperature_c = site_c + duty.seasonal_swing_c * summer + random.normal(0, 1.2, days)
        logged = ~_spells(random, days, OUTAGE_EVERY_DAYS, OUTAGE_FOR_DAYS)
        return cls(morning_depth, evening_depth, temperature_c, logged)

    @property
    def cycles(self) -> Floats:
        """Each day's discharge in equivalent full cycles."""
        return self.evening_depth - self.morning_depth[:-1]

    def limited_to(self, deepest: Floats) -> "Diary":
        """The days as they turn out, if the BMS stops the discharge on each of the first ones at `deepest`."""
        limit = np.pad(deepest, (0, len(self.morning_depth) - len(deepest)), constant_values=np.inf)
        morning_depth = np.minimum(self.morning_depth, limit)
        evening_depth = np.maximum(np.minimum(self.evening_depth, limit[:-1]), morning_depth[1:])
        return replace(self, morning_depth=morning_depth, evening_depth=evening_depth)

    def wear_s(self, duty: Duty, use_factor: Floats | float = 1.0) -> Floats:
        """The age at which a pack in average use would be as worn as this one is at the start of each day."""
        by_calendar = 2 ** ((self.temperature_c - AVERAGE_TEMPERATURE_C) / DOUBLING_C)
        by_throughput = use_factor * self.cycles / (duty.daily_depth * (1 - duty.idle_day_share))
        daily = duty.calendar_share * by_calendar + (1 - duty.calendar_share) * by_throughput
        return np.concatenate([[0.0], np.cumsum(daily) * DAY_S])


def arrhenius(temperature_c: Floats, activation_k: float) -> Floats:
    """How many times faster a reaction runs than at 25 °C. `activation_k` is its energy over the gas constant."""
    return np.exp(activation_k * (1 / 298.15 - 1 / (temperature_c + 273.15)))


def _spells(random: np.random.Generator, days: int, every_days: int, lasting_days: tuple[int, int]) -> Bools:
    """True on the days that lie in spells which begin at random."""
    inside = np.zeros(days, bool)
    for first in np.flatnonzero(random.random(days) < 1 / every_days):
        inside[first : first + random.integers(*lasting_days)] = True
    return inside
