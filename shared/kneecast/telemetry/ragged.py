"""Many short record arrays, each kept as bytes and all worked on at once.

A numpy call for each of 100,000 logs would cost more than the arithmetic; joining and slicing bytes does not.
"""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kneecast.arrays import Bools, Ints, Records


def gather(blobs: Sequence[bytes], dtype: np.dtype[Any]) -> tuple[Records, Ints]:
    """All records in one writable array, and the position in `blobs` that each came from. A record may be a row."""
    records, edges = gather_with_edges(blobs, dtype)
    return records, np.repeat(np.arange(len(blobs)), np.diff(edges))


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
    data = records.tobytes()
    return list(map(io.BytesIO(data).read, (counts * (len(data) // max(len(records), 1))).tolist()))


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


def by_plane(values: Records) -> bytes:
    """The first byte of every value, then the second, and so on. Bytes of equal weight are alike, and pack well."""
    return np.frombuffer(values.tobytes(), np.uint8).reshape(-1, values.itemsize).T.tobytes()


def from_planes(data: bytes, dtype: DTypeLike) -> Records:
    """The inverse of `by_plane`, as one row of values."""
    return np.frombuffer(data, np.uint8).reshape(np.dtype(dtype).itemsize, -1).T.copy().view(dtype)[:, 0]
