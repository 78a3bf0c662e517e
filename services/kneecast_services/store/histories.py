"""Reading cells' histories."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, overload

from sqlalchemy import ColumnElement, Connection, Table, and_, literal, or_, select, union_all

from kneecast.arrays import Records
from kneecast.history import SOURCES, CellHistory, make_readings
from kneecast.spans import Span
from kneecast.telemetry import Window
from kneecast_services.store.cell_records import read_cells
from kneecast_services.store.database import Database, chunks
from kneecast_services.store.schema import readings, windows
from kneecast_services.store.schema.spans import spans

FROM_THE_START = -1


def read_windows(connection: Connection, after_revision: Mapping[str, int]) -> dict[str, list[Window]]:
    """Each cell's windows and spans that changed after the given revision of it, in order."""
    found: defaultdict[str, list[Window]] = defaultdict(list)
    for of_windows, of_spans in zip(_changed(windows, after_revision), _changed(spans, after_revision), strict=True):
        # One statement sees both tables at one moment, so windows that are being merged are read exactly once.
        query = union_all(
            select(windows.c.cell_id, windows.c.data, literal(False)).where(of_windows),
            select(spans.c.cell_id, spans.c.data, literal(True)).where(of_spans),
        )
        for cell_id, data, is_span in connection.execute(query):
            found[cell_id].append(Span.from_bytes(data) if is_span else Window.from_bytes(data))
    return {cell_id: sorted(found[cell_id], key=lambda window: window.index) for cell_id in after_revision}


def read_readings(connection: Connection, after_revision: Mapping[str, int]) -> dict[str, Records]:
    """Each cell's READING records that were stored after the given revision of it, in order."""
    found: defaultdict[str, list[tuple[float, float, int]]] = defaultdict(list)
    query = select(readings.c.cell_id, readings.c.time_ms, readings.c.capacity_ah, readings.c.source)
    in_ampere_hours = readings.c.capacity_ah > 0  # a state of health may still wait for a nominal capacity
    for changed in _changed(readings, after_revision):
        for cell_id, time_ms, capacity_ah, source in connection.execute(query.where(changed, in_ampere_hours)):
            found[cell_id].append((time_ms / 1000, capacity_ah, SOURCES.index(source)))
    return {cell_id: make_readings(*zip(*found[cell_id], strict=True)) for cell_id in after_revision}


def _changed(table: Table, after_revision: Mapping[str, int]) -> list[ColumnElement[bool]]:
    by_revision: defaultdict[int, list[str]] = defaultdict(list)
    for cell_id, revision in after_revision.items():
        by_revision[revision].append(cell_id)
    terms = [and_(table.c.cell_id.in_(ids), table.c.revision > revision) for revision, ids in by_revision.items()]
    return [or_(*some) for some in chunks(terms, 200)]  # SQLite limits the depth of an expression


def read_history(connection: Connection, cell_id: str) -> CellHistory | None:
    cell = read_cells(connection, [cell_id]).get(cell_id)
    if cell is None:
        return None
    everything = {cell_id: FROM_THE_START}
    return CellHistory(
        cell, read_readings(connection, everything)[cell_id], read_windows(connection, everything)[cell_id]
    ).on_one_clock()


class Histories(Sequence[CellHistory]):
    """Loads a cell each time it is asked for, so that a fleet need not fit in memory. `list()` loads them all."""

    def __init__(self, database: Database, cell_ids: Sequence[str]) -> None:
        self._database, self.cell_ids = database, cell_ids

    def __len__(self) -> int:
        return len(self.cell_ids)

    @overload
    def __getitem__(self, position: int) -> CellHistory: ...
    @overload
    def __getitem__(self, position: slice) -> "Histories": ...
    def __getitem__(self, position: int | slice) -> Any:
        if isinstance(position, slice):
            return Histories(self._database, self.cell_ids[position])
        cell_id = self.cell_ids[position]
        with self._database.reading() as connection:
            return read_history(connection, cell_id)
