"""Changes to whole packs: their records, their readings, and which cells they have.

A pack's members are the cells whose record in force names it, and the cell that has the pack's own id, if the pack is
one unit. Whatever is said of a pack is kept, and applies to members that join later.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from sqlalchemy import bindparam, exists, func, select

from kneecast.messages import Cell, Pack
from kneecast_services.store.cell_records import lock_packs, read_packs
from kneecast_services.store.corrected_readings import as_corrected
from kneecast_services.store.database import chunks, insert, upsert
from kneecast_services.store.outbox import post_latest
from kneecast_services.store.packs import mark_due
from kneecast_services.store.reported import Reported
from kneecast_services.store.schema import alerts, forecast_history, forecasts, roll_ups
from kneecast_services.store.schema.fleet import cells, pack_readings, pack_records, readings, windows
from kneecast_services.store.writer import Writer


class PackWriter:
    """Works within a writer's transaction. Call `lock` first, with every id that may be a pack's."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._connection = writer, writer.connection

    def lock(self, pack_ids: Collection[str], cell_ids: Collection[str] = ()) -> None:
        """Lock the packs, and those of the `cell_ids` that may yet prove to be a pack's.

        Leaving out the established cells keeps their messages from waiting for the import of some pack's log.
        """
        established = exists().where(windows.c.cell_id == cells.c.cell_id) | (cells.c.pack_id != cells.c.cell_id)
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
        """Store packs' readings, and give them to their members. Of those with one time and source the first stays."""
        reported = as_corrected(self._connection, "pack", reported)
        if not reported:
            return
        rows = [dict(zip(pack_readings.c.keys(), reading, strict=True)) for reading in reported]
        self._connection.execute(insert(self._connection, pack_readings).on_conflict_do_nothing(), rows)
        members = self._members({reading.owner_id for reading in reported})
        self._writer.add_reported(
            reading.for_cell(cell_id) for reading in reported for cell_id in members[reading.owner_id]
        )

    def join(self, pack_ids: Mapping[str, str]) -> None:
        """Note the pack in whose messages each of these cells came."""
        self._writer.lock(pack_ids)
        registered = self.registered(set(pack_ids.values()))
        self._writer.register([cell_id for cell_id, pack_id in pack_ids.items() if pack_id in registered])
        self._writer.refresh_records(self._mark_streamed(pack_ids))
        self.packs_among(set(pack_ids.values()))

    def packs_among(self, ids: Collection[str], *, only_streamed: bool = False) -> set[str]:
        """Which ids name a pack of several cells, though a message gave them as a cell's.

        If such a message came first and made a cell, that cell's record and readings now become the pack's. An id with
        telemetry of its own stays a cell's, as does a registered one unless the pack's cells come in pack messages.
        """
        member = cells.alias("member")
        streamed: dict[str, bool] = {}
        for some in chunks(list(ids)):
            query = select(member.c.pack_id, func.count(member.c.streamed_pack_id)).group_by(member.c.pack_id)
            query = query.where(member.c.pack_id.in_(some), member.c.cell_id != member.c.pack_id)
            streamed |= {row[0]: row[1] > 0 for row in self._connection.execute(query)}
        packs = {pack_id for pack_id, is_streamed in streamed.items() if is_streamed or not only_streamed}

        has_windows = exists().where(windows.c.cell_id == cells.c.cell_id)
        for some in chunks(sorted(packs)):
            namesakes = select(cells.c.cell_id, cells.c.registered, has_windows).where(cells.c.cell_id.in_(some))
            for cell_id, registered, has_telemetry in self._connection.execute(namesakes).all():
                if has_telemetry or (registered and not streamed[cell_id]):
                    packs.remove(cell_id)
                else:
                    self._take_over(cell_id, registered)
        return packs

    def _take_over(self, pack_id: str, registered: bool) -> None:
        """Turn the cell that has the pack's id into the pack's record and readings."""
        self._writer.lock([pack_id])
        cell = self._writer.get_cells([pack_id])[pack_id]
        columns = (readings.c[name] for name in ("cell_id", "time_ms", "source", "capacity_ah", "soh"))
        rows = self._connection.execute(select(*columns).where(readings.c.cell_id == pack_id)).all()
        if self._connection.scalar(select(forecasts.c.cell_id).where(forecasts.c.cell_id == pack_id)):
            post_latest(self._connection, "forecast", [pack_id])  # with its row gone, this withdraws the forecast
        for table in (readings, roll_ups, forecasts, forecast_history, alerts, cells):
            self._connection.execute(table.delete().where(table.c.cell_id == pack_id))
        if registered and not self.registered([pack_id]):
            self.put_records([as_pack(cell)])
        self.add_readings([Reported(*row) for row in rows])
        if cell.pack_id:
            mark_due(self._connection, {cell.pack_id}, time.time())

    def _mark_streamed(self, pack_ids: Mapping[str, str]) -> list[str]:
        """Returns the cells for which this is news."""
        moved: list[str] = []
        for some in chunks(list(pack_ids)):
            query = select(cells.c.cell_id, cells.c.streamed_pack_id).where(cells.c.cell_id.in_(some))
            moved += [cell_id for cell_id, old in self._connection.execute(query) if old != pack_ids[cell_id]]
        if moved:
            rows = [{"which": cell_id, "streamed_pack_id": pack_ids[cell_id]} for cell_id in moved]
            self._connection.execute(cells.update().where(cells.c.cell_id == bindparam("which")), rows)
        return moved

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
