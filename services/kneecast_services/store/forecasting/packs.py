"""The forecasts of packs, and the list of packs whose forecast is behind those of their cells.

Whoever stores a cell's forecast marks its pack as due, in the same transaction. Whoever then forecasts the pack holds
that mark's lock from before reading the cells until the mark is deleted. A cell that is stored meanwhile waits for the
lock and marks the pack again, so no change is missed. Nothing deadlocks: marks are made last and in order of id, and
those who forecast packs skip whatever is locked.

A lone cell is a pack of one, and is marked under its own id. So one mark may stand for a pack and for its namesake.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import accumulate

from sqlalchemy import ColumnElement, Connection, FromClause, Table, case, exists, func, select

from kneecast.messages import Forecast
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import on_calendar
from kneecast.planning.packs import NAMESAKE_SUFFIX, Member, by_pack
from kneecast_services.store.engines.database import Database, among, chunks, insert, upsert
from kneecast_services.store.forecasting.results import event_columns
from kneecast_services.store.schema import cells, forecasts, pack_forecasts, packs_due
from kneecast_services.store.schema.results import NO_END, ON_LAB_CLOCK, PAST_END
from kneecast_services.store.views.figures import parse_without_curves

_PAGE = 2000
_FIRST_TO_END = (
    pack_forecasts.c.eol_state.is_distinct_from("passed"),
    pack_forecasts.c.eol_time_s.nulls_last(),
    pack_forecasts.c.soh.nulls_last(),
)
_others = forecasts.alias("others")


def pack_of_cell(table: Table) -> ColumnElement[str]:
    """The pack of a row of `forecasts` or of `cells`, as `members_of` names it."""
    own = table.c
    has_namesake = exists().where(table.alias().c.pack_id == own.cell_id).correlate(table)
    lone_id = case((has_namesake, own.cell_id + NAMESAKE_SUFFIX), else_=own.cell_id)
    return func.coalesce(own.pack_id, lone_id)


PACK_OF_CELL = pack_of_cell(forecasts)
NOT_FORECAST_YET = select(packs_due.c.pack_id).where(~exists().where(pack_forecasts.c.pack_id == packs_due.c.pack_id))


def is_lone(table: FromClause) -> ColumnElement[bool]:
    """For cells that are chosen by id. A plain `pack_id IS NULL` would lead SQLite through all the lone cells."""
    return func.length(table.c.pack_id).is_(None)


def in_packs(connection: Connection, pack_ids: Collection[str]) -> ColumnElement[bool]:
    """Chooses the rows of `forecasts` that are in these packs, by the indexes."""
    marked = _marked_as(connection, [pack_id.removesuffix(NAMESAKE_SUFFIX) for pack_id in pack_ids])
    return marked & PACK_OF_CELL.in_(pack_ids)


def packs_of(connection: Connection, cell_ids: Collection[str]) -> set[str]:
    return set(connection.scalars(select(PACK_OF_CELL).where(among(connection, forecasts.c.cell_id, list(cell_ids)))))


def _marked_as(connection: Connection, marks: Collection[str]) -> ColumnElement[bool]:
    """The cells of the packs with these ids, and the lone cells with them."""
    members = select(_others.c.cell_id).where(among(connection, _others.c.pack_id, marks))
    lone = select(_others.c.cell_id).where(among(connection, _others.c.cell_id, marks), is_lone(_others))
    return forecasts.c.cell_id.in_(members.union_all(lone))


def mark_due(connection: Connection, pack_ids: Collection[str], now: float) -> None:
    """A pack that is due already keeps the time of its first mark."""
    if pack_ids:
        keep_and_lock = insert(connection, packs_due).on_conflict_do_update(
            index_elements=[packs_due.c.pack_id], set_={"marked_at": packs_due.c.marked_at}
        )
        connection.execute(keep_and_lock, [{"pack_id": pack_id, "marked_at": now} for pack_id in sorted(pack_ids)])


def longest_due_since(connection: Connection) -> float | None:
    """When the oldest mark was made, or None if no pack is due."""
    marked_at: float | None = connection.scalar(select(func.min(packs_due.c.marked_at)))
    return marked_at


def count_due(connection: Connection) -> int:
    return connection.execute(select(func.count()).select_from(packs_due)).scalar_one()


def claim_due(connection: Connection, most_cells: int) -> Sequence[str]:
    """Lock the longest due marks that no other worker holds, until the transaction ends.

    Returns as many as stand for about `most_cells`, and at least one if there is any.
    """
    oldest = select(packs_due.c.pack_id).order_by(packs_due.c.marked_at).limit(most_cells)
    marks = connection.scalars(oldest.with_for_update(skip_locked=True)).all()
    counts = select(forecasts.c.pack_id, func.count().label("cells"))
    counts = counts.where(among(connection, forecasts.c.pack_id, marks))
    sizes = {row.pack_id: row.cells for row in connection.execute(counts.group_by(forecasts.c.pack_id))}
    cells_before = accumulate((sizes.get(mark, 1) for mark in marks), initial=0)
    return [mark for mark, before in zip(marks, cells_before, strict=False) if before < most_cells]


def read_members(
    connection: Connection, condition: ColumnElement[bool], parse: Callable[[str], Forecast]
) -> list[Member]:
    """The latest forecasts that meet the condition, each with its cell's labels."""
    query = select(forecasts.c.body, PACK_OF_CELL, cells.c.labels, forecasts.c.retired)
    query = query.add_columns(forecasts.c.pack_id.is_(None))
    query = query.join_from(forecasts, cells, forecasts.c.cell_id == cells.c.cell_id).where(condition)
    return [Member._make((parse(body), *rest)) for body, *rest in connection.execute(query)]


def members_of_marked(connection: Connection, marks: Sequence[str]) -> dict[str, list[Member]]:
    """The members of each pack that these marks stand for. Their forecasts have no curves."""
    return by_pack(read_members(connection, _marked_as(connection, marks), parse_without_curves))


def put_packs(connection: Connection, marks: Sequence[str], made: Sequence[PackForecast]) -> list[str]:
    """Store the forecasts made for these claimed marks, and return the ids that have news.

    A pack that got none has lost all its cells, and is deleted.
    """
    plain = ("pack_id", "cohort", "as_of_s", "status", "cells", "soh", "cohort_error_share", "retired", "simulated")
    rows = [
        {name: getattr(pack, name) for name in plain}
        | event_columns(pack.knee, pack.eol)
        | {
            "weak_cells": len(pack.weak_cells),
            "eol_extrapolated": pack.eol.extrapolated,
            "end_order": _end_order(pack),
            "labels": pack.labels,
            "body": pack.model_dump_json(),
        }
        for pack in made
    ]
    upsert(connection, pack_forecasts, rows)
    made_ids = {pack.pack_id for pack in made}
    emptied = {*marks, *(mark + NAMESAKE_SUFFIX for mark in marks)} - made_ids
    deletion = pack_forecasts.delete().where(among(connection, pack_forecasts.c.pack_id, emptied))
    deleted = connection.scalars(deletion.returning(pack_forecasts.c.pack_id)).all()
    connection.execute(packs_due.delete().where(among(connection, packs_due.c.pack_id, marks)))
    return sorted({*marks, *made_ids, *deleted})


def _end_order(pack: PackForecast) -> float:
    """Those that have ended, by date; those with a date; those on lab clocks, by what is left; the rest by health."""
    eol, as_of_s = pack.eol, pack.as_of_s or 0
    if eol.state == "passed":
        return PAST_END + (eol.time_s or 0)
    if eol.time_s is None:
        return NO_END + 1e6 * (10 if pack.soh is None else pack.soh)
    return eol.time_s if on_calendar(as_of_s) else ON_LAB_CLOCK + eol.time_s - as_of_s


def read_packs(connection: Connection, pack_ids: Sequence[str]) -> dict[str, PackForecast]:
    """The forecasts of those packs that have one."""
    query = select(pack_forecasts.c.pack_id, pack_forecasts.c.body).where(pack_forecasts.c.pack_id.in_(pack_ids))
    return {pack_id: PackForecast.model_validate_json(body) for pack_id, body in connection.execute(query)}


def packs_by_risk(
    database: Database, cohort: str | None = None, limit: int | None = None, only: Collection[str] = ()
) -> Iterator[PackForecast]:
    """The packs in service: by end of life, which puts those past it first, and then the undated ones by health."""
    packs = pack_forecasts.c
    query = select(packs.pack_id).where(~packs.retired, *([packs.cohort == cohort] if cohort else []))
    if only:
        query = query.where(packs.pack_id.in_(only))
    with database.reading() as connection:
        pack_ids = connection.scalars(query.order_by(*_FIRST_TO_END, packs.pack_id).limit(limit)).all()
    for some in chunks(pack_ids, _PAGE):
        with database.reading() as connection:
            found = read_packs(connection, some)
        yield from (found[pack_id] for pack_id in some if pack_id in found)
