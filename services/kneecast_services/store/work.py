"""The work to do: each pack's open alerts as jobs with a date, and the order in which packs need attention."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, case, func, select

from kneecast.alerts.workshop import CAUSES, DAYS_ALLOWED, DAYS_ALLOWED_UNDATED
from kneecast.display.words import days_ahead
from kneecast.messages.findings import Finding
from kneecast.units import DAY_S
from kneecast_services.store.database import Database
from kneecast_services.store.packs import PACK_OF_CELL, read_packs
from kneecast_services.store.schema import alerts, forecasts, pack_alerts, pack_forecasts
from kneecast_services.store.workshop import OpenAlert, newest_alert_of_cell, overdue_packs, workshop_list

WEEK_DAYS = 7
_RANKS = {cause: rank for rank, cause in enumerate(CAUSES)}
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


class Attention(NamedTuple):
    """The ids of the packs that have jobs. No pack is in two of the lists."""

    this_week: list[str]
    """The most urgent cause first."""
    later: list[str]
    """The soonest first."""
    acknowledged: list[str]


def _due(
    cause: str, raised_at: float | None, earliest_end_s: float | None, as_of_s: float | None
) -> tuple[float | None, float]:
    """When a job is due, and the days until then."""
    if cause in ("end_of_life", "overdue"):
        return None, 0
    if cause in DAYS_ALLOWED or earliest_end_s is None:
        today_s = time.time()
        due_s = (raised_at or today_s) + DAYS_ALLOWED.get(cause, DAYS_ALLOWED_UNDATED) * DAY_S
        return due_s, days_ahead(due_s, today_s)
    days = days_ahead(earliest_end_s, as_of_s)
    return (earliest_end_s, days) if days > 0 else (None, 0)


def _urgency(cause: str, days_left: float, is_acknowledged: bool) -> tuple[bool, float, int]:
    """All that is due within the week goes by its cause alone."""
    return is_acknowledged, max(days_left, WEEK_DAYS), _RANKS[cause]


def jobs_of(database: Database, pack_ids: Collection[str]) -> dict[str, list[Job]]:
    """The jobs of those of these packs that have any. Packs and their jobs are in order of urgency."""
    with database.reading() as connection:
        listed = workshop_list(connection, today_s=time.time(), only=pack_ids)
        packs = read_packs(connection, list(listed))
    found = {}
    for pack_id, standing in listed.items():
        pack, by_cause = packs.get(pack_id), defaultdict(list)
        end = (pack.eol.lower_s or pack.eol.time_s, pack.as_of_s) if pack else (None, None)
        for alert in standing:
            by_cause[alert.cause].append(alert)
        jobs = [Job(own, *_due(cause, _first_raised(own), *end)) for cause, own in by_cause.items()]
        found[pack_id] = sorted(jobs, key=_urgency_of)
    return dict(sorted(found.items(), key=lambda item: _urgency_of(item[1][0])))


def _first_raised(standing: Sequence[OpenAlert]) -> float | None:
    waiting = [alert for alert in standing if alert.acknowledged_at is None] or standing
    return min((alert.raised_at for alert in waiting if alert.raised_at), default=None)


def _urgency_of(job: Job) -> tuple[bool, float, int]:
    return _urgency(job.cause, job.days_left, job.acknowledged is not None)


def attention(database: Database, among: Collection[str]) -> Attention:
    """Sort these packs by their most urgent job. No message is parsed, so a large fleet is quick."""
    most_urgent: dict[str, tuple[bool, float, int]] = {}
    with database.reading() as connection:
        for pack_id, cause, acknowledged_at, *dates in _open_alerts(connection):
            if pack_id in among:
                urgency = _urgency(cause, _due(cause, *dates)[1], acknowledged_at is not None)
                most_urgent[pack_id] = min(urgency, most_urgent.get(pack_id, urgency))
    found = Attention([], [], [])
    for (is_acknowledged, days, _), pack_id in sorted((urgency, key) for key, urgency in most_urgent.items()):
        (found.acknowledged if is_acknowledged else found.later if days > WEEK_DAYS else found.this_week).append(
            pack_id
        )
    return found


def _open_alerts(connection: Connection) -> Iterator[Sequence[Any]]:
    """Those of `workshop_list`, each as its pack, its cause, when it was acknowledged, and what `_due` takes."""
    of_packs = select(stored.pack_id, stored.cause, stored.acknowledged_at, stored.raised_at)
    of_packs = of_packs.add_columns(func.coalesce(whole.eol_lower_s, whole.eol_time_s), whole.as_of_s)
    of_packs = of_packs.outerjoin_from(pack_alerts, pack_forecasts, stored.pack_id == whole.pack_id).where(
        stored.is_open
    )
    earliest_end_s = func.coalesce(latest.eol_lower_s, latest.eol_time_s)
    raised_at = case((earliest_end_s.is_(None), newest_alert_of_cell(alerts.c.raised_at)))
    lone = select(PACK_OF_CELL, latest.alert_state, latest.acknowledged_at, raised_at, earliest_end_s, latest.as_of_s)
    lone = lone.where(latest.pack_id.is_(None), latest.alert_state != "healthy")
    rows = [*connection.execute(of_packs), *connection.execute(lone)]
    yield from rows
    in_a_state = {pack_id for pack_id, cause, *_ in rows if cause not in DAYS_ALLOWED}
    for pack_id, _ in overdue_packs(connection, [], time.time()):
        if pack_id not in in_a_state:
            yield pack_id, "overdue", None, None, None, None
