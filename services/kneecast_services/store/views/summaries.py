"""The summaries of packs, for the pages that add up a whole fleet. They are stored with the packs' forecasts."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from sqlalchemy import ColumnElement, Connection, null, select

from kneecast.messages import Forecast
from kneecast.messages.packs import PackForecast
from kneecast.planning.packs import Member
from kneecast.planning.summaries import NO_BAND, Kind, Summaries, limiting_cell, summary_of
from kneecast_services.store.engines.database import Database, among, among_many, upsert
from kneecast_services.store.schema import forecasts, pack_summaries

latest, stored = forecasts.c, pack_summaries.c


def put_summaries(
    connection: Connection, made: Sequence[PackForecast], members: Mapping[str, Sequence[Member]], gone: Collection[str]
) -> None:
    """Store those of the packs that were just forecast, and delete those of the ids that no pack has any longer."""
    cell_ids = [limiting_cell(pack, members[pack.pack_id]).cell_id for pack in made]
    query = select(latest.cell_id, latest.body).where(among(connection, latest.cell_id, cell_ids))
    bodies = dict(connection.execute(query).all())
    rows = [
        summary_of(pack, Forecast.model_validate_json(bodies[cell_id]))._asdict()
        | {"cohort": pack.cohort, "retired": pack.retired, "limiting_cell": cell_id}
        for pack, cell_id in zip(made, cell_ids, strict=True)
    ]
    upsert(connection, pack_summaries, rows)
    connection.execute(pack_summaries.delete().where(among(connection, stored.pack_id, gone)))


def read_summaries(
    database: Database,
    cohort: str,
    *,
    bands: bool,
    retired_too: bool = False,
    kinds: Collection[str] | None = None,
) -> Summaries:
    """In no particular order. A band is most of a summary's bytes."""
    query = select(stored.pack_id, stored.kind, stored.figures, stored.band if bands else null())
    query = query.where(*_of_cohort(cohort), *([] if retired_too else [~stored.retired]))
    with database.reading() as connection:
        query = query if kinds is None else query.where(among_many(connection, stored.kind, kinds))
        with connection.execute(query) as result:
            return Summaries.of(result.cursor.fetchall())  # the driver's own tuples come several times quicker


def with_bands(database: Database, packs: Summaries) -> Summaries:
    """The same packs, with their bands. One that has gone meanwhile has an empty band."""
    with database.reading() as connection:
        chosen = among_many(connection, stored.pack_id, packs.pack_ids.tolist())
        with connection.execute(select(stored.pack_id, stored.band).where(chosen)) as result:
            bands = dict(result.cursor.fetchall())
    return replace(packs, bands=np.fromiter((bands.get(one, NO_BAND) for one in packs.pack_ids), object))


def kinds_in_service(database: Database, cohort: str) -> dict[str, Kind]:
    """By their stored texts."""
    query = select(stored.kind).where(~stored.retired, *_of_cohort(cohort)).distinct()
    with database.reading() as connection:
        return {text: Kind(*json.loads(text)) for text in connection.scalars(query)}


def limiting_cell_ids(connection: Connection, pack_ids: Collection[str]) -> dict[str, str]:
    query = select(stored.pack_id, stored.limiting_cell).where(among(connection, stored.pack_id, pack_ids))
    return dict(connection.execute(query).all())


def _of_cohort(cohort: str) -> list[ColumnElement[bool]]:
    return [stored.cohort == cohort] if cohort else []
