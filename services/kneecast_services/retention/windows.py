"""Merging a log's old windows into spans."""

from collections import Counter

from kneecast.spans import SPAN_WINDOWS
from kneecast.telemetry import WINDOW_S
from kneecast.units import DAY_S
from kneecast_services.store import Store, Writer
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.telemetry import pruning

_SPANS_AT_ONCE = 12
"""A transaction merges at most a year, so that the cells' locks are held only briefly."""


def first_kept_window(newest_index: int, keep_days: float, now: float) -> int:
    """Stretches that end by this window are merged. A window from a clock that runs ahead makes no others old."""
    newest_s = min(newest_index * WINDOW_S, now)
    return int((newest_s - keep_days * DAY_S) // WINDOW_S) // SPAN_WINDOWS * SPAN_WINDOWS


def merge_old_windows(store: Store, log_id: str, before: int, *, dry_run: bool) -> tuple[int, int]:
    """Merge the windows before this one. Returns how many were merged, and into how many spans."""
    with store.database.reading() as connection:
        due = Counter(index // SPAN_WINDOWS for index in pruning.window_indexes(connection, log_id, before))
    if dry_run:
        return due.total(), len(due)
    merged: list[int] = []
    for span_indexes in chunks(sorted(due), _SPANS_AT_ONCE):
        with store.database.writing() as connection:
            merged += Writer(connection).merge_into_spans(log_id, span_indexes)
    return sum(merged), len(merged)
