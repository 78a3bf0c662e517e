"""Windows' sums added up into periods that are short near the present, and longer the further back they lie.

A leak must show within days however old the pack is, yet the cost must not grow with age: ten years make about fifty
periods. They nest, so the result does not depend on how many windows were added at a time.
"""

from collections.abc import Callable

import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.findings.evidence import CELL_EVIDENCE, PACK_SUMS, MateSums
from kneecast.units import DAY_S

_PERIODS_OF_A_LENGTH = 4
"""Two periods merge once this many of their joint length have passed since."""

NO_PERIODS = MateSums(np.zeros(0, PACK_SUMS), np.zeros(0, CELL_EVIDENCE), np.zeros((0, 0), CELL_EVIDENCE))


def middle_s(sums: MateSums) -> Floats:
    """The mean time of each row's data."""
    return np.asarray(sums.pack["time"] / sums.pack["hours"].sum(axis=1))


def extended(periods: MateSums, later: MateSums) -> MateSums:
    """The periods with the sums of later windows added. Cells that are new in those have had no data before."""
    has_data = later.pack["hours"].any(axis=1)
    if not has_data.any():
        return periods
    cells = np.zeros((len(periods) + has_data.sum(), max(periods.cells.shape[1], later.cells.shape[1])), CELL_EVIDENCE)
    cells[: len(periods), : periods.cells.shape[1]] = periods.cells
    cells[len(periods) :, : later.cells.shape[1]] = later.cells[has_data]
    pack = np.concatenate([periods.pack, later.pack[has_data]])
    spread = np.concatenate([periods.spread, later.spread[has_data]])

    day = (middle_s(MateSums(pack, spread, cells)) // DAY_S).astype(np.int64)
    doublings = np.arange(1, 16)[:, None]
    level = ((day.max() >> doublings) - (day >> doublings) > _PERIODS_OF_A_LENGTH).sum(axis=0)
    first_day = day >> level << level
    starts = np.flatnonzero(np.append(True, np.diff(first_day) != 0))

    return combined(MateSums(pack, spread, cells), lambda table: np.add.reduceat(table, starts))


def memory(time_s: Floats, memory_s: float) -> Floats:
    """The weight that each period (row) gives to each (column). It falls by e for each `memory_s` into the past."""
    lag_s = time_s[:, None] - time_s
    return np.asarray(np.exp(-np.abs(lag_s) / memory_s) * (lag_s >= 0))


def combined(sums: MateSums, combine: Callable[[Floats], Floats]) -> MateSums:
    """New rows of sums, which `combine` makes from a plain table of the old ones."""

    def of(records: Records) -> Records:
        table = combine(np.frombuffer(records.tobytes()).reshape(len(records), -1))
        return np.frombuffer(table.tobytes(), records.dtype).reshape(len(table), *records.shape[1:])

    return MateSums(of(sums.pack), of(sums.spread), of(sums.cells))
