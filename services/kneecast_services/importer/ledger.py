"""The import ledger: what each imported file gave each cell, in the form in which the store keeps it."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict

from kneecast.errors import BadInput
from kneecast.telemetry.samples import SOC
from kneecast_services.importer.fingerprint import LEDGER_VERSION, Entry
from kneecast_services.store import Writer
from kneecast_services.store.corrections.routes import END_MS, stays_of
from kneecast_services.store.progress.imports import put_rows, rows_of
from kneecast_services.store.telemetry.positions import packs_with_cells
from kneecast_services.store.telemetry.sources import pack_log_id

_COLUMNS = ("cell_id", "name", "offset_s", "first_s", "last_s")
"""The fields of an entry that have columns of their own. The others are kept in `detail`."""


def record(writer: Writer, digest: str, entries: Sequence[Entry], cells: int) -> None:
    """Remember a file, which has this many `cells` or packs' logs, under its digest."""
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
        entry = Entry(**{name: row[name] for name in _COLUMNS}, **row["detail"]["entry"])
        if row["detail"]["version"] < LEDGER_VERSION:
            entry.head, entry.tail = (sample and sample[: SOC + 1] for sample in (entry.head, entry.tail))
        found[row["cell_id"]].append(entry)
    return found


def entries_with_logs(writer: Writer, cell_ids: Collection[str]) -> dict[str, list[Entry]]:
    """Each cell's own entries, and then those of the packs' logs that it is in now."""
    stays = stays_of(writer.connection, "cell", cell_ids)
    stays = {cell_id: [stay for stay in own if stay.until_ms == END_MS] or own for cell_id, own in stays.items()}
    pack_ids = packs_with_cells(writer.connection, {stay.sent_id for own in stays.values() for stay in own})
    entries = entries_of(writer, {*cell_ids, *map(pack_log_id, pack_ids.values())})
    found = {}
    for cell_id, own in stays.items():
        log_ids = {pack_log_id(pack_ids[stay.sent_id]) for stay in own if stay.sent_id in pack_ids}
        found[cell_id] = [entry for owner in (cell_id, *sorted(log_ids)) for entry in entries[owner]]
    return found
