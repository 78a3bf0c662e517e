"""Sets the gauges that describe the whole fleet."""

from collections.abc import Mapping

from prometheus_client import Gauge

from kneecast.alerts import SEVERITY
from kneecast.units import DAY_S
from kneecast_services.runtime import metrics
from kneecast_services.store import Store
from kneecast_services.store.summary import summarise
from kneecast_services.store.tickets import count_acknowledged, count_weak_cells, first_weak_cells


def refresh(store: Store, most_at_risk: int, now: float) -> None:
    summary = summarise(store)
    cohorts = summary.cohorts.items()
    _set_all(metrics.OUTBOX, {(kind,): count for kind, count in summary.unpublished.items()})
    _set_all(metrics.BACKLOG, {(name,): cohort.behind for name, cohort in cohorts})
    _set_all(metrics.STALE_CELLS, {(name,): cohort.stale for name, cohort in cohorts})
    _set_all(metrics.CELLS, {(name, state): cohort.states[state] for name, cohort in cohorts for state in SEVERITY})
    models = {name: cohort.model for name, cohort in cohorts if cohort.model}
    _set_all(metrics.MODEL_AGE, {(name,): now - model.created_at for name, model in models.items()})
    _set_all(metrics.MODEL_SCORE, {(name,): model.score for name, model in models.items() if model.score is not None})

    days: dict[tuple[str, ...], float] = {}
    for state in ("knee_imminent", "knee_passed"):  # a warning still to be acted on comes first
        for cell in store.forecasts.nearest_knees(state, most_at_risk - len(days)):
            labels = cell.cohort, cell.cell_id, cell.pack_id or "", state, str(cell.simulated).lower()
            days[labels] = cell.seconds_to_knee / DAY_S
    _set_all(metrics.DAYS_TO_KNEE, days)
    # A count that falls to nothing must read 0, or its last value would hide new alerts for a while.
    noted = count_acknowledged(store.database)
    _set_all(
        metrics.ACKNOWLEDGED,
        {(name, state): noted[name, state] for name in summary.cohorts for state in SEVERITY},
    )

    weak_counts = count_weak_cells(store.database)
    _set_all(metrics.WEAK_CELLS, {(name,): weak_counts.get(name, 0) for name in summary.cohorts})
    weak = first_weak_cells(store.database, most_at_risk)
    _set_all(
        metrics.WEAK_CELL, {(one.cohort, one.cell_id, one.pack_id or "", str(one.simulated).lower()): 1 for one in weak}
    )


def _set_all(gauge: Gauge, values: Mapping[tuple[str, ...], float]) -> None:
    """Series that stay are never absent in between, which would resolve their alerts in Prometheus."""
    for sample in next(iter(gauge.collect())).samples:
        if (labels := tuple(sample.labels.values())) not in values:
            gauge.remove(*labels)
    for labels, value in values.items():
        gauge.labels(*labels).set(value)
