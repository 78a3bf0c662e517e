"""What a file says of whole packs, and of cells by their numbers within packs."""

import re
from collections import defaultdict
from collections.abc import Mapping

from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.readers import Recording
from kneecast.readers.notes import shown
from kneecast.readers.recording import Extent
from kneecast.readers.records.cells import overlay
from kneecast.readers.summary import make_cell
from kneecast.telemetry.positions import cell_id_at
from kneecast.telemetry.samples import HIGHEST_CELL_V
from kneecast_services.importer.jobs import Job
from kneecast_services.store import Writer
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.fleet.cell_records import read_packs
from kneecast_services.store.fleet.pack_writer import PackWriter, as_pack
from kneecast_services.store.telemetry.positions import packs_with_cells
from kneecast_services.store.telemetry.sources import pack_log_id, pack_of_log, sent_ids_of
from kneecast_services.store.telemetry.vacancies import vacant_among


def place_cells(writer: Writer, recording: Recording) -> None:
    """Give the cells of a pack log the ids that their positions have in the store, or get now.

    Raises BadInput if the file is of a whole vehicle whose id is that of another pack's cell.
    """
    if not recording.is_pack_log:
        is_whole_pack = (recording.extents.get("voltage_v", Extent()).high or 0) > HIGHEST_CELL_V
        for cell_id, pack_id in packs_with_cells(writer.connection, recording.cells if is_whole_pack else ()).items():
            raise BadInput(f"{shown(cell_id)} is a cell of the pack {shown(pack_id)}; give another id with --cell-id")
        return
    packs: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for cell_id, facts in recording.cells.items():
        packs[facts["pack_id"]][recording.position_of[cell_id]] = cell_id
    routes, renamed = Routes(writer.connection, "pack", packs), dict[str, str]()
    PackWriter(writer).lock({*packs, *filter(None, map(routes.present, packs))})
    for pack_id, cell_ids in packs.items():
        if routes.present(pack_id):
            sent_ids = writer.place(pack_id, list(cell_ids), recording.positions)
            _note_missing_cells(writer, recording, pack_id, sent_ids)
            renamed |= {cell_ids[name]: sent_id for name, sent_id in sent_ids.items() if sent_id != cell_ids[name]}
    recording.rename_cells(renamed)


def _note_missing_cells(writer: Writer, recording: Recording, pack_id: str, in_file: Mapping[str, str]) -> None:
    placed = sent_ids_of(writer.connection, [log_id := pack_log_id(pack_id)])[log_id]
    began_ms = Routes(writer.connection, "pack", [pack_id]).steps(pack_id)[-1].from_ms
    is_of_earlier_pack = 1000 * (recording.extents.get("time_s", Extent()).high or 0) <= began_ms
    if is_of_earlier_pack or not placed.keys() - in_file.keys():
        return
    routes = Routes(writer.connection, "cell", placed.values())
    present = {cell_id: name for name, sent_id in placed.items() if (cell_id := routes.present(sent_id))}
    fitted = present.keys() - vacant_among(writer.connection, present)
    if missing := [cell_id for cell_id in fitted if present[cell_id] not in in_file]:
        recording.notes.add(
            f"it has no voltages for {len(missing)} of the {len(fitted)} cells of the pack {shown(pack_id)}; if it is "
            "of another pack, and the store has not been told, run `kneecast cells replace` or `kneecast cells swap`"
        )


def find_packs(writer: Writer, recording: Recording) -> set[str]:
    """Lock the packs that a file touches, and return those of its ids that name a pack of cells rather than a cell."""
    packs = PackWriter(writer)
    named = {facts["pack_id"] for facts in recording.cells.values() if "pack_id" in facts}
    if recording.kind == "telemetry":
        packs.lock(named)
        return set()
    packs.lock({*named, *recording.cells})
    # A table may list a pack beside its cells, none of which the store has yet.
    parents = {
        facts["pack_id"] for cell_id, facts in recording.cells.items() if facts.get("pack_id", cell_id) != cell_id
    }
    listed_parents = parents.intersection(recording.cells)
    # The pack `bus-7-01` may have the id of a cell of `bus-7`. A row that gives it as a pack's id is about the pack.
    as_packs = [pack_log_id(name) for name, facts in recording.cells.items() if facts.get("pack_id") == name]
    logged = {pack_of_log(log_id) or "" for log_id, cells in sent_ids_of(writer.connection, as_packs).items() if cells}
    return packs.packs_among(recording.cells) | logged | listed_parents.difference(writer.get_cells(listed_parents))


def pack_records(writer: Writer, pack_ids: set[str]) -> dict[str, Cell]:
    """The stored record of each pack, in the form of a cell's."""
    stored = read_packs(writer.connection, pack_ids)
    return {
        pack_id: make_cell(pack_id, stored[pack_id].model_dump() if pack_id in stored else {}) for pack_id in pack_ids
    }


def put_pack_records(writer: Writer, job: Job, recording: Recording, before: Mapping[str, Cell]) -> None:
    """Store what the file and the user say of these packs, over what was known `before`."""
    records = [
        make_cell(pack_id, overlay(record.model_dump(), recording.cells[pack_id], job.facts))
        for pack_id, record in before.items()
    ]
    PackWriter(writer).put_records(as_pack(record) for record in records)


def match_stored_numbers(writer: Writer, recording: Recording) -> None:
    """Give numbered cells the ids that they have in the store.

    A pack of a hundred cells has ids such as `bus-007`, which a table of check-ups on its first few cannot know.
    """
    if recording.kind == "telemetry":
        return
    spellings = {}
    for cell_id, facts in recording.cells.items():
        numbered = re.fullmatch(r"(.+)-([0-9]{2,3})", cell_id)
        if numbered and numbered[1] == facts.get("pack_id"):
            digits = 2 if len(numbered[2]) == 3 else 3
            spellings[cell_id] = cell_id_at(numbered[1], str(int(numbered[2])), digits)
    stored = writer.get_cells([*spellings, *spellings.values()])
    renamed = {
        old: new for old, new in spellings.items() if new in stored and old not in stored and new not in recording.cells
    }
    recording.rename_cells(renamed)
