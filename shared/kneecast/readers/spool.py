"""Records kept in a temporary file, so that a file of any size is judged whole and sorted in bounded memory."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from kneecast.arrays import Floats, Records

CHUNK_ROWS = 200_000
_IN_MEMORY_BYTES = 8_000_000
_FENCE_ROWS = 512


class Spool:
    """Gives records back as they came or, with `by_time`, sorted by the field `key`. Equal keys come in one chunk."""

    def __init__(self, dtype: np.dtype[Any], *, by_time: bool, key: str = "time_s") -> None:
        self._dtype, self._by_time, self._key = dtype, by_time, key
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._starts = [0]
        self._fences: list[Floats] = []
        self._waiting: list[Records] = []

    def __len__(self) -> int:
        return self._starts[-1] + sum(map(len, self._waiting))

    def close(self) -> None:
        self._file.close()

    def append(self, records: Records) -> None:
        if len(records):
            self._waiting.append(records)
        if sum(part.nbytes for part in self._waiting) >= CHUNK_ROWS * 16:
            self._write()

    def __iter__(self) -> Iterator[Records]:
        self._write()
        if self._by_time:
            return self._merged()
        return (self._read(start, end) for start, end in zip(self._starts, self._starts[1:], strict=False))

    def _write(self) -> None:
        if not self._waiting:
            return
        records, self._waiting = self._joined(self._waiting), []
        if self._by_time:
            records = records.take(np.argsort(records[self._key], kind="stable"))
            self._fences.append(np.append(records[self._key][::_FENCE_ROWS], records[self._key][-1]))
        self._file.seek(self._starts[-1] * self._dtype.itemsize)
        self._file.write(records.tobytes())
        self._starts.append(self._starts[-1] + len(records))

    def _read(self, start: int, end: int) -> Records:
        self._file.seek(start * self._dtype.itemsize)
        return np.frombuffer(self._file.read((end - start) * self._dtype.itemsize), self._dtype)

    def _joined(self, parts: list[Records]) -> Records:
        return np.frombuffer(b"".join(part.tobytes() for part in parts), self._dtype)

    def _merged(self) -> Iterator[Records]:
        """Every stored part is sorted, and its fences tell which of its rows can fall in a slice of time."""
        if not self._fences:
            return
        stride = max(CHUNK_ROWS // _FENCE_ROWS, 1)
        edges = np.unique(np.sort(np.concatenate(self._fences))[stride::stride]).tolist()
        firsts, lasts = (np.array([fences[end] for fences in self._fences]) for end in (0, -1))
        for low, high in zip([-np.inf, *edges], [*edges, np.inf], strict=True):
            pieces = []
            for part in np.flatnonzero((firsts < high) & (lasts >= low)).tolist():
                start, end = self._starts[part : part + 2]
                first, last = np.searchsorted(self._fences[part], [low, high]).tolist()
                rows = self._read(
                    min(start + max(first - 1, 0) * _FENCE_ROWS, end), min(start + last * _FENCE_ROWS, end)
                )
                pieces.append(rows[slice(*np.searchsorted(rows[self._key], [low, high]))])
            if len(records := self._joined(pieces)):
                yield records.take(np.argsort(records[self._key], kind="stable"))
