"""How the cells of a pack drift apart in charge, and how a passive balancer holds them together.

Every cell leaks a little, each at its own rate, and faster when warm. A charge ends when the first cell is full, so
only the differences matter. The balancer bleeds the cells that are ahead, slowly, and only after a charge.
"""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.simulation.field.diary import Diary, arrhenius
from kneecast.simulation.field.duties import Chemistry
from kneecast.simulation.field.faults import Fault, days_with, size_by_day

LEAK_PER_DAY, LEAK_SPREAD, LEAK_ACTIVATION_K = 0.01 / 30, 0.15, 6000
"""A cell loses about 1% a month at 25 °C, and twice that at 10 °C more."""
BLED_PER_DAY = 0.0008
"""About 50 mA for two hours, from a cell of 120 Ah."""


@dataclass(frozen=True)
class Balance:
    """Charges are shares of the nominal capacity."""

    leak_per_day: Floats
    dead_band: float
    """The balancer leaves alone a cell that is no further than this ahead of the last."""

    @classmethod
    def draw(cls, random: np.random.Generator, cells: int) -> "Balance":
        return cls(LEAK_PER_DAY * random.lognormal(0, LEAK_SPREAD, cells), random.uniform(0.004, 0.016))

    def by_day(self, new: Floats, diary: Diary, chemistry: Chemistry, fault: Fault | None, day_s: Floats) -> Floats:
        """The charge that each cell lacks when the pack is full, on the diary's first days, which begin at `day_s`."""
        days = slice(len(day_s))
        leaked = arrhenius(diary.temperature_c[days, None], LEAK_ACTIVATION_K) * self.leak_per_day
        leaked += size_by_day(fault, "short", day_s, len(new))
        failed = days_with(fault, "balancer", day_s)
        balanced = (diary.evening_depth > diary.morning_depth[1:])[days] & ~failed
        if chemistry.balanced_only_when_full:
            balanced &= diary.morning_depth[1:][days] == 0
        faulty = failed | days_with(fault, "short", day_s)
        repaired = faulty & ~np.append(faulty[1:], True)

        lost, lost_by_day = new, np.empty_like(leaked)
        for day in range(len(day_s)):
            lost_by_day[day] = lost
            lost = new if repaired[day] else lost + leaked[day]
            if balanced[day]:
                lost = np.maximum(lost, np.minimum(lost + BLED_PER_DAY, lost.max() - self.dead_band))
        return np.asarray(lost_by_day - lost_by_day.min(axis=1, keepdims=True))
