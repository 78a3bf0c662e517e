"""The samples that wait to be counted on one partition."""

from collections.abc import Iterator

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.samples import COLUMNS
from kneecast_services.ingestor.reading.batches import Batch

_NO_ROWS = np.empty((0, len(COLUMNS)))


class _LogIndex(dict[str, int]):
    """Numbers logs in the order in which they are first looked up."""

    def __missing__(self, log_id: str) -> int:
        self[log_id] = len(self)
        return len(self) - 1


class _Alike:
    """Of logs with so many cells. The first `rows` of the table are in use."""

    def __init__(self, cell_count: int, table: Floats) -> None:
        self.cell_count, self.logs, self.rows = cell_count, _LogIndex(), 0
        self.log_index, self.table, self.deviations = bytearray(), table, bytearray()
        self.cells: dict[str, Positions] = {}

    def add_rows(self, rows: Floats) -> None:
        start, self.rows = self.rows, self.rows + len(rows)
        if self.rows > len(self.table):
            filled, self.table = self.table[:start], np.empty((2 * self.rows, len(COLUMNS)))
            self.table[:start] = filled
        self.table[start : self.rows] = rows


class SampleQueue:
    def __init__(self, earlier: "SampleQueue | None" = None) -> None:
        """It takes over the table of an `earlier` queue, since fresh memory costs several times as much to fill."""
        self.size_bytes = 0
        self._all: list[_Alike] = []
        self._open: dict[int, _Alike] = {}
        self._cells: dict[str, Positions] = {}
        well_used = (one.table for one in earlier._all if one.rows > len(one.table) / 4) if earlier else ()
        self._spare_table = max(well_used, key=len, default=_NO_ROWS)

    def __bool__(self) -> bool:
        return bool(self._all)

    def extend(self, batch: Batch) -> None:
        samples, cells = batch.samples, dict(zip(batch.log_ids, batch.cells or (), strict=False))
        if any(self._cells.get(log_id, own) != own for log_id, own in cells.items()):
            self._open, self._cells = {}, {}  # a pack has changed its cells, and its later samples must come later
        self._cells |= cells
        alike = self._open.get(samples.cell_count)
        if alike is None:
            alike = self._open[samples.cell_count] = _Alike(samples.cell_count, self._spare_table)
            self._all.append(alike)
            self._spare_table = _NO_ROWS
        own_index = np.fromiter(map(alike.logs.__getitem__, batch.log_ids), np.int64, len(batch.log_ids))
        alike.cells |= cells
        alike.log_index += own_index[batch.log_index].data
        alike.add_rows(samples.table)
        alike.deviations += np.ascontiguousarray(samples.deviations).data
        self.size_bytes += samples.table.nbytes + samples.deviations.nbytes

    def contents(self) -> Iterator[tuple[list[str], Ints, Samples, list[Positions] | None]]:
        """Arguments for `Accumulator.add`, in order. They share the queue's memory, so it can grow no further."""
        for alike in self._all:
            table = alike.table[: alike.rows]
            samples = Samples(table, np.frombuffer(alike.deviations, np.int16).reshape(len(table), alike.cell_count))
            cells = [alike.cells[log_id] for log_id in alike.logs] if alike.cells else None
            yield list(alike.logs), np.frombuffer(alike.log_index, np.int64), samples, cells
