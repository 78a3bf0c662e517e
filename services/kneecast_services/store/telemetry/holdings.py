"""How much is stored of some cells."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from kneecast.logs import within
from kneecast.readers.notes import counted
from kneecast.spans import SPAN_WINDOWS, last_index
from kneecast.telemetry import WINDOW_S
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.schema import readings, spans, windows
from kneecast_services.store.telemetry.histories import readings_of_packs
from kneecast_services.store.telemetry.sources import Source, sources_of
from kneecast_services.store.telemetry.spans import read_spans


class Holdings(NamedTuple):
    telemetry_s: float = 0.0
    """Time that cells share in one log counts once."""
    readings: int = 0
    """Their own, and their packs'."""
    first_s: float | None = None
    last_s: float | None = None
    """To the nearest window, if it is telemetry."""

    def __str__(self) -> str:
        return f"{self.telemetry_s / 3600:,.1f} hours of telemetry and {counted(self.readings, 'reading')}"

    @classmethod
    def total(cls, parts: Iterable["Holdings"]) -> "Holdings":
        parts = list(parts)
        times_s = [time_s for part in parts for time_s in part[2:] if time_s is not None]
        amounts = sum(part.telemetry_s for part in parts), sum(part.readings for part in parts)
        return cls(*amounts, min(times_s, default=None), max(times_s, default=None))


def holdings(connection: Connection, cell_ids: Collection[str]) -> Holdings:
    """Of the cells together."""
    parts = {key: part for own in _parts(connection, cell_ids).values() for key, part in own.items()}
    return Holdings.total(parts.values())


def holdings_of_each(connection: Connection, cell_ids: Collection[str]) -> dict[str, Holdings]:
    return {cell_id: Holdings.total(own.values()) for cell_id, own in _parts(connection, cell_ids).items()}


def _parts(connection: Connection, cell_ids: Collection[str]) -> dict[str, dict[object, Holdings]]:
    """What each cell holds, under keys that are the same for cells that share it."""
    parts: defaultdict[str, dict[object, Holdings]] = defaultdict(dict)
    in_logs: dict[object, Holdings] = {}
    for cell_id, sources in sources_of(connection, cell_ids).items():
        for source in sources:
            if (key := source._replace(position="")) not in in_logs:
                in_logs[key] = _in_log(connection, source)
            parts[cell_id][key] = in_logs[key]
    time_ms = readings.c.time_ms
    query = select(readings.c.cell_id, func.count(), func.min(time_ms), func.max(time_ms)).group_by(readings.c.cell_id)
    for some in chunks(list(cell_ids)):
        for cell_id, count, first, last in connection.execute(query.where(readings.c.cell_id.in_(some))):
            parts[cell_id][cell_id] = Holdings(0.0, count, first / 1000, last / 1000)
    cells = read_cells(connection, cell_ids)
    for cell_id, of_pack in readings_of_packs(connection, cells.values()).items():
        if len(of_pack):
            held = Holdings(0.0, len(of_pack), *of_pack["time_s"][[0, -1]].tolist())
            parts[cell_id][cells[cell_id].pack_id, held] = held
    return parts


def _in_log(connection: Connection, source: Source) -> Holdings:
    index, (log_id, _, from_window, until_window) = windows.c.window_index, source
    from_window, last_window = max(from_window, 0), min(until_window - 1, 2**31 - 1)
    query = select(func.sum(windows.c.covered_s), func.min(index), func.max(index))
    found = [
        tuple(
            connection.execute(query.where(windows.c.log_id == log_id, index.between(from_window, last_window))).one()
        )
    ]

    inside = spans.c.span_index.between(from_window // SPAN_WINDOWS, last_window // SPAN_WINDOWS)
    query = select(spans.c.covered_s, spans.c.first_window, spans.c.span_index).where(spans.c.log_id == log_id, inside)
    rows = connection.execute(query.order_by(spans.c.span_index)).all()
    found += [(covered_s, first, first) for covered_s, first, _ in rows[1:-1]]
    # Only the spans at the two ends may reach beyond the source.
    for span in read_spans(connection, {(log_id, row.span_index) for row in (*rows[:1], *rows[-1:])}).values():
        found += [(own.covered_s, own.index, last_index(own)) for own in within([span], from_window, until_window)]
    return Holdings.total(
        Holdings(covered_s, 0, first * WINDOW_S, (last + 1) * WINDOW_S) for covered_s, first, last in found if covered_s
    )
