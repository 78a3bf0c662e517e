"""Forecasts under a change of use. They are shown and never stored, and change no alert."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from kneecast.messages import Forecast
from kneecast.messages.packs import PackForecast
from kneecast.model import Change, Model
from kneecast.planning.habits import HabitCosts, costs_of, in_groups
from kneecast.planning.packs import forecast_pack
from kneecast.planning.replacements import Unit, unit_of
from kneecast_services.forecaster.loading import Loaded, Loader
from kneecast_services.forecaster.saving import urgency
from kneecast_services.store import Store
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.forecasting.claims import cell_rows
from kneecast_services.store.forecasting.forecasts import StoredForecast
from kneecast_services.store.views.planning import ids_in_service, members_by_pack, read_units

_BATCH_CELLS = 500


class WhatIf:
    """Answers from a store's active models, each of which is loaded once."""

    def __init__(self, store: Store) -> None:
        self._store, self._versions = store, store.models.active()
        self._models: dict[str, Model] = {}

    def cells(self, stored: Iterable[StoredForecast], change: Change) -> list[StoredForecast]:
        """These cells' forecasts had their use changed from their latest data on, riskiest first."""
        stored = list(stored)
        changed = self._changed([one.forecast for one in stored], change)
        found = [one._replace(forecast=forecast) for one, forecast in zip(stored, changed, strict=True)]
        return sorted(found, key=lambda one: (urgency(one.forecast, one.retired), one.forecast.cell_id))

    def packs(self, pack_ids: Sequence[str], change: Change) -> list[PackForecast]:
        """The same for packs, by end of life."""
        found = []
        for members in members_by_pack(self._store.database, pack_ids):
            changed = self._changed([member.forecast for member in members], change)
            members = [one._replace(forecast=forecast) for one, forecast in zip(members, changed, strict=True)]
            found.append(forecast_pack(members[0].pack_id, members))
        return sorted(found, key=lambda pack: (pack.eol.time_s is None, pack.eol.time_s, pack.pack_id))

    def units(self, cohort: str | None, by: str | None, change: Change) -> list[Unit]:
        """What a plan counts. With no change, the stored forecasts serve."""
        if not change:
            return read_units(self._store.database, cohort, by)
        return [unit_of(pack, by) for pack in self.packs(ids_in_service(self._store.database, cohort), change)]

    def habits(self, packs: Iterable[PackForecast], by: str | None) -> list[HabitCosts]:
        """`kneecast.planning.habit_costs` for these packs."""
        found = []
        for pack in packs:
            batches = self._loaded(pack.cohort, [pack.first_cell] if pack.first_cell else [])
            model, cells = next(batches, (None, []))
            history, usage = (cells[0].history, cells[0].usage) if cells else (None, None)
            found.append(costs_of(pack, model, history, usage, by))
        return in_groups(found, by) if by else found

    def _changed(self, forecasts: Sequence[Forecast], change: Change) -> list[Forecast]:
        """A cell whose cohort has no model keeps its forecast."""
        by_id, cohorts = {forecast.cell_id: forecast for forecast in forecasts}, defaultdict(list)
        for forecast in forecasts:
            cohorts[forecast.cohort].append(forecast.cell_id)
        for cohort, cell_ids in cohorts.items():
            for model, cells in self._loaded(cohort, sorted(cell_ids)):
                histories, usages = [cell.history for cell in cells], [cell.usage for cell in cells]
                changed = model.forecast_under(change, histories, usages, str(self._versions[cohort]))
                by_id |= {forecast.cell_id: forecast for forecast in changed}
        return [by_id[forecast.cell_id] for forecast in forecasts]

    def _loaded(self, cohort: str, cell_ids: Sequence[str]) -> Iterator[tuple[Model, list[Loaded]]]:
        if (version := self._versions.get(cohort)) is None:
            return
        if cohort not in self._models:
            self._models[cohort] = self._store.models.load(version)
        for some in chunks(cell_ids, _BATCH_CELLS):
            with self._store.database.reading() as connection:
                cells = list(Loader(connection, cell_rows(connection, some), self._models[cohort], version))
            yield self._models[cohort], cells
