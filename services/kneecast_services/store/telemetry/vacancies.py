"""Positions that the pack now in a vehicle does not have, since it has fewer cells than the one before it.

Such a position keeps its id, because the log still has it and a later pack may fill it. It is *vacant*: its history is
empty, and it is out of service. That is worked out whenever it is read, so its first voltage or test ends it.
"""

from collections.abc import Collection, Mapping

from sqlalchemy import Connection, exists, select

from kneecast.messages import Cell
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.fleet.set_facts import EVENTS, REPLACED, SWAPPED, event_s, read_facts
from kneecast_services.store.schema import cells, readings
from kneecast_services.store.telemetry.sources import Source, sources_of

VACANT = "no voltage has come from this position since its pack went in, so it does not count as one of its cells"


def vacancies(connection: Connection, among: Collection[Cell], sources: Mapping[str, list[Source]]) -> dict[str, Cell]:
    """The records of those cells that are vacant, each retired from the time that its pack went in."""
    unheard = [cell for cell in among if cell.pack_id and not sources[cell.cell_id]]
    of_packs = read_facts(connection, "pack", {cell.pack_id for cell in unheard if cell.pack_id})
    found = {}
    for pack_id, of_pack in of_packs.items():
        if (began_s := event_s(of_pack, *EVENTS)) < 0:
            continue
        is_tested = exists().where(readings.c.cell_id == cells.c.cell_id)
        rows = connection.execute(select(cells.c.cell_id, is_tested).where(cells.c.pack_id == pack_id)).all()
        untested = {cell_id for cell_id, has_readings in rows if not has_readings}
        has_reported = any(sources_of(connection, [row[0] for row in rows]).values())
        facts = read_facts(connection, "cell", untested)
        for cell in unheard:
            own = facts.get(cell.cell_id, {})
            if cell.cell_id not in untested or event_s(own, REPLACED) > began_s:
                continue
            is_left_empty = event_s(own, SWAPPED) == began_s and own[SWAPPED]["is_empty"]
            if has_reported or is_left_empty:
                found[cell.cell_id] = cell.model_copy(update={"retired_at_s": cell.retired_at_s or began_s})
    return found


def vacant_among(connection: Connection, cell_ids: Collection[str]) -> set[str]:
    return set(vacancies(connection, read_cells(connection, cell_ids).values(), sources_of(connection, cell_ids)))
