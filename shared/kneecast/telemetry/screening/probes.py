"""Dead temperature probes.

An unplugged probe reads the end of its scale, such as −40 °C or 127 °C, and one that has not been read yet gives 0 °C
or 85 °C. A battery can truly be that cold, but it gets there by degrees.
"""

from typing import Any

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.compiling import compilable
from kneecast.telemetry.samples import TEMPERATURE_RANGE_C

COLD_END_C, HOT_END_C = -39.0, 85.0
"""Whole numbers from these outwards are where probes' scales end."""
HOTTEST_CELL_C = 120.0
"""Separators melt not far above this, so any hotter value is in doubt, whole or not."""
LARGEST_STEP_C = 10.0
"""A doubtful value is true if it lies this near to an ordinary one."""
SET_TO_FREEZE_C = 0.01
"""A chamber that is set to 0 °C is read as this, which no dead probe gives."""
_SET_POINT_STEP_C = 5
_SLIGHTLY = 5e-7


@compilable
def is_ordinary(temperature_c: Any) -> Any:
    """Whether a temperature, or each of an array, is one that a dead probe would not give."""
    at_end = (temperature_c <= COLD_END_C) | (temperature_c >= HOT_END_C) | (temperature_c == 0)
    in_range = (temperature_c >= TEMPERATURE_RANGE_C[0]) & (temperature_c <= HOTTEST_CELL_C)
    # Converting from kelvin or Fahrenheit leaves a whole number slightly off.
    is_whole = (temperature_c > np.rint(temperature_c) - _SLIGHTLY) & (
        temperature_c < np.rint(temperature_c) + _SLIGHTLY
    )
    return in_range & ~(at_end & is_whole)


@compilable
def is_false(temperature_c: Any, ordinary_c: Any) -> Any:
    """Whether a temperature, or each of an array, is false, given an ordinary one to compare it with, or NaN."""
    is_near = (temperature_c >= ordinary_c - LARGEST_STEP_C) & (temperature_c <= ordinary_c + LARGEST_STEP_C)
    return ~(np.isnan(temperature_c) | is_ordinary(temperature_c) | is_near)


def are_set_points(lowest_c: Floats, highest_c: Floats) -> bool:
    """Whether a column holds the settings of a lab's chambers and no probe's readings, so that a steady 0 °C is true.

    It does if each cell, given by its extremes, stays at one round value, and these are not all the same but for zero.

    >>> [are_set_points(np.array([0, 10, 25.0]), np.array([0, 10, top_c])) for top_c in (25, 26)]
    [True, False]
    """
    known = np.isfinite(lowest_c)
    steady = (lowest_c == highest_c)[known].all() and (lowest_c[known] % _SET_POINT_STEP_C == 0).all()
    return bool(steady) and len(np.unique(lowest_c[is_ordinary(lowest_c)])) > 1


def summarise_probes(temperatures_c: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the coldest and the hottest of the probes that work, from a table with a column for each probe.

    A row in which every probe is in doubt gives its warmest value as its mean, for `Screen` to judge by earlier rows.
    One probe has no extremes. The result does not depend on the order of the probes.

    >>> [each.tolist() for each in summarise_probes(np.array([[25, -40, 27.0], [2, -40, 0], [-40, -39, -40]]))]
    [[26.0, 1.0, -39.0], [25.0, 0.0, nan], [27.0, 2.0, nan]]
    """
    none = np.full(len(temperatures_c), np.nan)
    if temperatures_c.shape[1] < 2:
        return temperatures_c[:, 0] if temperatures_c.shape[1] else none, none, none
    probes_c = temperatures_c.T.copy()  # numpy reduces long rows far faster than short ones
    ordinary, doubted_c = is_ordinary(probes_c), none
    if not ordinary.all():
        ordinary_c, doubted_c = np.fmin.reduce(np.where(ordinary, probes_c, np.nan)), np.fmax.reduce(probes_c)
        probes_c[is_false(probes_c, ordinary_c)] = np.nan
    working = np.count_nonzero(~np.isnan(probes_c), axis=0)
    mean_c = np.nansum(np.rint(probes_c * 1e6), axis=0) / np.maximum(working, 1) / 1e6  # whole microkelvins add exactly
    return np.where(working > 0, mean_c, doubted_c), np.fmin.reduce(probes_c), np.fmax.reduce(probes_c)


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
    return np.asarray(is_false(temperature_c, known_c[latest[1:]]))
