"""Brings the forecasts of packs up to those of their cells."""

import logging
import time

from kneecast.messages.packs import PackForecast
from kneecast.planning.packs import Member, forecast_pack
from kneecast_services.runtime import metrics
from kneecast_services.store import Store, outbox, packs

log = logging.getLogger(__name__)

PACKS_PER_BATCH = 200
LONGEST_BATCH_S = 1.0
"""Other forecasters may be waiting to mark these packs, so a batch of large packs is cut short."""


def forecast_due_packs(store: Store) -> int:
    """Forecast one batch of the packs that are due, and return how many that was."""
    with store.database.writing() as connection:
        deadline = time.monotonic() + LONGEST_BATCH_S
        done, made = [], []
        for pack_id in packs.claim_due(connection, PACKS_PER_BATCH):
            if members := packs.members_of_pack(connection, pack_id):
                made.append(_forecast(pack_id, members))
            done.append(pack_id)
            if time.monotonic() > deadline:
                break
        packs.put_packs(connection, done, made)
        outbox.post_latest(connection, "pack", done)
    return len(done)


def _forecast(pack_id: str, members: list[Member]) -> PackForecast:
    try:
        return forecast_pack(pack_id, members)
    except Exception as error:  # one pack's odd figures must not hold up the fleet
        metrics.FORECAST_FAILURES.inc()
        log.error("cannot forecast pack %s: %r", pack_id, error)
        return PackForecast(
            pack_id=pack_id,
            cohort=min(member.forecast.cohort for member in members),
            as_of_s=None,
            status="no_model",
            reason=f"its cells' forecasts could not be combined: {error!r}",
            simulated=any(member.forecast.simulated for member in members),
            retired=all(member.retired for member in members),
            cells=len(members),
        )
