"""How the resistance of a pack's cells grows. It never looks at their capacity.

The form is that of Schmalstieg et al., Journal of Power Sources 257 (2014): a film that grows as time to the power
of 0.75, faster when warm, and damage in step with the charge delivered, more in deep cycles. The sizes are our own.
They are drawn apart from those of capacity, so two packs of the same health can differ widely.
"""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.simulation.field.cells import PackCells
from kneecast.simulation.field.diary import Diary, arrhenius
from kneecast.simulation.field.duties import Duty

FILM_EXPONENT, FILM_ACTIVATION_K = 0.75, 5000
SETTLES_IN_LIVES = 0.05
"""Resistance falls at first, as the electrolyte wets the electrodes, with this time constant."""


@dataclass(frozen=True)
class Resistance:
    """Each array has a value for each cell. Rises and falls are shares of the resistance when new."""

    new: Floats
    by_time: Floats
    """The rise in a typical life at 25 °C."""
    by_use: Floats
    """The rise in a typical life of average use."""
    settling: float
    life_days: float
    usual_damage: float
    """The damage of an average day, which is its charge times its depth."""

    @classmethod
    def draw(cls, random: np.random.Generator, cells: PackCells, duty: Duty, life_days: float) -> "Resistance":
        """A weak cell starts with up to 30% more than its pack-mates, however much capacity it lacks."""
        return cls(
            new=cells.new_resistance * (1 + random.uniform(0, 0.3) * (cells.defect_loss > 0)),
            by_time=cells.film_resistance,
            by_use=0.15 * random.lognormal(0, 0.7) * random.lognormal(0, 0.15, len(cells.life_s)),
            settling=random.uniform(0, 0.1),
            life_days=life_days,
            usual_damage=duty.daily_depth**2 * (1 - duty.idle_day_share),
        )

    def by_day(self, diary: Diary, days: int) -> Floats:
        """Resistance over that of a new cell of its kind, at the start of each of the first `days`."""

        def lives_so_far(daily: Floats) -> Floats:
            return np.asarray(np.append(0, np.cumsum(daily[: days - 1]))[:, None] / self.life_days)

        # At a steady temperature this is k(T) × time ** 0.75; otherwise the film grows on from the thickness it has.
        film = lives_so_far(arrhenius(diary.temperature_c, FILM_ACTIVATION_K / FILM_EXPONENT)) ** FILM_EXPONENT
        damage = lives_so_far(diary.cycles**2 / self.usual_damage)
        settled = 1 - np.exp(-lives_so_far(np.ones(days)) / SETTLES_IN_LIVES)
        return np.asarray(self.new * (1 - self.settling * settled + self.by_time * film + self.by_use * damage))
