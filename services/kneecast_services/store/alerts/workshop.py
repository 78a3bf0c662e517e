"""The workshop list: every pack and lone cell that has an open alert, the most urgent first."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, select

from kneecast.alerts.lone_cells import is_in_service
from kneecast.alerts.workshop import CAUSES, action, headline
from kneecast.messages import AlertState
from kneecast.messages.findings import Finding
from kneecast.units import CALENDAR_FROM_S
from kneecast_services.store.alerts import pack_alerts
from kneecast_services.store.alerts.alert_history import Conditions
from kneecast_services.store.alerts.pack_alerts import PackAlert
from kneecast_services.store.forecasting.packs import PACK_OF_CELL, in_packs
from kneecast_services.store.schema import alerts, forecasts, pack_forecasts
from kneecast_services.store.views.figures import parse_pack_figures

latest, whole = forecasts.c, pack_forecasts.c


class OpenAlert(NamedTuple):
    """One reason for a visit to the workshop."""

    cell_id: str
    pack_id: str | None
    """None for a lone cell."""
    cohort: str
    simulated: bool
    state: AlertState
    """That of its pack or lone cell."""
    cause: str
    summary: str
    action: str
    alert_id: str | None = None
    raised_at: float | None = None
    acknowledged_at: float | None = None
    acknowledged_note: str | None = None
    finding: Finding | None = None
    """As it last showed."""


def workshop_list(
    connection: Connection,
    cohort: str | None = None,
    *,
    today_s: float | None = None,
    only: Collection[str] | None = None,
) -> dict[str, list[OpenAlert]]:
    """The open alerts of each pack. Packs go by their most urgent cause that nobody has acknowledged, and then by the
    size of that fault and their end of life. Those whose expected end is before `today_s`, or now, are overdue."""
    found: defaultdict[str, list[OpenAlert]] = defaultdict(list)
    of_cells, of_alerts, of_packs = (
        [table.cohort == cohort] if cohort else [] for table in (latest, pack_alerts.stored, whole)
    )
    if only is not None:
        of_cells.append(in_packs(connection, only))
        of_alerts.append(pack_alerts.stored.pack_id.in_(only))
        of_packs.append(whole.pack_id.in_(only))
    for pack_id, alert in _states_of_lone_cells(connection, of_cells):
        found[pack_id].append(alert)
    for pack_id, standing in pack_alerts.read_open(connection, *of_alerts).items():
        states = [one.state for one in found[pack_id]] + [one.state for one in standing if one.change == "state"]
        found[pack_id] += [_of_pack(one, states[0] if states else "healthy") for one in standing]
    for pack_id, alert in _overdue_packs(connection, of_packs, today_s or time.time()):
        if all(one.finding for one in found[pack_id]):
            found[pack_id].append(alert)

    dated = select(whole.pack_id, whole.eol_time_s).where(whole.eol_time_s.is_not(None), *of_packs)
    ends_s = {pack_id: end_s for pack_id, end_s in connection.execute(dated) if pack_id in found}
    for own in found.values():
        own.sort(key=_urgency)
    order = sorted(found, key=lambda pack_id: (_urgency(found[pack_id][0]), ends_s.get(pack_id, float("inf")), pack_id))
    return {pack_id: found[pack_id] for pack_id in order}


def _urgency(alert: OpenAlert) -> tuple[bool, int, float]:
    return alert.acknowledged_at is not None, CAUSES.index(alert.cause), -alert.finding.size if alert.finding else 0


def _of_pack(alert: PackAlert, state: AlertState) -> OpenAlert:
    return OpenAlert(
        cell_id=alert.cell_id,
        pack_id=None if alert.lone else alert.pack_id,
        cohort=alert.cohort,
        simulated=alert.simulated,
        state=state,
        cause=alert.cause,
        summary=alert.summary,
        action=action(alert.cause, alert.latest_finding),
        alert_id=alert.alert_id,
        raised_at=alert.raised_at,
        acknowledged_at=alert.acknowledged_at,
        acknowledged_note=alert.acknowledged_note,
        finding=alert.latest_finding,
    )


def _newest_alert_of_cell(column: ColumnElement[Any]) -> ColumnElement[Any]:
    """A column of `alerts`, for a query of `forecasts`."""
    newest = select(column).where(alerts.c.cell_id == latest.cell_id).order_by(alerts.c.transition.desc())
    return newest.limit(1).scalar_subquery()


def _states_of_lone_cells(connection: Connection, chosen: Conditions) -> Iterator[tuple[str, OpenAlert]]:
    raised = map(_newest_alert_of_cell, (alerts.c.transition, alerts.c.raised_at))
    query = select(PACK_OF_CELL, latest.cell_id, latest.cohort, latest.simulated, latest.alert_state, *raised)
    query = query.add_columns(latest.acknowledged_at, latest.acknowledged_note)
    query = query.where(latest.pack_id.is_(None), latest.alert_state != "healthy")
    for row in connection.execute(query.where(*chosen)):
        pack_id, cell_id, of_cohort, simulated, state, number, *rest = row
        worded = state, state, headline(state, None), action(state), number and f"{cell_id}:{number}"
        yield pack_id, OpenAlert(cell_id, None, of_cohort, simulated, *worded, *rest)


def _overdue_packs(connection: Connection, chosen: Conditions, today_s: float) -> Iterator[tuple[str, OpenAlert]]:
    """A log that was imported, or is being replayed, may have more to come. So this puts no alert on the topic."""
    query = select(whole.body).where(whole.eol_state == "ahead", whole.eol_time_s < today_s)
    query = query.where(whole.as_of_s >= CALENDAR_FROM_S, *chosen)
    for pack in map(parse_pack_figures, connection.scalars(query)):
        if not pack.retired and pack.status != "too_little_history" and (is_in_service(pack) or not pack.lone):
            named = pack.first_cell or pack.pack_id, None if pack.lone else pack.pack_id, pack.cohort, pack.simulated
            yield pack.pack_id, OpenAlert(*named, "healthy", "overdue", headline("overdue", None), action("overdue"))
