"""Facts that an operator has set. They outrank records, which a topic or a file may bring back at any time."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, select

from kneecast.messages import Cell
from kneecast_services.store.corrections.routes import Kind
from kneecast_services.store.engines.database import chunks, upsert
from kneecast_services.store.schema.corrections import pack_facts
from kneecast_services.store.schema.fleet import cells

Facts = dict[str, Any]
"""Fields of `Cell`. Its `labels` are laid over the record's, where None removes one. It may also have EVENTS."""

REPLACED = "replaced"
"""Holds `at_s`, when the present life began, and `retired_until_s`, up to which a retirement was an earlier life's.

What is needed to undo it is beside them, unless 496792b made it: `before`, the facts that it displaced; `is_first`, for
a cell whose position the old pack did not have; and a pack's `list_lengths`.
"""
SWAPPED = "swapped"
"""Holds `at_s`, when the latest swap was, and `is_empty`, for a position that the pack which came does not have.

To undo it there are `ids`, the two that were swapped; `pinned`, the facts that it set; and `before`, those that it
displaced. A cell may have `is_made` and `own_stays`, and a pack has `list_lengths`.
"""
EVENTS = (REPLACED, SWAPPED)

_KEYS = {"cell": cells.c.cell_id, "pack": pack_facts.c.pack_id}


def with_facts(cell: Cell, facts: Facts | None) -> Cell:
    """The record with the facts laid over it."""
    if not facts:
        return cell
    changes = {name: value for name, value in facts.items() if name not in EVENTS}
    if replaced := facts.get(REPLACED):
        changes.setdefault("started_at_s", max(cell.started_at_s or 0, replaced["at_s"]))
        if (cell.retired_at_s or 0) <= replaced["retired_until_s"]:
            changes.setdefault("retired_at_s", None)
    labels = cell.labels | facts.get("labels", {})
    changes["labels"] = {name: text for name, text in labels.items() if text is not None}
    return cell.model_copy(update=changes)


def event_s(facts: Facts | None, *events: str) -> float:
    """When the latest of these events was, or -1."""
    return max((float(facts[event]["at_s"]) for event in events if facts and event in facts), default=-1.0)


def read_facts(connection: Connection, kind: Kind, ids: Collection[str]) -> dict[str, Facts]:
    """The facts of those cells or packs that have any."""
    key = _KEYS[kind]
    query = select(key, key.table.c.set_facts).where(key.table.c.set_facts.is_not(None))
    return {row[0]: row[1] for some in chunks(list(ids)) for row in connection.execute(query.where(key.in_(some)))}


def put_facts(connection: Connection, kind: Kind, owner_id: str, facts: Facts) -> None:
    """Replace all that is set for a cell or a pack. The records in force must then be refreshed."""
    if kind == "pack" and not facts:
        connection.execute(pack_facts.delete().where(pack_facts.c.pack_id == owner_id))
    elif kind == "pack":
        upsert(connection, pack_facts, [{"pack_id": owner_id, "set_facts": facts}])
    else:
        connection.execute(cells.update().where(cells.c.cell_id == owner_id).values(set_facts=facts or None))
