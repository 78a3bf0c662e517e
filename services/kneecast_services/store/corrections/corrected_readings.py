"""Readings that an operator has corrected or removed. Each is remembered, in case the wrong one arrives again."""

from collections.abc import Iterable

from sqlalchemy import Column, Connection, bindparam, select

from kneecast_services.store.corrections.routes import Kind, Routes
from kneecast_services.store.engines.database import chunks, upsert
from kneecast_services.store.fleet.reported import Reported
from kneecast_services.store.schema.corrections import corrected_pack_readings, corrected_readings
from kneecast_services.store.schema.fleet import pack_readings, readings

_STORED = {"cell": readings.c.cell_id, "pack": pack_readings.c.pack_id}
_CORRECTED = {"cell": corrected_readings.c.cell_id, "pack": corrected_pack_readings.c.pack_id}


def is_removed(reading: Reported) -> bool:
    return reading.capacity_ah is None and reading.soh is None and reading.energy_kwh is None


def routed(connection: Connection, kind: Kind, reported: Iterable[Reported]) -> list[Reported]:
    """Readings as they were sent, under the ids of their owners. Do it only once: a second time would undo a swap."""
    sent = list(reported)
    if not (routes := Routes(connection, kind, {reading.owner_id for reading in sent})):
        return sent
    owners = ((reading, routes.at(reading.owner_id, reading.time_ms)) for reading in sent)
    return [reading._replace(owner_id=owner_id) for reading, owner_id in owners if owner_id]


def as_corrected(connection: Connection, kind: Kind, reported: Iterable[Reported]) -> list[Reported]:
    """Routed readings as they are to be stored: with corrected values, less the removed ones."""
    sent = list(reported)
    owner_ids = {reading.owner_id for reading in sent}
    true = {reading[:3]: reading for reading in _read(connection, _CORRECTED[kind], owner_ids)}
    corrected = (true.get(reading[:3], reading) for reading in sent)
    return [reading for reading in corrected if not is_removed(reading)]


def read_reported(connection: Connection, kind: Kind, owner_id: str) -> list[Reported]:
    """The stored readings of a cell or a pack, in order of time."""
    return _read(connection, _STORED[kind], [owner_id])


def read_corrections(connection: Connection, kind: Kind, owner_ids: Iterable[str]) -> list[Reported]:
    """What these cells' or packs' readings were corrected to."""
    return _read(connection, _CORRECTED[kind], owner_ids)


def _read(connection: Connection, owner: Column[str], owner_ids: Iterable[str]) -> list[Reported]:
    table = owner.table.c
    query = select(owner, table.time_ms, table.source, table.capacity_ah, table.soh, table.energy_kwh)
    query = query.order_by(table.time_ms, table.source)
    rows = (row for some in chunks(list(owner_ids)) for row in connection.execute(query.where(owner.in_(some))))
    return [Reported.stored(*row) for row in rows]


def remember(connection: Connection, kind: Kind, true: Reported) -> None:
    """Note the true value of a reading. The stored one must be deleted and added again."""
    table = _CORRECTED[kind].table
    upsert(connection, table, [dict(zip(table.c.keys(), true, strict=True))])


def delete_readings(connection: Connection, kind: Kind, reported: Iterable[Reported]) -> None:
    """Delete the stored readings with these owners, times and sources."""
    owner, table = _STORED[kind], _STORED[kind].table
    is_same = owner == bindparam("id"), table.c.time_ms == bindparam("ms"), table.c.source == bindparam("origin")
    if keys := [{"id": each.owner_id, "ms": each.time_ms, "origin": each.source} for each in reported]:
        connection.execute(table.delete().where(*is_same), keys)
