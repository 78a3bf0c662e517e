"""Cells' records. The record in force is the cell's own, filled in from its pack's, under what an operator set.

All are kept, so the result is the same in whatever order they and the cell's data arrive.
"""

import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Column, Connection, Row, bindparam, func, select

from kneecast.messages import Cell, Pack
from kneecast.telemetry.positions import module_of
from kneecast_services.store.engines.database import among, chunks
from kneecast_services.store.fleet.ratings import rated_voltages_v
from kneecast_services.store.fleet.set_facts import read_facts, with_facts
from kneecast_services.store.schema import NEW_DATA
from kneecast_services.store.schema.fleet import cells, pack_readings, pack_records, readings
from kneecast_services.store.telemetry.sources import places_of

RECORD_COLUMNS = [cells.c[name] for name in Cell.model_fields]

_PACK_LOCKS = 0x6B6E6570
"""The first key of PostgreSQL's advisory locks on packs."""
_PACK_LOCK_COUNT = 1024
"""Packs share this many locks, so that no transaction can fill the server's table of locks."""


def read_cells(connection: Connection, cell_ids: Collection[str]) -> dict[str, Cell]:
    """The records in force of those cells that the store has."""
    return {
        row.cell_id: Cell.model_construct(**row._asdict())
        for some in chunks(list(cell_ids))
        for row in connection.execute(select(*RECORD_COLUMNS).where(among(connection, cells.c.cell_id, some)))
    }


def lock_with_new_data(connection: Connection, cohort: str, cell_ids: Collection[str]) -> Sequence[Row[Any]]:
    """Lock those of these cells whose forecast is behind their data, waiting for any worker that holds them."""
    due = select(cells).where(cells.c.cell_id.in_(cell_ids), cells.c.cohort == cohort, cells.c.current_for == NEW_DATA)
    return connection.execute(due.order_by(cells.c.cell_id).with_for_update()).all()


def read_nominals(connection: Connection, cell_ids: Collection[str]) -> dict[str, float | None]:
    query = select(cells.c.cell_id, cells.c.nominal_capacity_ah)
    return {
        row.cell_id: row.nominal_capacity_ah
        for some in chunks(list(cell_ids))
        for row in connection.execute(query.where(among(connection, cells.c.cell_id, some)))
    }


def read_packs(connection: Connection, pack_ids: Collection[str]) -> dict[str, Pack]:
    """The records of those packs that have one."""
    return {
        row.pack_id: Pack.model_validate_json(row.body)
        for some in chunks(list(pack_ids))
        for row in connection.execute(select(pack_records).where(pack_records.c.pack_id.in_(some)))
    }


def lock_packs(connection: Connection, pack_ids: Collection[str]) -> None:
    """Keep other writers from these packs until the transaction ends. Call it before locking their cells.

    A pack may have no row to lock yet, and a cell that joined while its record was being written would miss that.
    SQLite has only one writer at a time.
    """
    if pack_ids and connection.dialect.name == "postgresql":
        keys = sorted({zlib.crc32(pack_id.encode()) % _PACK_LOCK_COUNT for pack_id in pack_ids})
        connection.exec_driver_sql(
            "SELECT pg_advisory_xact_lock(%s, key) FROM unnest(%s::int[]) AS key", (_PACK_LOCKS, keys)
        )


def refresh_records(
    connection: Connection, cell_ids: Collection[str], own_records: Mapping[str, Cell]
) -> list[tuple[Cell, Cell]]:
    """Store the record in force of each locked cell, with its new own record if it has one in `own_records`.

    Returns the old and the new record of each cell for which they differ.
    """
    changes = []
    for some in chunks(list(cell_ids)):
        stored = read_cells(connection, some)
        query = select(cells.c.cell_id, cells.c.own_record, cells.c.streamed_pack_id)
        rows = connection.execute(query.where(among(connection, cells.c.cell_id, some))).all()
        own = {
            row.cell_id: own_records.get(row.cell_id)
            or (Cell.model_validate_json(row.own_record) if row.own_record else stored[row.cell_id])
            for row in rows
        }
        in_force = _in_force(connection, own, {row.cell_id: row.streamed_pack_id for row in rows})

        updates = []
        for row in rows:
            old, new = stored[row.cell_id], in_force[row.cell_id]
            own_record = None if new == own[row.cell_id] else own[row.cell_id].model_dump_json(exclude_defaults=True)
            if new != old or own_record != row.own_record:
                updates.append(new.model_dump(exclude={"cell_id"}) | {"own_record": own_record, "which": row.cell_id})
            if new != old:
                changes.append((old, new))
        if updates:
            connection.execute(cells.update().where(cells.c.cell_id == bindparam("which")), updates)
    return changes


def _in_force(
    connection: Connection, own: Mapping[str, Cell], streamed_pack_ids: Mapping[str, str | None]
) -> dict[str, Cell]:
    records = {
        cell_id: cell if cell.pack_id else cell.model_copy(update={"pack_id": streamed_pack_ids[cell_id]})
        for cell_id, cell in own.items()
    }
    for cell_id, position in places_of(connection, own).items():
        if records[cell_id].module is None and (module := module_of(position)) is not None:
            records[cell_id] = records[cell_id].model_copy(update={"module": module})
    pack_ids = {cell.pack_id for cell in records.values() if cell.pack_id}
    packs = read_packs(connection, pack_ids)
    of_packs, of_cells = read_facts(connection, "pack", pack_ids), read_facts(connection, "cell", records)
    for cell_id, cell in records.items():
        recorded = cell.within(packs[cell.pack_id]) if cell.pack_id in packs else cell
        records[cell_id] = with_facts(with_facts(recorded, of_packs.get(cell.pack_id or "")), of_cells.get(cell_id))

    in_kwh = {name: cell for name, cell in records.items() if cell.nominal_energy_kwh and not cell.nominal_capacity_ah}
    for cell_id, voltage_v in rated_voltages_v(connection, in_kwh).items():
        records[cell_id] = records[cell_id].rated_at(voltage_v)

    unrated = {
        cell_id: cell.pack_id or cell_id for cell_id, cell in records.items() if cell.nominal_capacity_ah is None
    }
    own_kinds = _kinds_of_reading(connection, readings.c.cell_id, unrated)
    packs_kinds = _kinds_of_reading(connection, pack_readings.c.pack_id, set(unrated.values()))
    for cell_id, pack_id in unrated.items():
        if own_kinds[cell_id] | packs_kinds[pack_id] == {"share"}:
            records[cell_id] = records[cell_id].with_stand_in_nominal()
    return records


def _kinds_of_reading(connection: Connection, owner: Column[str], ids: Collection[str]) -> defaultdict[str, set[str]]:
    """For each cell or pack, whether it has readings that are a `share` of its rating, or a `capacity`."""
    found, share = defaultdict[str, set[str]](set), func.coalesce(owner.table.c.soh, owner.table.c.energy_kwh)
    query = select(owner, func.count(), func.count(share)).where(among(connection, owner, list(ids))).group_by(owner)
    for owner_id, count, shares in connection.execute(query) if ids else ():
        found[owner_id] = {kind for kind, some in (("share", shares), ("capacity", count - shares)) if some}
    return found


def own_records(connection: Connection, cell_ids: Collection[str]) -> dict[str, Cell]:
    """The cells' records without the facts that they take from their packs."""
    records = read_cells(connection, cell_ids)
    for some in chunks(list(cell_ids)):
        query = select(cells.c.cell_id, cells.c.own_record).where(cells.c.own_record.is_not(None))
        for cell_id, own_record in connection.execute(query.where(cells.c.cell_id.in_(some))):
            records[cell_id] = Cell.model_validate_json(own_record)
    return records
