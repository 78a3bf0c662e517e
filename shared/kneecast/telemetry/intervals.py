"""Sets of half-open intervals of integer time, as (n, 2) arrays of starts and ends."""

import numpy as np

from kneecast.arrays import Ints
from kneecast.telemetry.ragged import spread

NONE: Ints = np.empty((0, 2), np.int64)


def union(*sets: Ints) -> Ints:
    """The time in any of the sets, as sorted intervals that neither overlap nor touch."""
    intervals = np.concatenate(sets)
    if not len(intervals):
        return NONE
    intervals = intervals.take(np.argsort(intervals[:, 0], kind="stable"), axis=0)
    starts, reach = intervals[:, 0], np.maximum.accumulate(intervals[:, 1])
    apart = starts[1:] > reach[:-1]
    return np.column_stack([starts[np.append(True, apart)], reach[np.append(apart, True)]])


def subtract(intervals: Ints, taken: Ints) -> tuple[Ints, Ints]:
    """The pieces of `intervals` outside `taken` (a `union`), and the row that each piece came from."""
    limits = np.iinfo(np.int64)
    free_starts, free_ends = np.append(limits.min, taken[:, 1]), np.append(taken[:, 0], limits.max)
    first = np.searchsorted(free_ends, intervals[:, 0], side="right")
    rows, free = spread(first, np.searchsorted(free_starts, intervals[:, 1]) - first)
    starts = np.maximum(intervals[:, 0][rows], free_starts[free])
    return np.column_stack([starts, np.minimum(intervals[:, 1][rows], free_ends[free])]), rows


def length(intervals: Ints) -> int:
    return int((intervals[:, 1] - intervals[:, 0]).sum())
