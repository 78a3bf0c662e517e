"""Reading and changing spans. Whoever changes a log's spans must hold the locks of the cells that it feeds."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection, select

from kneecast.arrays import Ints
from kneecast.spans import SPAN_WINDOWS, Span
from kneecast.telemetry import Window, intervals
from kneecast.telemetry.accumulator import WindowKey
from kneecast.telemetry.window import merge
from kneecast_services.store.engines.database import among, chunks, upsert
from kneecast_services.store.schema import spans

SpanKey = tuple[str, int]
"""A log's id and a span's index."""


def read_spans(connection: Connection, keys: Collection[SpanKey]) -> dict[SpanKey, Span]:
    """Those of these spans that exist. Nearly always the keys are of many logs and one or two indexes."""
    logs_of_index: defaultdict[int, list[str]] = defaultdict(list)
    for log_id, span_index in keys:
        logs_of_index[span_index].append(log_id)
    found = {}
    for span_index, log_ids in logs_of_index.items():
        query = select(spans.c.log_id, spans.c.data).where(spans.c.span_index == span_index)
        for some in chunks(log_ids):
            for log_id, data in connection.execute(query.where(among(connection, spans.c.log_id, some))):
                found[log_id, span_index] = Span.from_bytes(data)
    return found


def put_span(connection: Connection, log_id: str, span: Span, revision: int) -> None:
    key = {"log_id": log_id, "span_index": span.index // SPAN_WINDOWS, "first_window": span.index}
    upsert(connection, spans, [key | {"revision": revision, "covered_s": span.covered_s, "data": span.to_bytes()}])


def span_coverage(connection: Connection, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
    """The covered intervals of those windows that were merged. Ask `windows` first: a merge may be under way."""
    stored = read_spans(connection, {(log_id, index // SPAN_WINDOWS) for log_id, index in keys})
    found = {}
    for log_id, index in keys if stored else ():
        span = stored.get((log_id, index // SPAN_WINDOWS))
        if span and len(covered := span.coverage_of(index)):
            found[log_id, index] = covered
    return found


@dataclass
class LateParts:
    """What `add_to_spans` did."""

    other_parts: list[tuple[str, Window]] = field(default_factory=list)
    """The parts that lie in no span's stretch, and are still to be stored."""
    log_ids: set[str] = field(default_factory=set)
    """The logs whose spans grew. Their revisions are still to be raised."""
    added: int = 0
    added_s: float = 0
    lost_ms: int = 0
    """New time in parts that were left out because they also held time that a span has."""


def add_to_spans(
    connection: Connection,
    parts: Sequence[tuple[str, Window]],
    revisions: Mapping[str, int],
    as_stored: Callable[[str, Window], Window],
) -> LateParts:
    """Add to its span each part that lies in merged time and covers only time that is new."""
    stored = read_spans(connection, {(log_id, part.index // SPAN_WINDOWS) for log_id, part in parts})
    late = LateParts()
    parts_of_span: defaultdict[SpanKey, list[Window]] = defaultdict(list)
    for log_id, part in parts:
        if (key := (log_id, part.index // SPAN_WINDOWS)) in stored:
            parts_of_span[key].append(as_stored(log_id, part))
        else:
            late.other_parts.append((log_id, part))

    for (log_id, span_index), own_parts in parts_of_span.items():
        span = stored[log_id, span_index]
        new: dict[int, Window] = {}
        for part in own_parts:
            covered_ms = span.coverage_of(part.index)
            new_ms = intervals.length(intervals.subtract(part.intervals_ms, covered_ms)[0])
            if new_ms < intervals.length(part.intervals_ms):
                late.lost_ms += new_ms
                continue
            new[part.index], lost_ms = merge(new[part.index], part) if part.index in new else (part, 0)
            late.lost_ms += lost_ms
        if new:
            put_span(connection, log_id, span.with_late([new[index] for index in sorted(new)]), revisions[log_id] + 1)
            late.log_ids.add(log_id)
            late.added += len(new)
            late.added_s += sum(part.covered_s for part in new.values())
    return late
