"""Forecasts for another rate of use. They are shown and never stored, and change no alert."""

from collections.abc import Iterable

from kneecast_services.forecaster.loading import Loader
from kneecast_services.forecaster.saving import urgency
from kneecast_services.store import Store
from kneecast_services.store.claims import cell_rows
from kneecast_services.store.database import chunks
from kneecast_services.store.forecasts import StoredForecast

_BATCH_CELLS = 200


def with_use_factor(store: Store, stored: Iterable[StoredForecast], use_factor: float) -> list[StoredForecast]:
    """These cells' forecasts had they been used so many times as much from their latest data on, riskiest first."""
    by_id = {one.forecast.cell_id: one for one in stored}
    for cohort, version in store.models.active().items():
        cell_ids = [cell_id for cell_id, one in by_id.items() if one.forecast.cohort == cohort]
        if not cell_ids:
            continue
        model = store.models.load(version)
        for some in chunks(cell_ids, _BATCH_CELLS):
            with store.database.reading() as connection:
                cells = list(Loader(connection, cell_rows(connection, some), model, version))
            histories, usages = [cell.history for cell in cells], [cell.usage for cell in cells]
            for forecast in model.forecast(histories, usages, version=str(version), use_factor=use_factor):
                by_id[forecast.cell_id] = by_id[forecast.cell_id]._replace(forecast=forecast)
    return sorted(by_id.values(), key=lambda one: (urgency(one.forecast, one.retired), one.forecast.cell_id))
