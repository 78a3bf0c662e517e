"""Finding and locking the cells whose forecast is behind, and keeping their roll-ups."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Row, func, select

from kneecast_services.store.engines.database import among, upsert
from kneecast_services.store.schema import NEW_DATA, cells, forecasts, log_roll_ups, roll_ups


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


def newly_overdue(connection: Connection, now: float) -> Sequence[str]:
    """The silent cells with no alert whose expected end has passed since their forecast was made."""
    latest = forecasts.c
    query = select(latest.cell_id).where(latest.status == "stale", latest.alert_state == "healthy", ~latest.retired)
    return connection.scalars(query.where(latest.eol_time_s > latest.made_at, latest.eol_time_s <= now)).all()


def claim(connection: Connection, cohort: str, current_for: int, limit: int) -> Sequence[Row[Any]]:
    """Lock about so many of the riskiest of those cells that no other worker holds, until the transaction ends.

    A pack's cells are claimed together, since most of the work on them is shared.
    """
    due = select(cells).where(cells.c.cohort == cohort, cells.c.current_for == current_for)
    due = due.with_for_update(skip_locked=True)
    claimed: dict[str, Row[Any]] = {}
    size = 1
    while len(claimed) < limit:
        rows = connection.execute(
            due.where(cells.c.cell_id.not_in(claimed)).order_by(cells.c.urgency).limit(size)
        ).all()
        before, pack_ids = len(claimed), {row.pack_id for row in rows if row.pack_id}
        mates = connection.execute(due.where(cells.c.pack_id.in_(pack_ids))).all() if pack_ids else []
        claimed |= {row.cell_id: row for row in (*rows, *mates)}
        if len(rows) < size:
            break
        size = max((limit - len(claimed)) * len(rows) // (len(claimed) - before), 1)
    packs: dict[str, list[Row[Any]]] = {}
    for row in claimed.values():
        packs.setdefault(row.pack_id or row.cell_id, []).append(row)
    return [row for own in packs.values() for row in own]


def cell_rows(connection: Connection, cell_ids: Sequence[str]) -> Sequence[Row[Any]]:
    """The rows that `claim` would give for these cells, without locking them."""
    return connection.execute(select(cells).where(cells.c.cell_id.in_(cell_ids))).all()


def read_roll_ups(connection: Connection, cell_ids: Sequence[str]) -> dict[str, bytes]:
    query = select(roll_ups.c.cell_id, roll_ups.c.data).where(roll_ups.c.cell_id.in_(cell_ids))
    return {row.cell_id: row.data for row in connection.execute(query)}


def save_roll_ups(connection: Connection, rows: list[dict[str, Any]]) -> None:
    upsert(connection, roll_ups, rows)


def read_log_roll_ups(connection: Connection, keys: Collection[tuple[str, str]]) -> dict[tuple[str, str], bytes]:
    query = select(log_roll_ups).where(
        among(connection, log_roll_ups.c.log_id, {log_id for log_id, _ in keys}),
        among(connection, log_roll_ups.c.sources, {sources for _, sources in keys}),
    )
    return {(row.log_id, row.sources): row.data for row in connection.execute(query)} if keys else {}


def save_log_roll_ups(connection: Connection, made: Mapping[tuple[str, str], bytes]) -> None:
    """In order of key, since two workers may each hold some of a pack's cells."""
    upsert(connection, log_roll_ups, [{"log_id": key[0], "sources": key[1], "data": made[key]} for key in sorted(made)])
