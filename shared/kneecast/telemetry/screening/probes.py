"""Dead temperature probes.

An unplugged probe reads the end of its scale, such as −40 °C or 127 °C, and one that has not been read yet gives 0 °C
or 85 °C. A battery can truly be that cold, but it gets there by degrees.
"""

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.telemetry.samples import TEMPERATURE_RANGE_C

COLD_END_C, HOT_END_C = -39.0, 85.0
"""Whole numbers from these outwards are where probes' scales end."""
HOTTEST_CELL_C = 120.0
"""Separators melt not far above this, so any hotter value is in doubt, whole or not."""
LARGEST_STEP_C = 10.0
"""A doubtful value is true if it lies this near to an ordinary one."""


def is_ordinary(temperature_c: Floats) -> Bools:
    """Whether each temperature is one that a dead probe would not give."""
    at_end = (temperature_c <= COLD_END_C) | (temperature_c >= HOT_END_C) | (temperature_c == 0)
    ordinary: Bools = (temperature_c >= TEMPERATURE_RANGE_C[0]) & (temperature_c <= HOTTEST_CELL_C)
    if at_end.any():
        # Converting from kelvin or Fahrenheit leaves a whole number slightly off.
        ordinary[at_end & (np.round(np.clip(temperature_c, -1e6, 1e6), 6) % 1 == 0)] = False
    return ordinary


def is_false(temperature_c: Floats, ordinary_c: Floats) -> Bools:
    """Whether each temperature is false, given an ordinary one to compare it with, or NaN if there is none."""
    with np.errstate(invalid="ignore"):
        is_near = np.abs(temperature_c - ordinary_c) <= LARGEST_STEP_C
    return ~np.isnan(temperature_c) & ~is_ordinary(temperature_c) & ~is_near


def dead_probe(temperature_c: Floats, last_ordinary_c: float = np.nan) -> Bools:
    """Which of one probe's readings are false.

    Args:
        temperature_c: The readings, in order of time.
        last_ordinary_c: The probe's last ordinary reading before these, if there was one.

    >>> dead_probe(np.array([-40, 25, -40, -33, -40.0])).tolist()
    [True, False, True, False, False]
    """
    known_c = np.append(last_ordinary_c, temperature_c)
    latest = np.maximum.accumulate(np.where(is_ordinary(known_c), np.arange(len(known_c)), 0))
    return is_false(temperature_c, known_c[latest[1:]])
