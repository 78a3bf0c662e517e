"""Reading and writing the rows of logs' windows. Whoever changes a log must hold the locks of the cells it feeds."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
from sqlalchemy import Column, Connection, func, select

from kneecast.arrays import Ints
from kneecast.telemetry import Window, intervals
from kneecast.telemetry.accumulator import WindowKey
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.store.corrections.routes import Kind, Routes, has_routes, stays_of
from kneecast_services.store.engines.database import among, chunks, upsert
from kneecast_services.store.schema import log_roll_ups, logs, windows
from kneecast_services.store.telemetry.sources import pack_log_id, pack_of_log
from kneecast_services.store.telemetry.spans import span_coverage

_INTERVAL_TYPE = np.dtype("<i4")


def read_revisions(connection: Connection, log_ids: Collection[str]) -> dict[str, tuple[int, int]]:
    """For those logs that the store has: the revision, and the last at which anything was taken out."""
    query = select(logs.c.log_id, logs.c.revision, logs.c.cleared_revision)
    return {
        log_id: (revision, cleared)
        for some in chunks(list(log_ids))
        for log_id, revision, cleared in connection.execute(query.where(among(connection, logs.c.log_id, some)))
    }


def revise(connection: Connection, log_ids: Collection[str], *, cleared: bool = False) -> None:
    """Raise the logs' revisions. If something was `cleared` from them, their roll-ups can no longer be extended."""
    raised = {"revision": logs.c.revision + 1} | ({"cleared_revision": logs.c.revision + 1} if cleared else {})
    for some in chunks(list(log_ids)):
        connection.execute(logs.update().where(among(connection, logs.c.log_id, some)).values(raised))
        if cleared:
            connection.execute(log_roll_ups.delete().where(among(connection, log_roll_ups.c.log_id, some)))


def read_stored(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, Window]:
    return {key: Window.from_bytes(data) for key, data in _look_up(connection, keys, windows.c.data)}


def put_windows(connection: Connection, changed: Mapping[WindowKey, Window], revisions: Mapping[str, int]) -> None:
    """Store the windows, as of the next revision of their logs."""
    rows = [
        {
            "log_id": log_id,
            "window_index": index,
            "revision": revisions[log_id] + 1,
            "covered_s": window.covered_s,
            "intervals": window.measured_ms.astype(_INTERVAL_TYPE).tobytes(),
            "data": window.to_bytes(),
        }
        for (log_id, index), window in changed.items()
    ]
    upsert(connection, windows, rows)


def read_coverage(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
    """The time that is stored of these windows, less any that is only inferred and can still be replaced.

    That includes what came for the same cell or pack under another of its ids.
    """
    aliases = _aliases(connection, keys)
    found = _stored_coverage(connection, [*keys, *(alias for own in aliases.values() for alias in own)])
    for key, own in aliases.items():
        if sets := [found[each] for each in (key, *own) if each in found]:
            found[key] = intervals.union(*sets)
    return {key: found[key] for key in keys if key in found}


def _aliases(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, list[WindowKey]]:
    """For those of these windows that have any: the windows of other logs that lead to the same cell or pack."""
    found: dict[WindowKey, list[WindowKey]] = {}
    if not keys or not has_routes(connection):
        return found
    kinds: list[tuple[Kind, Callable[[str], str]]] = [("cell", str), ("pack", pack_log_id)]
    for kind, as_log_id in kinds:
        sent = {key: pack_of_log(key[0]) or key[0] for key in keys if (pack_of_log(key[0]) is None) == (kind == "cell")}
        routes = Routes(connection, kind, set(sent.values()))
        stored = {
            key: stored_id for key, sent_id in sent.items() if (stored_id := routes.at(sent_id, key[1] * WINDOW_MS))
        }
        stays = stays_of(connection, kind, set(stored.values()))
        for (log_id, index), stored_id in stored.items():
            inside = (
                stay for stay in stays[stored_id] if stay.from_ms <= index * WINDOW_MS <= stay.until_ms - WINDOW_MS
            )
            if others := [(as_log_id(stay.sent_id), index) for stay in inside if as_log_id(stay.sent_id) != log_id]:
                found[log_id, index] = others
    return found


def _stored_coverage(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
    found = {
        key: np.frombuffer(data, _INTERVAL_TYPE).astype(np.int64).reshape(-1, 2)
        for key, data in _look_up(connection, keys, windows.c.intervals)
    }
    return found | span_coverage(connection, [key for key in keys if key not in found])


def _look_up(
    connection: Connection, keys: Sequence[WindowKey], column: Column[bytes]
) -> Iterator[tuple[WindowKey, bytes]]:
    """A stream asks for one window of many logs and a file for many of one log: query by the side with fewer."""
    sides = [windows.c.log_id, windows.c.window_index]
    fixed = 0 if len({key[0] for key in keys}) <= len({key[1] for key in keys}) else 1
    groups: defaultdict[object, list[object]] = defaultdict(list)
    for key in set(keys):
        groups[key[fixed]].append(key[1 - fixed])
    for value, others in groups.items():
        for some in chunks(others):
            query = select(*sides, column).where(sides[fixed] == value, among(connection, sides[1 - fixed], some))
            yield from (((row[0], row[1]), row[2]) for row in connection.execute(query))


def window_ranges(connection: Connection, log_ids: Collection[str]) -> dict[str, tuple[int, int]]:
    """The indexes of the oldest and the newest window of each log that has any."""
    oldest, newest = (
        select(extreme(windows.c.window_index)).where(windows.c.log_id == logs.c.log_id).scalar_subquery()
        for extreme in (func.min, func.max)
    )
    query = select(logs.c.log_id, oldest, newest)
    rows = (
        row
        for some in chunks(list(log_ids))
        for row in connection.execute(query.where(among(connection, logs.c.log_id, some)))
    )
    return {log_id: (first, last) for log_id, first, last in rows if first is not None}
