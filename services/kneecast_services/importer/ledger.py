"""The import ledger: what each imported file gave each cell, in the form in which the store keeps it."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict

from kneecast.errors import BadInput
from kneecast_services.importer.fingerprint import LEDGER_VERSION, Entry
from kneecast_services.store import Writer
from kneecast_services.store.imports import put_rows, rows_of

_COLUMNS = ("cell_id", "name", "offset_s", "first_s", "last_s")
"""The fields of an entry that have columns of their own. The others are kept in `detail`."""


def record(writer: Writer, digest: str, entries: Sequence[Entry], cells: int) -> None:
    """Remember a file, which has this many `cells`, under its digest."""
    rows = []
    for entry in entries:
        fields = asdict(entry)
        columns = {name: fields.pop(name) for name in _COLUMNS}
        rows.append(columns | {"detail": {"version": LEDGER_VERSION, "cells": cells, "entry": fields}})
    put_rows(writer.connection, digest, rows)


def entries_of(writer: Writer, cell_ids: Collection[str]) -> dict[str, list[Entry]]:
    """Each cell's entries, in the order in which their files were imported."""
    found = defaultdict(list)
    for row in rows_of(writer.connection, cell_ids):
        if row["detail"]["version"] > LEDGER_VERSION:
            raise BadInput("this store's imports were recorded by a newer Kneecast")
        found[row["cell_id"]].append(Entry(**{name: row[name] for name in _COLUMNS}, **row["detail"]["entry"]))
    return found
