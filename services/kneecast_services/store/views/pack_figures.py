"""A few figures of every pack, for the pages that add up a whole fleet. No pack's cells are all read."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select

from kneecast.messages import Forecast
from kneecast.messages.packs import PackForecast
from kneecast_services.store.engines.database import Database, among, chunks
from kneecast_services.store.forecasting.packs import PACK_OF_CELL, in_packs
from kneecast_services.store.schema import forecasts, pack_forecasts
from kneecast_services.store.views.figures import parse_pack_figures

latest, whole = forecasts.c, pack_forecasts.c


def every_pack(database: Database, cohort: str = "", *, retired_too: bool = False) -> list[PackForecast]:
    """In order of id, as `parse_pack_figures` gives them."""
    query = select(whole.body).where(*([whole.cohort == cohort] if cohort else []))
    with database.reading() as connection:
        bodies = connection.scalars(query if retired_too else query.where(~whole.retired)).all()
    return sorted(map(parse_pack_figures, bodies), key=lambda pack: pack.pack_id)


class Limited(NamedTuple):
    """A pack, and the forecast of the cell that limits it."""

    pack: PackForecast
    cell: Forecast


def limiting_cell_ids(connection: Connection, packs: Sequence[PackForecast]) -> dict[str, str]:
    """For each pack, the cell that ends first, or else its weakest, or else any."""
    found = {pack.pack_id: cell_id for pack in packs if (cell_id := pack.first_cell or pack.weakest_cell)}
    for some in chunks([pack.pack_id for pack in packs if pack.pack_id not in found], 500):
        query = select(PACK_OF_CELL, latest.cell_id).where(in_packs(connection, some))
        found |= dict(connection.execute(query.order_by(latest.retired.desc(), latest.cell_id.desc())).all())
    return found


def with_limiting_cells(database: Database, packs: Sequence[PackForecast]) -> Iterator[Limited]:
    for some in chunks(packs, 2000):
        with database.reading() as connection:
            cell_ids = limiting_cell_ids(connection, some)
            query = select(latest.cell_id, latest.body).where(among(connection, latest.cell_id, set(cell_ids.values())))
            bodies = dict(connection.execute(query).all())
        for pack in some:
            if body := bodies.get(cell_ids.get(pack.pack_id, "")):
                yield Limited(pack, Forecast.model_validate_json(body))


def any_dated(database: Database, cohort: str) -> bool:
    """Whether some cell in service has an end of life ahead."""
    query = select(latest.cell_id).where(latest.cohort == cohort, latest.eol_state == "ahead", ~latest.retired)
    with database.reading() as connection:
        return connection.scalar(query.limit(1)) is not None
