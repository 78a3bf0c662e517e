"""Many short record arrays, each kept as bytes and all worked on at once.

A numpy call for each of 100,000 cells would cost more than the arithmetic; joining and slicing bytes does not.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kneecast.arrays import Bools, Ints, Records


def gather(blobs: Sequence[bytes], dtype: np.dtype[Any]) -> tuple[Records, Ints]:
    """All records in one writable array, and the position in `blobs` that each came from."""
    counts = np.fromiter(map(len, blobs), np.int64, len(blobs)) // dtype.itemsize
    return np.frombuffer(bytearray().join(blobs), dtype), np.repeat(np.arange(len(blobs)), counts)


def scatter(records: Records, positions: Ints, count: int) -> list[bytes]:
    """The inverse of `gather`, for records sorted by position."""
    data = records.tobytes()
    cuts = (np.searchsorted(positions, np.arange(count + 1)) * records.dtype.itemsize).tolist()
    return [data[start:end] for start, end in pairwise(cuts)]


def join(*arrays: Records) -> Records:
    """`np.concatenate` for records of one dtype, without its slow field-by-field copy."""
    return np.frombuffer(bytearray().join(array.tobytes() for array in arrays), arrays[0].dtype)


def changes(values: Records) -> Bools:
    """True at the first value, and wherever a value differs from the one before."""
    changed = np.ones(len(values), bool)
    changed[1:] = values[1:] != values[:-1]
    return changed


def spread(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """For each row, `counts` consecutive numbers from `first`: the row of each number, and the numbers."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (first - (np.cumsum(counts) - counts))[rows]
