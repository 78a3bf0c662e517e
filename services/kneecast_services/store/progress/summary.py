"""The state of the whole fleet in a few counts, for metrics and for `kneecast status`."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from sqlalchemy import func, select

from kneecast_services.store import Store
from kneecast_services.store.forecasting.models import ModelVersion
from kneecast_services.store.schema import NO_MODEL, cells, forecasts, outbox


@dataclass
class CohortSummary:
    model: ModelVersion | None = None
    cells: int = 0
    behind: int = 0
    """Cells whose forecast is behind their data or the model."""
    stale: int = 0
    states: Counter[str] = field(default_factory=Counter)
    """Cells in service, by alert state."""


@dataclass(frozen=True)
class Summary:
    cohorts: dict[str, CohortSummary]
    unpublished: dict[str, int]
    """How many alerts wait in the outbox, and how many forecasts, of cells and of packs together."""


def summarise(store: Store) -> Summary:
    """Count the store's cells and messages. It reads every cell's row, so it is too slow to call at every poll."""
    active = store.models.active()
    cohorts = defaultdict(
        CohortSummary, {name: CohortSummary(store.models.get(version)) for name, version in active.items()}
    )
    by_model = cells.c.cohort, cells.c.current_for
    by_state = forecasts.c.cohort, forecasts.c.alert_state, forecasts.c.status
    with store.database.reading() as connection:
        for name, current_for, count in connection.execute(select(*by_model, func.count()).group_by(*by_model)):
            cohorts[name].cells += count
            cohorts[name].behind += count * (current_for != active.get(name, NO_MODEL))
        in_service = select(*by_state, func.count()).where(~forecasts.c.retired).group_by(*by_state)
        for name, state, status, count in connection.execute(in_service):
            cohorts[name].states[state] += count
            cohorts[name].stale += count * (status == "stale")
        waiting = connection.execute(select(outbox.c.kind, func.count()).group_by(outbox.c.kind))
        unpublished = {"forecast": 0, "alert": 0}
        for kind, count in waiting:
            unpublished["alert" if kind == "alert" else "forecast"] += count
        return Summary(dict(sorted(cohorts.items())), unpublished)
