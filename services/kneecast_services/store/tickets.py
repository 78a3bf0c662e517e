"""Which cells call for a ticket. One whose alert is acknowledged does not."""

from collections import Counter
from typing import NamedTuple

from sqlalchemy import func, select

from kneecast_services.store.database import Database
from kneecast_services.store.schema import forecasts

latest = forecasts.c
_CALLS_FOR_A_TICKET = (latest.weak, ~latest.retired, latest.acknowledged_at.is_(None))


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
    query = select(*kinds, func.count()).where(alerted, ~latest.retired, latest.acknowledged_at.is_not(None))
    with database.reading() as connection:
        return Counter({(cohort, state): count for cohort, state, count in connection.execute(query.group_by(*kinds))})
