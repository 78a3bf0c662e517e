"""The samples that wait for a partition's next batch."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from kneecast.arrays import Ints
from kneecast.telemetry import Samples


class _CellIndex(dict[str, int]):
    """Numbers cells in the order in which they are first looked up."""

    def __missing__(self, cell_id: str) -> int:
        self[cell_id] = len(self)
        return len(self) - 1


class SampleQueue:
    """Each column grows in one buffer, so that a large batch is never in memory twice."""

    def __init__(self) -> None:
        self._cells = _CellIndex()
        self._cell_index = bytearray()
        self._columns = [bytearray() for _ in fields(Samples)]

    def __len__(self) -> int:
        return len(self._cell_index) // np.dtype(np.int64).itemsize

    @property
    def has_cells(self) -> bool:
        """A cell whose samples were all screened out has still been heard from."""
        return bool(self._cells)

    def extend(self, cell_ids: Sequence[str], cell_index: Ints, samples: Samples) -> None:
        """`cell_index` gives the position of each sample's cell in `cell_ids`, which may repeat."""
        own_index = np.fromiter(map(self._cells.__getitem__, cell_ids), np.int64, len(cell_ids))
        self._cell_index += own_index[cell_index].data
        for buffer, column in zip(self._columns, samples.columns(), strict=True):
            buffer += np.ascontiguousarray(column, np.float64).data

    def contents(self) -> tuple[list[str], Ints, Samples]:
        """The arguments of `Accumulator.add`. They share the queue's memory, so it can grow no further."""
        samples = Samples(*(np.frombuffer(buffer) for buffer in self._columns))
        return list(self._cells), np.frombuffer(self._cell_index, np.int64), samples
