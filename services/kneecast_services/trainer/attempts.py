"""The record of each cohort's latest refit, from which the trainer tells when the next is due."""

import hashlib
from dataclasses import dataclass

from kneecast.model import storage
from kneecast.settings import CohortSettings
from kneecast_services.store import Store
from kneecast_services.store.forecasting import training


@dataclass(frozen=True)
class Attempt:
    cohort: str
    attempted_at: float
    fingerprint: str
    outcome: str
    note: str
    requested: bool

    def saw(self, settings: CohortSettings) -> bool:
        """Whether it was made with these settings."""
        return self.fingerprint.startswith(_digest(settings.model_dump_json()))


def fingerprint(store: Store, cohort: str, settings: CohortSettings) -> str:
    """A text that changes whenever the cohort's data, its settings or the format of models do."""
    data = f"{training.data_version(store.database, cohort)} {storage.FORMAT_VERSION}"
    return _digest(settings.model_dump_json()) + _digest(data)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def latest(store: Store) -> dict[str, Attempt]:
    return {cohort: Attempt(**row._asdict()) for cohort, row in training.latest_attempts(store.database).items()}


def record(store: Store, cohort: str, seen: str, outcome: str, note: str, now: float) -> None:
    training.record_attempt(store.database, cohort, seen, outcome, note, now)


def take_request(store: Store, cohort: str) -> None:
    """Clear the cohort's request as its refit begins, so that a request made after this asks for another.

    If this refit is never recorded, the cohort still counts as overdue.
    """
    training.clear_request(store.database, cohort)


def request(store: Store, cohort: str) -> None:
    """Ask the running trainer for a refit now."""
    training.add_request(store.database, cohort)
