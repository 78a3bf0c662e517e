"""How the cells of a simulated pack differ, and what wear does to each."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.simulation.ageing import Ageing

PACK_LIFE_SPREAD, CELL_LIFE_SPREAD = 0.1, 0.04
"""The spread of the logarithm of life that use and temperature do not explain, between packs and within one."""
LOWEST_SOH = 0.3


@dataclass(frozen=True)
class PackCell:
    """One cell of a pack. Its `ageing` is that of a sound cell in average use."""

    ageing: Ageing
    defect_loss: float
    """The extra health that a weak cell has lost by a third of its life. It is 0 for a sound cell."""
    new_resistance: float
    """Its resistance when new, over that of its kind."""
    imbalance: float
    """How far its state of charge stays below full when the pack is full."""
    sensor_offset_v: float

    def soh(self, wear_s: Floats) -> Floats:
        """Capacity over nominal capacity."""
        used = wear_s / self.ageing.life_s
        return np.maximum(self.ageing.soh(used) - self._lost_to_defect(used), LOWEST_SOH)

    def resistance(self, wear_s: Floats) -> Floats:
        """Resistance over that of a new cell of its kind. It falls at first, and does not show the knee."""
        used = wear_s / self.ageing.life_s
        settling = 0.06 * (1 - np.exp(-used / 0.05))
        growth = self.ageing.resistance_growth * used + 2 * self._lost_to_defect(used)
        return np.asarray(self.new_resistance * (1 - settling + growth))

    def _lost_to_defect(self, used: Floats) -> Floats:
        return self.defect_loss * np.minimum(0.3 + 2.1 * used, 1)


def draw_cells(random: np.random.Generator, count: int, typical_life_s: float, weak: bool) -> list[PackCell]:
    """The cells of one pack, which have much in common. If `weak`, one of them has a defect."""
    life_s = typical_life_s * random.lognormal(0, PACK_LIFE_SPREAD)
    film_loss, cycling_loss = np.array([0.045, 0.065]) * random.lognormal(0, 0.12, 2)
    onset, initial_soh = random.normal(0.74, 0.04), random.normal(1.01, 0.006)
    resistance_growth = 0.35 * random.lognormal(0, 0.4)
    weak_position, defect_loss = random.integers(count), random.uniform(0.07, 0.12)
    return [
        PackCell(
            ageing=Ageing(
                life_s=life_s * random.lognormal(0, CELL_LIFE_SPREAD),
                initial_soh=initial_soh + random.normal(0, 0.004),
                film_loss=film_loss * random.lognormal(0, 0.05),
                cycling_loss=cycling_loss * random.lognormal(0, 0.05),
                onset=onset + random.normal(0, 0.015),
                resistance_growth=resistance_growth * random.lognormal(0, 0.15),
            ),
            defect_loss=defect_loss if weak and position == weak_position else 0.0,
            new_resistance=random.lognormal(0, 0.05),
            imbalance=random.uniform(0, 0.008),
            sensor_offset_v=random.normal(0, 0.001),
        )
        for position in range(count)
    ]
