"""False voltages: 0 V at a reboot, no-data codes, glitches, and a change of unit.

A cell's voltage never leaves a narrow range, so each is compared with the last one that was believed.
"""

import math

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.telemetry.screening.codes import is_code
from kneecast.telemetry.screening.memory import Memory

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


def may_be_false(voltage_v: Floats, before_v: Floats) -> Bools:
    """False only for the voltages that `is_believed` is sure to believe after `before_v`, which may be NaN."""
    step_v, size_v = np.abs(voltage_v - before_v), np.abs(before_v)
    doubtful: Bools = voltage_v == 0
    moved = np.flatnonzero(~(step_v <= CODE_WITHIN * size_v))
    next_v, last_v = np.abs(voltage_v[moved]), size_v[moved]
    falls_to_zero = (last_v > WELL_ABOVE_ZERO_V) & (next_v < NEAR_ZERO_V)
    leaps = step_v[moved] > (1 - 1 / LARGEST_RISE) * last_v
    leaps &= falls_to_zero | (np.maximum(next_v, last_v) > HIGHEST_SINGLE_CELL_V)
    doubtful[moved] |= leaps | is_voltage_code(voltage_v[moved])
    return doubtful


def is_voltage_code(voltage_v: Floats) -> Bools:
    return (np.abs(voltage_v) > HIGHEST_SINGLE_CELL_V) & is_code(voltage_v)


def is_believed(memory: Memory, voltage_v: float, is_code: bool) -> bool:
    """Judge a cell's next voltage, and remember it."""
    last_v = memory.voltage_v
    if voltage_v == 0 and not abs(last_v) < NEAR_ZERO_V:
        return False
    if is_code and not abs(voltage_v - last_v) <= CODE_WITHIN * abs(last_v):
        return False
    if not math.isnan(last_v) and (patience := _patience(abs(last_v), abs(voltage_v))):
        memory.refused_voltages += 1
        if memory.refused_voltages <= min(patience, memory.believed_voltages - 1):
            return False
        memory.believed_voltages = 0
    memory.voltage_v, memory.refused_voltages = voltage_v, 0
    memory.believed_voltages += 1
    return True


def _patience(last_v: float, next_v: float) -> int:
    """How many samples at the next level must be refused before it is believed."""
    higher_v, lower_v = max(last_v, next_v), min(last_v, next_v)
    if higher_v <= HIGHEST_SINGLE_CELL_V:
        return GLITCH_SAMPLES if last_v > WELL_ABOVE_ZERO_V and next_v < NEAR_ZERO_V else 0
    if higher_v > OTHER_UNIT_FACTOR * lower_v:
        return OTHER_UNIT_SAMPLES
    return GLITCH_SAMPLES if next_v > LARGEST_RISE * last_v or next_v < last_v / LARGEST_FALL else 0
