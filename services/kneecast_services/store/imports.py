"""The store's memory of imported files: one row for each file and cell."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, RowMapping, func, select

from kneecast.messages import Cell
from kneecast.spans import SPAN_S
from kneecast.telemetry import WINDOW_S
from kneecast_services.store.cell_records import read_cells
from kneecast_services.store.database import chunks, upsert
from kneecast_services.store.schema import imports, readings, roll_ups, windows
from kneecast_services.store.schema.fleet import cells, pack_readings
from kneecast_services.store.schema.spans import spans


def is_whole(connection: Connection, digest: str) -> bool:
    """Whether every cell of this file has it. `forget` or `outdate` may have taken it from some."""
    query = select(func.count(), func.min(imports.c.detail["cells"].as_integer())).where(imports.c.digest == digest)
    count, expected = connection.execute(query).one()
    return bool(count == expected)


def outdate(connection: Connection, cell_ids: Collection[str]) -> None:
    """Have the cells' files read again when they are next imported. Where they lie is still remembered."""
    for some in chunks(list(cell_ids)):
        rows = connection.execute(select(imports).where(imports.c.cell_id.in_(some))).mappings().all()
        upsert(connection, imports, [{**row, "detail": row["detail"] | {"cells": 0}} for row in rows])


def put_rows(connection: Connection, digest: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Store the rows of the file with this digest, as imported now."""
    upsert(connection, imports, [{**row, "digest": digest, "imported_at": time.time()} for row in rows])


def rows_of(connection: Connection, cell_ids: Collection[str]) -> Iterator[RowMapping]:
    """The cells' rows. Those of each cell come in the order in which they were imported."""
    for some in chunks(list(cell_ids)):
        query = select(imports).where(imports.c.cell_id.in_(some)).order_by(imports.c.imported_at)
        yield from connection.execute(query).mappings()


def first_times_s(connection: Connection, cell_ids: Collection[str]) -> dict[str, float]:
    """About when each cell's stored data begins, however it arrived: never earlier than it does."""
    found: dict[str, float] = {}
    for some in chunks(list(cell_ids)):
        for table, column, to_seconds in (
            (windows, windows.c.window_index + 1, WINDOW_S),
            (spans, spans.c.first_window + 1, WINDOW_S),
            (readings, readings.c.time_ms, 0.001),
        ):
            query = select(table.c.cell_id, func.min(column)).where(table.c.cell_id.in_(some)).group_by(table.c.cell_id)
            for cell_id, first in connection.execute(query):
                found[cell_id] = min(first * to_seconds, found.get(cell_id, float("inf")))
    return found


def covered_stretches(connection: Connection, cell_id: str) -> Iterator[tuple[float, float, float]]:
    """The start and end of each of the cell's windows and spans, and the seconds that it covers."""
    for table, index, length_s in ((windows, windows.c.window_index, WINDOW_S), (spans, spans.c.span_index, SPAN_S)):
        for number, covered_s in connection.execute(select(index, table.c.covered_s).where(table.c.cell_id == cell_id)):
            yield number * length_s, (number + 1) * length_s, covered_s


def forget(connection: Connection, cell_ids: Collection[str]) -> None:
    """Delete the cells' windows and readings, and all that was made from or noted about them."""
    for some in chunks(list(cell_ids)):
        for table in (windows, spans, readings, roll_ups, imports):
            connection.execute(table.delete().where(table.c.cell_id.in_(some)))


def forget_packs(connection: Connection, pack_ids: Collection[str]) -> list[str]:
    """Delete the packs' readings, and their cells' copies of them. Returns those cells."""
    members: list[str] = []
    for pack_id in pack_ids:
        of_pack = select(cells.c.cell_id).where(cells.c.pack_id == pack_id)
        members += connection.scalars(of_pack)
        times = select(pack_readings.c.time_ms).where(pack_readings.c.pack_id == pack_id)
        is_copy = readings.c.cell_id.in_(of_pack) & readings.c.time_ms.in_(times) & (readings.c.source == "bms")
        connection.execute(readings.delete().where(is_copy))
        connection.execute(roll_ups.delete().where(roll_ups.c.cell_id.in_(of_pack)))
        connection.execute(pack_readings.delete().where(pack_readings.c.pack_id == pack_id))
        connection.execute(imports.delete().where(imports.c.cell_id == pack_id))
    return members


def one_cell_of_each(connection: Connection, pack_ids: Collection[str]) -> dict[str, str]:
    """The first cell, by id, of each pack that has any."""
    found: dict[str, str] = {}
    for some in chunks(list(pack_ids)):
        query = select(cells.c.pack_id, func.min(cells.c.cell_id)).where(cells.c.pack_id.in_(some))
        found |= {row[0]: row[1] for row in connection.execute(query.group_by(cells.c.pack_id))}
    return found


def own_records(connection: Connection, cell_ids: Collection[str]) -> dict[str, Cell]:
    """The cells' records without the facts that they take from their packs."""
    records = read_cells(connection, cell_ids)
    for some in chunks(list(cell_ids)):
        query = select(cells.c.cell_id, cells.c.own_record).where(cells.c.own_record.is_not(None))
        for cell_id, own_record in connection.execute(query.where(cells.c.cell_id.in_(some))):
            records[cell_id] = Cell.model_validate_json(own_record)
    return records
