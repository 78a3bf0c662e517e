"""Letting new cells into the store."""

from collections.abc import Collection, Mapping

from kneecast.messages.inputs import check_id
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.settings import Ingest
from kneecast_services.store import Writer
from kneecast_services.store.fleet.pack_writer import PackWriter


def too_many_cells(settings: Ingest) -> Unusable:
    limit = settings.most_unregistered_cells
    return Unusable("too_many_cells", f"the store has {limit:,} unregistered cells: send this cell's record first")


def bad_ids(cell_ids: Collection[str]) -> dict[str, Unusable]:
    """The problem of each id that cannot name a cell."""
    problems = {}
    for cell_id in cell_ids:
        try:
            check_id(cell_id)
        except ValueError as error:
            problems[cell_id] = Unusable("bad_id", str(error))
    return problems


def admit(
    writer: Writer, cell_ids: Collection[str], settings: Ingest, pack_ids: Mapping[str, str] | None = None
) -> dict[str, Unusable]:
    """Make the cells known to the store, and return the problem of each that is past the limit.

    `pack_ids` gives the pack of each cell that came in a pack's message. A pack's record lets in all of its cells.
    """
    packs = PackWriter(writer)
    joining = {cell_id: pack_ids[cell_id] for cell_id in cell_ids if pack_ids and cell_id in pack_ids}
    alone = [cell_id for cell_id in cell_ids if cell_id not in joining]
    packs.lock(set(joining.values()), alone)
    joining |= {cell_id: cell_id for cell_id in packs.known(alone)}  # packs that are one unit

    registered = packs.registered(set(joining.values()))
    limited = [cell_id for cell_id in cell_ids if joining.get(cell_id) not in registered]
    refused = writer.admit(limited, settings.most_unregistered_cells)
    packs.join({cell_id: pack_id for cell_id, pack_id in joining.items() if cell_id not in refused})
    return dict.fromkeys(refused, too_many_cells(settings))
