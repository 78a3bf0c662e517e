"""The samples that wait to be counted on one partition."""

from collections.abc import Iterator

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.samples import COLUMNS, MIN_CELL, copy_rows
from kneecast_services.ingestor.reading.batches import Batch

_GROWTH = 8
"""Memory costs nothing until it is written to, while each move to a larger table copies all that is in it."""


class _LogIndex(dict[str, int]):
    """Numbers logs in the order in which they are first looked up."""

    def __missing__(self, log_id: str) -> int:
        self[log_id] = len(self)
        return len(self) - 1


class _Alike:
    """Of logs with so many cells. The first `rows` of the table and of `log_index` are in use.

    The table has no columns for the extremes until a sample has one, so that twice as many samples fit in its memory.
    """

    def __init__(self, cell_count: int, spare: "_Alike | None") -> None:
        self.cell_count, self.logs, self.rows, self.deviations = cell_count, _LogIndex(), 0, bytearray()
        self.table: Floats = spare.table if spare else np.empty((0, MIN_CELL))
        self.log_index: Ints = spare.log_index if spare else np.empty(0, np.int64)
        self.cells: dict[str, Positions] = {}

    def add_rows(self, rows: Floats, log_index: Ints) -> None:
        end = self.rows + len(rows)
        if end > len(self.table):
            self._make_room(_GROWTH * end, self.table.shape[1])
        if rows.shape[1] == self.table.shape[1]:
            self.table[self.rows : end] = rows
        elif not copy_rows(rows, self.table[self.rows : end]):
            self._make_room(len(self.table), len(COLUMNS))
            self.table[self.rows : end] = rows
        self.log_index[self.rows : end], self.rows = log_index, end

    def _make_room(self, length: int, width: int) -> None:
        table, log_index = np.empty((length, width)), np.empty(length, np.int64)
        copy_rows(self.table[: self.rows], table[: self.rows])
        log_index[: self.rows] = self.log_index[: self.rows]
        self.table, self.log_index = table, log_index


class SampleQueue:
    def __init__(self, earlier: "SampleQueue | None" = None) -> None:
        """It takes over the table of an `earlier` queue, since fresh memory costs several times as much to fill."""
        self.size_bytes = 0
        self._all: list[_Alike] = []
        self._open: dict[int, _Alike] = {}
        self._cells: dict[str, Positions] = {}
        well_used = (one for one in earlier._all if one.rows > len(one.table) / (2 * _GROWTH)) if earlier else ()
        self._spare = max(well_used, key=lambda one: one.rows, default=None)

    def __bool__(self) -> bool:
        return bool(self._all)

    def extend(self, batch: Batch) -> None:
        samples, cells = batch.samples, dict(zip(batch.log_ids, batch.cells or (), strict=False))
        if any(self._cells.get(log_id, own) != own for log_id, own in cells.items()):
            self._open, self._cells = {}, {}  # a pack has changed its cells, and its later samples must come later
        self._cells |= cells
        alike = self._open.get(samples.cell_count)
        if alike is None:
            alike = self._open[samples.cell_count] = _Alike(samples.cell_count, self._spare)
            self._all.append(alike)
            self._spare = None
        own_index = np.fromiter(map(alike.logs.__getitem__, batch.log_ids), np.int64, len(batch.log_ids))
        alike.cells |= cells
        alike.add_rows(np.require(samples.table, requirements=["C", "W"]), own_index[batch.log_index])
        alike.deviations += np.ascontiguousarray(samples.deviations).data
        self.size_bytes += alike.table[: len(samples)].nbytes + samples.deviations.nbytes

    def contents(self) -> Iterator[tuple[list[str], Ints, Samples, list[Positions] | None]]:
        """Arguments for `Accumulator.add`, in order. They share the queue's memory, so it can grow no further."""
        for alike in self._all:
            table = alike.table[: alike.rows]
            samples = Samples(table, np.frombuffer(alike.deviations, np.int16).reshape(len(table), alike.cell_count))
            cells = [alike.cells[log_id] for log_id in alike.logs] if alike.cells else None
            yield list(alike.logs), alike.log_index[: alike.rows], samples, cells
