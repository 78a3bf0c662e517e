"""Raises and resolves the alerts of packs, in the transaction that stores their forecasts."""

import logging
from collections.abc import Mapping, Sequence

from kneecast.alerts.packs import Standing, has_outgrown, pack_state, review_findings
from kneecast.messages import Alert, AlertState
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast
from kneecast.planning.packs import Member, telling
from kneecast_services.runtime import metrics
from kneecast_services.store.alerts import alert_states, pack_alerts
from kneecast_services.store.alerts.pack_alerts import PackAlert
from kneecast_services.store.engines.database import Connection

log = logging.getLogger(__name__)


def report(alerts: Sequence[Alert]) -> None:
    """Count and log alerts, once they have been committed."""
    for alert in alerts:
        if alert.change == "state":
            metrics.ALERTS.labels(alert.state).inc()
        log.info("alert", extra={"alert_id": alert.alert_id, "state": alert.state, "summary": alert.summary})


def raise_alerts(
    connection: Connection,
    packs: Sequence[PackForecast],
    members: Mapping[str, Sequence[Member]],
    emptied: Sequence[str],
    now: float,
) -> list[Alert]:
    """Bring the alerts of these packs up to their new forecasts, and resolve those of the `emptied` ones."""
    standing = pack_alerts.open_in(connection, [*(pack.pack_id for pack in packs), *emptied])
    for pack_id in standing.keys() & emptied:
        pack_alerts.close_id(connection, pack_id, now)
    # Most lone cells have no finding, and their states have been seen to.
    packs = [pack for pack in packs if not pack.lone or pack.findings or pack.pack_id in standing]
    cell_ids = [member.forecast.cell_id for pack in packs for member in members[pack.pack_id]]
    states = alert_states.read_states(connection, cell_ids)
    raised = []
    for pack in packs:
        own = members[pack.pack_id]
        in_service = [member for member in own if not member.retired]
        cells = [member.forecast.cell_id for member in telling(in_service or own)[0]]
        of_cells = {cell_id: states.get(cell_id, "healthy") for cell_id in cells}
        changed, new = _changes(pack, of_cells, standing.get(pack.pack_id, []), now)
        pack_alerts.put(connection, changed)
        raised += pack_alerts.publish(connection, new, pack)
    return raised


def _changes(
    pack: PackForecast, cell_states: Mapping[str, AlertState], was_open: Sequence[PackAlert], now: float
) -> tuple[list[PackAlert], list[PackAlert]]:
    """The open alerts as they now are, and the new ones."""
    state, worst_cell = pack_state(pack, cell_states)
    present = PackAlert(
        *(pack.pack_id, 0, "state", state, state, state, worst_cell, pack.cohort, pack.lone, pack.simulated),
        as_of_s=pack.as_of_s,
        raised_at=now,
        is_open=state != "healthy",
        retired=pack.retired,
    )
    kept, new = {alert.number: alert._replace(cohort=pack.cohort) for alert in was_open}, []

    before = next((alert for alert in was_open if alert.change == "state"), None)
    was: AlertState = before.state if before else "healthy"
    if pack.lone and before:  # its one cell has left it, and is now alerted by itself
        new.append(before.ending(raised_at=now, retired=True))
    elif not pack.lone and state != was:
        new.append(present._replace(previous_state=was))
    if before and new:
        kept[before.number] = before._replace(is_open=False)

    def of_finding(finding: Finding) -> PackAlert:
        cell_id = next(each for each in (finding.cell_id, *finding.cells, worst_cell) if each and each in cell_states)
        return present._replace(cause=finding.kind, cell_id=cell_id, finding=finding, latest_finding=finding)

    standing = {
        alert.number: Standing(alert.latest_finding, alert.seen_s) for alert in was_open if alert.latest_finding
    }
    review = review_findings(standing, pack, cell_states)
    for number, finding in review.seen.items():
        kept[number] = kept[number]._replace(latest_finding=finding, seen_s=pack.as_of_s)
        if has_outgrown(finding, kept[number].acknowledged_size):
            kept[number] = kept[number].acknowledged(None, None)
    for number in review.ended:
        kept[number] = kept[number]._replace(is_open=False)
        moment = {"as_of_s": pack.as_of_s, "raised_at": now, "retired": pack.retired}
        new.append(kept[number].ending(state=state, previous_state=state, **moment))
    new += [of_finding(one)._replace(change="finding", is_open=True, seen_s=pack.as_of_s) for one in review.new]
    return [alert for alert in kept.values() if alert not in was_open], new
