"""The store, the source of truth: a SQLite file or a PostgreSQL database."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from sqlalchemy import func, select

from kneecast.history import CellHistory
from kneecast_services.settings import Settings
from kneecast_services.store.engines.database import Database
from kneecast_services.store.forecasting.forecasts import Forecasts
from kneecast_services.store.forecasting.models import Models
from kneecast_services.store.forecasting.track_record import Score, track_record
from kneecast_services.store.migrate import migrate
from kneecast_services.store.schema import cells
from kneecast_services.store.telemetry.histories import Histories, read_history
from kneecast_services.store.telemetry.writer import Writer

__all__ = ["Store", "Writer", "open_store"]


class Store:
    """Safe to share between threads. Any call may raise Unavailable."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.models = Models(database)
        self.forecasts = Forecasts(database)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    @contextmanager
    def writer(self) -> Iterator[Writer]:
        """One transaction, which may stay open while a file is read: all of it is stored, or none."""
        with self.database.writing(may_idle=True) as connection:
            yield Writer(connection)

    def cohorts(self) -> list[str]:
        # Hopping along the index costs one look-up a cohort; DISTINCT would read every cell.
        found: list[str] = []
        query = select(func.min(cells.c.cohort))
        with self.database.reading() as connection:
            while (name := connection.scalar(query.where(cells.c.cohort > (found[-1] if found else "")))) is not None:
                found.append(name)
        return found

    def cell_ids(self, cohort: str | None = None) -> list[str]:
        query = select(cells.c.cell_id).where(*([cells.c.cohort == cohort] if cohort else []))
        with self.database.reading() as connection:
            return list(connection.scalars(query.order_by(cells.c.cell_id)))

    def history(self, cell_id: str) -> CellHistory | None:
        with self.database.reading() as connection:
            return read_history(connection, cell_id)

    def histories(self, cohort: str | None = None) -> Histories:
        """The cells of a cohort, or all, in order of id."""
        return Histories(self.database, self.cell_ids(cohort))

    def track_record(self, cohort: str) -> list[Score]:
        return track_record(self.database, cohort)


def open_store(where: Settings | Path | str, *, create: bool = False) -> Store:
    """Open a store and migrate it. A SQLite file that is not there is an error, unless `create` is set."""
    settings = where if isinstance(where, Settings) else Settings(store=str(where))
    database = Database(settings.store, create=create, transaction_timeout_s=settings.transaction_timeout_s)
    try:
        migrate(database)
        database.let_readers_pass_writers()
    except BaseException:
        database.close()
        raise
    return Store(database)
