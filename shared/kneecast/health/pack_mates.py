"""A cell beside its pack-mates.

Cells in series carry one current at about one temperature, so what differs between their voltages comes from the cells
themselves. A weak cell has more resistance, and its voltage moves further for the same charge. A cell that is merely
out of balance, or has an offset in its sensor, lies apart from the others but moves with them, and is not called weak.
"""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.indicators import Indicator, Indicators
from kneecast.units import DAY_S

_MEMORY_S = 45 * DAY_S
"""The time over which a cell's present condition is averaged."""
_WHEN_NEW_S = 90 * DAY_S
"""The time from the start of a log that stands for the cell when new."""
_LEAST_RISE = 0.9
"""A cell's resistance hardly falls with age. A ratio below this shows that the logger or the duty has changed."""
_WEAK_RESISTANCE, _WEAK_SWING = 0.12, 0.06
"""Either excess makes a cell weak. Both go with some six points of capacity, and new cells differ by far less."""
_CONFIRMING_SWING = 0.02
"""An excess of resistance counts only if the voltage also moves this much further in a discharge. A logger that gives
the mean current beside a momentary voltage makes all resistances read low, and so magnifies their differences."""
_FEWEST_WINDOWS = 4
"""No cell is called weak on fewer windows than this."""
_HEALTH_PER_RESISTANCE, _HEALTH_PER_SWING = 0.45, 1.2
"""The health that goes with each unit of those excesses, for a cohort that has no check-ups to teach its own. They are
good only to a factor of two."""
_ROUGHNESS = 0.5
"""This share of a cell's lead over its pack's weakest cell is therefore added to its error."""
_NO_LEAD = 0.01
"""So much of a lead is noise, and the weakest cell itself shows it."""
_UNSEEN_LEAD = 0.025
"""How far above the weakest cell another may be without their voltages showing it."""


@dataclass(frozen=True)
class Condition:
    """What a cell's voltage shows of it at present, whether or not its capacity is known."""

    resistance_ohm: float | None = None
    resistance_rise: float | None = None
    voltage_gap_v: float | None = None
    weakness: str | None = None
    """Why it is called weak, if it is."""

    @classmethod
    def of(cls, indicators: Indicators) -> "Condition":
        resistance_ohm = rise = None
        if (resistance := indicators.log_resistance).known:
            now = resistance.recent(_MEMORY_S)[-1]
            resistance_ohm = float(f"{np.exp(now):.4g}")
            if resistance.age_s[-1] - resistance.age_s[0] > 2 * _WHEN_NEW_S:
                ratio = float(np.exp(now - resistance.early(_WHEN_NEW_S / 2)[-1]))
                rise = round(ratio, 3) if ratio >= _LEAST_RISE else None
        if not indicators.voltage_gap_v.known:
            return cls(resistance_ohm, rise)
        gap_v = round(float(indicators.voltage_gap_v.recent(_MEMORY_S)[-1]), 4)
        return cls(resistance_ohm, rise, gap_v, _weakness(indicators, gap_v))


def _weakness(indicators: Indicators, gap_v: float) -> str | None:
    if indicators.periods["windows"].sum() < _FEWEST_WINDOWS:
        return None
    resistance, swing = _recent(indicators.excess_resistance)[-1], _recent(indicators.excess_swing)[-1]
    signs = []
    if resistance >= _WEAK_RESISTANCE and swing >= _CONFIRMING_SWING:
        signs.append("its resistance is clearly above that of its pack's median cell")
    if swing >= _WEAK_SWING and gap_v < 0:
        signs.append(f"its voltage falls {swing:.0%} further in a discharge than the pack's median")
    return ", and ".join(signs) or None


def _recent(indicator: Indicator) -> Floats:
    return np.nan_to_num(indicator.recent(_MEMORY_S))


def lead_over_weakest(indicators: Indicators) -> tuple[Floats, Floats]:
    """How much healthier than its pack's weakest cell this one seems to be at each period, and the error of that.

    A pack holds what its weakest cell does, so a capacity measured on the pack is only a floor for the other cells.
    """
    if not indicators.excess_swing.known:
        return np.zeros(len(indicators.age_s)), np.zeros(len(indicators.age_s))
    own_swing = _recent(indicators.excess_swing)
    below_median = _HEALTH_PER_RESISTANCE * _recent(indicators.excess_resistance)
    above_lowest = _HEALTH_PER_SWING * (_recent(indicators.lowest_excess_swing) - own_swing)
    # The lowest voltage may be that of a cell that is only out of balance. The median then tells more.
    lead = np.maximum(np.maximum(above_lowest, -below_median) - _NO_LEAD, 0)
    stands_out = np.clip(np.maximum(below_median, _HEALTH_PER_SWING * own_swing) / (2 * _UNSEEN_LEAD), 0, 1)
    return lead, _ROUGHNESS * lead + _UNSEEN_LEAD * (1 - stands_out)
