"""The store's memory of imported files."""

import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict

from sqlalchemy import Connection, func, select

from kneecast.errors import BadInput
from kneecast.windows import WINDOW_S
from kneecast_services.importer.fingerprint import LEDGER_VERSION, Entry
from kneecast_services.store.database import chunks, upsert
from kneecast_services.store.schema import imports, readings, roll_ups, windows

_COLUMNS = ("cell_id", "name", "offset_s", "first_s", "last_s")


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


def record(connection: Connection, digest: str, entries: Sequence[Entry], cells: int) -> None:
    rows = []
    for entry in entries:
        fields = asdict(entry)
        columns = {name: fields.pop(name) for name in _COLUMNS}
        detail = {"version": LEDGER_VERSION, "cells": cells, "entry": fields}
        rows.append(columns | {"digest": digest, "detail": detail, "imported_at": time.time()})
    upsert(connection, imports, rows)


def entries_of(connection: Connection, cell_ids: Collection[str]) -> dict[str, list[Entry]]:
    found = defaultdict(list)
    for some in chunks(list(cell_ids)):
        query = select(imports).where(imports.c.cell_id.in_(some)).order_by(imports.c.imported_at)
        for row in connection.execute(query).mappings():
            if row["detail"]["version"] > LEDGER_VERSION:
                raise BadInput("this store's imports were recorded by a newer Kneecast")
            found[row["cell_id"]].append(Entry(**{name: row[name] for name in _COLUMNS}, **row["detail"]["entry"]))
    return found


def first_times_s(connection: Connection, cell_ids: Collection[str]) -> dict[str, float]:
    """About when each cell's stored data begins, however it arrived: never earlier than it does."""
    found: dict[str, float] = {}
    for some in chunks(list(cell_ids)):
        for table, column, to_seconds in (
            (windows, windows.c.window_index + 1, WINDOW_S),
            (readings, readings.c.time_ms, 0.001),
        ):
            query = select(table.c.cell_id, func.min(column)).where(table.c.cell_id.in_(some)).group_by(table.c.cell_id)
            for cell_id, first in connection.execute(query):
                found[cell_id] = min(first * to_seconds, found.get(cell_id, float("inf")))
    return found


def forget(connection: Connection, cell_ids: Collection[str]) -> None:
    """Delete the cells' windows and readings, and all that was made from or noted about them."""
    for some in chunks(list(cell_ids)):
        for table in (windows, readings, roll_ups, imports):
            connection.execute(table.delete().where(table.c.cell_id.in_(some)))
