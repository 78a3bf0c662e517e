"""Each cell's capacity readings, kept in a temporary file so that memory holds only one cell's at a time."""

import tempfile
import weakref
from collections.abc import Iterator, Mapping

import numpy as np

from kneecast.arrays import Records
from kneecast.history import READING

_IN_MEMORY_BYTES = 2_000_000


class ReadingsByCell(Mapping[str, Records]):
    """READING records by cell id. Each look-up gives a fresh copy, so to change a cell's readings, set them again."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}
        self._size = 0
        weakref.finalize(self, self._file.close)

    def __setitem__(self, cell_id: str, readings: Records) -> None:
        self._file.seek(self._size)
        self._places[cell_id] = self._size, self._file.write(readings.tobytes())
        self._size += readings.nbytes

    def rename(self, old_id: str, new_id: str) -> None:
        self._places[new_id] = self._places.pop(old_id)

    def __getitem__(self, cell_id: str) -> Records:
        start, size = self._places[cell_id]
        self._file.seek(start)
        return np.frombuffer(bytearray(self._file.read(size)), READING)

    def __contains__(self, cell_id: object) -> bool:
        return cell_id in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
