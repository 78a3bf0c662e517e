"""The store's memory of imported files: one row for each file and each cell, pack or pack's log in it."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, RowMapping, func, select

from kneecast.clocks import SetAside, may_be_two_clocks
from kneecast.telemetry import WINDOW_S
from kneecast_services.store.engines.database import chunks, upsert
from kneecast_services.store.schema import imports
from kneecast_services.store.schema.fleet import cells
from kneecast_services.store.telemetry.histories import read_history
from kneecast_services.store.telemetry.holdings import holdings_of_each


def is_whole(connection: Connection, digest: str) -> bool:
    """Whether every cell of this file has it. `forget_files` or `outdate` may have taken it from some."""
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


def stored_times_s(connection: Connection, cell_ids: Collection[str]) -> dict[str, tuple[float, float]]:
    """About when each cell's stored data begins, never earlier than it does; and about when it ends."""
    return {
        cell_id: (min(held.first_s + WINDOW_S * bool(held.telemetry_s), held.last_s), held.last_s)
        for cell_id, held in holdings_of_each(connection, cell_ids).items()
        if held.first_s is not None and held.last_s is not None
    }


def set_aside_of(connection: Connection, times_s: Mapping[str, tuple[float, float]]) -> dict[str, SetAside]:
    """What is set aside of the cells with these `stored_times_s`. Only the few that may have two clocks are read."""
    histories = (read_history(connection, cell_id) for cell_id, ends in times_s.items() if may_be_two_clocks(*ends))
    return {history.cell.cell_id: history.set_aside for history in histories if history and history.set_aside}


def forget_files(connection: Connection, cell_id: str, files: Collection[tuple[str, str | None]]) -> None:
    """Delete the cell's rows for the files with these names and contents."""
    for row in list(rows_of(connection, [cell_id])):
        if (row["name"], row["detail"]["entry"].get("content")) in files:
            connection.execute(imports.delete().where(imports.c.cell_id == cell_id, imports.c.digest == row["digest"]))


def forget_what_files_gave(connection: Connection, cell_id: str, kind: str, from_ms: int, until_ms: int) -> None:
    """Note that this kind of the cell's data, in this time, may no longer be that of the files which first gave it."""
    for row in list(rows_of(connection, [cell_id])):
        gave = row["detail"]["entry"].get("gave", {})
        if kind in gave and gave[kind][0] < until_ms and gave[kind][1] > from_ms:
            del gave[kind]
            upsert(connection, imports, [dict(row)])


def one_cell_of_each(connection: Connection, pack_ids: Collection[str]) -> dict[str, str]:
    """The first cell, by id, of each pack that has any."""
    found: dict[str, str] = {}
    for some in chunks(list(pack_ids)):
        query = select(cells.c.pack_id, func.min(cells.c.cell_id)).where(cells.c.pack_id.in_(some))
        found |= {row[0]: row[1] for row in connection.execute(query.group_by(cells.c.pack_id))}
    return found
