"""What an import must respect of the corrections that were made."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from kneecast.errors import BadInput
from kneecast.readers import Recording
from kneecast.readers.notes import listed
from kneecast_services.importer.placement import Placement
from kneecast_services.store import Writer
from kneecast_services.store.corrections.corrected_readings import read_corrections
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.fleet.set_facts import read_facts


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
    recording.rename_cells(renamed)
    if renamed:
        recording.notes.add(f"the renamed cells {listed(sorted(renamed))} are stored under their new ids")
    if deleted:
        recording.notes.add(
            f"left out the deleted cells {listed(sorted(deleted))}; `kneecast cells reuse ID --from 0` lets one in"
        )
    return deleted


def leave_out(
    placement: Placement, recording: Recording, owners: Sequence[str], cell_ids: Collection[str]
) -> Placement:
    """A pack log is left out only if all its cells are. The store leaves out the voltages of any other."""
    kept = {owner for owner, cell_id in zip(owners, recording.cells, strict=True) if cell_id not in cell_ids}
    entries = [entry for entry in placement.entries if entry.cell_id in kept]
    return Placement(np.where([owner in kept for owner in owners], placement.offsets_s, np.nan), entries)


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
