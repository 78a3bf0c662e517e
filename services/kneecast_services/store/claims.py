"""Finding and locking the cells whose forecast is behind, and keeping their roll-ups."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, Row, func, select

from kneecast_services.store.database import upsert
from kneecast_services.store.schema import NEW_DATA, cells, forecasts, roll_ups


def behind(connection: Connection, cohort: str, version: int) -> int | None:
    """Find work for the forecaster: a value of `current_for`, other than the active `version`, that some cell has.

    That column holds the version of the model that a cell's forecast is current for. NEW_DATA is returned before any
    other value.
    """
    # Two range scans of an index; `!=` would read the whole cohort at every poll.
    for side in (cells.c.current_for < version, cells.c.current_for > version):
        found = connection.scalar(select(func.min(cells.c.current_for)).where(cells.c.cohort == cohort, side))
        if found is not None:
            return int(found)
    return None


def newly_retired(connection: Connection, now: float) -> Sequence[str]:
    """The cells whose date of retirement has passed since their forecast was made."""
    query = select(cells.c.cell_id).join(forecasts, forecasts.c.cell_id == cells.c.cell_id)
    query = query.where(cells.c.retired_at_s <= now, cells.c.current_for != NEW_DATA, ~forecasts.c.retired)
    return connection.scalars(query).all()


def claim(connection: Connection, cohort: str, current_for: int, limit: int) -> Sequence[Row[Any]]:
    """Lock the riskiest of those cells that no other worker holds, until the transaction ends."""
    query = select(cells).where(cells.c.cohort == cohort, cells.c.current_for == current_for)
    return connection.execute(query.order_by(cells.c.urgency).limit(limit).with_for_update(skip_locked=True)).all()


def cell_rows(connection: Connection, cell_ids: Sequence[str]) -> Sequence[Row[Any]]:
    """The rows that `claim` would give for these cells, without locking them."""
    return connection.execute(select(cells).where(cells.c.cell_id.in_(cell_ids))).all()


def read_roll_ups(connection: Connection, cell_ids: Sequence[str]) -> dict[str, bytes]:
    query = select(roll_ups.c.cell_id, roll_ups.c.data).where(roll_ups.c.cell_id.in_(cell_ids))
    return {row.cell_id: row.data for row in connection.execute(query)}


def save_roll_ups(connection: Connection, rows: list[dict[str, Any]]) -> None:
    upsert(connection, roll_ups, rows)
