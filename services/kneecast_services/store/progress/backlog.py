"""How long the oldest unfinished work has been waiting, in wall-clock Unix seconds."""

from sqlalchemy import func, select

from kneecast_services.store.engines.database import Database
from kneecast_services.store.schema import NEW_DATA, cells, forecasts, outbox


def unforecast_since(database: Database) -> float | None:
    """When the cell that has waited longest for a forecast got its new data."""
    query = select(func.min(cells.c.changed_at)).where(cells.c.current_for == NEW_DATA)
    with database.reading() as connection:
        since: float | None = connection.scalar(query)
    return since


def unpublished_since(database: Database) -> float | None:
    """When the oldest forecast of a cell that has messages in the outbox was made."""
    waiting = forecasts.c.cell_id.in_(select(outbox.c.cell_id))
    with database.reading() as connection:
        since: float | None = connection.scalar(select(func.min(forecasts.c.made_at)).where(waiting))
    return since
