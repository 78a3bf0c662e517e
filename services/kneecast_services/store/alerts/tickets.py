"""Which packs and lone cells call for a ticket. An alert that is acknowledged does not."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import func, select

from kneecast.alerts.workshop import CAUSES
from kneecast_services.store.alerts.acknowledgements import ACKNOWLEDGED_AT
from kneecast_services.store.alerts.workshop import OpenAlert, workshop_list
from kneecast_services.store.engines.database import Database, among, among_many
from kneecast_services.store.schema import cells, forecasts

latest = forecasts.c
_CALLS_FOR_A_TICKET = (latest.weak, ~latest.retired, ACKNOWLEDGED_AT.is_(None))
_OF_CELLS = ("knee_imminent", "knee_passed", "end_of_life")
_MOST_REASONS = 4
_SETTLED_S = 3600
"""While its past is being replayed or imported, any pack is overdue. So that ticket waits until no more has come."""


class Ticket(NamedTuple):
    pack_id: str
    first: OpenAlert
    """The most urgent of its alerts."""
    reasons: str
    is_of_cell: bool
    """It is a lone cell's, and only for its knee or its end of life."""


def read_tickets(database: Database, now: float) -> list[Ticket]:
    """One for each pack or lone cell, the most urgent first."""
    with database.reading() as connection:
        packs = workshop_list(connection)
        overdue = {alert.cell_id for alerts in packs.values() for alert in alerts if alert.cause == "overdue"}
        lately = select(cells.c.cell_id).where(cells.c.changed_at > now - _SETTLED_S)
        arriving = set(connection.scalars(lately.where(among_many(connection, cells.c.cell_id, overdue))))
    tickets = []
    for pack_id, alerts in packs.items():
        standing = (alert for alert in alerts if alert.cause != "overdue" or alert.cell_id not in arriving)
        if due := [alert for alert in standing if alert.acknowledged_at is None]:
            # Not by their sizes, which change from day to day: a ticket whose words change is sent again.
            due.sort(key=lambda alert: (CAUSES.index(alert.cause), alert.summary))
            reasons = "; ".join(alert.summary for alert in due[:_MOST_REASONS])
            reasons += f"; and {len(due) - _MOST_REASONS} more" * (len(due) > _MOST_REASONS)
            is_of_cell = all(alert.pack_id is None and alert.cause in _OF_CELLS for alert in due)
            tickets.append(Ticket(pack_id, due[0], reasons, is_of_cell))
    return tickets


def seconds_to_knee(database: Database, cell_ids: Collection[str]) -> dict[str, float]:
    """From the latest data of each of these cells whose knee has a date."""
    query = select(latest.cell_id, (latest.knee_time_s - latest.as_of_s).label("ahead_s"))
    with database.reading() as connection:
        query = query.where(among(connection, latest.cell_id, cell_ids), latest.knee_time_s.is_not(None))
        return {row.cell_id: row.ahead_s for row in connection.execute(query)}


class WeakCell(NamedTuple):
    cohort: str
    cell_id: str
    pack_id: str | None
    simulated: bool


def first_weak_cells(database: Database, limit: int) -> list[WeakCell]:
    """In order of id, so that the same cells keep their tickets when there are more than `limit`."""
    query = select(latest.cohort, latest.cell_id, latest.pack_id, latest.simulated).where(*_CALLS_FOR_A_TICKET)
    with database.reading() as connection:
        return [WeakCell(*row) for row in connection.execute(query.order_by(latest.cell_id).limit(limit))]


def count_weak_cells(database: Database) -> dict[str, int]:
    """How many each cohort has."""
    query = select(latest.cohort, func.count().label("cells")).where(*_CALLS_FOR_A_TICKET).group_by(latest.cohort)
    with database.reading() as connection:
        return {row.cohort: row.cells for row in connection.execute(query)}


def count_acknowledged(database: Database) -> Counter[tuple[str, str]]:
    """How many cells in service are acknowledged, by cohort and alert state."""
    kinds = latest.cohort, latest.alert_state
    alerted = latest.alert_state != "healthy"
    query = select(*kinds, func.count()).where(alerted, ~latest.retired, ACKNOWLEDGED_AT.is_not(None))
    with database.reading() as connection:
        return Counter({(cohort, state): count for cohort, state, count in connection.execute(query.group_by(*kinds))})
