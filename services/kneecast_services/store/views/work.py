"""The work to do: each pack's open alerts as jobs with a date, and the order in which packs need attention."""

import time
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Double,
    Select,
    Subquery,
    case,
    cast,
    func,
    literal,
    null,
    select,
    union_all,
)

from kneecast.alerts.workshop import CAUSES, DAYS_ALLOWED, DAYS_ALLOWED_UNDATED
from kneecast.display.words import days_ahead
from kneecast.messages.findings import Finding
from kneecast.units import CALENDAR_FROM_S, DAY_S
from kneecast_services.store.alerts.workshop import OpenAlert, newest_alert_of_cell, overdue_packs, workshop_list
from kneecast_services.store.engines.database import Database, among_many
from kneecast_services.store.forecasting.packs import PACK_OF_CELL, in_packs, is_lone
from kneecast_services.store.schema import alerts, forecasts, pack_alerts, pack_forecasts

THIS_WEEK_DAYS = 8
"""Today, and the seven days after it."""
_LATER, _ACKNOWLEDGED = len(CAUSES), 1e9
"""An *urgency* is a cause's rank for what is due this week, and otherwise one of these plus the days that are left."""
latest, stored, whole = forecasts.c, pack_alerts.c, pack_forecasts.c


class Job(NamedTuple):
    """A pack's open alerts of one cause. They are acknowledged together."""

    alerts: list[OpenAlert]
    due_s: float | None
    """None if it is due at once."""
    days_left: float

    @property
    def cause(self) -> str:
        return self.alerts[0].cause

    @property
    def summary(self) -> str:
        return "; ".join(alert.summary for alert in self.alerts)

    @property
    def action(self) -> str:
        return self.alerts[0].action

    @property
    def findings(self) -> list[Finding]:
        return [alert.finding for alert in self.alerts if alert.finding]

    @property
    def acknowledged(self) -> OpenAlert | None:
        """The alert that was acknowledged last, if all have been."""
        if any(alert.acknowledged_at is None for alert in self.alerts):
            return None
        return max(self.alerts, key=lambda alert: alert.acknowledged_at or 0)

    @property
    def is_pressing(self) -> bool:
        return self.days_left < THIS_WEEK_DAYS and not self.acknowledged


class Attention(NamedTuple):
    """The ids of the packs that have jobs. No pack is in two of the lists."""

    this_week: list[str]
    """The most urgent cause first."""
    later: list[str]
    """The soonest first."""
    acknowledged: list[str]


def jobs_of(database: Database, pack_ids: Collection[str]) -> dict[str, list[Job]]:
    """The jobs of those of these packs that have any. Packs and their jobs are in order of urgency."""
    with database.reading() as connection:
        standing = defaultdict(list)
        for pack_id, own in workshop_list(connection, today_s=time.time(), only=pack_ids).items():
            for alert in own:
                standing[pack_id, alert.cause].append(alert)
        dated = _dated_alerts(connection, pack_ids, are_few=True)
        rows = connection.execute(select(dated).order_by(dated.c.urgency, dated.c.pack_id)).all()
    found = defaultdict(list)
    for row in rows:
        if own := standing.pop((row.pack_id, row.cause), []):
            days = 0 if row.due_s is None else days_ahead(row.due_s, row.today_s)
            is_at_once = days <= 0 and row.cause not in DAYS_ALLOWED
            found[row.pack_id].append(Job(own, None, 0) if is_at_once else Job(own, row.due_s, days))
    return dict(found)


def attention(database: Database, pack_ids: Collection[str] | None = None) -> Attention:
    """Sort these packs, or all, by their most urgent job. No message is parsed, so a large fleet is quick."""
    with database.reading() as connection:
        dated = _dated_alerts(connection, pack_ids, are_few=False).c
        urgency = func.min(dated.urgency)
        rows = connection.execute(
            select(dated.pack_id, urgency).group_by(dated.pack_id).order_by(urgency, dated.pack_id)
        )
        found = Attention([], [], [])
        for pack_id, rank in rows.all():
            found[(rank >= _LATER) + (rank >= _ACKNOWLEDGED)].append(pack_id)
    return found


def _dated_alerts(connection: Connection, pack_ids: Collection[str] | None, *, are_few: bool) -> Subquery:
    """The alerts of `workshop_list`, each with its pack, its cause, when it is due, and its urgency."""

    def chosen(pack_id: ColumnElement[str]) -> list[ColumnElement[bool]]:
        return [] if pack_ids is None else [among_many(connection, pack_id, pack_ids)]

    of_packs = _dated(stored.pack_id, stored.cause, stored.raised_at, stored.acknowledged_at, whole)
    of_packs = of_packs.outerjoin_from(pack_alerts, pack_forecasts, stored.pack_id == whole.pack_id)
    of_packs = of_packs.where(stored.is_open, *chosen(stored.pack_id))

    raised_at = newest_alert_of_cell(alerts.c.raised_at)
    of_cells = _dated(PACK_OF_CELL, latest.alert_state, raised_at, latest.acknowledged_at, latest)
    lone = (
        [is_lone(forecasts), in_packs(connection, pack_ids or ())]
        if are_few
        else [latest.pack_id.is_(None), *chosen(PACK_OF_CELL)]
    )
    of_cells = of_cells.where(latest.alert_state != "healthy", *lone)

    # Whatever is in a state has a job for its end already.
    in_a_state = select(stored.pack_id).where(stored.pack_id == whole.pack_id, stored.is_open, stored.change == "state")
    alerted = select(latest.cell_id).where(
        latest.cell_id == whole.pack_id, is_lone(forecasts), latest.alert_state != "healthy"
    )
    unalerted = [~in_a_state.exists(), ~alerted.exists(), *chosen(whole.pack_id)]
    overdue_ids = [pack_id for pack_id, _ in overdue_packs(connection, unalerted, time.time())]
    no_time = cast(null(), Double)
    overdue = select(whole.pack_id, literal("overdue"), no_time, no_time, literal(CAUSES.index("overdue")))
    return union_all(of_packs, of_cells, overdue.where(among_many(connection, whole.pack_id, overdue_ids))).subquery()


def _dated(
    pack_id: ColumnElement[str],
    cause: ColumnElement[str],
    raised_at: ColumnElement[Any],
    acknowledged_at: ColumnElement[Any],
    forecast: Any,
) -> Select[Any]:
    """A finding is due some days after its alert, and a warning of an end by the earliest date of that end."""
    earliest_end_s, midnight_s = func.coalesce(forecast.eol_lower_s, forecast.eol_time_s), time.time() // DAY_S * DAY_S
    is_by_alert = cause.in_(DAYS_ALLOWED) | earliest_end_s.is_(None)
    allowed_s = case(DAYS_ALLOWED, value=cause, else_=DAYS_ALLOWED_UNDATED) * DAY_S
    due_s = case((cause == "end_of_life", null()), (is_by_alert, raised_at + allowed_s), else_=earliest_end_s)
    today_s = case((is_by_alert | (forecast.as_of_s >= CALENDAR_FROM_S), midnight_s), else_=forecast.as_of_s)
    days = (due_s - today_s) / DAY_S
    urgency = case(
        (acknowledged_at.is_not(None), _ACKNOWLEDGED + _rank(cause)),
        (days >= THIS_WEEK_DAYS, _LATER + days),
        else_=_rank(cause),
    )
    named = {"pack_id": pack_id, "cause": cause, "due_s": due_s, "today_s": today_s, "urgency": urgency}
    return select(*(column.label(name) for name, column in named.items()))


def _rank(cause: ColumnElement[str]) -> ColumnElement[int]:
    return case({name: rank for rank, name in enumerate(CAUSES)}, value=cause)
