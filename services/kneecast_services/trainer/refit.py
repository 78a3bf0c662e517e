"""One refit of one cohort."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from kneecast.errors import BadInput, NotEnoughData
from kneecast.model import Model, ModelCard, compare, train
from kneecast.model.training.untrained import untrained
from kneecast.settings import CohortSettings
from kneecast_services.runtime.metrics import Outcome
from kneecast_services.store import Store
from kneecast_services.store.telemetry.histories import Histories
from kneecast_services.trainer import attempts
from kneecast_services.trainer.sampling import training_cells

IMPORTED_AS_IT_CAME = "imported from "
"""How the first release began its note on an imported model, which it stored without adapting it."""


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
    """Fit and store a model. It is activated if it is the first, has new settings, is no worse, or is forced.

    A `scheduled` refit never undoes a rollback: it would most likely be as bad as the model that was taken out.
    """
    previous = attempts.latest(store).get(cohort)
    attempts.take_request(store, cohort)
    seen = attempts.fingerprint(store, cohort, settings)
    histories = training_cells(store, cohort, settings)
    active = _active(store, cohort)
    model, what_is_missing = fit(histories, settings, active.model if active and active.is_base else None, progress)
    accepted, note = (
        (True, "activated by --force") if force and not what_is_missing else _judge(model, active, histories)
    )
    if what_is_missing and not (active and _must_go(active, model, accepted)):
        result = Refit(cohort, "not_enough_data", what_is_missing)
        if not active and not (previous and previous.saw(settings)):
            with store.writer() as writer:  # with no model, cells are judged by the settings themselves
                writer.forecast_again(store.cell_ids(cohort))
    else:
        if accepted and scheduled and store.models.is_held(cohort):
            accepted, note = False, f"held back since a rollback; {note}"
        version = store.models.add(cohort, model, note, activate=accepted)
        result = Refit(cohort, "activated" if accepted else "kept", note, version, model.card)
    attempts.record(store, cohort, seen, result.outcome, result.note, time.time())
    return result


def fit(
    histories: Histories, settings: CohortSettings, base: Model | None, progress: Callable[[str], None] | None = None
) -> tuple[Model, str | None]:
    """Train a model. Returns it with None, or, if the cells are too few, an untrained one with what they lack.

    An untrained model holds only the settings and the `base`.
    """
    try:
        return train(histories, settings, base=base, progress=progress), None
    except NotEnoughData as error:
        return untrained(settings, str(error), base), str(error)


@dataclass(frozen=True)
class _Active:
    version: int
    model: Model | None
    """None if it cannot be read."""
    is_base: bool = False
    """Whether it holds an imported model, which each refit adapts anew."""


def _active(store: Store, cohort: str) -> _Active | None:
    version = store.models.active().get(cohort)
    if version is None:
        return None
    try:
        model = store.models.load(version)
    except BadInput:
        return _Active(version, None)
    # The first release stored an imported model as it came, and only its note tells it from the cohort's own.
    as_it_came = store.models.get(version).note.startswith(IMPORTED_AS_IT_CAME)
    return _Active(version, model, as_it_came or model.parts.borrows)


def _must_go(active: _Active, empty: Model, accepted: bool) -> bool:
    """Whether even a model that learnt nothing should replace the active one.

    That is so if the active one has outdated settings, or learnt from ends of life that have proved false.
    """
    if active.model is None:
        return False
    return active.model.settings != empty.settings or (accepted and active.model.card.dead_cells > 0)


def _judge(candidate: Model, active: _Active | None, histories: Histories) -> tuple[bool, str]:
    """Whether the candidate should be activated, and the reason in words."""
    if active is None:
        return True, "the cohort's first model"
    if active.model is None:
        return True, f"replaces model {active.version}, which cannot be read"
    old, new = active.model.settings.model_dump(), candidate.settings.model_dump()
    if changed := [f"{name} is now {new[name]}" for name in new if new[name] != old[name]]:
        return True, f"the cohort's settings have changed since model {active.version}: {', '.join(changed)}"
    verdict = compare(candidate, active.model, histories)
    return verdict.accepted, f"against model {active.version}: {verdict.reason}"
