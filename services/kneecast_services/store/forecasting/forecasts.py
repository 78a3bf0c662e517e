"""Reading the stored forecasts. The forecaster writes them."""

from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import select, tuple_

from kneecast.messages import AlertState, Forecast
from kneecast_services.store.engines.database import Database
from kneecast_services.store.schema import forecasts

_PAGE = 2000


class StoredForecast(NamedTuple):
    forecast: Forecast
    alert_state: AlertState
    pack_id: str | None
    retired: bool


class Forecasts:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, cell_id: str) -> Forecast | None:
        with self._database.reading() as connection:
            body = connection.scalar(select(forecasts.c.body).where(forecasts.c.cell_id == cell_id))
        return Forecast.model_validate_json(body) if body else None

    def by_risk(self, cohort: str | None = None, cell_id: str | None = None) -> Iterator[StoredForecast]:
        """Every cell's latest forecast, riskiest first, read a page at a time."""
        order = (forecasts.c.urgency, forecasts.c.cell_id)
        wanted = {name: value for name, value in (("cohort", cohort), ("cell_id", cell_id)) if value is not None}
        query = select(forecasts).filter_by(**wanted).order_by(*order)
        page = query
        while True:
            with self._database.reading() as connection:
                rows = connection.execute(page.limit(_PAGE)).all()
            for row in rows:
                yield StoredForecast(Forecast.model_validate_json(row.body), row.alert_state, row.pack_id, row.retired)
            if len(rows) < _PAGE:
                return
            page = query.where(tuple_(*order) > tuple_(rows[-1].urgency, rows[-1].cell_id))
