"""What an import must respect of the corrections that were made, and what `--replace` must own up to."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from kneecast.errors import BadInput
from kneecast.readers import Recording
from kneecast.readers.notes import counted, listed
from kneecast_services.importer import ledger
from kneecast_services.importer.fingerprint import Entry
from kneecast_services.importer.placement import Placement
from kneecast_services.store import Writer
from kneecast_services.store.corrected_readings import read_corrections, read_reported
from kneecast_services.store.imports import covered_stretches
from kneecast_services.store.lives import holdings
from kneecast_services.store.routes import Routes
from kneecast_services.store.set_facts import read_facts


def follow_routes(writer: Writer, recording: Recording) -> set[str]:
    """Give the file's renamed cells and packs their present ids. Returns the ids of the cells that were deleted."""
    pack_ids = {facts["pack_id"] for facts in recording.cells.values() if "pack_id" in facts}
    of_cells, of_packs = Routes(writer.connection, "cell", recording.cells), Routes(writer.connection, "pack", pack_ids)
    if not (of_cells or of_packs):
        return set()
    stored = writer.get_cells(recording.cells)
    deleted, renamed = set(), {}
    for cell_id, facts in recording.cells.items():
        present_id = of_cells.present(cell_id)
        if "pack_id" in facts and (pack_id := of_packs.present(facts["pack_id"])):
            facts["pack_id"] = pack_id
        elif "pack_id" in facts and cell_id not in stored:
            deleted.add(cell_id)
        if present_id is None and cell_id not in stored:
            deleted.add(cell_id)
        elif present_id and present_id != cell_id:
            renamed[cell_id] = present_id
    uses = Counter(renamed.values())
    doubled = {old for old, new in renamed.items() if new in recording.cells or uses[new] > 1}
    if doubled:
        raise BadInput(f"it has renamed cells under more than one of their ids: {listed(sorted(doubled))}")
    recording.cells = {renamed.get(cell_id, cell_id): facts for cell_id, facts in recording.cells.items()}
    for old in renamed.keys() & recording.readings.keys():
        recording.readings.rename(old, renamed[old])
    if renamed:
        recording.notes.add(f"the renamed cells {listed(sorted(renamed))} are stored under their new ids")
    if deleted:
        recording.notes.add(
            f"left out the deleted cells {listed(sorted(deleted))}; `kneecast cells reuse ID --from 0` lets one in"
        )
    return deleted


def leave_out(placement: Placement, recording: Recording, cell_ids: Collection[str]) -> Placement:
    is_left_out = [cell_id in cell_ids for cell_id in recording.cells]
    entries = [entry for entry in placement.entries if entry.cell_id not in cell_ids]
    return Placement(np.where(is_left_out, np.nan, placement.offsets_s), entries)


def note_corrections(writer: Writer, recording: Recording, cell_ids: Collection[str]) -> None:
    """Say where the store will differ from the file because an operator has said so."""
    if len(recording.readings) and (corrected := read_corrections(writer.connection, "cell", cell_ids)):
        affected = listed(sorted({reading.owner_id for reading in corrected}))
        recording.notes.add(f"the readings of {affected} that were corrected or removed stay so")
    if with_facts := read_facts(writer.connection, "cell", cell_ids):
        recording.notes.add(
            f"what `kneecast cells` has set for {listed(sorted(with_facts))} outranks files and options"
        )
    routes = Routes(writer.connection, "cell", cell_ids)
    if divided := [cell_id for cell_id in cell_ids if len(routes.steps(cell_id)) > 1]:
        recording.notes.add(
            f"data from before {listed(sorted(divided))} took the id goes to the earlier life, unless that was deleted"
        )


def note_streamed(writer: Writer, recording: Recording, cell_ids: Collection[str]) -> None:
    """Say how much of these cells' stored data lies outside every imported file, before `--replace` deletes it."""
    entries = ledger.entries_of(writer, cell_ids)
    streamed_s, streamed_readings, affected = 0.0, 0, []
    for cell_id in sorted(cell_ids):
        files = [entry for entry in entries.get(cell_id, []) if entry.first_s is not None]
        logs = [entry for entry in files if entry.kind == "telemetry"]
        tables = [entry for entry in files if entry.kind == "capacity"]
        covered_s = sum(
            seconds
            for from_s, until_s, seconds in covered_stretches(writer.connection, cell_id)
            if not _meets(logs, from_s, until_s)
        )
        count = sum(
            not _meets(files if source == "bms" else tables, (time_ms - 1) / 1000, (time_ms + 1) / 1000)
            for _, time_ms, source, _, _ in read_reported(writer.connection, "cell", cell_id)
        )
        if covered_s or count:
            streamed_s, streamed_readings = streamed_s + covered_s, streamed_readings + count
            affected.append(cell_id)
    held = holdings(writer.connection, cell_ids)
    if held.first_s is not None:
        amounts = f"{held.telemetry_s / 3600:,.1f} hours of telemetry and {counted(held.readings, 'reading')}"
        recording.notes.add(f"--replace deleted {amounts} of {listed(sorted(cell_ids))}")
    if affected:
        recording.notes.add(
            f"of what it deleted, at least {streamed_s / 3600:,.1f} hours and {counted(streamed_readings, 'reading')} "
            f"of {listed(affected)} were streamed, and are in no imported file; "
            "`kneecast offsets reset` reads again what Kafka still holds"
        )


def _meets(entries: list[Entry], from_s: float, until_s: float) -> bool:
    return any((entry.first_s or 0) < until_s and (entry.last_s or 0) > from_s for entry in entries)
