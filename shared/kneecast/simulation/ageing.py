"""How a simulated cell's capacity and resistance change over its life.

The shapes are plausible rather than fitted to a chemistry: film growth takes capacity as √t, cycling takes it
linearly, and past an onset lithium plating takes it ever faster.
"""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats

EOL_SOH = 0.8
ONSET_WIDTH = 0.04
"""The share of life over which plating sets in."""


@dataclass(frozen=True)
class Ageing:
    """One cell's ageing, as a function of `used`: its age over its life."""

    life_s: float
    initial_soh: float
    film_loss: float
    cycling_loss: float
    onset: float
    resistance_growth: float

    @classmethod
    def draw(cls, random: np.random.Generator, typical_life_s: float, charge_rate: float, ambient_c: float) -> "Ageing":
        """A cell charged at `charge_rate` times the fleet's usual current. Faster and hotter both shorten its life."""
        stress = charge_rate**0.55 * np.exp(0.02 * (ambient_c - 25))
        return cls(
            life_s=float(typical_life_s / stress * random.lognormal(0, 0.09)),
            initial_soh=float(random.normal(1, 0.004)),
            film_loss=float(0.02 * np.exp(0.03 * (ambient_c - 25)) * random.lognormal(0, 0.12)),
            cycling_loss=float(0.045 * random.lognormal(0, 0.12)),
            onset=float(np.clip(random.normal(0.7, 0.025) - 0.05 * np.log(charge_rate), 0.55, 0.82)),
            resistance_growth=float(0.45 * charge_rate**0.2 * random.lognormal(0, 0.06)),
        )

    def soh(self, used: Floats) -> Floats:
        """Capacity over nominal capacity. It reaches EOL_SOH exactly when `used` is 1."""
        return fade(used, self.initial_soh, self.film_loss, self.cycling_loss, self.onset)

    def resistance(self, used: Floats) -> Floats:
        """Resistance over its value when new. It bends upwards before capacity does, which is what gives warning."""
        return 1 + self.resistance_growth * (0.4 * used + 0.6 * used**3 + 0.6 * _plating(used, self.onset))


def fade(
    used: Floats,
    initial_soh: Floats | float,
    film_loss: Floats | float,
    cycling_loss: Floats | float,
    onset: Floats | float,
) -> Floats:
    """Capacity over nominal capacity, of one cell or of one in each column. It reaches EOL_SOH when `used` is 1."""
    plating_loss = initial_soh - EOL_SOH - film_loss - cycling_loss
    gradual = film_loss * np.sqrt(used) + cycling_loss * used
    return initial_soh - gradual - plating_loss * _plating(used, onset)


def _plating(used: Floats, onset: Floats | float) -> Floats:
    ramp: Floats = np.logaddexp(0, (used - onset) / ONSET_WIDTH) / np.logaddexp(0, (1 - onset) / ONSET_WIDTH)
    return ramp**1.3
