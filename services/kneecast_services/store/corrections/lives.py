"""Moving, splitting, exchanging and deleting all the rows of a cell or a pack. The caller has the store to itself."""

from collections.abc import Collection, Mapping

from sqlalchemy import Column, ColumnElement, Connection, Table, select

from kneecast.messages import Cell
from kneecast_services.store import schema
from kneecast_services.store.corrections.routes import Kind, senders
from kneecast_services.store.engines.database import chunks, upsert
from kneecast_services.store.fleet.cell_records import own_records, read_packs
from kneecast_services.store.schema.corrections import (
    corrected_pack_readings,
    corrected_readings,
    pack_facts,
    used_alert_numbers,
)
from kneecast_services.store.schema.fleet import cells, pack_readings, pack_records, readings
from kneecast_services.store.telemetry.sources import pack_log_id

OF_SENT_IDS = (schema.outbox, schema.snapshots, used_alert_numbers, schema.pack_alerts)
"""These tables name a cell as the topics do, so their rows do not simply follow it to another id."""
_MOVING = "\tto "
"""Marks the rows that are on their way to an id. No id holds a tab."""
SPLIT_BY_TIME: dict[Kind, list[Table]] = {
    "cell": [readings, corrected_readings],
    "pack": [pack_readings, corrected_pack_readings],
}
"""What a replacement shares out between the old life and the new. Telemetry stays where it is."""


def members(connection: Connection, pack_id: str) -> list[str]:
    return list(connection.scalars(select(cells.c.cell_id).where(cells.c.pack_id == pack_id).order_by(cells.c.cell_id)))


def is_described(connection: Connection, pack_id: str) -> bool:
    """Whether a record or a reading is stored under this pack's id."""
    keys = (pack_records.c.pack_id, pack_readings.c.pack_id)
    return any(connection.scalar(select(key).where(key == pack_id).limit(1)) for key in keys)


def keys_of(kind: Kind) -> list[Column[str]]:
    """The column that names the owner, in every table whose rows belong to a cell, or to a pack."""
    name = f"{kind}_id"
    tables = [table for table in schema.metadata.sorted_tables if table not in OF_SENT_IDS]
    return [table.c[name] for table in tables if name in table.primary_key.columns]


def delete_rows(connection: Connection, kind: Kind, owner_id: str) -> None:
    for key in keys_of(kind):
        connection.execute(key.table.delete().where(key == owner_id))
    connection.execute(schema.imports.delete().where(schema.imports.c.cell_id == owner_id, ~_is_cell(owner_id)))
    if kind == "pack":
        log_ids = [pack_log_id(sent_id) for sent_id in senders(connection, "pack", owner_id)]
        connection.execute(schema.imports.delete().where(schema.imports.c.cell_id.in_(log_ids)))


def _is_cell(owner_id: str) -> ColumnElement[bool]:
    """The import ledger lists packs among its cells, and a pack may share its id with some other cell."""
    return select(cells.c.cell_id).where(cells.c.cell_id == owner_id).exists()


def delete_open_windows(connection: Connection, keys: Collection[str]) -> None:
    """Take these states out of the checkpoints in the store."""
    for some in chunks(list(keys)):
        connection.execute(schema.snapshots.delete().where(schema.snapshots.c.cell_id.in_(some)))


def rename_cell(connection: Connection, cell_id: str, new_id: str) -> None:
    own = own_records(connection, [cell_id])[cell_id]
    for key in keys_of("cell"):
        connection.execute(key.table.update().where(key == cell_id).values(cell_id=new_id))
    _put_own_record(connection, own.model_copy(update={"cell_id": new_id}))


def rename_pack(connection: Connection, pack_id: str, new_id: str) -> None:
    """Its forecast, which holds its id, is deleted."""
    for cell_id in members(connection, pack_id):
        move_to_pack(connection, cell_id, new_id)
    _copy_pack_record(connection, pack_id, new_id)
    for table in (pack_records, schema.pack_forecasts, schema.pack_summaries, schema.work_lists, schema.packs_due):
        connection.execute(table.delete().where(table.c.pack_id == pack_id))
    for key in keys_of("pack"):
        connection.execute(key.table.update().where(key == pack_id).values(pack_id=new_id))
    in_ledger = schema.imports.update().where(schema.imports.c.cell_id == pack_id, ~_is_cell(pack_id))
    connection.execute(in_ledger.values(cell_id=new_id))


def move_to_pack(connection: Connection, cell_id: str, pack_id: str) -> None:
    """Put a cell into a pack that has its old pack's readings."""
    own = own_records(connection, [cell_id])[cell_id]
    _put_own_record(connection, own.model_copy(update={"pack_id": own.pack_id and pack_id}))
    of_cell = cells.update().where(cells.c.cell_id == cell_id)
    connection.execute(of_cell.values(pack_id=pack_id))
    connection.execute(of_cell.where(cells.c.streamed_pack_id.is_not(None)).values(streamed_pack_id=pack_id))
    connection.execute(schema.forecasts.update().where(schema.forecasts.c.cell_id == cell_id).values(pack_id=pack_id))


def split_cell(connection: Connection, cell_id: str, old_id: str, at_ms: int) -> None:
    """Make the cell `old_id`, and give it all that lies before the time.

    The alerts stay, since they were published under the cell's id, and so does the ledger of the files that name it.
    """
    own = own_records(connection, [cell_id])[cell_id]
    row = connection.execute(select(cells).where(cells.c.cell_id == cell_id)).one()._asdict()
    connection.execute(cells.insert(), row | {"cell_id": old_id, "registered": True, "silent": False})
    _put_own_record(connection, own.model_copy(update={"cell_id": old_id}))
    _split_rows(connection, "cell", cell_id, old_id, at_ms)
    # Forecasts made since the replacement took two cells for one.
    past = schema.forecast_history
    before = (past.c.cell_id == cell_id) & (past.c.as_of_s < at_ms / 1000)
    connection.execute(past.update().where(before).values(cell_id=old_id))
    connection.execute(past.delete().where(past.c.cell_id == cell_id))


def split_pack(connection: Connection, pack_id: str, old_id: str, at_ms: int) -> None:
    """Give the pack `old_id` a copy of this one's record and facts, and its readings from before the time."""
    _copy_pack_record(connection, pack_id, old_id)
    facts = connection.execute(select(pack_facts).where(pack_facts.c.pack_id == pack_id)).mappings()
    upsert(connection, pack_facts, [{**row, "pack_id": old_id} for row in facts])
    _split_rows(connection, "pack", pack_id, old_id, at_ms)


def hand_over(connection: Connection, kind: Kind, new_ids: Mapping[str, str], at_ms: int) -> None:
    """Give the readings and past forecasts from before the time to other cells or packs. Two may change places.

    The cells' later forecasts are deleted, since they were made from another history.
    """
    tables: list[tuple[Table, ColumnElement[bool]]] = [(each, each.c.time_ms < at_ms) for each in SPLIT_BY_TIME[kind]]
    if kind == "cell":
        past = schema.forecast_history
        tables.append((past, past.c.as_of_s < at_ms / 1000))
        for some in chunks([*new_ids, *new_ids.values()]):
            connection.execute(past.delete().where(past.c.cell_id.in_(some), ~tables[-1][1]))
    for table, is_before in tables:
        key = table.c[f"{kind}_id"]
        # Revisions are counted for each cell, so a moved reading's means nothing.
        also = {"revision": 0} if "revision" in table.c else {}
        for owner_id, new_id in new_ids.items():
            connection.execute(table.update().where(key == owner_id, is_before).values({key.name: _MOVING + new_id}))
        for new_id in new_ids.values():
            connection.execute(table.delete().where(key == new_id, is_before))
            connection.execute(table.update().where(key == _MOVING + new_id).values({key.name: new_id, **also}))


def forget_roll_ups(connection: Connection, cell_ids: Collection[str]) -> None:
    """A roll-up can only grow, so it must go when anything is taken from its cell."""
    for some in chunks(list(cell_ids)):
        connection.execute(schema.roll_ups.delete().where(schema.roll_ups.c.cell_id.in_(some)))


def _split_rows(connection: Connection, kind: Kind, owner_id: str, old_id: str, at_ms: int) -> None:
    for table in SPLIT_BY_TIME[kind]:
        key = table.c[f"{kind}_id"]
        connection.execute(table.update().where(key == owner_id, table.c.time_ms < at_ms).values({key: old_id}))


def _put_own_record(connection: Connection, own: Cell) -> None:
    own_record = own.model_dump_json(exclude_defaults=True)
    connection.execute(cells.update().where(cells.c.cell_id == own.cell_id).values(own_record=own_record))


def _copy_pack_record(connection: Connection, pack_id: str, new_id: str) -> None:
    for record in read_packs(connection, [pack_id]).values():
        body = record.model_copy(update={"pack_id": new_id}).model_dump_json()
        upsert(connection, pack_records, [{"pack_id": new_id, "body": body}])
