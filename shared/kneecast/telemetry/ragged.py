"""Many short record arrays, each kept as bytes and all worked on at once.

A numpy call for each of 100,000 cells would cost more than the arithmetic; joining and slicing bytes does not.
"""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from kneecast.arrays import Bools, Ints, Records


def gather(blobs: Sequence[bytes], dtype: np.dtype[Any]) -> tuple[Records, Ints]:
    """All records in one writable array, and the position in `blobs` that each came from."""
    records = np.frombuffer(bytearray().join(blobs), dtype)
    if not len(records):
        return records, np.empty(0, np.int64)
    counts = np.fromiter(map(len, blobs), np.int64, len(blobs)) // dtype.itemsize
    return records, np.repeat(np.arange(len(blobs)), counts)


def gather_with_edges(blobs: Sequence[bytes], dtype: np.dtype[Any]) -> tuple[Records, Ints]:
    """All records in one writable array, in which blob i lies from `edges[i]` to `edges[i + 1]`."""
    edges = np.zeros(len(blobs) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, blobs), np.int64, len(blobs)) // dtype.itemsize, out=edges[1:])
    return np.frombuffer(bytearray().join(blobs), dtype), edges


def scatter(records: Records, positions: Ints, count: int) -> list[bytes]:
    """The inverse of `gather`, for records sorted by position."""
    return _cut(records, np.bincount(positions, minlength=count))


def split(records: Records, edges: Ints) -> list[bytes]:
    """The inverse of `gather_with_edges`."""
    return _cut(records[: edges[-1]], np.diff(edges))


def _cut(records: Records, counts: Ints) -> list[bytes]:
    data, sizes = records.tobytes(), counts * records.dtype.itemsize
    if len(data) and (sizes == sizes[0]).all():  # as in a pack, whose cells keep step; numpy cuts these far faster
        blobs: list[bytes] = np.frombuffer(data, f"V{sizes[0]}").tolist()
        return blobs
    return list(map(io.BytesIO(data).read, sizes.tolist()))


def join(*arrays: Records) -> Records:
    """`np.concatenate` for records of one dtype, without its slow field-by-field copy."""
    return np.frombuffer(bytearray().join(array.tobytes() for array in arrays), arrays[0].dtype)


def stable_order(keys: Ints) -> Ints:
    """A stable `np.argsort` of keys from 0 to 2^31. Sorting keys that carry their position is several times faster.

    >>> stable_order(np.array([7, 2, 7, 2])).tolist()
    [1, 3, 0, 2]
    """
    packed = keys.astype(np.int64) << 32
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= 0xFFFFFFFF
    return packed


def changes(values: Records) -> Bools:
    """True at the first value, and wherever a value differs from the one before."""
    changed = np.ones(len(values), bool)
    changed[1:] = values[1:] != values[:-1]
    return changed


def spread(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """For each row, `counts` consecutive numbers from `first`: the row of each number, and the numbers."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (first - (np.cumsum(counts) - counts))[rows]
