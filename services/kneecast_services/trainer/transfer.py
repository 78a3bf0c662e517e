"""Carrying a model from one store to another in a file."""

from dataclasses import dataclass
from pathlib import Path

from kneecast.errors import BadInput
from kneecast.messages.inputs import DEFAULT_COHORT, check_id
from kneecast.model import Model
from kneecast.settings import CohortSettings
from kneecast_services.store import Store
from kneecast_services.trainer.refit import fit
from kneecast_services.trainer.sampling import training_cells

LARGEST_MODEL_BYTES = 256_000_000


@dataclass(frozen=True)
class Imported:
    version: int
    active: bool
    notes: list[str]


def export_model(store: Store, version: int, file: Path) -> None:
    """Write a new file, or leave none: a part of one would block the next try."""
    data = store.models.load(version).to_bytes()
    try:
        opened = file.open("xb")
    except FileExistsError:
        raise BadInput(f"{file} exists already; name a new file") from None
    try:
        with opened:
            opened.write(data)
    except BaseException as error:
        file.unlink()
        if isinstance(error, OSError):
            raise BadInput(f"cannot write {file}: {error.strerror}") from None
        raise


def read_model(file: Path) -> Model:
    if file.stat().st_size > LARGEST_MODEL_BYTES:
        raise BadInput(f"{file} is too large to be a model: the limit is {LARGEST_MODEL_BYTES // 10**6} MB")
    return Model.from_bytes(file.read_bytes())


def receiving_cohort(store: Store, asked: str | None) -> str:
    """The cohort that was asked for, or else the store's only one."""
    cohorts = [asked] if asked is not None else store.cohorts() or [DEFAULT_COHORT]
    if len(cohorts) > 1:
        raise BadInput(f"say which with --cohort: {', '.join(cohorts)}")
    try:
        return check_id(cohorts[0])
    except ValueError as error:
        raise BadInput(f"--cohort: {error}") from None


def import_model(
    store: Store, cohort: str, settings: CohortSettings, model: Model, source: str, *, activate: bool
) -> Imported:
    """Adapt a model to the cohort's cells and store the result: as it comes, it would date them on the wrong clock.

    It is activated on request, or if the cohort has no model of its own whole lives.
    """
    active = store.models.active().get(cohort)
    activate = activate or active is None or store.models.get(active).score is None
    adapted, _ = fit(training_cells(store, cohort, settings), settings, model)
    version = store.models.add(cohort, adapted, f"imported and adapted from {source}", activate=activate)
    if not model.parts.can_lend:
        return Imported(version, activate, [f"{source} holds no whole life, so it adds nothing to this cohort's data"])
    if not adapted.parts.borrows:
        return Imported(version, activate, ["the cohort has enough whole lives of its own, and only those are used"])
    return Imported(version, activate, adapted.parts.notes_on_borrowing())
