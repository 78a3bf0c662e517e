"""False voltages: 0 V at a reboot, no-data codes, glitches, and a change of unit.

A cell's voltage never leaves a narrow range, so each is compared with the last one that was believed.
"""

import math
from typing import Any

import numpy as np

from kneecast.arrays import Floats
from kneecast.compiling import compilable
from kneecast.telemetry.samples import HIGHEST_CELL_V
from kneecast.telemetry.screening.codes import is_code
from kneecast.telemetry.screening.memory import BELIEVED_VOLTAGES, LAST_VOLTAGE, REFUSED_VOLTAGES

HIGHEST_SINGLE_CELL_V = 6.0
"""Below this a voltage may rightly double in one step, as a half cell's does."""
LARGEST_RISE, LARGEST_FALL = 1.9, 2.5
"""The factors by which a higher voltage can change between samples. Empty to full is less than the first."""
NEAR_ZERO_V, WELL_ABOVE_ZERO_V = 0.3, 1.5
"""A half cell can pass through 0 V, but no cell falls there from well above in one step."""
CODE_WITHIN = 0.02
"""A code is true if it lies within this share of the last voltage."""
OTHER_UNIT_FACTOR = 8.0
GLITCH_SAMPLES, OTHER_UNIT_SAMPLES = 3, 10_000
"""After this many samples in a row at a new level, or as many as the old level had, the new one is believed."""


@compilable
def is_voltage_code(voltage_v: Any) -> Any:
    """For a voltage, or for each of an array."""
    return (np.abs(voltage_v) > HIGHEST_SINGLE_CELL_V) & is_code(voltage_v)


@compilable
def is_believed(memories: Floats, log: int, voltage_v: float) -> bool:
    """Judge a log's next voltage, and remember it."""
    last_v = memories[log, LAST_VOLTAGE]
    if voltage_v == 0 and not abs(last_v) < NEAR_ZERO_V:
        return False
    if not abs(voltage_v - last_v) <= CODE_WITHIN * abs(last_v):
        if is_voltage_code(voltage_v):
            return False
        patience = 0 if math.isnan(last_v) else _patience(abs(last_v), abs(voltage_v))
        if patience:
            memories[log, REFUSED_VOLTAGES] += 1
            if memories[log, REFUSED_VOLTAGES] <= min(patience, memories[log, BELIEVED_VOLTAGES] - 1):
                return False
            memories[log, BELIEVED_VOLTAGES] = 0
    memories[log, LAST_VOLTAGE], memories[log, REFUSED_VOLTAGES] = voltage_v, 0
    memories[log, BELIEVED_VOLTAGES] += 1
    return True


@compilable
def _patience(last_v: float, next_v: float) -> int:
    """How many samples at the next level must be refused before it is believed."""
    higher_v, lower_v = max(last_v, next_v), min(last_v, next_v)
    if higher_v <= HIGHEST_SINGLE_CELL_V:
        return GLITCH_SAMPLES if last_v > WELL_ABOVE_ZERO_V and next_v < NEAR_ZERO_V else 0
    if higher_v > OTHER_UNIT_FACTOR * lower_v:
        return OTHER_UNIT_SAMPLES
    return GLITCH_SAMPLES if next_v > LARGEST_RISE * last_v or next_v < last_v / LARGEST_FALL else 0


@compilable
def is_cell_voltage(voltage_v: float) -> bool:
    """Whether a pack's lowest or highest cell can have this voltage."""
    return 0 < voltage_v <= HIGHEST_SINGLE_CELL_V or (0 < voltage_v < HIGHEST_CELL_V and not is_code(voltage_v))
