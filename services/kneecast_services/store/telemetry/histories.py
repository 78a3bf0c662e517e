"""Reading cells' histories."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from sqlalchemy import ColumnElement, Connection, Table, and_, literal, or_, select, union_all

from kneecast.arrays import Records
from kneecast.history import SOURCES, CellHistory, make_readings, with_pack_readings
from kneecast.logs import Log, combined, within
from kneecast.messages import Cell
from kneecast.spans import Span
from kneecast.telemetry import Window
from kneecast.telemetry.positions import OWN
from kneecast_services.store.corrections.routes import stays_of
from kneecast_services.store.engines.database import Database, chunks
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.fleet.reported import read_pack_readings
from kneecast_services.store.schema import readings, spans, windows
from kneecast_services.store.telemetry.sources import Source, sources_of
from kneecast_services.store.telemetry.vacancies import vacancies

FROM_THE_START = -1


def read_windows(connection: Connection, after_revision: Mapping[str, int]) -> dict[str, list[Window]]:
    """Each log's windows and spans that changed after the given revision of it, in order."""
    found: defaultdict[str, list[Window]] = defaultdict(list)
    changed = (_changed(table, "log_id", after_revision) for table in (windows, spans))
    for of_windows, of_spans in zip(*changed, strict=True):
        # One statement sees both tables at one moment, so windows that are being merged are read exactly once.
        query = union_all(
            select(windows.c.log_id, windows.c.data, literal(False)).where(of_windows),
            select(spans.c.log_id, spans.c.data, literal(True)).where(of_spans),
        )
        for log_id, data, is_span in connection.execute(query):
            found[log_id].append(Span.from_bytes(data) if is_span else Window.from_bytes(data))
    return {log_id: sorted(found[log_id], key=lambda window: window.index) for log_id in after_revision}


def read_readings(connection: Connection, after_revision: Mapping[str, int]) -> dict[str, Records]:
    """Each cell's own READING records that were stored after the given revision of it, in order."""
    found: defaultdict[str, list[tuple[float, float, int]]] = defaultdict(list)
    query = select(readings.c.cell_id, readings.c.time_ms, readings.c.capacity_ah, readings.c.source)
    in_ampere_hours = readings.c.capacity_ah > 0  # a state of health may still wait for a nominal capacity
    for changed in _changed(readings, "cell_id", after_revision):
        for cell_id, time_ms, capacity_ah, source in connection.execute(query.where(changed, in_ampere_hours)):
            found[cell_id].append((time_ms / 1000, capacity_ah, SOURCES.index(source)))
    return {cell_id: make_readings(*zip(*found[cell_id], strict=True)) for cell_id in after_revision}


def _changed(table: Table, key: str, after_revision: Mapping[str, int]) -> list[ColumnElement[bool]]:
    by_revision: defaultdict[int, list[str]] = defaultdict(list)
    for owner_id, revision in after_revision.items():
        by_revision[revision].append(owner_id)
    terms = [and_(table.c[key].in_(ids), table.c.revision > revision) for revision, ids in by_revision.items()]
    return [or_(*some) for some in chunks(terms, 200)]  # SQLite limits the depth of an expression


def readings_of_packs(connection: Connection, cells: Collection[Cell]) -> dict[str, Records]:
    """For each cell, the READING records of its pack from the time that it was in it. Pack-mates share them."""
    reported = read_pack_readings(connection, {cell.pack_id or cell.cell_id for cell in cells})
    with_readings = [cell for cell in cells if (cell.pack_id or cell.cell_id) in reported]
    stays = stays_of(connection, "cell", [cell.cell_id for cell in with_readings])
    found, made = dict.fromkeys((cell.cell_id for cell in cells), make_readings()), {}
    for cell in with_readings:
        times_ms = tuple(sorted((stay.from_ms, stay.until_ms) for stay in stays[cell.cell_id]))
        pack_id = cell.pack_id or cell.cell_id
        key = pack_id, cell.nominal_capacity_ah, cell.nominal_energy_kwh, times_ms
        if key not in made:
            rows = [
                (each.time_ms / 1000, capacity_ah, SOURCES.index(each.source))
                for each in reported[pack_id]
                if (capacity_ah := each.in_ampere_hours(cell))
                and any(from_ms <= each.time_ms < until_ms for from_ms, until_ms in times_ms)
            ]
            made[key] = make_readings(*np.reshape(rows, (-1, 3)).T)
        found[cell.cell_id] = made[key]
    return found


class View(NamedTuple):
    """The telemetry that some cells have in common: pack-mates that have been together all along have one view."""

    sources: tuple[Source, ...]
    """Their positions are left out, unless they differ. The view is then of one cell, which it has at OWN."""
    is_of_one_cell: bool

    @classmethod
    def of(cls, sources: Sequence[Source]) -> tuple["View", str]:
        """A cell's view, and its position in that."""
        if len(names := {source.position for source in sources}) > 1:
            return cls(tuple(sources), True), OWN
        return cls(tuple(source._replace(position=OWN) for source in sources), False), min(names, default=OWN)

    @property
    def log_ids(self) -> list[str]:
        return list(dict.fromkeys(source.log_id for source in self.sources))

    def log(self, of_logs: Mapping[str, Sequence[Window]]) -> Log:
        """What the view takes of these windows of its logs."""
        parts = []
        for log_id, position, from_window, until_window in self.sources:
            own = within(of_logs[log_id], from_window, until_window)
            if self.is_of_one_cell and position != OWN:
                own = [window.at_positions({position: OWN}) for window in own]
            parts.append(own)
        return combined(parts)

    def read(self, connection: Connection) -> Log:
        return self.log(read_windows(connection, dict.fromkeys(self.log_ids, FROM_THE_START)))


def read_history(connection: Connection, cell_id: str) -> CellHistory | None:
    return read_histories(connection, read_cells(connection, [cell_id]).values(), {}).get(cell_id)


def read_histories(connection: Connection, cells: Collection[Cell], recent: dict[View, Log]) -> dict[str, CellHistory]:
    """`recent` keeps the last few logs that were read, for the cells' pack-mates."""
    cell_ids = [cell.cell_id for cell in cells]
    sources = sources_of(connection, cell_ids)
    found = {cell_id: CellHistory(cell) for cell_id, cell in vacancies(connection, cells, sources).items()}
    own = read_readings(connection, dict.fromkeys(cell_ids, FROM_THE_START))
    of_packs = readings_of_packs(connection, cells)
    for cell in (cell for cell in cells if cell.cell_id not in found):
        view, position = View.of(sources[cell.cell_id])
        if view not in recent:
            for oldest in list(recent)[: 1 - _RECENT_LOGS]:
                del recent[oldest]
            recent[view] = view.read(connection)
        both = with_pack_readings(cell, own[cell.cell_id], of_pack := of_packs[cell.cell_id])
        found[cell.cell_id] = CellHistory(cell, both, recent[view], None, position, of_pack).on_one_clock()
    return found


_MOST_AT_ONCE = 32
"""So many cells of one pack's log are read together."""
_RECENT_LOGS = 3
"""Cells come in order of id, so a pack's are together. A new module and its old lives have views of their own."""


class Histories(Sequence[CellHistory]):
    """Loads a cell each time it is asked for, so that a fleet need not fit in memory. `list()` loads them all."""

    def __init__(self, database: Database, cell_ids: Sequence[str]) -> None:
        self._database, self.cell_ids = database, cell_ids
        self._recent: dict[View, Log] = {}
        self._read_ahead: dict[str, CellHistory] = {}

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
        if cell_id not in self._read_ahead:
            with self._database.reading() as connection:
                self._read_ahead = read_histories(connection, self._cells_from(connection, position), self._recent)
        return self._read_ahead.pop(cell_id, None)

    def _cells_from(self, connection: Connection, position: int) -> list[Cell]:
        """The cell at this position, with those that follow it and share its telemetry."""
        following = self.cell_ids[position : position + _MOST_AT_ONCE] or [self.cell_ids[position]]
        sources = sources_of(connection, following)
        view, _ = View.of(sources[following[0]])
        mates = [cell_id for cell_id in following[1:] if view.sources and View.of(sources[cell_id])[0] == view]
        return list(read_cells(connection, [following[0], *mates]).values())
