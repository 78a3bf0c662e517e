"""What a file says of whole packs, and of cells by their numbers within packs."""

import re
from collections.abc import Mapping

from kneecast.messages import Cell
from kneecast.readers import Recording
from kneecast.readers.records.cells import overlay
from kneecast.readers.summary import make_cell
from kneecast.telemetry.packs import pack_cell_ids
from kneecast_services.importer.jobs import Job
from kneecast_services.store import Writer
from kneecast_services.store.cell_records import read_packs
from kneecast_services.store.pack_writer import PackWriter, as_pack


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
    return packs.packs_among(recording.cells) | listed_parents.difference(writer.get_cells(listed_parents))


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
            spellings[cell_id] = pack_cell_ids(numbered[1], [int(numbered[2])], digits)[0]
    stored = writer.get_cells([*spellings, *spellings.values()])
    renamed = {
        old: new for old, new in spellings.items() if new in stored and old not in stored and new not in recording.cells
    }
    recording.cells = {renamed.get(cell_id, cell_id): facts for cell_id, facts in recording.cells.items()}
    for old in renamed.keys() & recording.readings.keys():
        recording.readings.rename(old, renamed[old])
