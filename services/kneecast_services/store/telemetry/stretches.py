"""Stored telemetry as stretches of covered time, each of which can be deleted only whole."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sqlalchemy import Connection, bindparam

from kneecast.arrays import Ints
from kneecast.spans import SPAN_WINDOWS, Span, last_index
from kneecast.telemetry import Window
from kneecast.telemetry.positions import OWN
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.store.schema import spans, windows
from kneecast_services.store.telemetry.histories import FROM_THE_START, read_windows
from kneecast_services.store.telemetry.sources import Source, pack_of_log, sources_of, stays_in_log


class Stretch(NamedTuple):
    """A window or a span."""

    log_id: str
    is_span: bool
    number: int
    covered_ms: Ints
    """Its covered intervals, on the log's clock."""

    @classmethod
    def of(cls, log_id: str, window: Window) -> "Stretch":
        is_span = isinstance(window, Span)
        number = window.index // SPAN_WINDOWS if is_span else window.index
        return cls(log_id, is_span, number, window.intervals_ms + window.index * WINDOW_MS)


def stored_stretches(connection: Connection, log_id: str) -> Iterator[Stretch]:
    """The windows and spans that hold what was sent as this log.

    Its cells may have had that under another id, or each in a log of its own. A lone cell's log leaves its pack's
    alone.
    """
    stays = stays_in_log(connection, log_id)
    sources = sources_of(connection, {stay.stored_id for stay in stays if stay.stored_id})
    others = defaultdict(set)
    for stay in stays:
        sent = Source.of(log_id, OWN, stay)
        for source in sources[stay.stored_id or ""]:
            if pack_of_log(log_id) is not None or pack_of_log(source.log_id) is None:
                others[source.log_id].add(
                    (max(sent.from_window, source.from_window), min(sent.until_window, source.until_window))
                )
    for other_id in sorted({log_id, *others}):
        for window in read_windows(connection, {other_id: FROM_THE_START})[other_id]:
            if other_id == log_id or any(
                first <= window.index and last_index(window) < end for first, end in others[other_id]
            ):
                yield Stretch.of(other_id, window)


def delete_stretches(connection: Connection, stretches: Collection[Stretch]) -> None:
    """Delete these windows and spans. See `Writer.clear`."""
    for is_span, number in ((False, windows.c.window_index), (True, spans.c.span_index)):
        if keys := [{"id": each.log_id, "number": each.number} for each in stretches if each.is_span == is_span]:
            table = number.table
            connection.execute(
                table.delete().where(table.c.log_id == bindparam("id"), number == bindparam("number")), keys
            )
