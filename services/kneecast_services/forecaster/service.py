"""The forecaster's loop: claim cells, forecast them, save, publish."""

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from kneecast.errors import BadInput
from kneecast.messages import Forecast
from kneecast.model import Model, forecast_without_model
from kneecast_services.bus import Bus
from kneecast_services.forecaster import alerting, claims, fleet_metrics, outbox, saving
from kneecast_services.forecaster.loading import Loaded
from kneecast_services.forecaster.packs import forecast_due_packs
from kneecast_services.runtime import metrics
from kneecast_services.runtime.schedule import Schedule
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.store.engines.database import Connection, Row, chunks
from kneecast_services.store.fleet.cell_records import lock_with_new_data, read_cells
from kneecast_services.store.forecasting import packs
from kneecast_services.store.schema import NO_MODEL

log = logging.getLogger(__name__)

_LONGEST_REFRESH_S = 120
"""However slow the fleet's metrics are to count, they are refreshed at least this often."""
PACKS_WAIT_S = 60
"""While cells are behind, their packs wait this long, so that a large pack is not forecast anew after every batch."""


class Forecaster:
    """Keeps the forecasts of cells and packs current, and publishes them.

    Without a bus it only keeps the store current, and leaves the outbox to a forecaster that has one.
    """

    def __init__(
        self, settings: Settings, store: Store, bus: Bus | None = None, clock: Callable[[], float] = time.time
    ) -> None:
        self._settings, self._store, self._clock = settings, store, clock
        self._models: dict[str, tuple[int, Model | None]] = {}
        self._refreshes = Schedule(settings.monitoring.refresh_s, _LONGEST_REFRESH_S, clock, due=True)
        if bus:
            bus.ensure_topics([settings.topics.forecasts, settings.topics.packs, settings.topics.alerts])
        self._producer = bus.producer() if bus else None

    def step(self) -> bool:
        """One batch of each cohort, of packs and of the outbox. Returns whether there was any. Raises Unavailable."""
        done = self.forecast_due()
        done += self._forecast_packs(PACKS_WAIT_S if done >= self._settings.forecast_batch else None)
        if self._producer:
            done += outbox.publish(self._store, self._producer, self._settings.topics)
        if self._refreshes.due():
            with self._refreshes.running():
                self._mark_dates_that_came()
                fleet_metrics.refresh(self._store, self._settings.monitoring, self._clock())
        return done > 0

    def forecast_due(self) -> int:
        """Forecast one batch of each cohort's cells that are behind, and return how many that was."""
        active = self._store.models.active()
        return sum(self._forecast_batch(cohort, active.get(cohort, NO_MODEL)) for cohort in self._store.cohorts())

    def catch_up(self, cells_behind: int, progress: Callable[[int], None] = lambda done: None) -> None:
        """Forecast so many cells and then the packs that are due, and no more: on a live store, more keeps coming."""
        while cells_behind > 0 and (done := self.forecast_due()):
            cells_behind -= done
            progress(done)
        with self._store.database.reading() as connection:
            packs_behind = packs.count_due(connection)
        while packs_behind > 0 and (done := forecast_due_packs(self._store, self._clock())):
            packs_behind -= done

    def forecast_now(self, cell_ids: Sequence[str]) -> None:
        """Forecast those of these cells that have new data, ahead of all others, and then the packs that are due."""
        active = self._store.models.active()
        for some in chunks(cell_ids, self._settings.forecast_batch):
            with self._store.database.reading() as connection:
                cohorts = {cell.cohort for cell in read_cells(connection, some).values()}
            for cohort in sorted(cohorts):
                claim, done = partial(lock_with_new_data, cohort=cohort, cell_ids=some), 0
                # On a live store more data keeps coming, so this stops once there was a forecast for each.
                while done < len(some) and (
                    more := self._forecast_claimed(cohort, active.get(cohort, NO_MODEL), claim)
                ):
                    done += more
        self.catch_up(0)

    def finish(self) -> None:
        """There is nothing to save, since every batch is saved as it is made."""

    def close(self) -> None:
        if self._producer:
            self._producer.close()

    def _forecast_packs(self, wait_s: float | None) -> int:
        with self._store.database.reading() as connection:
            since = packs.longest_due_since(connection)
        if since is None or (wait_s is not None and since > self._clock() - wait_s):
            return 0
        return forecast_due_packs(self._store, self._clock())

    def _mark_dates_that_came(self) -> None:
        """Have those cells forecast again whose date of retirement has come, or whose end has while they are silent."""
        with self._store.database.reading() as connection:
            due = [*claims.newly_retired(connection, self._clock()), *claims.newly_overdue(connection, self._clock())]
        if due:
            with self._store.writer() as writer:
                writer.forecast_again(due)

    def _forecast_batch(self, cohort: str, version: int) -> int:
        with self._store.database.reading() as connection:
            current_for = claims.behind(connection, cohort, version)
        if current_for is None:
            return 0
        size = self._settings.forecast_batch
        return self._forecast_claimed(
            cohort, version, lambda connection: claims.claim(connection, cohort, current_for, size)
        )

    def _forecast_claimed(self, cohort: str, version: int, claim: Callable[[Connection], Sequence[Row[Any]]]) -> int:
        """Forecast the first one or more of the cells that `claim` locks, and return how many that was."""
        model = self._model(cohort, version)
        settings = model.settings if model else self._settings.for_cohort(cohort)
        with self._store.database.writing() as connection:
            rows = claim(connection)
            if not rows:
                return 0
            claimed = claims.load(connection, rows, model, version, settings)
            made = list(map(self._with_caveats, claimed, self._forecast(claimed, cohort, model, version)))
            pairs = [(each.history, forecast) for each, forecast in zip(claimed, made, strict=True)]
            alerts = saving.save(connection, pairs, version, self._clock())
        for each, forecast in zip(claimed, made, strict=True):
            metrics.FORECASTS.labels(forecast.status).inc()
            if each.new_data_at:
                metrics.FORECAST_DELAY.observe(max(time.time() - each.new_data_at, 0))
        alerting.report(alerts)
        return len(claimed)

    def _model(self, cohort: str, version: int) -> Model | None:
        if version == NO_MODEL:
            return None
        if cohort not in self._models or self._models[cohort][0] != version:
            try:
                self._models[cohort] = version, self._store.models.load(version)
                log.info("using model %d", version, extra={"cohort": cohort})
            except BadInput as error:  # other cohorts must go on
                self._models[cohort] = version, None
                metrics.FORECAST_FAILURES.inc()
                log.error("model %d cannot be read: %s", version, error, extra={"cohort": cohort})
        return self._models[cohort][1]

    def _forecast(self, claimed: Sequence[Loaded], cohort: str, model: Model | None, version: int) -> list[Forecast]:
        try:
            if model:
                histories, usages = [each.history for each in claimed], [each.usage for each in claimed]
                return model.forecast(histories, usages, version=str(version))
            reason = f"model {version} cannot be read" if version else "no model has been trained for this cohort"
            return [forecast_without_model(each.history, self._settings.for_cohort(cohort), reason) for each in claimed]
        except Exception as error:  # one cell's odd data must not hold up the fleet
            if len(claimed) > 1:
                return [self._forecast([each], cohort, model, version)[0] for each in claimed]
            cell, as_of_s = claimed[0].history.cell, claimed[0].history.last_s
            metrics.FORECAST_FAILURES.inc()
            log.error("cannot forecast cell %s: %r", cell.cell_id, error)
            failure = {"status": "no_model", "reason": f"the model failed on this cell: {error!r}", "as_of_s": as_of_s}
            return [
                Forecast.model_validate(
                    failure | {"cell_id": cell.cell_id, "cohort": cohort, "simulated": cell.simulated}
                )
            ]

    def _with_caveats(self, claimed: Loaded, forecast: Forecast) -> Forecast:
        if claimed.caveats:
            reason = "; ".join(filter(None, [forecast.reason, *claimed.caveats]))
            forecast = forecast.model_copy(update={"reason": reason})
        if not claimed.silent or saving.is_retired(claimed.history.cell, self._clock()):
            return forecast
        reason = "; ".join(filter(None, ["its telemetry has fallen silent", forecast.reason]))
        return forecast.model_copy(update={"status": "stale", "reason": reason})
