"""What the trainer asks of the store: which cells it may learn from, and the record of each cohort's latest refit."""

from typing import Any

from sqlalchemy import Row, exists, func, select

from kneecast_services.store.engines.database import Database, insert
from kneecast_services.store.schema import cells, forecasts, readings, trainings
from kneecast_services.store.schema.fleet import pack_readings
from kneecast_services.store.telemetry.sources import sources_of


def packs_of_cells_with_data(database: Database, cohort: str) -> dict[str, str | None]:
    """The pack, if it has one, of each of the cohort's cells that has a reading or telemetry."""
    has_readings = exists().where(readings.c.cell_id == cells.c.cell_id) | exists().where(
        pack_readings.c.pack_id == func.coalesce(cells.c.pack_id, cells.c.cell_id)
    )
    query = select(cells.c.cell_id, cells.c.pack_id, has_readings).where(cells.c.cohort == cohort)
    with database.reading() as connection:
        rows = connection.execute(query).all()
        sources = sources_of(connection, [cell_id for cell_id, _, is_read in rows if not is_read])
    return {cell_id: pack_id for cell_id, pack_id, is_read in rows if is_read or sources[cell_id]}


def likely_dead(database: Database, cohort: str, end_soh: float, *, against_nominal: bool) -> set[str]:
    """Cells past end of life by their forecasts; those that have none yet, by their lowest reported capacity."""
    seen = select(forecasts.c.cell_id).where(forecasts.c.cohort == cohort, forecasts.c.eol_observed)
    highest_ah = func.max(readings.c.capacity_ah)
    nominal_ah = func.coalesce(func.max(cells.c.nominal_capacity_ah), highest_ah)
    fallen = (
        select(cells.c.cell_id)
        .join(readings, readings.c.cell_id == cells.c.cell_id)
        .where(cells.c.cohort == cohort, ~exists().where(forecasts.c.cell_id == cells.c.cell_id))
        .group_by(cells.c.cell_id)
        .having(func.min(readings.c.capacity_ah) <= end_soh * (nominal_ah if against_nominal else highest_ah))
    )
    with database.reading() as connection:
        return {*connection.scalars(seen), *connection.scalars(fallen)}


def data_version(database: Database, cohort: str) -> str:
    """A text that changes whenever the cohort's data does."""
    query = select(func.count(), func.sum(cells.c.revision)).where(cells.c.cohort == cohort)
    with database.reading() as connection:
        count, revisions = connection.execute(query).one()
    return f"{count} {revisions}"


def latest_attempts(database: Database) -> dict[str, Row[Any]]:
    with database.reading() as connection:
        return {row.cohort: row for row in connection.execute(select(trainings))}


def record_attempt(database: Database, cohort: str, fingerprint: str, outcome: str, note: str, now: float) -> None:
    """Note the outcome of a refit. A request that came during the attempt is kept."""
    row = {"cohort": cohort, "attempted_at": now, "fingerprint": fingerprint, "outcome": outcome, "note": note}
    with database.writing() as connection:
        statement = insert(connection, trainings).values(row | {"requested": False})
        connection.execute(statement.on_conflict_do_update(index_elements=["cohort"], set_=row))


def add_request(database: Database, cohort: str) -> None:
    row = {"cohort": cohort, "attempted_at": 0, "fingerprint": "", "outcome": "", "note": "", "requested": True}
    with database.writing() as connection:
        statement = insert(connection, trainings).values(row)
        connection.execute(statement.on_conflict_do_update(index_elements=["cohort"], set_={"requested": True}))


def clear_request(database: Database, cohort: str) -> None:
    """Clear the cohort's request for a refit. It is left looking as if it had never been refitted."""
    with database.writing() as connection:
        requested = trainings.update().where(trainings.c.cohort == cohort, trainings.c.requested)
        connection.execute(requested.values(requested=False, attempted_at=0, fingerprint=""))
