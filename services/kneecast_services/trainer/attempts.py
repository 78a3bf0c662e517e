"""The record of each cohort's latest refit, from which the trainer tells when the next is due."""

import hashlib
from typing import Any

from sqlalchemy import Row, func, select

from kneecast.settings import CohortSettings
from kneecast_services.store import Store
from kneecast_services.store.database import insert
from kneecast_services.store.schema import cells, trainings


def fingerprint(store: Store, cohort: str, settings: CohortSettings) -> str:
    """Changes whenever the cohort's data or settings do."""
    with store.database.reading() as connection:
        count, revisions = connection.execute(
            select(func.count(), func.sum(cells.c.revision)).where(cells.c.cohort == cohort)
        ).one()
    return hashlib.sha256(f"{count} {revisions} {settings.model_dump_json()}".encode()).hexdigest()


def latest(store: Store) -> dict[str, Row[Any]]:
    with store.database.reading() as connection:
        return {row.cohort: row for row in connection.execute(select(trainings))}


def record(store: Store, cohort: str, seen: str, outcome: str, note: str, now: float) -> None:
    row = {"cohort": cohort, "attempted_at": now, "fingerprint": seen, "outcome": outcome, "note": note}
    with store.database.writing() as connection:
        statement = insert(connection, trainings).values(row | {"requested": False})
        connection.execute(statement.on_conflict_do_update(index_elements=["cohort"], set_=row))


def take_request(store: Store, cohort: str) -> None:
    """A request made after this asks for another refit. If this one is never recorded, the cohort is still overdue."""
    with store.database.writing() as connection:
        requested = trainings.update().where(trainings.c.cohort == cohort, trainings.c.requested)
        connection.execute(requested.values(requested=False, attempted_at=0, fingerprint=""))


def request(store: Store, cohort: str) -> None:
    """Ask the running trainer for a refit now."""
    row = {"cohort": cohort, "attempted_at": 0, "fingerprint": "", "outcome": "", "note": "", "requested": True}
    with store.database.writing() as connection:
        statement = insert(connection, trainings).values(row)
        connection.execute(statement.on_conflict_do_update(index_elements=["cohort"], set_={"requested": True}))
