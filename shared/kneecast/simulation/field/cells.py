"""How the cells of a simulated pack differ, and how wear takes their capacity."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.simulation.ageing import fade

PACK_LIFE_SPREAD, CELL_LIFE_SPREAD = 0.1, 0.04
"""The spread of the logarithm of life that use and temperature do not explain, between packs and within one."""
LOWEST_SOH = 0.3
HALVINGS = 48
"""Enough to narrow a century to well under a second."""


@dataclass(frozen=True)
class PackCells:
    """The cells of one pack. Each array has a value for each cell; `fade` explains the first five."""

    life_s: Floats
    """That of a sound cell in average use."""
    initial_soh: Floats
    film_loss: Floats
    cycling_loss: Floats
    onset: Floats
    film_resistance: Floats
    """The resistance that time alone adds in a typical life at 25 °C, over that when new."""
    new_resistance: Floats
    """Over that of their kind."""
    new_imbalance: Floats
    """The charge that each lacks when the pack is first filled, over the nominal capacity."""
    sensor_offset_v: Floats
    defect_loss: Floats
    """The extra health that a weak cell has lost by a third of its life. It is 0 for a sound cell."""

    @classmethod
    def draw(cls, random: np.random.Generator, count: int, typical_life_s: float, weak: bool) -> "PackCells":
        """Cells that have much in common. If `weak`, one of them has a defect."""
        life_s = typical_life_s * random.lognormal(0, PACK_LIFE_SPREAD)
        film_loss, cycling_loss = np.array([0.045, 0.065]) * random.lognormal(0, 0.12, 2)
        onset, initial_soh = random.normal(0.74, 0.04), random.normal(1.01, 0.006)
        film_resistance = 0.2 * random.lognormal(0, 0.4)
        weak_position, defect_loss = random.integers(count), random.uniform(0.07, 0.12)
        cells = [
            {
                "life_s": life_s * random.lognormal(0, CELL_LIFE_SPREAD),
                "initial_soh": initial_soh + random.normal(0, 0.004),
                "film_loss": film_loss * random.lognormal(0, 0.05),
                "cycling_loss": cycling_loss * random.lognormal(0, 0.05),
                "onset": onset + random.normal(0, 0.015),
                "film_resistance": film_resistance * random.lognormal(0, 0.15),
                "new_resistance": random.lognormal(0, 0.05),
                "new_imbalance": random.uniform(0, 0.008),
                "sensor_offset_v": random.normal(0, 0.001),
                "defect_loss": defect_loss if weak and position == weak_position else 0.0,
            }
            for position in range(count)
        ]
        return cls(**{name: np.array([cell[name] for cell in cells]) for name in cells[0]})

    def soh(self, wear_s: Floats) -> Floats:
        """Capacity over nominal capacity. The last axis of `wear_s` has one value for all cells, or one for each."""
        used = wear_s / self.life_s
        sound = fade(used, self.initial_soh, self.film_loss, self.cycling_loss, self.onset)
        return np.maximum(sound - self.defect_loss * np.minimum(0.3 + 2.1 * used, 1), LOWEST_SOH)

    def wear_at(self, soh: float, most_s: float) -> Floats:
        """The wear at which each cell falls to `soh`, found by bisection. It is infinite if that is past `most_s`."""
        wear_s = np.zeros_like(self.life_s)
        for step_s in most_s / 2.0 ** np.arange(1, HALVINGS):
            wear_s += step_s * (self.soh(wear_s + step_s) > soh)
        return np.where(self.soh(np.array([most_s])) > soh, np.inf, wear_s)
