"""The packs that a search finds, and how far their figures are behind their data."""

import difflib
import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, case, func, select

from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import CALENDAR_FROM_S
from kneecast.units import DAY_S
from kneecast_services.store import Store
from kneecast_services.store.database import Database
from kneecast_services.store.packs import FIRST_TO_END, NOT_FORECAST_YET, PACK_OF_CELL, count_due, read_packs
from kneecast_services.store.planning import cycles_of_packs
from kneecast_services.store.queries import cells_matching, packs_matching
from kneecast_services.store.records import PackSearch, Search
from kneecast_services.store.schema import NO_MODEL, cells, forecasts, pack_forecasts, packs_due
from kneecast_services.store.work import Job, jobs_of

_NEIGHBOURS = 1000
"""An id is compared with so many on either side of it in the alphabet, which is all of a small fleet."""
whole = pack_forecasts.c


class Listed(NamedTuple):
    """A pack as a list shows it."""

    pack_id: str
    forecast: PackForecast | None
    """None until the forecaster has reached it."""
    jobs: list[Job]
    cycle_s: float | None


def days_to_end(store: Store, asked: PackSearch, *, retired: bool = False) -> dict[str, float | None]:
    """The packs that match, with the days from today to their end of life. The soonest are first, and the undated last.

    An end that has been seen is never more than zero days off, and on a lab clock days count from the latest data.
    """
    today_s = case((whole.as_of_s >= CALENDAR_FROM_S, time.time() // DAY_S * DAY_S), else_=whole.as_of_s)
    ahead = (whole.eol_time_s - today_s) / DAY_S
    has_ended = whole.eol_state == "passed"
    days = case((has_ended & (func.coalesce(ahead, 1) > 0), 0.0), else_=ahead)
    chosen = packs_matching(store, Search(q=asked.q, label=asked.label), whole.pack_id)
    chosen += [whole.cohort == asked.cohort] if asked.cohort else []
    chosen += [whole.weak_cells > 0] if asked.weak else []
    if asked.within_days is not None:  # the whole of the last day counts
        chosen.append(days < asked.within_days + case((whole.as_of_s >= CALENDAR_FROM_S, 1), else_=0))
    query = select(whole.pack_id, days).where(whole.retired == retired, *chosen)
    with store.database.reading() as connection:
        order = ~has_ended, days.nulls_last(), whole.soh.nulls_last(), whole.pack_id
        found: dict[str, float | None] = dict(connection.execute(query.order_by(*order)).all())
        if not (retired or asked.weak or asked.within_days is not None):
            found |= dict.fromkeys(_waiting(store, connection, asked))
    return found


def _waiting(store: Store, connection: Connection, search: Search) -> list[str]:
    if connection.scalar(NOT_FORECAST_YET.limit(1)) is None:
        return []
    waiting = select(PACK_OF_CELL).where(PACK_OF_CELL.in_(NOT_FORECAST_YET), ~forecasts.c.retired)
    return sorted(set(connection.scalars(waiting.where(*cells_matching(store, search)))))


def ending_by(database: Database, cohort: str, end_s: float) -> list[str]:
    """The packs in service that are past end of life, or are expected to be by a time on their clock."""
    on_that_clock = (whole.as_of_s >= CALENDAR_FROM_S) == (end_s >= CALENDAR_FROM_S)
    query = select(whole.pack_id).where(~whole.retired, on_that_clock, whole.eol_time_s <= end_s)
    query = query.where(*([whole.cohort == cohort] if cohort else [])).order_by(*FIRST_TO_END, whole.pack_id)
    with database.reading() as connection:
        return list(connection.scalars(query))


def read_listed(database: Database, pack_ids: Sequence[str]) -> list[Listed]:
    with database.reading() as connection:
        packs = read_packs(connection, pack_ids)
    jobs, cycles_s = jobs_of(database, pack_ids), cycles_of_packs(database, pack_ids)
    return [Listed(one, packs.get(one), jobs.get(one, []), cycles_s.get(one)) for one in pack_ids]


class Behind(NamedTuple):
    """How many have had newer data or a newer model since they were forecast, or were never forecast."""

    cells: int
    packs: int


def behind(store: Store, cohorts: Sequence[str], pack_id: str | None = None) -> Behind:
    """In the whole store, or in the pack or lone cell with this id."""
    active, count = store.models.active(), 0
    chosen = [] if pack_id is None else [(cells.c.pack_id == pack_id) | (cells.c.cell_id == pack_id)]
    with store.database.reading() as connection:
        for cohort in cohorts:
            version, counted = (
                active.get(cohort, NO_MODEL),
                select(func.count()).where(cells.c.cohort == cohort, *chosen),
            )
            # Two ranges of an index; `!=` would read the whole cohort.
            for side in (cells.c.current_for < version, cells.c.current_for > version):
                count += connection.execute(counted.where(side)).scalar_one()
        if pack_id is None:
            return Behind(count, count_due(connection))
        return Behind(count, len(connection.scalars(select(packs_due).where(packs_due.c.pack_id == pack_id)).all()))


def ids_like(database: Database, text: str, most: int = 3) -> list[tuple[str, str]]:
    """The packs and cells whose ids are nearly this, each as `pack` or `cell` and its id. The nearest is first."""
    known: dict[str, tuple[str, str]] = {}
    with database.reading() as connection:
        for kind, column in (("cell", cells.c.cell_id), ("pack", whole.pack_id)):
            known |= {one.casefold(): (kind, one) for one in _neighbours(connection, column, text)}
    return [known[one] for one in difflib.get_close_matches(text.casefold(), known, most, cutoff=0.7)]


def _neighbours(connection: Connection, column: ColumnElement[str], text: str) -> list[str]:
    sides = (
        select(column).where(column < text).order_by(column.desc()),
        select(column).where(column >= text).order_by(column),
    )
    return [one for side in sides for one in connection.scalars(side.limit(_NEIGHBOURS))]
