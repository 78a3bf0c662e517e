"""The clock of a cell whose life the regressors or `young` give. They count in its age, as if it went on being used as
before, so only a what-if makes this clock differ from the calendar. Its effect then comes from the published priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.life.futures import DRAWS
from kneecast.life.habits import Change, Habits
from kneecast.life.outlook import interval
from kneecast.life.wear import Load, prior_effects

_SLOWEST = 0.01
"""The least speed of ageing. It keeps dates finite."""


@dataclass(frozen=True, eq=False)
class CellClock:
    now_s: float
    speeds: tuple[float, ...] = (1.0, 1.0, 1.0)
    """How many times as fast as before it ages from now on, with the lower and the upper end of that."""

    @classmethod
    def of(cls, now_s: float, habits: Habits | None, change: Change, *, in_cycles: bool) -> "CellClock":
        """`in_cycles` says that its own time only counts cycles, all of which go with use."""
        if not change:
            return cls(now_s)
        habits, effects, factor = habits or Habits.ordinary(), prior_effects(DRAWS), 1.0
        if in_cycles:
            change, factor = replace(change, use_factor=1.0), change.use_factor
        after, before = (
            Load.of(one, habits.coming_shares()).log_rates(effects) for one in (habits.changed(change), habits)
        )
        speeds = factor * np.exp(interval((after - before).mean(axis=1)))
        return cls(now_s, tuple(np.maximum(speeds, _SLOWEST).tolist()))

    @property
    def speed(self) -> float:
        return self.speeds[0]

    def age_s(self, unchanged_s: Floats) -> Floats:
        """The ages at which it comes to where it would otherwise have been at these."""
        return np.where(unchanged_s > self.now_s, self.now_s + (unchanged_s - self.now_s) / self.speed, unchanged_s)

    def interval_s(self, unchanged_s: Sequence[float]) -> list[float]:
        """The age of an event and the two ends of its interval, widened because the effect of a change is unsure."""
        age_s, lower_s, upper_s = self.age_s(np.array(unchanged_s)).tolist()
        if (unsure := np.log(self.speeds[2] / self.speeds[1]) / 2) and age_s > self.now_s:
            left_s = age_s - self.now_s
            upper_s = self.now_s + left_s * float(np.exp(np.hypot(np.log((upper_s - self.now_s) / left_s), unsure)))
            if lower_s > self.now_s:
                sooner = np.hypot(np.log((lower_s - self.now_s) / left_s), unsure)
                lower_s = self.now_s + left_s * float(np.exp(-sooner))
        return [age_s, lower_s, upper_s]

    def gains_s(self, unchanged_s: float) -> list[float]:
        """How much later the change makes an event, with the two ends of that."""
        speed, slowest, fastest = self.speeds
        return [max(unchanged_s - self.now_s, 0) * (1 / one - 1) for one in (speed, fastest, slowest)]
