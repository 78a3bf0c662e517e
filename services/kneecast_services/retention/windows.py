"""Merging a cell's old windows into spans."""

from collections import Counter

from kneecast.spans import SPAN_WINDOWS
from kneecast.telemetry import WINDOW_S
from kneecast.units import DAY_S
from kneecast_services.store import Store, Writer, pruning
from kneecast_services.store.database import Connection, chunks

_SPANS_AT_ONCE = 12
"""A transaction merges at most a year, so that the cell's lock is held only briefly."""


def first_kept_window(newest_index: int, keep_days: float, now: float) -> int:
    """Stretches that end by this window are merged. A window from a clock that runs ahead makes no others old."""
    newest_s = min(newest_index * WINDOW_S, now)
    return int((newest_s - keep_days * DAY_S) // WINDOW_S) // SPAN_WINDOWS * SPAN_WINDOWS


def merge_old_windows(store: Store, cell_id: str, keep_days: float, now: float, *, dry_run: bool) -> tuple[int, int]:
    """Returns how many windows were merged, and into how many spans."""
    with store.database.reading() as connection:
        before = _merge_before(connection, cell_id, keep_days, now)
        due = Counter(index // SPAN_WINDOWS for index in pruning.window_indexes(connection, cell_id, before))
    if dry_run:
        return due.total(), len(due)
    merged: list[int] = []
    for span_indexes in chunks(sorted(due), _SPANS_AT_ONCE):
        with store.database.writing() as connection:
            revision = pruning.lock_cell(connection, cell_id)
            if revision is None:
                break
            before = _merge_before(connection, cell_id, keep_days, now)  # the cell may have been corrected meanwhile
            counts = [
                pruning.merge_stretch(connection, cell_id, span_index, revision + 1)
                for span_index in span_indexes
                if span_index * SPAN_WINDOWS < before
            ]
            if any(counts):
                # The forecast must follow from what is stored, and not from what its roll-up once saw.
                Writer(connection).forecast_again([cell_id])
        merged += filter(None, counts)
    return sum(merged), len(merged)


def _merge_before(connection: Connection, cell_id: str, keep_days: float, now: float) -> int:
    _, newest_index = pruning.window_ranges(connection, [cell_id]).get(cell_id, (0, 0))
    return first_kept_window(newest_index, keep_days, now)
