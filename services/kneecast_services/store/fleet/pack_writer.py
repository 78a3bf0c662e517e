"""Changes to whole packs: their records, their readings, and which cells they have.

A pack's members are the cells whose record in force names it, and the cell that has the pack's own id, if the pack is
one unit. Whatever is said of a pack is kept, and applies to members that join later.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from sqlalchemy import bindparam, exists, func, select

from kneecast.messages import Cell, Pack
from kneecast.messages.inputs import STAND_IN_NOMINAL_AH
from kneecast_services.store.corrections.corrected_readings import as_corrected
from kneecast_services.store.engines.database import chunks, insert, upsert
from kneecast_services.store.fleet.cell_records import lock_packs, own_records, read_nominals, read_packs
from kneecast_services.store.fleet.cell_writer import CellWriter
from kneecast_services.store.fleet.reported import Reported
from kneecast_services.store.forecasting.outbox import post_latest
from kneecast_services.store.forecasting.packs import mark_due
from kneecast_services.store.schema import alerts, forecast_history, forecasts, logs, positions, roll_ups
from kneecast_services.store.schema.fleet import cells, pack_readings, pack_records, readings

_HAS_TELEMETRY = exists().where(logs.c.log_id == cells.c.cell_id) | exists().where(
    positions.c.sent_id == cells.c.cell_id
)


class PackWriter:
    """Works within a writer's transaction. Call `lock` first, with every id that may be a pack's."""

    def __init__(self, writer: CellWriter) -> None:
        self._writer, self._connection = writer, writer.connection

    def lock(self, pack_ids: Collection[str], cell_ids: Collection[str] = ()) -> None:
        """Lock the packs, and those of the `cell_ids` that may yet prove to be a pack's.

        Leaving out the established cells keeps their messages from waiting for the import of some pack's log.
        """
        established = _HAS_TELEMETRY | (cells.c.pack_id != cells.c.cell_id)
        doubtful = set(cell_ids)
        for some in chunks(list(cell_ids)):
            query = select(cells.c.cell_id).where(cells.c.cell_id.in_(some), established)
            doubtful.difference_update(self._connection.scalars(query))
        lock_packs(self._connection, {*pack_ids, *doubtful})

    def registered(self, pack_ids: Collection[str]) -> set[str]:
        """Those of the packs that have a record."""
        return set(read_packs(self._connection, pack_ids))

    def known(self, ids: Collection[str]) -> set[str]:
        """Those of the ids under which a pack's record or reading is stored."""
        found = self.registered(ids)
        for some in chunks(list(ids)):
            query = select(pack_readings.c.pack_id).where(pack_readings.c.pack_id.in_(some)).distinct()
            found.update(self._connection.scalars(query))
        return found

    def without_room(self, pack_ids: Collection[str], most_unregistered: int) -> set[str]:
        """The new ids that would bring the packs that have only readings past the limit."""
        unknown = sorted(set(pack_ids) - self.known(pack_ids) - set(self._members(pack_ids)))
        if not unknown:
            return set()
        count = self._connection.execute(select(func.count(pack_readings.c.pack_id.distinct()))).scalar_one()
        return set(unknown[max(most_unregistered - count, 0) :])

    def without_cells(self, pack_ids: Collection[str]) -> list[str]:
        """Those of the packs that have no members, and whose id is no cell's."""
        return sorted(set(pack_ids) - set(self._members(pack_ids)) - set(self._writer.get_cells(pack_ids)))

    def put_records(self, records: Iterable[Pack]) -> None:
        """Replace each pack's record, and count its members as registered."""
        latest = {record.pack_id: record for record in records}
        rows = [{"pack_id": pack_id, "body": record.model_dump_json()} for pack_id, record in latest.items()]
        upsert(self._connection, pack_records, rows)
        members = [cell_id for cell_ids in self._members(latest).values() for cell_id in cell_ids]
        self._writer.lock(members)
        self._writer.register(members)
        self._mark_streamed({cell_id: cell_id for cell_id in members if cell_id in latest})
        self._writer.refresh_records(members)

    def add_readings(self, reported: Sequence[Reported]) -> None:
        """Store packs' routed readings. Of those with one time and source the first stays."""
        reported = as_corrected(self._connection, "pack", reported)
        if not reported:
            return
        rows = [dict(zip(pack_readings.c.keys(), reading, strict=True)) for reading in reported]
        statement = insert(self._connection, pack_readings).on_conflict_do_nothing().returning(pack_readings.c.pack_id)
        grown = set(self._connection.execute(statement, rows).scalars())
        members = [cell_id for cell_ids in self._members(grown).values() for cell_id in cell_ids]
        self._writer.forecast_again(members)
        # A first state of health may call for a stand-in nominal capacity, and a first capacity ends one.
        nominals_ah = read_nominals(self._connection, members)
        self._writer.refresh_records([each for each in members if nominals_ah[each] in (None, STAND_IN_NOMINAL_AH)])

    def join(self, pack_ids: Mapping[str, str]) -> None:
        """Note the pack in whose messages each of these cells came."""
        self._writer.lock(pack_ids)
        registered = self.registered(set(pack_ids.values()))
        self._writer.register([cell_id for cell_id, pack_id in pack_ids.items() if pack_id in registered])
        self._mark_streamed(pack_ids)
        self._writer.refresh_records(pack_ids)
        self.packs_among(set(pack_ids.values()))

    def packs_among(self, ids: Collection[str], *, only_streamed: bool = False) -> set[str]:
        """Which ids name a pack of several cells, though a message gave them as a cell's.

        If such a message came first and made a cell, that cell's record and readings now become the pack's. An id with
        telemetry of its own stays a cell's, as does one that only a cell's record made, unless the pack's cells
        come in pack messages.
        """
        member = cells.alias("member")
        streamed: dict[str, bool] = {}
        for some in chunks(list(ids)):
            query = select(member.c.pack_id, func.count(member.c.streamed_pack_id)).group_by(member.c.pack_id)
            query = query.where(member.c.pack_id.in_(some), member.c.cell_id != member.c.pack_id)
            streamed |= {row[0]: row[1] > 0 for row in self._connection.execute(query)}
        packs = {pack_id for pack_id, is_streamed in streamed.items() if is_streamed or not only_streamed}

        for some in chunks(sorted(packs)):
            stands_in = cells.c.streamed_pack_id == cells.c.cell_id
            namesakes = select(cells.c.cell_id, cells.c.registered, stands_in, _HAS_TELEMETRY)
            for cell_id, registered, is_unit, has_telemetry in self._connection.execute(
                namesakes.where(cells.c.cell_id.in_(some))
            ).all():
                if has_telemetry or (registered and not is_unit and not streamed[cell_id]):
                    packs.remove(cell_id)
                else:
                    self._take_over(cell_id, registered)
        return packs

    def _take_over(self, pack_id: str, registered: bool) -> None:
        """Turn the cell that has the pack's id into the pack's record and readings."""
        self._writer.lock([pack_id])
        cell = self._writer.get_cells([pack_id])[pack_id]
        columns = (readings.c[name] for name in ("cell_id", "time_ms", "source", "capacity_ah", "soh", "energy_kwh"))
        rows = self._connection.execute(select(*columns).where(readings.c.cell_id == pack_id)).all()
        self._withdraw(cell)
        if registered and not self.registered([pack_id]):
            self.put_records([as_pack(cell)])
        self.add_readings([Reported.stored(*row) for row in rows])

    def take_back(self, cell_ids: Collection[str]) -> None:
        """Delete those of these locked cells, which have no telemetry, that have no readings and no record either."""
        has_readings = exists().where(readings.c.cell_id == cells.c.cell_id)
        for cell_id, own in own_records(self._connection, cell_ids).items():
            is_bare = own.model_copy(update={"pack_id": None}) == Cell(cell_id=cell_id)
            if is_bare and not self._connection.scalar(
                select(has_readings).select_from(cells).where(cells.c.cell_id == cell_id)
            ):
                self._withdraw(self._writer.get_cells([cell_id])[cell_id])

    def _withdraw(self, cell: Cell) -> None:
        """Delete a cell that proves to be none."""
        if self._connection.scalar(select(forecasts.c.cell_id).where(forecasts.c.cell_id == cell.cell_id)):
            post_latest(self._connection, "forecast", [cell.cell_id])  # with its row gone, this withdraws the forecast
        for table in (readings, roll_ups, forecasts, forecast_history, alerts, cells):
            self._connection.execute(table.delete().where(table.c.cell_id == cell.cell_id))
        mark_due(self._connection, {cell.pack_id or cell.cell_id}, time.time())

    def _mark_streamed(self, pack_ids: Mapping[str, str]) -> None:
        moved: list[str] = []
        for some in chunks(list(pack_ids)):
            query = select(cells.c.cell_id, cells.c.streamed_pack_id).where(cells.c.cell_id.in_(some))
            moved += [cell_id for cell_id, old in self._connection.execute(query) if old != pack_ids[cell_id]]
        if moved:
            rows = [{"which": cell_id, "streamed_pack_id": pack_ids[cell_id]} for cell_id in moved]
            self._connection.execute(cells.update().where(cells.c.cell_id == bindparam("which")), rows)

    def _members(self, pack_ids: Collection[str]) -> defaultdict[str, list[str]]:
        members: defaultdict[str, list[str]] = defaultdict(list)
        for some in chunks(list(pack_ids)):
            query = select(cells.c.pack_id, cells.c.cell_id).where(cells.c.pack_id.in_(some))
            for pack_id, cell_id in self._connection.execute(query):
                members[pack_id].append(cell_id)
            units = select(cells.c.cell_id).where(cells.c.cell_id.in_(some), cells.c.pack_id.is_(None))
            for cell_id in self._connection.scalars(units):
                members[cell_id].append(cell_id)
        return members


def as_pack(cell: Cell) -> Pack:
    """The record of a pack that was sent as if it were a cell's."""
    return Pack.model_validate(cell.model_dump() | {"pack_id": cell.cell_id})
