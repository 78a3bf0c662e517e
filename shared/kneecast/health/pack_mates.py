"""A cell's resistance, and its lead in health over the weakest of its pack-mates."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.indicators import Indicators
from kneecast.units import DAY_S

_MEMORY_S = 45 * DAY_S
"""The time over which a cell's present condition is averaged."""
_WHEN_NEW_S = 90 * DAY_S
"""The time from the start of a log that stands for the cell when new."""
_LEAST_RISE = 0.9
"""A cell's resistance hardly falls with age. A ratio below this shows that the logger or the duty has changed."""
_ROUGHNESS = 0.5
"""This share of a cell's lead over its pack's weakest cell is added to its error."""
_NO_LEAD = 0.01
"""So much of a lead is noise, and the weakest cell itself shows it."""
_UNSEEN_LEAD = 0.025
"""How far above the weakest cell another may be without their voltages showing it."""


@dataclass(frozen=True)
class Condition:
    """What a cell's voltage shows of it at present, whether or not its capacity is known."""

    resistance_ohm: float | None = None
    resistance_rise: float | None = None

    @classmethod
    def of(cls, indicators: Indicators) -> "Condition":
        resistance_ohm = rise = None
        if (resistance := indicators.log_resistance).known:
            now = resistance.recent(_MEMORY_S)[-1]
            resistance_ohm = float(f"{np.exp(now):.4g}")
            if resistance.age_s[-1] - resistance.age_s[0] > 2 * _WHEN_NEW_S:
                ratio = float(np.exp(now - resistance.early(_WHEN_NEW_S / 2)[-1]))
                rise = round(ratio, 3) if ratio >= _LEAST_RISE else None
        return cls(resistance_ohm, rise)


def lead_over_weakest(indicators: Indicators) -> tuple[Floats, Floats]:
    """How much healthier than its pack's weakest cell this one seems to be at each period, and the error of that.

    A pack holds what its weakest cell does, so a capacity measured on the pack is only a floor for the other cells.
    """
    own, lowest = indicators.excess_capacity, indicators.lowest_excess_capacity
    if not own.known:
        return np.zeros(len(indicators.age_s)), np.zeros(len(indicators.age_s))
    lead = np.maximum(own.values - lowest.values - _NO_LEAD, 0)
    stands_out = np.clip(-own.values / (2 * _UNSEEN_LEAD), 0, 1)
    return lead, _ROUGHNESS * lead + _UNSEEN_LEAD * (1 - stands_out)
