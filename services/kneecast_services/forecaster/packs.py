"""Brings the forecasts and alerts of packs up to those of their cells."""

import logging

from kneecast.messages.packs import PackForecast
from kneecast.planning.packs import Member, forecast_pack
from kneecast_services.forecaster import alerting
from kneecast_services.runtime import metrics
from kneecast_services.store import Store
from kneecast_services.store.forecasting import outbox, packs
from kneecast_services.store.views.summaries import put_summaries
from kneecast_services.store.views.work_lists import put_on_lists

log = logging.getLogger(__name__)

CELLS_PER_BATCH = 1000
"""Other forecasters may be waiting to mark the packs of these cells, so a batch is kept short."""


def forecast_due_packs(store: Store, now: float) -> int:
    """Forecast one batch of the packs that are due, and return how many that was."""
    with store.database.writing() as connection:
        marks = packs.claim_due(connection, CELLS_PER_BATCH)
        members = packs.members_of_marked(connection, marks)
        made = [_forecast(pack_id, own) for pack_id, own in members.items()]
        with_news = packs.put_packs(connection, marks, made)
        outbox.post_latest(connection, "pack", with_news)
        emptied = [pack_id for pack_id in with_news if pack_id not in members]
        alerts = alerting.raise_alerts(connection, made, members, emptied, now)
        put_summaries(connection, made, members, emptied)
        put_on_lists(connection, with_news)
    alerting.report(alerts)
    return len(marks)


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
            lone=members[0].lone,
        )
