"""What plans and warranties read: the packs in service, and the cells in service that are in no pack."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Select, Table, func, null, select

from kneecast.messages.outputs import SharedError
from kneecast.planning.packs import Member, by_pack
from kneecast.planning.replacements import Unit, group_of
from kneecast_services.store.database import Database, chunks
from kneecast_services.store.packs import read_members
from kneecast_services.store.schema import cells, forecasts, pack_forecasts
from kneecast_services.store.schema.results import RETIRED

_UNITS_AT_ONCE = 100


class UnitId(NamedTuple):
    name: str
    is_pack: bool


def read_units(database: Database, cohort: str | None, by: str | None) -> list[Unit]:
    """Each one's end of life, read from columns: no message is parsed, so a large fleet is quick."""
    by_label = by not in (None, "cohort")
    packs = _unit_columns(pack_forecasts, pack_forecasts.c.labels if by_label else null(), cohort)
    lone = _unit_columns(forecasts, cells.c.labels if by_label else null(), cohort).where(forecasts.c.pack_id.is_(None))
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


def unit_ids(database: Database, cohort: str | None) -> list[UnitId]:
    """The packs in order of id, and then the lone cells."""
    packs = select(pack_forecasts.c.pack_id).where(*_in_service(pack_forecasts, cohort))
    lone = select(forecasts.c.cell_id).where(forecasts.c.pack_id.is_(None), *_in_service(forecasts, cohort))
    with database.reading() as connection:
        return [
            UnitId(name, query is packs) for query in (packs, lone) for name in sorted(connection.scalars(query).all())
        ]


def any_cycle_s(database: Database, cohort: str) -> float | None:
    """The seconds that stand for a cycle on some cell's clock, if any counts cycles."""
    query = select(cells.c.cycle_s).where(cells.c.cycle_s.is_not(None), *([cells.c.cohort == cohort] if cohort else []))
    with database.reading() as connection:
        cycle_s: float | None = connection.scalar(query.limit(1))
    return cycle_s


def cycles_of_packs(database: Database) -> dict[str, float]:
    """The seconds that stand for a cycle, for each pack whose cells' clocks count cycles."""
    query = select(cells.c.pack_id, cells.c.cycle_s).where(cells.c.pack_id.is_not(None), cells.c.cycle_s.is_not(None))
    with database.reading() as connection:
        return {row.pack_id: row.cycle_s for row in connection.execute(query.distinct())}


def members_by_unit(database: Database, units: Sequence[UnitId]) -> Iterator[list[Member]]:
    """The whole forecasts of each unit's cells in service, read a few units at a time."""
    for some in chunks(units, _UNITS_AT_ONCE):
        pack_ids, cell_ids = ([unit.name for unit in some if unit.is_pack == wanted] for wanted in (True, False))
        with database.reading() as connection:
            in_packs = read_members(connection, forecasts.c.pack_id.in_(pack_ids))
            lone = read_members(connection, forecasts.c.cell_id.in_(cell_ids))
        yield from by_pack(member for member in in_packs if not member.retired).values()
        yield from ([member] for member in sorted(lone, key=lambda member: member.forecast.cell_id))
