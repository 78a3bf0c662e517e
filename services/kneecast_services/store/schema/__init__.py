"""The store's tables. Every change here needs a migration; a test compares the two.

Columns ending in `_at` are wall-clock Unix seconds. Those ending in `_s` or `_ms` are on the cell's own clock.
"""

from kneecast_services.store.schema.base import metadata
from kneecast_services.store.schema.corrections import corrections
from kneecast_services.store.schema.fleet import cells, imports, readings
from kneecast_services.store.schema.results import (
    alerts,
    forecast_history,
    forecasts,
    outbox,
    pack_alerts,
    pack_forecasts,
    pack_summaries,
    packs_due,
    roll_ups,
    work_lists,
)
from kneecast_services.store.schema.streams import identity, partitions, snapshots
from kneecast_services.store.schema.telemetry import log_roll_ups, logs, positions, spans, windows
from kneecast_services.store.schema.training import activations, models, trainings

__all__ = [
    "NEW_DATA",
    "NO_MODEL",
    "activations",
    "alerts",
    "cells",
    "corrections",
    "forecast_history",
    "forecasts",
    "identity",
    "imports",
    "log_roll_ups",
    "logs",
    "metadata",
    "models",
    "outbox",
    "pack_alerts",
    "pack_forecasts",
    "pack_summaries",
    "packs_due",
    "partitions",
    "positions",
    "readings",
    "roll_ups",
    "snapshots",
    "spans",
    "trainings",
    "windows",
    "work_lists",
]

NO_MODEL = 0
NEW_DATA = -1
"""The value of `cells.current_for` while a cell's forecast is behind its data."""
