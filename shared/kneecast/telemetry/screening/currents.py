"""False currents: no-data codes, and negative numbers that an unsigned field has wrapped around.

A true current can be thousands of times the one before, as when a charge follows a long rest. So size alone refuses
only what is beyond almost any battery.
"""

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.telemetry.screening.codes import is_code
from kneecast.telemetry.screening.memory import Memory

SMALLEST_CODE_A = 30.0
"""Smaller codes, such as 3.2767 A, are too likely to be true."""
HUGE_A, HUGE_FACTOR, LEAST_WORKING_A = 3000.0, 100.0, 1.0
"""A current above the first is false if it is also this many times the cell's largest, and that was no mere noise."""

WRAPS = (655.36, 6553.6, 65_536.0, 2**32 / 1000, 2**32 / 100, 2**32 / 10, 2.0**32)
"""The sizes of unsigned 16-bit and 32-bit fields at common resolutions. In one, −30 reads as the size less 30."""
WRAP_MARGIN = 0.25
"""In a wrapped log, true currents lie within this share of the size from zero, and wrapped ones as near to the size."""
TINY_WRAP_MARGIN, LEAST_RESPONSE = 0.02, 0.001
"""A wrapped current this near to the size is too small to move the voltage, which a true one would by this share."""
LONGEST_STEP_S = 960.0
"""Over a longer step, the voltage may have moved for other reasons than the current."""


def unwrapped(current: Floats) -> tuple[Floats, float]:
    """A whole log's currents with wrapped ones made negative again, and the size taken from them, or 0 if none was.

    The currents may be in any unit. Do not use this on sizes whose direction is in another column.

    >>> currents, size = unwrapped(np.array([30, 0, 625.36]))
    >>> currents.tolist(), size
    ([30.0, 0.0, -30.0], 655.36)
    """
    ordinary = current[np.isfinite(current) & ~is_current_code(current)]
    if not len(ordinary) or ordinary.min() < 0:
        return current, 0.0
    size = _wrap_near(float(ordinary.max()))
    low = ordinary < WRAP_MARGIN * size
    # A log of nothing but rests and one large current may be a charger's.
    if not (ordinary[low] > 0).any() or not (low | (ordinary > (1 - WRAP_MARGIN) * size)).all():
        return current, 0.0
    return np.where((current > size / 2) & (current < size), np.round(current - size, 6), current), size


def _wrap_near(size_a: float) -> float:
    """The size of field in which this would be a small negative number, or 0."""
    return next((wrap for wrap in WRAPS if (1 - WRAP_MARGIN) * wrap < size_a < wrap), 0.0)


def is_current_code(current_a: Floats) -> Bools:
    found = np.abs(current_a) > SMALLEST_CODE_A
    found[found] = is_code(current_a[found])
    return found


def may_be_false(current_a: Floats) -> Bools:
    """False only for the currents that `believed` is sure to leave alone, in a cell with no wrapped ones."""
    return is_current_code(current_a) | (np.abs(current_a) > (1 - WRAP_MARGIN) * WRAPS[0])


def believed(memory: Memory, current_a: float, is_code: bool, step_s: float, voltage_rise: float) -> float | None:
    """Judge a cell's next current, and remember it. Returns its true value, or None if that is not known.

    `voltage_rise` is the share by which the voltage rose in the `step_s` since the last sample.
    """
    last_a, memory.current_a = memory.current_a, current_a
    if current_a * memory.wrap_a < 0:
        memory.wrap_a = 0  # the field has a sign after all
    elif not memory.wrap_a and not is_code and 0 < step_s <= LONGEST_STEP_S:
        memory.wrap_a = _wrap_shown(memory, last_a, current_a, voltage_rise)
    if abs(memory.wrap_a) / 2 < abs(current_a) < abs(memory.wrap_a):
        return round(current_a - memory.wrap_a, 6)

    largest_a = max(-memory.lowest_a, memory.highest_a)
    if is_code and (abs(current_a) > largest_a or current_a == last_a):
        return None
    if largest_a >= LEAST_WORKING_A and abs(current_a) > max(HUGE_A, HUGE_FACTOR * largest_a):
        return None
    memory.lowest_a, memory.highest_a = min(memory.lowest_a, current_a), max(memory.highest_a, current_a)
    return current_a


def _wrap_shown(memory: Memory, last_a: float, current_a: float, voltage_rise: float) -> float:
    """The signed size of the field, if the current leapt to near it and the voltage did not follow; otherwise 0."""
    if memory.lowest_a < 0 if current_a > 0 else memory.highest_a > 0:
        return 0.0
    size_a, sign = _wrap_near(abs(current_a)), 1 if current_a > 0 else -1
    if not abs(last_a) < WRAP_MARGIN * size_a:
        return 0.0
    is_tiny = abs(current_a) > (1 - TINY_WRAP_MARGIN) * size_a
    return sign * size_a if sign * voltage_rise < (LEAST_RESPONSE if is_tiny else -LEAST_RESPONSE) else 0.0
