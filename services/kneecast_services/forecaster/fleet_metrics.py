"""Sets the gauges that describe the whole fleet."""

from collections.abc import Mapping

from prometheus_client import Gauge
from sqlalchemy import select

from kneecast.alerts import SEVERITY
from kneecast.units import DAY_S
from kneecast_services.runtime import metrics
from kneecast_services.store import Store
from kneecast_services.store.schema import forecasts
from kneecast_services.store.summary import summarise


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

    columns = forecasts.c
    labels = columns.cohort, columns.cell_id, columns.pack_id, columns.alert_state, columns.simulated
    query = select(*labels, columns.knee_time_s - columns.as_of_s).where(columns.knee_time_s.is_not(None))
    days: dict[tuple[str, ...], float] = {}
    with store.database.reading() as connection:
        for state in ("knee_imminent", "knee_passed"):  # a warning still to be acted on comes first
            riskiest = query.where(columns.alert_state == state).order_by(columns.urgency, columns.cell_id)
            for cohort, cell_id, pack_id, _, simulated, seconds in connection.execute(
                riskiest.limit(most_at_risk - len(days))
            ):
                days[cohort, cell_id, pack_id or "", state, str(simulated).lower()] = seconds / DAY_S
    _set_all(metrics.DAYS_TO_KNEE, days)


def _set_all(gauge: Gauge, values: Mapping[tuple[str, ...], float]) -> None:
    """Series that stay are never absent in between, which would resolve their alerts in Prometheus."""
    for sample in next(iter(gauge.collect())).samples:
        if (labels := tuple(sample.labels.values())) not in values:
            gauge.remove(*labels)
    for labels, value in values.items():
        gauge.labels(*labels).set(value)
