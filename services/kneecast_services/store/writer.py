"""All changes to cells, windows and readings. Each is idempotent, and raises the revision of the cells it changes."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Column, Connection, func, select

from kneecast.arrays import Ints, Records
from kneecast.history import SOURCES
from kneecast.messages import Cell
from kneecast.messages.inputs import DEFAULT_COHORT, STAND_IN_NOMINAL_AH
from kneecast.telemetry import Window
from kneecast.telemetry.accumulator import WindowKey
from kneecast.telemetry.window import merge
from kneecast_services.store.cell_records import RECORD_COLUMNS as RECORD_COLUMNS
from kneecast_services.store.cell_records import lock_packs, read_nominals, refresh_records
from kneecast_services.store.cell_records import read_cells as read_cells
from kneecast_services.store.corrected_readings import as_corrected
from kneecast_services.store.database import among, chunks, insert, upsert
from kneecast_services.store.reported import Reported, read_pack_readings, rescale_readings
from kneecast_services.store.routes import Routes
from kneecast_services.store.schema import NEW_DATA, cells, readings, windows
from kneecast_services.store.spans import add_to_spans, span_coverage

_INTERVAL_TYPE = np.dtype("<i4")


class MergeResult(NamedTuple):
    changed: int
    """How many windows are new or grew."""
    lost_s: float
    """Time that a partial overlap with a stored window kept out."""


class Writer:
    """One transaction that adds data to the store.

    Each method locks the rows of its cells, in order of id, until the transaction ends. A cell that the store has not
    met is made. It counts as registered, unless this writer works for the ingestor.
    """

    def __init__(self, connection: Connection, *, registers: bool = True) -> None:
        self.connection, self._registers = connection, registers

    def coverage(self, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
        """The time that is already stored of some windows, for the accumulator.

        It sees this transaction's own writes.
        """
        return read_coverage(self.connection, keys)

    def get_cells(self, cell_ids: Collection[str]) -> dict[str, Cell]:
        """The records of those cells that the store has, with their packs' facts but no stand-in nominal capacity."""
        found = read_cells(self.connection, cell_ids)
        return {cell_id: cell.without_stand_in_nominal() for cell_id, cell in found.items()}

    def put_cells(self, records: Iterable[Cell]) -> None:
        """Replace each cell's whole record, and count it as registered."""
        latest = {record.cell_id: record.without_stand_in_nominal() for record in records}
        lock_packs(self.connection, {record.pack_id for record in latest.values() if record.pack_id})
        self.lock(latest)
        self.register(latest)
        self.refresh_records(latest, latest)

    def register(self, cell_ids: Collection[str]) -> None:
        """Count these locked cells as registered."""
        for some in chunks(list(cell_ids)):
            self.connection.execute(
                cells.update()
                .where(among(self.connection, cells.c.cell_id, some), ~cells.c.registered)
                .values(registered=True)
            )

    def refresh_records(self, cell_ids: Collection[str], own_records: Mapping[str, Cell] | None = None) -> None:
        """Work out the records of these locked cells again, after a change to them, their packs or their readings."""
        changes = refresh_records(self.connection, cell_ids, own_records or {})
        self._revise([new.cell_id for _, new in changes])
        rerated = [new.cell_id for old, new in changes if old.nominal_capacity_ah != new.nominal_capacity_ah]
        rescale_readings(self.connection, rerated)
        joined = {new.cell_id: new.pack_id for old, new in changes if new.pack_id and new.pack_id != old.pack_id}
        of_packs = read_pack_readings(self.connection, set(joined.values()))
        self.add_reported(
            reading.for_cell(cell_id) for cell_id, pack_id in joined.items() for reading in of_packs[pack_id]
        )

    def merge_windows(self, parts: Sequence[tuple[str, Window]]) -> MergeResult:
        """Merge windows into the stored ones.

        Time that those do not cover is added, and time that they do is ignored.
        """
        if routes := Routes(self.connection, "cell", {cell_id for cell_id, _ in parts}):
            routed = ((routes.of_window(sent_id, part.index), part) for sent_id, part in parts)
            parts = [(cell_id, part) for cell_id, part in routed if cell_id]
        revisions = self.lock({cell_id for cell_id, _ in parts})
        late = add_to_spans(self.connection, parts, revisions)
        self._revise(late.cell_ids)
        parts = late.other_parts
        keys = [(cell_id, part.index) for cell_id, part in parts]
        known = {key: Window.from_bytes(data) for key, data in _look_up(self.connection, keys, windows.c.data)}
        changed, lost_ms = {}, 0
        for key, (_, part) in zip(keys, parts, strict=True):
            window, lost = merge(known[key], part) if key in known else (part, 0)
            lost_ms += lost
            if window is not known.get(key):
                changed[key] = known[key] = window
        rows = [
            {
                "cell_id": cell_id,
                "window_index": index,
                "revision": revisions[cell_id] + 1,
                "covered_s": window.covered_s,
                "intervals": window.intervals_ms.astype(_INTERVAL_TYPE).tobytes(),
                "data": window.to_bytes(),
            }
            for (cell_id, index), window in changed.items()
        ]
        upsert(self.connection, windows, rows)
        # Imported history does not show that a cell is sending again.
        self._revise({cell_id for cell_id, _ in changed}, **({} if self._registers else {"silent": False}))
        return MergeResult(len(changed) + late.added, (lost_ms + late.lost_ms) / 1000)

    def add_readings(self, by_cell: Mapping[str, Records]) -> int:
        """Store READING records; of those with one cell, time and source the first stays. Returns how many are new."""
        return self.add_reported(
            (
                Reported(cell_id, round(time_s * 1000), SOURCES[source], capacity_ah, None)
                for cell_id, records in by_cell.items()
                for time_s, capacity_ah, source in records.tolist()
            ),
            also_make=by_cell,
        )

    def add_reported(self, reported: Iterable[Reported], also_make: Collection[str] = ()) -> int:
        """`add_readings` for cells' readings that may be states of health."""
        first: dict[tuple[str, int, str], Reported] = {}
        for reading in as_corrected(self.connection, "cell", reported):
            first.setdefault((reading.owner_id, reading.time_ms, reading.source), reading)
        routes = Routes(self.connection, "cell", also_make)
        also_make = [cell_id for cell_id in also_make if routes.present(cell_id) == cell_id]
        revisions = self.lock({*also_make, *(reading.owner_id for reading in first.values())})
        if not first:
            return 0
        nominals_ah = read_nominals(self.connection, revisions)
        rows = [
            {
                "cell_id": cell_id,
                "time_ms": time_ms,
                "source": source,
                "capacity_ah": capacity_ah if soh is None else soh * (nominals_ah[cell_id] or 0),
                "soh": soh,
                "revision": revisions[cell_id] + 1,
            }
            for cell_id, time_ms, source, capacity_ah, soh in first.values()
        ]
        statement = insert(self.connection, readings).on_conflict_do_nothing().returning(readings.c.cell_id)
        added = self.connection.execute(statement, rows).scalars().all()
        self._revise(set(added))

        # A first state of health may call for a stand-in nominal capacity, and a first capacity ends one.
        relative = {reading.owner_id for reading in first.values() if reading.soh is not None}
        unrated = {cell_id for cell_id in relative if nominals_ah[cell_id] is None}
        unrated |= {cell_id for cell_id in added if nominals_ah[cell_id] == STAND_IN_NOMINAL_AH}
        if unrated:
            self.refresh_records(unrated)
        return len(added)

    def admit(self, cell_ids: Collection[str], most_unregistered: int) -> set[str]:
        """Make rows for unknown cells while the limit allows. Returns the ids that found no room."""
        known: set[str] = set()
        for some in chunks(list(cell_ids)):
            known.update(
                self.connection.scalars(select(cells.c.cell_id).where(among(self.connection, cells.c.cell_id, some)))
            )
        unknown = [cell_id for cell_id in cell_ids if cell_id not in known]
        if not unknown:
            return set()
        unregistered = self.connection.execute(select(func.count()).where(~cells.c.registered)).scalar_one()
        room = max(most_unregistered - unregistered, 0)
        self._make(unknown[:room])
        return set(unknown[room:])

    def mark_heard(self, cell_ids: Collection[str]) -> None:
        """Note that these cells are sending again."""
        silent: list[str] = []
        for some in chunks(list(cell_ids)):
            silent += self.connection.scalars(
                select(cells.c.cell_id).where(among(self.connection, cells.c.cell_id, some), cells.c.silent)
            )
        self.lock(silent)
        self._revise(silent, silent=False)

    def mark_silent(self, last_windows: Mapping[str, int]) -> None:
        """Note that these cells fell silent in the given window, unless a later one came by another partition."""
        routes = Routes(self.connection, "cell", last_windows)
        last_windows = {
            cell_id: index for sent_id, index in last_windows.items() if (cell_id := routes.present(sent_id))
        }
        self.lock(last_windows)
        silent = set(last_windows)
        for some in chunks(list(last_windows)):
            latest = select(func.max(windows.c.window_index)).where(windows.c.cell_id == cells.c.cell_id)
            query = select(cells.c.cell_id, latest.scalar_subquery()).where(
                among(self.connection, cells.c.cell_id, some)
            )
            silent -= {
                cell_id for cell_id, index in self.connection.execute(query) if (index or 0) > last_windows[cell_id]
            }
        self._revise(silent, silent=True)

    def forecast_again(self, cell_ids: Collection[str]) -> None:
        """Mark the forecasts of these cells as behind. One that has been deleted meanwhile is passed over."""
        self._revise(self.lock(read_nominals(self.connection, cell_ids)))

    def lock(self, cell_ids: Collection[str]) -> dict[str, int]:
        """Lock the cells' rows, making any that are missing, and return their revisions."""
        revisions: dict[str, int] = {}
        for some in chunks(sorted(cell_ids)):
            query = select(cells.c.cell_id, cells.c.revision).where(among(self.connection, cells.c.cell_id, some))
            query = query.order_by(cells.c.cell_id).with_for_update()
            found = {row.cell_id: row.revision for row in self.connection.execute(query)}
            if len(found) < len(some):
                self._make([cell_id for cell_id in some if cell_id not in found])
                found = {row.cell_id: row.revision for row in self.connection.execute(query)}
            revisions |= found
        return revisions

    def _make(self, cell_ids: Sequence[str]) -> None:
        blank = {"cohort": DEFAULT_COHORT, "labels": {}, "registered": self._registers, "silent": False}
        blank |= {"revision": 0, "changed_at": time.time(), "current_for": NEW_DATA, "urgency": 0.0}
        if cell_ids:
            statement = insert(self.connection, cells).on_conflict_do_nothing()
            self.connection.execute(statement, [{"cell_id": cell_id, **blank} for cell_id in sorted(cell_ids)])

    def _revise(self, cell_ids: Collection[str], **also: Any) -> None:
        values = {"revision": cells.c.revision + 1, "current_for": NEW_DATA, "changed_at": time.time(), **also}
        for some in chunks(list(cell_ids)):
            self.connection.execute(cells.update().where(among(self.connection, cells.c.cell_id, some)).values(values))


def read_coverage(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
    """The time that is stored of these windows, wherever their routes lead."""
    routes = Routes(connection, "cell", {cell_id for cell_id, _ in keys})
    if not routes:
        return _stored_coverage(connection, keys)
    stored_keys = {key: (cell_id, key[1]) for key in keys if (cell_id := routes.of_window(*key))}
    found = _stored_coverage(connection, list(stored_keys.values()))
    return {key: found[stored_key] for key, stored_key in stored_keys.items() if stored_key in found}


def _stored_coverage(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
    found = {
        key: np.frombuffer(data, _INTERVAL_TYPE).astype(np.int64).reshape(-1, 2)
        for key, data in _look_up(connection, keys, windows.c.intervals)
    }
    return found | span_coverage(connection, [key for key in keys if key not in found])


def _look_up(
    connection: Connection, keys: Sequence[WindowKey], column: Column[bytes]
) -> Iterator[tuple[WindowKey, bytes]]:
    """A stream asks for one window of many cells and a file for many of one cell: query by the side with fewer."""
    sides = [windows.c.cell_id, windows.c.window_index]
    fixed = 0 if len({key[0] for key in keys}) <= len({key[1] for key in keys}) else 1
    groups: defaultdict[object, list[object]] = defaultdict(list)
    for key in set(keys):
        groups[key[fixed]].append(key[1 - fixed])
    for value, others in groups.items():
        for some in chunks(others):
            query = select(*sides, column).where(sides[fixed] == value, among(connection, sides[1 - fixed], some))
            yield from (((row[0], row[1]), row[2]) for row in connection.execute(query))
