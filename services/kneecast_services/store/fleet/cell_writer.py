"""All changes to cells and their readings. Each is idempotent, and raises the revision of the cells it changes."""

import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, func, select

from kneecast.arrays import Records
from kneecast.history import SOURCES
from kneecast.messages import Cell
from kneecast.messages.inputs import DEFAULT_COHORT, STAND_IN_NOMINAL_AH
from kneecast_services.store.corrections.corrected_readings import as_corrected, routed
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.engines.database import among, chunks, insert
from kneecast_services.store.fleet.cell_records import lock_packs, read_cells, read_nominals, refresh_records
from kneecast_services.store.fleet.reported import Reported, rescale_readings
from kneecast_services.store.schema import NEW_DATA, cells, readings


class CellWriter:
    """One transaction that adds records and readings to the store.

    Each method locks the rows of its cells, in order of id, until the transaction ends. A cell that the store has not
    met is made. It counts as registered, unless this writer works for the ingestor.
    """

    def __init__(self, connection: Connection, *, registers: bool = True) -> None:
        self.connection, self._registers = connection, registers
        self._unregistered: int | None = None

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
        rerated = [
            new.cell_id
            for old, new in changes
            if (old.nominal_capacity_ah, old.nominal_energy_kwh) != (new.nominal_capacity_ah, new.nominal_energy_kwh)
        ]
        rescale_readings(self.connection, rerated)

    def add_readings(self, by_cell: Mapping[str, Records]) -> int:
        """Store READING records; of those with one cell, time and source the first stays. Returns how many are new."""
        sent = (
            Reported(cell_id, round(time_s * 1000), SOURCES[source], capacity_ah, None)
            for cell_id, records in by_cell.items()
            for time_s, capacity_ah, source in records.tolist()
        )
        return self.add_reported(routed(self.connection, "cell", sent), also_make=by_cell)

    def add_reported(self, reported: Iterable[Reported], also_make: Collection[str] = ()) -> int:
        """`add_readings` for cells' readings that have been routed, and may be states of health or energies."""
        first: dict[tuple[str, int, str], Reported] = {}
        for reading in as_corrected(self.connection, "cell", reported):
            first.setdefault((reading.owner_id, reading.time_ms, reading.source), reading)
        routes = Routes(self.connection, "cell", also_make)
        also_make = [cell_id for cell_id in also_make if routes.present(cell_id) == cell_id]
        revisions = self.lock({*also_make, *(reading.owner_id for reading in first.values())})
        if not first:
            return 0
        records = read_cells(self.connection, revisions)
        rows = [
            {
                "cell_id": cell_id,
                "time_ms": time_ms,
                "source": source,
                "capacity_ah": reading.in_ampere_hours(records[cell_id]),
                "soh": reading.soh,
                "energy_kwh": reading.energy_kwh,
                "revision": revisions[cell_id] + 1,
            }
            for (cell_id, time_ms, source), reading in first.items()
        ]
        statement = insert(self.connection, readings).on_conflict_do_nothing().returning(readings.c.cell_id)
        added = self.connection.execute(statement, rows).scalars().all()
        self._revise(set(added))

        # A first state of health may call for a stand-in nominal capacity, and a first capacity ends one.
        relative = {reading.owner_id for reading in first.values() if reading.soh or reading.energy_kwh}
        unrated = {cell_id for cell_id in relative if records[cell_id].nominal_capacity_ah is None}
        unrated |= {cell_id for cell_id in added if records[cell_id].nominal_capacity_ah == STAND_IN_NOMINAL_AH}
        if unrated:
            self.refresh_records(unrated)
        return len(added)

    def admit(self, cell_ids: Collection[str], most_unregistered: int, *, all_or_none: bool = False) -> set[str]:
        """Make rows for unknown cells while the limit allows. Returns the ids that found no room."""
        known: set[str] = set()
        for some in chunks(list(cell_ids)):
            known.update(
                self.connection.scalars(select(cells.c.cell_id).where(among(self.connection, cells.c.cell_id, some)))
            )
        unknown = [cell_id for cell_id in cell_ids if cell_id not in known]
        if not unknown:
            return set()
        # Counting reads every cell. So a transaction that admits many packs counts once, and again only at the limit.
        if self._unregistered is None or self._unregistered + len(unknown) > most_unregistered:
            self._unregistered = self.connection.execute(select(func.count()).where(~cells.c.registered)).scalar_one()
        room = max(most_unregistered - self._unregistered, 0)
        room *= room >= len(unknown) or not all_or_none
        self._make(unknown[:room])
        self._unregistered += len(unknown[:room])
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
