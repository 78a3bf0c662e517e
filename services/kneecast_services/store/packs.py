"""The forecasts of packs, and the list of packs whose forecast is behind those of their cells.

Whoever stores a cell's forecast marks its pack as due, in the same transaction. Whoever then forecasts the pack holds
that mark's lock from before reading the cells until the mark is deleted. A cell that is stored meanwhile waits for the
lock and marks the pack again, so no change is missed. Nothing deadlocks: marks are made last and in order of id, and
those who forecast packs skip whatever is locked.
"""

from collections.abc import Collection, Iterator, Sequence

from sqlalchemy import ColumnElement, Connection, func, select

from kneecast.messages import Forecast
from kneecast.messages.packs import PackForecast
from kneecast.planning.packs import Member, with_start
from kneecast_services.store.database import Database, chunks, insert, upsert
from kneecast_services.store.results import event_columns
from kneecast_services.store.schema import cells, forecasts, pack_forecasts, packs_due

_PAGE = 2000
FIRST_TO_END = (
    pack_forecasts.c.eol_state.is_distinct_from("passed"),
    pack_forecasts.c.eol_time_s.nulls_last(),
    pack_forecasts.c.soh.nulls_last(),
)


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


def claim_due(connection: Connection, limit: int) -> Sequence[str]:
    """Lock the longest due of the packs that no other worker holds, until the transaction ends."""
    oldest = select(packs_due.c.pack_id).order_by(packs_due.c.marked_at).limit(limit)
    return connection.scalars(oldest.with_for_update(skip_locked=True)).all()


def read_members(connection: Connection, *conditions: ColumnElement[bool]) -> list[Member]:
    """The latest forecasts that meet the conditions, each with its cell's labels."""
    query = select(forecasts.c.body, cells.c.started_at_s, forecasts.c.pack_id, cells.c.labels, forecasts.c.retired)
    query = query.join_from(forecasts, cells, forecasts.c.cell_id == cells.c.cell_id).where(*conditions)
    return [
        Member(with_start(Forecast.model_validate_json(body), started_at_s), *rest)
        for body, started_at_s, *rest in connection.execute(query)
    ]


def members_of_pack(connection: Connection, pack_id: str) -> list[Member]:
    return read_members(connection, forecasts.c.pack_id == pack_id)


def put_packs(connection: Connection, pack_ids: Sequence[str], made: Sequence[PackForecast]) -> None:
    """Store the forecasts made for these claimed packs. A pack that got none has lost all its cells, and is deleted."""
    plain = ("pack_id", "cohort", "as_of_s", "status", "cells", "soh", "cohort_error_share", "retired", "simulated")
    rows = [
        {name: getattr(pack, name) for name in plain}
        | event_columns(pack.knee, pack.eol)
        | {
            "weak_cells": len(pack.weak_cells),
            "eol_extrapolated": pack.eol.extrapolated,
            "labels": pack.labels,
            "body": pack.model_dump_json(),
        }
        for pack in made
    ]
    upsert(connection, pack_forecasts, rows)
    if emptied := set(pack_ids) - {pack.pack_id for pack in made}:
        connection.execute(pack_forecasts.delete().where(pack_forecasts.c.pack_id.in_(emptied)))
    connection.execute(packs_due.delete().where(packs_due.c.pack_id.in_(pack_ids)))


def read_packs(connection: Connection, pack_ids: Sequence[str]) -> dict[str, PackForecast]:
    """The forecasts of those packs that have one."""
    query = select(pack_forecasts.c.pack_id, pack_forecasts.c.body).where(pack_forecasts.c.pack_id.in_(pack_ids))
    return {pack_id: PackForecast.model_validate_json(body) for pack_id, body in connection.execute(query)}


def packs_by_risk(database: Database, cohort: str | None = None, limit: int | None = None) -> Iterator[PackForecast]:
    """The packs in service: by end of life, which puts those past it first, and then the undated ones by health."""
    packs = pack_forecasts.c
    query = select(packs.pack_id).where(~packs.retired, *([packs.cohort == cohort] if cohort else []))
    with database.reading() as connection:
        pack_ids = connection.scalars(query.order_by(*FIRST_TO_END, packs.pack_id).limit(limit)).all()
    for some in chunks(pack_ids, _PAGE):
        with database.reading() as connection:
            found = read_packs(connection, some)
        yield from (found[pack_id] for pack_id in some if pack_id in found)
