"""Facts that an operator has set. They outrank records, which a topic or a file may bring back at any time."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, select

from kneecast.messages import Cell
from kneecast_services.store.database import chunks, upsert
from kneecast_services.store.routes import Kind
from kneecast_services.store.schema.corrections import pack_facts
from kneecast_services.store.schema.fleet import cells

Facts = dict[str, Any]
"""Fields of `Cell`. Its `labels` are laid over the record's, where None removes one. It may also have REPLACED."""

REPLACED = "replaced"
"""Holds `at_s`, when the present life began, and `retired_until_s`, up to which a retirement was an earlier life's."""

_KEYS = {"cell": cells.c.cell_id, "pack": pack_facts.c.pack_id}


def with_facts(cell: Cell, facts: Facts | None) -> Cell:
    """The record with the facts laid over it."""
    if not facts:
        return cell
    changes = {name: value for name, value in facts.items() if name != REPLACED}
    if replaced := facts.get(REPLACED):
        changes.setdefault("started_at_s", max(cell.started_at_s or 0, replaced["at_s"]))
        if (cell.retired_at_s or 0) <= replaced["retired_until_s"]:
            changes.setdefault("retired_at_s", None)
    labels = cell.labels | facts.get("labels", {})
    changes["labels"] = {name: text for name, text in labels.items() if text is not None}
    return cell.model_copy(update=changes)


def read_facts(connection: Connection, kind: Kind, ids: Collection[str]) -> dict[str, Facts]:
    """The facts of those cells or packs that have any."""
    key = _KEYS[kind]
    query = select(key, key.table.c.set_facts).where(key.table.c.set_facts.is_not(None))
    return {row[0]: row[1] for some in chunks(list(ids)) for row in connection.execute(query.where(key.in_(some)))}


def put_facts(connection: Connection, kind: Kind, owner_id: str, facts: Facts) -> None:
    """Replace all that is set for a cell or a pack. The records in force must then be refreshed."""
    if kind == "pack":
        upsert(connection, pack_facts, [{"pack_id": owner_id, "set_facts": facts}])
    else:
        connection.execute(cells.update().where(cells.c.cell_id == owner_id).values(set_facts=facts or None))
