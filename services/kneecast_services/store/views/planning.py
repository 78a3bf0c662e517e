"""What plans and warranties read of the packs in service."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Select, Table, func, null, select

from kneecast.messages import Forecast
from kneecast.messages.outputs import SharedError
from kneecast.planning.packs import Member, packs_in_service
from kneecast.planning.replacements import Unit, group_of
from kneecast_services.store.engines.database import Database, chunks
from kneecast_services.store.forecasting.packs import NOT_FORECAST_YET, PACK_OF_CELL, in_packs, is_lone, read_members
from kneecast_services.store.schema import cells, forecasts, pack_forecasts
from kneecast_services.store.schema.results import RETIRED

_PACKS_AT_ONCE = 100
_LONE_AND_WAITING = (forecasts.c.cell_id.in_(NOT_FORECAST_YET), is_lone(forecasts))
"""A pack of one has its cell's figures, so it need not wait for the forecaster to be counted."""


def read_units(database: Database, cohort: str | None, by: str | None) -> list[Unit]:
    """Each one's end of life, read from columns: no message is parsed, so a large fleet is quick."""
    by_label = by not in (None, "cohort")
    packs = _unit_columns(pack_forecasts, pack_forecasts.c.labels if by_label else null(), cohort)
    lone = _unit_columns(forecasts, cells.c.labels if by_label else null(), cohort).where(*_LONE_AND_WAITING)
    if by_label:
        lone = lone.join_from(forecasts, cells, forecasts.c.cell_id == cells.c.cell_id)
    with database.reading() as connection:
        rows: list[Sequence[Any]] = [*connection.execute(packs), *connection.execute(lone)]
    return [Unit(group_of(own_cohort, labels, by), *figures) for own_cohort, labels, *figures in rows]


def _unit_columns(table: Table, labels: ColumnElement[Any], cohort: str | None) -> Select[Any]:
    columns = table.c
    eol = (columns[f"eol_{part}"] for part in ("state", "time_s", "lower_s", "upper_s", "extrapolated"))
    # Forecasts stored by the first release have no share.
    share = func.coalesce(columns.cohort_error_share, SharedError().cohort)
    query = select(columns.cohort, labels, columns.status, columns.simulated, columns.as_of_s, *eol, share)
    return query.where(*_in_service(table, cohort))


def _in_service(table: Table, cohort: str | None) -> list[ColumnElement[bool]]:
    # For cells, `urgency` says the same as `retired`, and is in the index by pack.
    in_service = table.c.urgency < RETIRED if table is forecasts else ~table.c.retired
    return [in_service, *([table.c.cohort == cohort] if cohort else [])]


def ids_in_service(database: Database, cohort: str | None) -> list[str]:
    """The ids of the packs in service, in order."""
    packs = select(pack_forecasts.c.pack_id).where(*_in_service(pack_forecasts, cohort))
    lone = select(forecasts.c.cell_id).where(*_LONE_AND_WAITING, *_in_service(forecasts, cohort))
    with database.reading() as connection:
        return sorted(connection.scalars(packs.union_all(lone)).all())


def any_dated(database: Database, cohort: str) -> bool:
    """Whether some cell in service has an end of life ahead."""
    query = select(forecasts.c.cell_id).where(forecasts.c.cohort == cohort, forecasts.c.eol_state == "ahead")
    with database.reading() as connection:
        return connection.scalar(query.where(~forecasts.c.retired).limit(1)) is not None


def any_cycle_s(database: Database, cohort: str) -> float | None:
    """The seconds that stand for a cycle on some cell's clock, if any counts cycles."""
    query = select(cells.c.cycle_s).where(cells.c.cycle_s.is_not(None), *([cells.c.cohort == cohort] if cohort else []))
    with database.reading() as connection:
        cycle_s: float | None = connection.scalar(query.limit(1))
    return cycle_s


def cycles_of_packs(database: Database, pack_ids: Collection[str]) -> dict[str, float]:
    """The seconds that stand for a cycle, for each of these packs whose cells' clocks count cycles."""
    query = select(PACK_OF_CELL, cells.c.cycle_s).join_from(forecasts, cells, forecasts.c.cell_id == cells.c.cell_id)
    query = query.where(cells.c.cycle_s.is_not(None))
    with database.reading() as connection:
        return {
            pack_id: cycle_s
            for some in chunks(list(pack_ids), _PACKS_AT_ONCE)
            for pack_id, cycle_s in connection.execute(query.where(in_packs(connection, some)))
        }


def members_by_pack(database: Database, pack_ids: Sequence[str]) -> Iterator[list[Member]]:
    """The whole forecasts of each pack's cells in service, read a few packs at a time."""
    for some in chunks(pack_ids, _PACKS_AT_ONCE):
        with database.reading() as connection:
            members = read_members(connection, in_packs(connection, some), Forecast.model_validate_json)
        yield from packs_in_service(members).values()
