"""The work to do: each pack's open alerts as jobs with a date."""

import math
import time
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Row, select

from kneecast.alerts.workshop import CAUSES, DAYS_ALLOWED, DAYS_ALLOWED_UNDATED
from kneecast.display.words import days_ahead
from kneecast.messages.findings import Finding
from kneecast.planning.clocks import on_calendar
from kneecast.units import DAY_S
from kneecast_services.store.alerts.workshop import OpenAlert, workshop_list
from kneecast_services.store.engines.database import Database, among
from kneecast_services.store.schema import forecasts, pack_forecasts

THIS_WEEK_DAYS = 8
"""Today, and the seven days after it."""


class Job(NamedTuple):
    """A pack's open alerts of one cause. They are acknowledged together."""

    alerts: list[OpenAlert]
    by_s: float
    known_s: float
    """A time that has come on the clock of `by_s`. On a lab clock it is the present."""

    @property
    def days_left(self) -> float:
        return days_ahead(self.by_s, self.known_s)

    @property
    def due_s(self) -> float | None:
        """None if it is due at once."""
        return None if self.days_left <= 0 and self.cause not in DAYS_ALLOWED else self.by_s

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
    def pressing_at(self) -> float:
        """When it joins the week's work. A lab clock stands still, so there that is always or never."""
        if self.cause == "overdue":
            return self.by_s
        if on_calendar(self.known_s):
            return (self.by_s // DAY_S - THIS_WEEK_DAYS + 1) * DAY_S
        return 0 if self.days_left < THIS_WEEK_DAYS else math.inf

    @property
    def is_pressing(self) -> bool:
        return self.pressing_at <= time.time() and not self.acknowledged

    @property
    def rank(self) -> int:
        return CAUSES.index(self.cause)


def jobs_of(database: Database, pack_ids: Collection[str]) -> dict[str, list[Job]]:
    """The jobs of those of these packs that have any. Packs and their jobs are in order of urgency."""
    with database.reading() as connection:
        found = {pack_id: sorted(own, key=_urgency) for pack_id, own in read_jobs(connection, pack_ids).items()}
    return dict(sorted(found.items(), key=lambda item: (_urgency(item[1][0]), item[0])))


def _urgency(job: Job) -> tuple[int, float]:
    return (2, job.rank) if job.acknowledged else (0, job.rank) if job.is_pressing else (1, job.days_left)


def read_jobs(connection: Connection, pack_ids: Collection[str], today_s: float | None = None) -> dict[str, list[Job]]:
    """A job for each cause on the workshop list."""
    listed = workshop_list(connection, today_s=today_s, only=pack_ids)
    ends = _ends(connection, pack_forecasts.c.pack_id, listed.keys())
    # A lone cell has its alert before it has been forecast as a pack.
    if waiting := listed.keys() - ends.keys():
        ends |= _ends(connection, forecasts.c.cell_id, waiting)
    found = {}
    for pack_id, alerts in listed.items():
        by_cause = defaultdict(list)
        for alert in alerts:
            by_cause[alert.cause].append(alert)
        found[pack_id] = [_job(own, ends.get(pack_id)) for own in by_cause.values()]
    return found


def _ends(connection: Connection, key: Column[str], ids: Collection[str]) -> dict[str, Row[Any]]:
    own = key.table.c
    query = select(key, own.as_of_s, own.eol_time_s, own.eol_lower_s).where(among(connection, key, list(ids)))
    return {row[0]: row for row in connection.execute(query)}


def _job(alerts: list[OpenAlert], end: Row[Any] | None) -> Job:
    """A finding is due some days after its alert, and a warning of an end by the earliest date of that end."""
    cause, unacknowledged = alerts[0].cause, [alert for alert in alerts if alert.acknowledged_at is None]
    if cause == "end_of_life":
        return Job(alerts, 0, 0)
    if cause not in DAYS_ALLOWED and end and end.eol_time_s is not None:
        is_by_median = cause == "overdue" or end.eol_lower_s is None
        return Job(alerts, end.eol_time_s if is_by_median else end.eol_lower_s, end.as_of_s or 0)
    raised_at = min(alert.raised_at or 0 for alert in unacknowledged or alerts)
    return Job(alerts, raised_at + DAYS_ALLOWED.get(cause, DAYS_ALLOWED_UNDATED) * DAY_S, raised_at)
