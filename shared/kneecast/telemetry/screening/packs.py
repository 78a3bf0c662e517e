"""A pack's cells and probes, each judged against the others in its row. Nothing is remembered between rows."""

import numpy as np

from kneecast.arrays import Floats
from kneecast.telemetry.packs import median_and_lowest
from kneecast.telemetry.screening.codes import is_code
from kneecast.telemetry.screening.probes import is_false, is_ordinary
from kneecast.telemetry.screening.voltages import HIGHEST_SINGLE_CELL_V

HIGHEST_CELL_V = 20.0
"""A pack's "cell" may be a 12 V block, but nothing larger."""
LOWEST_SHARE, HIGHEST_SHARE = 0.1, 1.9
"""Shares of the row's median between which a voltage is believed. A failing cell may lie far below its mates."""


def screen_cell_voltages(cell_voltages_v: Floats) -> Floats:
    """The voltages, with a row for each time and a column for each cell, and NaN in place of those that are false.

    >>> screen_cell_voltages(np.array([[3.6, 0, 65.535, 2.1, 3.7, 9.9]])).tolist()
    [[3.6, nan, nan, 2.1, 3.7, nan]]
    """
    voltages_v = np.where((cell_voltages_v > 0) & (cell_voltages_v < HIGHEST_CELL_V), cell_voltages_v, np.nan)
    high = voltages_v > HIGHEST_SINGLE_CELL_V
    voltages_v[high] = np.where(is_code(voltages_v[high]), np.nan, voltages_v[high])

    highest_v, lowest_v = (extreme.reduce(voltages_v, axis=1, initial=np.nan) for extreme in (np.fmax, np.fmin))
    spread = np.flatnonzero(highest_v > HIGHEST_SHARE * lowest_v)
    rows_v = voltages_v[spread]
    median_v = median_and_lowest(rows_v)[0][:, None]
    rows_v[(rows_v < LOWEST_SHARE * median_v) | (rows_v > HIGHEST_SHARE * median_v)] = np.nan
    voltages_v[spread] = rows_v
    return voltages_v


def screen_probes(temperatures_c: Floats) -> Floats:
    """The temperatures, with a row for each time and a column for each probe, and NaN in place of dead probes.

    A row in which every probe is in doubt gets its warmest value throughout, for `Screen` to judge by earlier rows.

    >>> screen_probes(np.array([[25, -40, 0.0], [2, -40, 0], [-40, -39, -40]])).tolist()
    [[25.0, nan, nan], [2.0, nan, 0.0], [-39.0, -39.0, -39.0]]
    """
    ordinary = is_ordinary(temperatures_c)
    if ordinary.all():
        return temperatures_c
    coldest_c = np.fmin.reduce(np.where(ordinary, temperatures_c, np.nan), axis=1, keepdims=True)
    warmest_c = np.fmax.reduce(temperatures_c, axis=1, keepdims=True)
    screened_c = np.where(is_false(temperatures_c, coldest_c), np.nan, temperatures_c)
    return np.where(np.isnan(coldest_c), warmest_c, screened_c)
