"""The statements that find, merge and delete what is old."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from kneecast.spans import SPAN_WINDOWS, Span
from kneecast.telemetry import Window
from kneecast_services.store.schema import activations, cells, forecast_history, forecasts, logs, models, windows
from kneecast_services.store.telemetry.spans import put_span, read_spans

past = forecast_history.c


class PastKey(NamedTuple):
    """Names one of a cell's past forecasts."""

    as_of_s: float
    model_version: int


def cell_ids_after(connection: Connection, cell_id: str, limit: int) -> Sequence[str]:
    query = select(cells.c.cell_id).where(cells.c.cell_id > cell_id).order_by(cells.c.cell_id)
    return connection.scalars(query.limit(limit)).all()


def lock_cell(connection: Connection, cell_id: str) -> int | None:
    """Lock the cell against the services, and return its revision; or None if it has been deleted."""
    query = select(cells.c.revision).where(cells.c.cell_id == cell_id).with_for_update()
    revision: int | None = connection.scalar(query)
    return revision


def log_ids_after(connection: Connection, log_id: str, limit: int) -> Sequence[str]:
    return connection.scalars(
        select(logs.c.log_id).where(logs.c.log_id > log_id).order_by(logs.c.log_id).limit(limit)
    ).all()


def window_indexes(connection: Connection, log_id: str, before: int) -> Sequence[int]:
    query = select(windows.c.window_index).where(windows.c.log_id == log_id, windows.c.window_index < before)
    return connection.scalars(query).all()


def merge_stretch(connection: Connection, log_id: str, span_index: int, revision: int) -> int:
    """Put a span in the place of the locked log's windows in this stretch. Returns how many there were."""
    first = span_index * SPAN_WINDOWS
    inside = (windows.c.log_id == log_id) & windows.c.window_index.between(first, first + SPAN_WINDOWS - 1)
    stored = connection.scalars(select(windows.c.data).where(inside).order_by(windows.c.window_index))
    old = [Window.from_bytes(data) for data in stored]
    if old:
        own_key, key_before = (log_id, span_index), (log_id, span_index - 1)
        near = read_spans(connection, [own_key, key_before])
        span = near[own_key].with_late(old) if own_key in near else Span.of(old, near.get(key_before))
        put_span(connection, log_id, span, revision)
        connection.execute(windows.delete().where(inside))
    return len(old)


def past_keys(connection: Connection, cell_id: str) -> list[PastKey]:
    """The cell's past forecasts in order of time. Of those for one moment, the one made first comes first."""
    query = select(past.as_of_s, past.model_version).where(past.cell_id == cell_id)
    return [PastKey(*row) for row in connection.execute(query.order_by(past.as_of_s, past.made_at))]


def observed_events_s(connection: Connection, cell_id: str) -> list[float]:
    """The times of the cell's knee and end of life, of those that the track record scores forecasts against."""
    latest = forecasts.c
    query = select(latest.knee_observed, latest.knee_time_s, latest.eol_observed, latest.eol_time_s)
    row = connection.execute(query.where(latest.cell_id == cell_id)).first()
    events = [row[:2], row[2:]] if row else []
    return [time_s for observed, time_s in events if observed and time_s is not None]


def delete_past(connection: Connection, cell_id: str, keys: Sequence[PastKey]) -> None:
    named = past.cell_id == cell_id, past.as_of_s == bindparam("moment"), past.model_version == bindparam("version")
    if keys:
        rows = [{"moment": key.as_of_s, "version": key.model_version} for key in keys]
        connection.execute(forecast_history.delete().where(*named), rows)


def cohorts_with_models(connection: Connection) -> Sequence[str]:
    return connection.scalars(select(models.c.cohort).distinct().order_by(models.c.cohort)).all()


def model_notes(connection: Connection, cohort: str, *, lock: bool) -> dict[int, str]:
    """Each version's note, newest first. The lock holds off anyone who would activate one."""
    query = select(models.c.version, models.c.note).where(models.c.cohort == cohort).order_by(models.c.version.desc())
    return {row.version: row.note for row in connection.execute(query.with_for_update() if lock else query)}


def activated_versions(connection: Connection, cohort: str, *, lock: bool) -> Sequence[int]:
    """The active version, then those that rollbacks would reach in turn. The lock holds off a rollback."""
    query = select(activations.c.version).where(activations.c.cohort == cohort).order_by(activations.c.id.desc())
    return connection.scalars(query.with_for_update() if lock else query).all()


def versions_in_forecasts(connection: Connection, cohort: str) -> set[int]:
    """The versions that made the cells' latest forecasts."""
    return set(connection.scalars(select(forecasts.c.model_version).where(forecasts.c.cohort == cohort).distinct()))


def delete_models(connection: Connection, versions: Collection[int]) -> None:
    for table in (activations, models):
        connection.execute(table.delete().where(table.c.version.in_(versions)))
