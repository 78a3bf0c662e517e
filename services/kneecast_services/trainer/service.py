"""The trainer's loop: refit whichever cohort is due, and prune the store."""

import logging
import threading
import time
from collections.abc import Callable

from kneecast.errors import Unavailable
from kneecast.units import DAY_S
from kneecast_services.retention import Pruner
from kneecast_services.runtime import metrics
from kneecast_services.settings import Settings
from kneecast_services.store import Store
from kneecast_services.trainer import attempts
from kneecast_services.trainer.refit import Refit, refit

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 1.0
"""How often the store is asked whether a refit has been requested or is due."""
_SHORTEST_WAIT_S = 30.0
"""Unless a refit is requested, a cohort's data is checked for changes no more often than this."""


class _Stopping(BaseException):
    """Unwinds a fit when the service is told to stop."""


class Trainer:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        stop: threading.Event | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._settings, self._store, self._stop, self._clock = settings, store, stop or threading.Event(), clock
        self._look_at = clock()
        self._unchanged_at: dict[str, float] = {}
        self._pruner = Pruner(store, settings.retention, clock)

    def step(self) -> bool:
        """Refit the cohorts that are due and prune a little. Returns whether there was work. Raises Unavailable."""
        refitted = self._refit_due()
        return self._pruner.step() or refitted

    def _refit_due(self) -> bool:
        if self._clock() < self._look_at:
            return False
        self._look_at = self._clock() + _LOOK_EVERY_S
        latest = attempts.latest(self._store)
        due = [cohort for cohort in self._store.cohorts() if self._is_due(cohort, latest.get(cohort))]
        try:
            for cohort in due:
                self._refit(cohort, scheduled=not (cohort in latest and latest[cohort].requested))
        except _Stopping:
            log.info("left a refit unfinished")
        return bool(due)

    def finish(self) -> None:
        """There is nothing to save, since an unfinished refit is simply made again."""

    def close(self) -> None:
        """There is nothing to close, since the store belongs to the caller."""

    def _is_due(self, cohort: str, attempt: attempts.Attempt | None) -> bool:
        if attempt is None or attempt.requested:
            return True
        now, shortest_s = self._clock(), min(_SHORTEST_WAIT_S, self._settings.train_interval_s or DAY_S)
        if now < max(attempt.attempted_at, self._unchanged_at.get(cohort, 0)) + shortest_s:
            return False
        self._unchanged_at[cohort] = now
        settings = self._settings.for_cohort(cohort)
        # New data can wait for the next refit. New settings cannot, since they only apply through a model.
        if attempt.saw(settings) and now < attempt.attempted_at + self._wait_s(cohort, attempt.attempted_at):
            return False
        return attempts.fingerprint(self._store, cohort, settings) != attempt.fingerprint

    def _wait_s(self, cohort: str, attempted_at: float) -> float:
        """How long new data waits for the next refit.

        A new cohort's history is still arriving, so the waits start short and double until they reach the interval.
        """
        versions = self._store.models.versions(cohort)
        if not versions:
            return 0
        interval_s = self._settings.train_interval_s or max(DAY_S, versions[0].card.get("step_s") or 0)
        return min(interval_s, attempted_at - versions[-1].created_at)

    def _refit(self, cohort: str, *, scheduled: bool) -> None:
        started_at, settings = time.monotonic(), self._settings.for_cohort(cohort)
        try:
            result = refit(self._store, cohort, settings, progress=self._check_stop, scheduled=scheduled)
        except Unavailable:
            raise
        except Exception as error:  # the active model serves on, and other cohorts are still refitted
            log.exception("the refit failed", extra={"cohort": cohort})
            result = Refit(cohort, "failed", repr(error))
            seen = attempts.fingerprint(self._store, cohort, settings)
            attempts.record(self._store, cohort, seen, result.outcome, result.note, self._clock())
        metrics.TRAININGS.labels(result.outcome).inc()
        metrics.TRAINING_SECONDS.labels(cohort).set(time.monotonic() - started_at)
        details = {"cohort": cohort, "outcome": result.outcome}
        if result.card:
            details |= {"model_version": str(result.version), "model": " ".join(result.card.lines())}
        log.info("refit: %s", result.note, extra=details)

    def _check_stop(self, stage: str) -> None:
        log.debug("%s", stage)
        if self._stop.is_set():
            raise _Stopping
