"""Which logs a cell's telemetry is in, and which cells a log feeds.

A cell is a position in a pack over a span of time. `positions` gives each position the id that its cell is sent under,
and that id's route says which cell it leads to at each time.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from kneecast.telemetry.positions import OWN
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.store.corrections.routes import Routes, Stay, stays_of
from kneecast_services.store.engines.database import among, chunks
from kneecast_services.store.schema import cells, logs, positions

_PACK_LOG = "\tpack "
"""No cell's id holds a tab."""


def pack_log_id(pack_id: str) -> str:
    """The id of the log of a pack that reports its cells."""
    return _PACK_LOG + pack_id


def pack_of_log(log_id: str) -> str | None:
    """The inverse of `pack_log_id`, or None for the log of a pack of one."""
    return log_id.removeprefix(_PACK_LOG) if log_id.startswith(_PACK_LOG) else None


class Source(NamedTuple):
    """Some of a cell's telemetry. A window that holds a replacement may mix two cells, and is in neither's."""

    log_id: str
    position: str
    from_window: int
    until_window: int

    @classmethod
    def of(cls, log_id: str, position: str, stay: Stay) -> "Source":
        return cls(log_id, position, -(-stay.from_ms // WINDOW_MS), stay.until_ms // WINDOW_MS)


def sources_of(connection: Connection, cell_ids: Collection[str]) -> dict[str, list[Source]]:
    """Each cell's sources, its own logs first. A position that gave no voltage in the cell's time is none."""
    stays = stays_of(connection, "cell", cell_ids)
    sent_ids = sorted({stay.sent_id for own in stays.values() for stay in own})
    own_logs: set[str] = set()
    places = defaultdict(list)
    for some in chunks(sent_ids):
        own_logs.update(connection.scalars(select(logs.c.log_id).where(among(connection, logs.c.log_id, some))))
        heard = select(positions).where(among(connection, positions.c.sent_id, some), positions.c.last_window >= 0)
        for log_id, position, sent_id, last_window in connection.execute(heard):
            places[sent_id].append((log_id, position, last_window))
    of_packs = Routes(connection, "pack", {pack_of_log(place[0]) or "" for own in places.values() for place in own})
    pack_ids = _pack_ids(connection, cell_ids) if of_packs else {}
    found = {}
    for cell_id, own in stays.items():
        in_packs = [
            source
            for stay in own
            for log_id, position, last_window in places.get(stay.sent_id, ())
            for part in _while_in(stay, of_packs.stays(pack_of_log(log_id) or ""), pack_ids.get(cell_id))
            if (source := Source.of(log_id, position, part)).from_window <= last_window
        ]
        alone = [Source.of(stay.sent_id, OWN, stay) for stay in own if stay.sent_id in own_logs]
        found[cell_id] = sorted(alone) + sorted(in_packs)
    return found


def stays_in_log(connection: Connection, log_id: str) -> list[Stay]:
    """The times for which each position of this log is that of a cell."""
    sent_ids = sent_ids_of(connection, [log_id])[log_id].values()
    routes = Routes(connection, "cell", sent_ids)
    stays = [stay for sent_id in sent_ids for stay in routes.stays(sent_id) if stay.stored_id]
    if (pack_id := pack_of_log(log_id)) is None:
        return stays
    of_log = Routes(connection, "pack", [pack_id]).stays(pack_id)
    pack_ids = _pack_ids(connection, {stay.stored_id for stay in stays if stay.stored_id})
    return [part for stay in stays for part in _while_in(stay, of_log, pack_ids.get(stay.stored_id or ""))]


def _pack_ids(connection: Connection, cell_ids: Collection[str]) -> dict[str, str | None]:
    query = select(cells.c.cell_id, func.coalesce(cells.c.streamed_pack_id, cells.c.pack_id))
    queries = (query.where(among(connection, cells.c.cell_id, some)) for some in chunks(list(cell_ids)))
    return {row[0]: row[1] for each in queries for row in connection.execute(each)}


def _while_in(stay: Stay, of_log: list[Stay], pack_id: str | None) -> list[Stay]:
    """The parts of a cell's stay in which its pack fed the log. An earlier pack may not have had its position."""
    parts = [
        stay._replace(from_ms=max(stay.from_ms, each.from_ms), until_ms=min(stay.until_ms, each.until_ms))
        for each in of_log
        if pack_id and each.stored_id == pack_id
    ]
    return [part for part in parts if part.from_ms < part.until_ms] if parts else [stay]


def places_of(connection: Connection, cell_ids: Collection[str]) -> dict[str, str]:
    """The position of each of these cells that is or was at one in a pack's log."""
    stays = stays_of(connection, "cell", cell_ids)
    query, names = select(positions.c.sent_id, positions.c.position), dict[str, str]()
    for some in chunks(sorted({stay.sent_id for own in stays.values() for stay in own})):
        names |= {
            row[0]: row[1] for row in connection.execute(query.where(among(connection, positions.c.sent_id, some)))
        }
    in_order = sorted((stay for own in stays.values() for stay in own), key=lambda stay: stay.until_ms)
    return {stay.stored_id: names[stay.sent_id] for stay in in_order if stay.stored_id and stay.sent_id in names}


def sent_ids_of(connection: Connection, log_ids: Collection[str]) -> dict[str, dict[str, str]]:
    """For each log, the id that the cell at each of its positions is sent under."""
    found = {log_id: {} if pack_of_log(log_id) is not None else {OWN: log_id} for log_id in log_ids}
    for some in chunks([log_id for log_id in log_ids if not found[log_id]]):
        for row in connection.execute(select(positions).where(among(connection, positions.c.log_id, some))):
            found[row.log_id][row.position] = row.sent_id
    return found


def stored_ids(routes: Routes, sent_ids: Collection[str]) -> Iterator[str]:
    return (step.stored_id for sent_id in sent_ids for step in routes.steps(sent_id) if step.stored_id)
