"""Reading and changing spans. Whoever changes a cell's spans must hold the lock on its row."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection, select

from kneecast.arrays import Ints
from kneecast.spans import SPAN_WINDOWS, Span
from kneecast.telemetry import Window, intervals
from kneecast.telemetry.accumulator import WindowKey
from kneecast.telemetry.window import merge
from kneecast_services.store.database import among, chunks, upsert
from kneecast_services.store.schema.spans import spans

SpanKey = tuple[str, int]
"""A cell's id and a span's index."""


def read_spans(connection: Connection, keys: Collection[SpanKey]) -> dict[SpanKey, Span]:
    """Those of these spans that exist. Nearly always the keys are of many cells and one or two indexes."""
    cells_of_index: defaultdict[int, list[str]] = defaultdict(list)
    for cell_id, span_index in keys:
        cells_of_index[span_index].append(cell_id)
    found = {}
    for span_index, cell_ids in cells_of_index.items():
        query = select(spans.c.cell_id, spans.c.data).where(spans.c.span_index == span_index)
        for some in chunks(cell_ids):
            for cell_id, data in connection.execute(query.where(among(connection, spans.c.cell_id, some))):
                found[cell_id, span_index] = Span.from_bytes(data)
    return found


def put_span(connection: Connection, cell_id: str, span: Span, revision: int) -> None:
    key = {"cell_id": cell_id, "span_index": span.index // SPAN_WINDOWS, "first_window": span.index}
    upsert(connection, spans, [key | {"revision": revision, "covered_s": span.covered_s, "data": span.to_bytes()}])


def span_coverage(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
    """The covered intervals of those windows that were merged. Ask `windows` first: a merge may be under way."""
    stored = read_spans(connection, {(cell_id, index // SPAN_WINDOWS) for cell_id, index in keys})
    found = {}
    for cell_id, index in keys if stored else ():
        span = stored.get((cell_id, index // SPAN_WINDOWS))
        if span and len(covered := span.coverage_of(index)):
            found[cell_id, index] = covered
    return found


@dataclass
class LateParts:
    """What `add_to_spans` did."""

    other_parts: list[tuple[str, Window]] = field(default_factory=list)
    """The parts that lie in no span's stretch, and are still to be stored."""
    cell_ids: set[str] = field(default_factory=set)
    """The cells whose spans grew. Their revisions are still to be raised."""
    added: int = 0
    lost_ms: int = 0
    """New time in parts that were left out because they also held time that a span has."""


def add_to_spans(
    connection: Connection, parts: Sequence[tuple[str, Window]], revisions: Mapping[str, int]
) -> LateParts:
    """Add to its span each part that lies in merged time and covers only time that is new."""
    stored = read_spans(connection, {(cell_id, part.index // SPAN_WINDOWS) for cell_id, part in parts})
    late = LateParts()
    parts_of_span: defaultdict[SpanKey, list[Window]] = defaultdict(list)
    for cell_id, part in parts:
        if (key := (cell_id, part.index // SPAN_WINDOWS)) in stored:
            parts_of_span[key].append(part)
        else:
            late.other_parts.append((cell_id, part))

    for (cell_id, span_index), own_parts in parts_of_span.items():
        span = stored[cell_id, span_index]
        new: dict[int, Window] = {}
        for part in own_parts:
            new_ms = intervals.length(intervals.subtract(part.intervals_ms, span.coverage_of(part.index))[0])
            if new_ms < intervals.length(part.intervals_ms):
                late.lost_ms += new_ms
                continue
            new[part.index], lost_ms = merge(new[part.index], part) if part.index in new else (part, 0)
            late.lost_ms += lost_ms
        if new:
            put_span(connection, cell_id, span.with_late([new[index] for index in sorted(new)]), revisions[cell_id] + 1)
            late.cell_ids.add(cell_id)
            late.added += len(new)
    return late


def move_spans_before(connection: Connection, cell_id: str, to_cell_id: str, window_index: int) -> None:
    """Give a new cell the merged time before this window. The caller must delete both cells' roll-ups."""
    span_index = window_index // SPAN_WINDOWS
    of_cell = spans.c.cell_id == cell_id
    connection.execute(spans.update().where(of_cell, spans.c.span_index < span_index).values(cell_id=to_cell_id))
    straddling = spans.delete().where(of_cell, spans.c.span_index == span_index)
    for revision, data in connection.execute(straddling.returning(spans.c.revision, spans.c.data)).all():
        for owner_id, part in zip((to_cell_id, cell_id), Span.from_bytes(data).cut_at(window_index), strict=True):
            if part:
                put_span(connection, owner_id, part, revision)
