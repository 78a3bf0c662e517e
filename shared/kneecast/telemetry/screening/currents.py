"""False currents: no-data codes, and negative numbers that an unsigned field has wrapped around.

A true current can be thousands of times the one before, as when a charge follows a long rest. So size alone refuses
only what is beyond almost any battery.
"""

import math
from typing import Any

import numpy as np

from kneecast.arrays import Floats
from kneecast.compiling import compilable
from kneecast.telemetry.screening.codes import is_code
from kneecast.telemetry.screening.memory import HIGHEST_CURRENT, LAST_CURRENT, LAST_VOLTAGE, LOWEST_CURRENT, WRAP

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


@compilable
def _wrap_near(size_a: float) -> float:
    """The size of field in which this would be a small negative number, or 0."""
    for wrap in WRAPS:
        if (1 - WRAP_MARGIN) * wrap < size_a < wrap:
            return wrap
    return 0.0


@compilable
def is_current_code(current_a: Any) -> Any:
    """For a current, or for each of an array."""
    return (np.abs(current_a) > SMALLEST_CODE_A) & is_code(current_a)


@compilable
def believed(memories: Floats, log: int, current_a: float, step_s: float, last_v: float) -> float:
    """Judge a log's next current, and remember it. Returns its true value, or NaN if that is not known.

    The voltage was `last_v` at the last sample, `step_s` ago. The memory holds the voltage now.
    """
    last_a, size_a = memories[log, LAST_CURRENT], abs(current_a)
    lowest_a, highest_a = memories[log, LOWEST_CURRENT], memories[log, HIGHEST_CURRENT]
    memories[log, LAST_CURRENT] = current_a
    if current_a * memories[log, WRAP] < 0:
        memories[log, WRAP] = 0  # the field has a sign after all
    elif size_a > (1 - WRAP_MARGIN) * WRAPS[0] and not memories[log, WRAP] and 0 < step_s <= LONGEST_STEP_S:
        has_both_signs = lowest_a < 0 if current_a > 0 else highest_a > 0
        if not has_both_signs and last_v != 0 and not is_current_code(current_a):
            voltage_rise = (memories[log, LAST_VOLTAGE] - last_v) / abs(last_v)
            memories[log, WRAP] = _wrap_shown(last_a, current_a, voltage_rise)
    if abs(memories[log, WRAP]) / 2 < size_a < abs(memories[log, WRAP]):
        return float(np.rint((current_a - memories[log, WRAP]) * 1e6) / 1e6)

    largest_a = max(-lowest_a, highest_a)
    if (size_a > largest_a or current_a == last_a) and size_a > SMALLEST_CODE_A and is_current_code(current_a):
        return math.nan
    if largest_a >= LEAST_WORKING_A and size_a > max(HUGE_A, HUGE_FACTOR * largest_a):
        return math.nan
    memories[log, LOWEST_CURRENT], memories[log, HIGHEST_CURRENT] = min(lowest_a, current_a), max(highest_a, current_a)
    return current_a


@compilable
def _wrap_shown(last_a: float, current_a: float, voltage_rise: float) -> float:
    """The signed size of the field, if the current leapt to near it and the voltage did not follow; otherwise 0."""
    size_a, sign = _wrap_near(abs(current_a)), 1.0 if current_a > 0 else -1.0
    if not abs(last_a) < WRAP_MARGIN * size_a:
        return 0.0
    is_tiny = abs(current_a) > (1 - TINY_WRAP_MARGIN) * size_a
    return sign * size_a if sign * voltage_rise < (LEAST_RESPONSE if is_tiny else -LEAST_RESPONSE) else 0.0
