"""Every metric that the services offer.

No label's values grow with the number of cells: the gauges that name cells or packs are capped by settings.
"""

from importlib.metadata import version
from typing import Any, Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from kneecast.messages.outputs import AlertState, Status

Reason = Literal[
    "malformed",
    "too_large",
    "bad_field",
    "bad_id",
    "too_many_cells",
    "not_finite",
    "future_time",
    "negative_time",
    "out_of_range",
    "conflict",
    "spread",
]
Outcome = Literal["activated", "kept", "not_enough_data", "failed"]

DEFAULT_PORTS = {"ingestor": 9401, "trainer": 9402, "forecaster": 9403, "mqtt": 9404, "all": 9400}

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)


def _counter(name: str, meaning: str, label: str = "", values: Any = None) -> Counter:
    counter = Counter(f"kneecast_{name}", meaning, [label] if label else [], registry=REGISTRY)
    for value in get_args(values):
        counter.labels(value)  # `increase()` misses the first event of a series that is born at 1
    return counter


def _gauge(name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(f"kneecast_{name}", meaning, labels, registry=REGISTRY)


# Every service
BUILD = _gauge("build_info", "Always 1. Its label says which release is running", "version")
BUILD.labels(version("kneecast")).set(1)
READY = _gauge("ready", "1 while the service reaches all of its servers", "service")
INTERRUPTIONS = _counter("interruptions_total", "Times a service had to drop its work and start again", "service")

# Ingestor
MESSAGES = _counter("messages_total", "Messages consumed", "topic")
SAMPLES = _counter("samples_total", "Usable samples consumed. A pack's row counts once for each cell")
IGNORED_SAMPLES = _counter("ignored_samples_total", "Rows that fell in time already counted, or were of a deleted pack")
REJECTED = _counter("rejected_total", "Messages, or rows within them, sent to the dead-letter topic", "reason", Reason)
CONFLICTS = _counter("conflicting_readings_total", "Readings that were sent again with another value")
FALSE_VALUES = _counter(
    "false_values_total", "Temperatures, states of health and packs' cell voltages that were left out as implausible"
)
STRAY_LISTS = _counter("stray_lists_total", "Samples whose list of cell voltages did not fit their pack's cells")
MENDED_CURRENTS = _counter("mended_currents_total", "Currents that an unsigned field had wrapped around")
WINDOWS = _counter("windows_stored_total", "Windows, or parts of them, merged into the store")
LOST_SECONDS = _counter("lost_seconds_total", "Seconds of telemetry that arrived but are in no window")
EXPIRED_MESSAGES = _counter("expired_messages_total", "Messages that Kafka deleted before they were read")
LAG = _gauge("consumer_lag_messages", "Messages not yet consumed in this worker's partitions", "topic")
CHECKPOINT_AGE = _gauge("checkpoint_age_seconds", "Time since this worker completed a checkpoint", "service")
FOREIGN_PARTITIONS = _gauge(
    "foreign_partitions", "Partitions that ingestors of the same group read into another store", "service"
)
OPEN_CELLS = _gauge("open_cells", "Cells in this worker's memory", "service")
SOURCE_TROUBLE = _gauge("source_trouble", "1 while a source's messages are not being read", "source", "trouble")
MQTT_SOURCE = _gauge("mqtt_source", "1 for each MQTT reader that the settings call for", "service")

# MQTT reader
MQTT_MESSAGES = _counter("mqtt_messages_total", "Messages copied from an MQTT broker", "source")

# Trainer
TRAININGS = _counter("trainings_total", "Refits, by what came of them", "outcome", Outcome)
TRAINING_SECONDS = _gauge("training_seconds", "How long the last refit took", "cohort")

# Forecaster
FORECASTS = _counter("forecasts_total", "Forecasts made", "status", Status)
FORECAST_FAILURES = _counter("forecast_failures_total", "Cells for which the model raised an error")
ALERTS = _counter("alerts_total", "Changes of state of packs and lone cells, by the state entered", "state", AlertState)
FORECAST_DELAY = Histogram(
    "kneecast_forecast_delay_seconds",
    "From storing a cell's new data to storing its forecast",
    buckets=(0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300, 1800),
    registry=REGISTRY,
)

# The whole fleet, read from the store by every forecaster: aggregate these with max, not sum.
BACKLOG = _gauge("forecast_backlog_cells", "Cells whose forecast is behind their data or model", "cohort")
OUTBOX = _gauge("outbox_messages", "Forecasts and alerts not yet published", "kind")
STALE_CELLS = _gauge("stale_cells", "Cells in service whose telemetry has fallen silent", "cohort")
CELLS = _gauge("cells", "Cells in service, by alert state", "cohort", "state")
ACKNOWLEDGED = _gauge("acknowledged_cells", "Cells in service whose alert is acknowledged", "cohort", "state")
WEAK_CELLS = _gauge("weak_cells", "Weak cells in service, less those whose alert is acknowledged", "cohort")
WEAK_CELL = _gauge("weak_cell", "1 for each of a capped number of those", "cohort", "cell_id", "pack_id", "simulated")
TICKETS = _gauge(
    "tickets", "Packs and lone cells that call for a ticket, by their most urgent cause", "cohort", "of", "cause"
)
PACK_TICKET = _gauge(
    "pack_ticket",
    "1 for each of a capped number of those packs",
    "cohort",
    "pack_id",
    "cell_id",
    "cause",
    "reasons",
    "simulated",
)
MODEL_AGE = _gauge("model_age_seconds", "Time since the active model was fitted or imported", "cohort")
MODEL_SCORE = _gauge("model_error_percent", "The active model's median out-of-fold error in end of life", "cohort")
DAYS_TO_KNEE = _gauge(
    "days_to_knee",
    "Days to the knee, for a capped number of lone cells at risk and for one cell of each such pack",
    "cohort",
    "cell_id",
    "pack_id",
    "state",
    "simulated",
)
