"""The packs that a search finds, and how far their figures are behind their data."""

import difflib
import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, func, or_, select

from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import on_calendar
from kneecast.units import CALENDAR_FROM_S, DAY_S
from kneecast_services.store import Store
from kneecast_services.store.engines.database import Database, among_many
from kneecast_services.store.forecasting.packs import NOT_FORECAST_YET, PACK_OF_CELL, count_due, read_packs
from kneecast_services.store.schema import NO_MODEL, cells, forecasts, pack_forecasts, packs_due, work_lists
from kneecast_services.store.schema.results import NO_END, ON_LAB_CLOCK
from kneecast_services.store.views.labels import packs_with_label
from kneecast_services.store.views.planning import cycles_of_packs
from kneecast_services.store.views.queries import cells_matching, packs_matching
from kneecast_services.store.views.records import PackSearch, Page, Paging, Search
from kneecast_services.store.views.work import Job, jobs_of
from kneecast_services.store.views.work_lists import on_list

YEAR_DAYS = 365
_WITH_WAITING = ("all", "undated")
_NEIGHBOURS = 1000
"""An id is compared with so many on either side of it in the alphabet, which is all of a small fleet."""
whole, work = pack_forecasts.c, work_lists.c


class Listed(NamedTuple):
    """A pack as a list shows it."""

    pack_id: str
    forecast: PackForecast | None
    """None until the forecaster has reached it."""
    jobs: list[Job]
    cycle_s: float | None


class Found:
    """The packs that a search finds, in several views. Every count is that of the rows of its view."""

    def __init__(self, store: Store, asked: PackSearch) -> None:
        self._database = store.database
        chosen = packs_matching(store, Search(q=asked.q), whole.pack_id)
        if label := asked.label.strip():
            chosen.append(whole.pack_id.in_(packs_with_label(store.database, label)))
        chosen += [whole.cohort == asked.cohort] if asked.cohort else []
        chosen += [whole.weak_cells > 0] if asked.weak else []
        chosen += [] if asked.within_days is None else [or_(*_ends_within(asked.within_days))]
        with self._database.reading() as connection:
            # A search through cells is slow, so it is made once.
            ids = connection.scalars(select(whole.pack_id).where(*chosen)).all() if chosen else None
            self._waiting = [] if asked.weak or asked.within_days is not None else _waiting(store, connection, asked)
            packs, listed = ([] if ids is None else [among_many(connection, one.pack_id, ids)] for one in (whole, work))
        by_end = select(whole.pack_id).where(*packs).order_by(whole.end_order, whole.pack_id)
        in_service = by_end.where(~whole.retired)
        self._parts: dict[str, list[Select[str]]] = {
            "all": [in_service],
            "year": [in_service.where(part) for part in _ends_within(YEAR_DAYS)],
            "undated": [in_service.where(whole.end_order >= NO_END)],
            "retired": [by_end.where(whole.retired)],
        }
        """A view is some ranges of an index, one after the other."""
        for name in ("week", "later", "acknowledged"):
            self._parts[name] = [on_list(name, *listed).order_by(work.place, work.pack_id)]
        with self._database.reading() as connection:
            self._sizes = {view: [_count(connection, one) for one in own] for view, own in self._parts.items()}
        self._parts["work"] = self._parts["week"] + self._parts["later"]
        self._sizes["work"] = self._sizes["week"] + self._sizes["later"]
        self.counts = {view: sum(sizes) for view, sizes in self._sizes.items()}
        self.counts |= {view: self.counts[view] + len(self._waiting) for view in _WITH_WAITING}

    def ids(self, view: str, limit: int | None = None, offset: int = 0) -> list[str]:
        """Work goes by urgency. Packs go by end of life, then the undated ones, then those not yet forecast."""
        found: list[str] = []
        with self._database.reading() as connection:
            for query, size in zip(self._parts[view], self._sizes[view], strict=True):
                if offset < size and len(found) != limit:
                    found += connection.scalars(query.offset(offset).limit(limit and limit - len(found)))
                offset = max(offset - size, 0)
        return (found + self._waiting[offset:] if view in _WITH_WAITING else found)[:limit]

    def page(self, view: str, asked: Paging) -> Page[Listed]:
        return page_of(self._database, self.ids(view, asked.limit, asked.offset), self.counts[view], asked)


def _ends_within(days: float) -> list[ColumnElement[bool]]:
    """Counted from today, and with the whole of the last day; or, on a lab clock, from the latest data."""
    ahead_s, lab_from = min(days * DAY_S, ON_LAB_CLOCK / 4), ON_LAB_CLOCK / 2
    return [
        whole.end_order < time.time() // DAY_S * DAY_S + DAY_S + ahead_s,
        (whole.end_order > lab_from) & (whole.end_order < ON_LAB_CLOCK + ahead_s),
    ]


def _count(connection: Connection, query: Select[str]) -> int:
    counted = query.order_by(None).with_only_columns(func.count(), maintain_column_froms=True)
    return connection.execute(counted).scalar_one()


def _waiting(store: Store, connection: Connection, search: Search) -> list[str]:
    if connection.scalar(NOT_FORECAST_YET.limit(1)) is None:
        return []
    waiting = select(PACK_OF_CELL).where(PACK_OF_CELL.in_(NOT_FORECAST_YET), ~forecasts.c.retired)
    return sorted(set(connection.scalars(waiting.where(*cells_matching(store, search)))))


def ending_by(database: Database, cohort: str, end_s: float, asked: Paging) -> Page[Listed]:
    """The packs in service that are past end of life, or are expected to be by a time on their clock."""
    on_that_clock = (whole.as_of_s >= CALENDAR_FROM_S) == (end_s >= CALENDAR_FROM_S)
    query = select(whole.pack_id).where(~whole.retired, on_that_clock, whole.eol_time_s <= end_s)
    query = query.where(*([whole.cohort == cohort] if cohort else [])).order_by(whole.end_order, whole.pack_id)
    with database.reading() as connection:
        pack_ids = connection.scalars(query.limit(asked.limit).offset(asked.offset)).all()
        total = _count(connection, query)
    return page_of(database, pack_ids, total, asked)


def page_of(database: Database, pack_ids: Sequence[str], total: int, asked: Paging) -> Page[Listed]:
    """These packs, as the page that was asked for."""
    return Page.model_construct(
        items=read_listed(database, pack_ids), total=total, limit=asked.limit, offset=asked.offset
    )


def cut_from(database: Database, every: Sequence[str], asked: Paging) -> Page[Listed]:
    return page_of(database, every[asked.offset : asked.offset + asked.limit], len(every), asked)


def read_listed(database: Database, pack_ids: Sequence[str]) -> list[Listed]:
    if not pack_ids:
        return []
    with database.reading() as connection:
        packs = read_packs(connection, pack_ids)
    in_a_lab = [one for one in pack_ids if one not in packs or not on_calendar(packs[one].as_of_s or 0)]
    jobs, cycles_s = jobs_of(database, pack_ids), cycles_of_packs(database, in_a_lab)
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
