"""Model versions, and which one each cohort uses."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sqlalchemy import func, select

from kneecast.errors import BadInput
from kneecast_services.store.engines.database import Database
from kneecast_services.store.schema import activations, models

if TYPE_CHECKING:
    from kneecast.model import Model

_LARGEST_VERSION = 2**31 - 1
"""The largest number that the column holds. Asking PostgreSQL for a larger one would be an error."""


@dataclass(frozen=True)
class ModelVersion:
    version: int
    cohort: str
    created_at: float
    note: str
    score: float | None
    card: dict[str, Any]
    """The model's `ModelCard`, as JSON."""
    active: bool


def _no_such(version: int) -> BadInput:
    return BadInput(f"there is no model version {version}; `kneecast models` lists them")


class Models:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, cohort: str, model: "Model", note: str, *, activate: bool) -> int:
        """Store a model and return its version. Versions are numbered across all cohorts."""
        row = {"cohort": cohort, "created_at": time.time(), "note": note, "score": model.card.score}
        row |= {"card": model.card.model_dump(mode="json"), "data": model.to_bytes()}
        with self._database.writing() as connection:
            version: int = connection.execute(models.insert().returning(models.c.version), row).scalar_one()
            if activate:
                connection.execute(
                    activations.insert().values(cohort=cohort, version=version, activated_at=time.time())
                )
        return version

    def active(self) -> dict[str, int]:
        """The active version of each cohort that has one."""
        latest = select(func.max(activations.c.id)).group_by(activations.c.cohort)
        with self._database.reading() as connection:
            return {
                row.cohort: row.version
                for row in connection.execute(select(activations).where(activations.c.id.in_(latest)))
            }

    def only_cohort(self) -> str:
        """The one cohort that has an active model. Raises BadInput if there are several, or none."""
        cohorts = sorted(self.active())
        if len(cohorts) != 1:
            raise BadInput(f"say which with --cohort: {', '.join(cohorts)}" if cohorts else "there is no model yet")
        return cohorts[0]

    def versions(self, cohort: str | None = None) -> list[ModelVersion]:
        """The stored versions of one cohort or of all, newest first."""
        return self._select(*([models.c.cohort == cohort] if cohort else []))

    def get(self, version: int) -> ModelVersion:
        """What is stored about one version. Raises BadInput if there is no such version."""
        found = self._select(models.c.version == version) if 0 < version <= _LARGEST_VERSION else []
        if not found:
            raise _no_such(version)
        return found[0]

    def load(self, version: int) -> "Model":
        from kneecast.model import Model  # scikit-learn is slow to import, and the ingestor does without

        self.get(version)
        with self._database.reading() as connection:
            data = connection.scalar(select(models.c.data).where(models.c.version == version))
        if data is None:
            raise _no_such(version)
        return Model.from_bytes(data)

    def activate(self, version: int) -> None:
        """Make a version its cohort's active model. This also ends the hold that a rollback began."""
        model = self.get(version)
        with self._database.writing() as connection:
            # The lock keeps pruning from dropping it meanwhile.
            if not connection.scalar(select(models.c.version).where(models.c.version == version).with_for_update()):
                raise _no_such(version)
            connection.execute(activations.update().where(activations.c.cohort == model.cohort).values(held=False))
            if not model.active:
                row = {"cohort": model.cohort, "version": version, "activated_at": time.time()}
                connection.execute(activations.insert(), row)

    def is_held(self, cohort: str) -> bool:
        """Whether the active model was rolled back to, so that only a person may replace it."""
        query = select(activations.c.held).where(activations.c.cohort == cohort).order_by(activations.c.id.desc())
        with self._database.reading() as connection:
            return bool(connection.scalar(query.limit(1)))

    def roll_back(self, cohort: str) -> int:
        """Go back to the version that was active before the present one, hold it, and return it."""
        query = select(activations).where(activations.c.cohort == cohort).order_by(activations.c.id.desc()).limit(2)
        with self._database.writing() as connection:
            latest = connection.execute(query.with_for_update()).all()
            if len(latest) < 2:
                raise BadInput(f"cohort {cohort} has no earlier active model to go back to")
            connection.execute(activations.delete().where(activations.c.id == latest[0].id))
            connection.execute(activations.update().where(activations.c.id == latest[1].id).values(held=True))
        return int(latest[1].version)

    def _select(self, *conditions: Any) -> list[ModelVersion]:
        active = set(self.active().values())
        query = select(*(column for column in models.c if column is not models.c.data)).where(*conditions)
        with self._database.reading() as connection:
            rows = connection.execute(query.order_by(models.c.version.desc()))
            return [ModelVersion(**row._asdict(), active=row.version in active) for row in rows]
