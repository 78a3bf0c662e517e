"""The samples that wait to be counted on one partition."""

from collections.abc import Iterator

import numpy as np

from kneecast.arrays import Ints
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.samples import COLUMNS
from kneecast_services.ingestor.batches import Batch


class _LogIndex(dict[str, int]):
    """Numbers logs in the order in which they are first looked up."""

    def __missing__(self, log_id: str) -> int:
        self[log_id] = len(self)
        return len(self) - 1


class _Alike:
    """Of logs with so many cells. Each part grows in one buffer, so that a large batch is never in memory twice."""

    def __init__(self, cell_count: int) -> None:
        self.cell_count, self.logs = cell_count, _LogIndex()
        self.log_index, self.table, self.deviations = bytearray(), bytearray(), bytearray()
        self.cells: dict[str, Positions] = {}


class SampleQueue:
    def __init__(self) -> None:
        self.size_bytes = 0
        self._all: list[_Alike] = []
        self._open: dict[int, _Alike] = {}
        self._cells: dict[str, Positions] = {}

    def __bool__(self) -> bool:
        return bool(self._all)

    def extend(self, batch: Batch) -> None:
        samples, cells = batch.samples, dict(zip(batch.log_ids, batch.cells or (), strict=False))
        if any(self._cells.get(log_id, own) != own for log_id, own in cells.items()):
            self._open, self._cells = {}, {}  # a pack has changed its cells, and its later samples must come later
        self._cells |= cells
        alike = self._open.get(samples.cell_count)
        if alike is None:
            alike = self._open[samples.cell_count] = _Alike(samples.cell_count)
            self._all.append(alike)
        own_index = np.fromiter(map(alike.logs.__getitem__, batch.log_ids), np.int64, len(batch.log_ids))
        alike.cells |= cells
        alike.log_index += own_index[batch.log_index].data
        alike.table += np.ascontiguousarray(samples.table).data
        alike.deviations += np.ascontiguousarray(samples.deviations).data
        self.size_bytes += samples.table.nbytes + samples.deviations.nbytes

    def contents(self) -> Iterator[tuple[list[str], Ints, Samples, list[Positions] | None]]:
        """Arguments for `Accumulator.add`, in order. They share the queue's memory, so it can grow no further."""
        for alike in self._all:
            table = np.frombuffer(alike.table).reshape(-1, len(COLUMNS))
            samples = Samples(table, np.frombuffer(alike.deviations, np.int16).reshape(len(table), alike.cell_count))
            cells = [alike.cells[log_id] for log_id in alike.logs] if alike.cells else None
            yield list(alike.logs), np.frombuffer(alike.log_index, np.int64), samples, cells
