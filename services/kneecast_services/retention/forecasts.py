"""Thinning a cell's past forecasts."""

from collections.abc import Sequence
from itertools import pairwise

from kneecast.units import DAY_S
from kneecast_services.store import Store
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.telemetry import pruning
from kneecast_services.store.telemetry.pruning import PastKey

FORTNIGHT_S = 14 * DAY_S
"""One old forecast is kept for each. Ten years then have about as many as the cell's page draws."""


def surplus(keys: Sequence[PastKey], events_s: Sequence[float], keep_days: float, now: float) -> list[PastKey]:
    """The forecasts to delete: all but the first of each old fortnight. The choice never depends on what they said.

    The track record scores the forecasts made before an observed event. If only the older ones were thinned, the
    latest and easiest would outnumber them and flatter it. So a cell, if thinned at all, is thinned up to its events.
    """
    if not keys:
        return []
    newest_s = keys[-1].as_of_s
    before_s = (min(newest_s, now) - keep_days * DAY_S) // FORTNIGHT_S * FORTNIGHT_S
    if keys[0].as_of_s >= before_s:
        return []
    before_s = min(max([before_s, *events_s]), newest_s)
    return [
        key
        for previous, key in pairwise(keys)
        if key.as_of_s < before_s and key.as_of_s // FORTNIGHT_S == previous.as_of_s // FORTNIGHT_S
    ]


def thin_past_forecasts(store: Store, cell_id: str, keep_days: float, now: float, *, dry_run: bool) -> int:
    """Returns how many were deleted."""

    def find(connection: Connection) -> list[PastKey]:
        keys = pruning.past_keys(connection, cell_id)
        return surplus(keys, pruning.observed_events_s(connection, cell_id), keep_days, now)

    with store.database.reading() as connection:
        doomed = find(connection)
    if doomed and not dry_run:
        with store.database.writing() as connection:
            pruning.lock_cell(connection, cell_id)
            doomed = find(connection)
            pruning.delete_past(connection, cell_id, doomed)
    return len(doomed)
