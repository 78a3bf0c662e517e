"""Sets the gauges that describe the whole fleet."""

from collections import Counter
from collections.abc import Mapping, Sequence

from prometheus_client import Gauge

from kneecast.alerts import SEVERITY
from kneecast.units import DAY_S
from kneecast_services.runtime import metrics
from kneecast_services.settings import Monitoring
from kneecast_services.store import Store
from kneecast_services.store.alerts.tickets import (
    count_acknowledged,
    count_weak_cells,
    first_weak_cells,
    read_tickets,
    seconds_to_knee,
)
from kneecast_services.store.progress.summary import summarise

_KNEE_STATES = ("knee_imminent", "knee_passed")
"""A warning that is still to be acted on comes first."""


def refresh(store: Store, limits: Monitoring, now: float) -> None:
    summary = summarise(store)
    cohorts = summary.cohorts.items()
    _set_all(metrics.OUTBOX, {(kind,): count for kind, count in summary.unpublished.items()})
    _set_all(metrics.BACKLOG, {(name,): cohort.behind for name, cohort in cohorts})
    _set_all(metrics.STALE_CELLS, {(name,): cohort.stale for name, cohort in cohorts})
    _set_all(metrics.CELLS, {(name, state): cohort.states[state] for name, cohort in cohorts for state in SEVERITY})
    models = {name: cohort.model for name, cohort in cohorts if cohort.model}
    _set_all(metrics.MODEL_AGE, {(name,): now - model.created_at for name, model in models.items()})
    _set_all(metrics.MODEL_SCORE, {(name,): model.score for name, model in models.items() if model.score is not None})

    _set_tickets(store, limits, list(summary.cohorts), now)
    # A count that falls to nothing must read 0, or its last value would hide new alerts for a while.
    noted = count_acknowledged(store.database)
    _set_all(
        metrics.ACKNOWLEDGED,
        {(name, state): noted[name, state] for name in summary.cohorts for state in SEVERITY},
    )

    weak_counts = count_weak_cells(store.database)
    _set_all(metrics.WEAK_CELLS, {(name,): weak_counts.get(name, 0) for name in summary.cohorts})
    weak = first_weak_cells(store.database, limits.cells_at_risk)
    _set_all(
        metrics.WEAK_CELL, {(one.cohort, one.cell_id, one.pack_id or "", str(one.simulated).lower()): 1 for one in weak}
    )


def _set_tickets(store: Store, limits: Monitoring, cohorts: Sequence[str], now: float) -> None:
    tickets = read_tickets(store.database, now)
    counts = Counter((one.first.cohort, "cell" if one.is_of_cell else "pack", one.first.cause) for one in tickets)
    # As with those that are acknowledged, a count that falls to nothing must read 0.
    zeros: dict[tuple[str, ...], float] = {(name, "cell", "end_of_life"): 0 for name in cohorts}
    _set_all(metrics.TICKETS, zeros | {labels: float(count) for labels, count in counts.items()})

    of_packs = [one for one in tickets if not one.is_of_cell][: limits.pack_tickets]
    _set_all(
        metrics.PACK_TICKET,
        {
            (first.cohort, pack_id, first.cell_id, first.cause, reasons, str(first.simulated).lower()): 1
            for pack_id, first, reasons, _ in of_packs
        },
    )
    with_knee = [one for state in _KNEE_STATES for one in tickets if one.first.state == state]
    listed = [one for one in with_knee if one.is_of_cell][: limits.cells_at_risk]
    listed += [one for one in with_knee if not one.is_of_cell][: limits.cells_at_risk]
    seconds = seconds_to_knee(store.database, [one.first.cell_id for one in listed])
    days: dict[tuple[str, ...], float] = {
        (first.cohort, first.cell_id, "" if is_of_cell else pack_id, first.state, str(first.simulated).lower()): (
            seconds[first.cell_id] / DAY_S
        )
        for pack_id, first, _, is_of_cell in listed
        if first.cell_id in seconds
    }
    _set_all(metrics.DAYS_TO_KNEE, days)


def _set_all(gauge: Gauge, values: Mapping[tuple[str, ...], float]) -> None:
    """Series that stay are never absent in between, which would resolve their alerts in Prometheus."""
    for sample in next(iter(gauge.collect())).samples:
        if (labels := tuple(sample.labels.values())) not in values:
            gauge.remove(*labels)
    for labels, value in values.items():
        gauge.labels(*labels).set(value)
