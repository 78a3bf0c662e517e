"""A round of pruning: every cohort's models, then every cell. Each change is one transaction, whole or not made."""

import logging
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field

import zstandard

from kneecast.errors import BadInput
from kneecast_services.retention.forecasts import thin_past_forecasts
from kneecast_services.retention.models import drop_old_models
from kneecast_services.retention.windows import first_kept_window, merge_old_windows
from kneecast_services.settings import Retention
from kneecast_services.store import Store
from kneecast_services.store.telemetry import pruning
from kneecast_services.store.telemetry.sources import pack_of_log
from kneecast_services.store.telemetry.windows import window_ranges

log = logging.getLogger(__name__)

_CELLS_AT_ONCE = 500
_LONGEST_STEP_S = 1.0
"""The trainer prunes for this long at a time, so that refits and a request to stop need not wait for a round."""


@dataclass
class Pruned:
    """What a round did, or in a dry run would do."""

    windows: int = 0
    spans: int = 0
    """How many spans those windows were merged into."""
    forecasts: int = 0
    models: list[int] = field(default_factory=list)
    unreadable_cells: list[str] = field(default_factory=list)
    """Cells whose windows were left as they are, since one of them cannot be read."""


def prune(store: Store, retention: Retention, *, dry_run: bool = False) -> Pruned:
    """Apply the limits to the whole store. The services may be running, and so may another round."""
    pruned = Pruned()
    for _ in _round(store, retention, pruned, time.time(), dry_run=dry_run):
        pass
    return pruned


def _round(store: Store, retention: Retention, pruned: Pruned, now: float, *, dry_run: bool) -> Iterator[str]:
    """Adds what it does to `pruned`, and yields the id of each log and cell when it is done.

    It holds no connection meanwhile.
    """
    if retention.keep_models:
        with store.database.reading() as connection:
            cohorts = pruning.cohorts_with_models(connection)
        for cohort in cohorts:
            pruned.models += drop_old_models(store, cohort, retention.keep_models, dry_run=dry_run)

    for log_id, (oldest, newest) in _window_ranges(store) if retention.keep_windows_days else ():
        if oldest < (before := first_kept_window(newest, retention.keep_windows_days or 0, now)):
            _merge(store, log_id, before, pruned, dry_run=dry_run)
        yield log_id

    cell_id = ""
    while retention.keep_forecasts_days:
        with store.database.reading() as connection:
            cell_ids = pruning.cell_ids_after(connection, cell_id, _CELLS_AT_ONCE)
        if not cell_ids:
            return
        for cell_id in cell_ids:
            pruned.forecasts += thin_past_forecasts(store, cell_id, retention.keep_forecasts_days, now, dry_run=dry_run)
            yield cell_id


def _window_ranges(store: Store) -> Iterator[tuple[str, tuple[int, int]]]:
    """Each log that has windows, with its oldest and its newest."""
    log_ids: Sequence[str] = [""]
    while log_ids:
        with store.database.reading() as connection:
            log_ids = pruning.log_ids_after(connection, log_ids[-1], _CELLS_AT_ONCE)
            ranges = window_ranges(connection, log_ids)
        yield from sorted(ranges.items())


def _merge(store: Store, log_id: str, before: int, pruned: Pruned, *, dry_run: bool) -> None:
    try:
        windows, spans = merge_old_windows(store, log_id, before, dry_run=dry_run)
    except (BadInput, zlib.error, zstandard.ZstdError, struct.error):
        if store.database.is_read_only:
            raise
        log.exception("cannot merge a cell's windows", extra={"cell_id": log_id})
        pruned.unreadable_cells.append(pack_of_log(log_id) or log_id)
    else:
        pruned.windows += windows
        pruned.spans += spans


class Pruner:
    """Makes a round when it starts and after each interval, a little at a time."""

    def __init__(self, store: Store, retention: Retention, clock: Callable[[], float] = time.time) -> None:
        self._store, self._retention, self._clock = store, retention, clock
        self._due_at = clock()
        self._pruned = Pruned()
        self._rest_of_round: Iterator[str] | None = None

    def step(self) -> bool:
        """Returns whether there was work to do. Raises Unavailable, after which the round starts again."""
        rest, self._rest_of_round = self._rest_of_round, None
        if rest is None:
            if not self._retention.is_on or self._clock() < self._due_at:
                return False
            self._pruned = Pruned()
            rest = _round(self._store, self._retention, self._pruned, self._clock(), dry_run=False)
        pause_at = time.monotonic() + _LONGEST_STEP_S
        for _ in rest:
            if time.monotonic() > pause_at:
                self._rest_of_round = rest
                return True
        self._due_at = self._clock() + self._retention.interval_s
        log.info("pruned the store", extra=asdict(self._pruned))
        return True
