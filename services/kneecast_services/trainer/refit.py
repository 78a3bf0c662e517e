"""One refit of one cohort."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from kneecast.errors import BadInput, NotEnoughData
from kneecast.model import Model, ModelCard, compare, train
from kneecast.settings import CohortSettings
from kneecast_services.runtime.metrics import Outcome
from kneecast_services.store import Store
from kneecast_services.store.histories import Histories
from kneecast_services.trainer import attempts
from kneecast_services.trainer.sampling import training_cells


@dataclass(frozen=True)
class Refit:
    cohort: str
    outcome: Outcome
    note: str
    version: int | None = None
    card: ModelCard | None = None


def refit(
    store: Store,
    cohort: str,
    settings: CohortSettings,
    *,
    progress: Callable[[str], None],
    force: bool = False,
    scheduled: bool = False,
) -> Refit:
    """Fit and store a model. It is activated if it is the first, is no worse than the active one, or is forced.

    A `scheduled` refit never undoes a rollback: it would most likely be as bad as the model that was taken out.
    """
    attempts.take_request(store, cohort)
    seen = attempts.fingerprint(store, cohort, settings)
    histories = training_cells(store, cohort, settings)
    try:
        model = train(histories, settings, progress=progress)
    except NotEnoughData as error:
        result = Refit(cohort, "not_enough_data", str(error))
    else:
        accepted, note = (True, "activated by --force") if force else _judge(store, cohort, model, histories)
        if accepted and scheduled and store.models.is_held(cohort):
            accepted, note = False, f"held back since a rollback; {note}"
        version = store.models.add(cohort, model, note, activate=accepted)
        result = Refit(cohort, "activated" if accepted else "kept", note, version, model.card)
    attempts.record(store, cohort, seen, result.outcome, result.note, time.time())
    return result


def _judge(store: Store, cohort: str, candidate: Model, histories: Histories) -> tuple[bool, str]:
    version = store.models.active().get(cohort)
    if version is None:
        return True, "the cohort's first model"
    try:
        active = store.models.load(version)
    except BadInput:
        return True, f"replaces model {version}, which cannot be read"
    targets = {"eol_soh", "reference", "knee_soh", "alert_horizon_s"}
    retargeted = active.settings.model_dump(include=targets) != candidate.settings.model_dump(include=targets)
    if retargeted and (candidate.card.score is not None or active.card.score is None):
        return True, f"the cohort's settings ask for other forecasts than model {version} gives"
    verdict = compare(candidate, active, histories)
    return verdict.accepted, f"against model {version}: {verdict.reason}"
