"""Claiming the cells whose forecast is behind, and loading what forecasting them needs."""

import time
from collections.abc import Sequence
from typing import Any

from kneecast.arrays import evenly_spaced
from kneecast.history import SOURCES, CellHistory
from kneecast.model import Model
from kneecast.settings import CohortSettings
from kneecast_services.forecaster.loading import Loaded, Loader
from kneecast_services.store.engines.database import Connection, Row
from kneecast_services.store.forecasting.claims import (
    behind,
    claim,
    newly_overdue,
    newly_retired,
    save_log_roll_ups,
    save_roll_ups,
)

__all__ = ["behind", "claim", "load", "newly_overdue", "newly_retired"]

LONGEST_LOAD_S = 2.0
"""Claimed cells are locked against the ingestors, so a batch that must reread long histories is cut short."""
_DERIVED_SHOWN = 60
"""At most this many of a cell's derived capacities are stored for charts."""


def load(
    connection: Connection, rows: Sequence[Row[Any]], model: Model | None, version: int, settings: CohortSettings
) -> list[Loaded]:
    """Bring the roll-ups of the first one or more of the claimed packs up to date."""
    deadline, loader = time.monotonic() + LONGEST_LOAD_S, Loader(connection, rows, model, version)
    loaded, updated = [], []
    for each, next_row in zip(loader, [*rows[1:], None], strict=True):
        loaded.append(each)
        cell, derived = each.history.cell, _derived(each.history, settings)
        updated.append({"cell_id": cell.cell_id, "data": each.readings.to_bytes(), "derived": derived})
        ends_pack = not (next_row and cell.pack_id and next_row.pack_id == cell.pack_id)
        if ends_pack and time.monotonic() > deadline:
            break
    save_roll_ups(connection, updated)
    save_log_roll_ups(connection, loader.log_roll_ups())
    return loaded


def _derived(history: CellHistory, settings: CohortSettings) -> list[tuple[float, float]]:
    """Enough of the capacities derived from discharges to draw them. SQL cannot work them out from the windows."""
    best = history.best_readings(settings)
    derived = best[best["source"] == SOURCES.index("derived")]
    shown = derived[evenly_spaced(len(derived), _DERIVED_SHOWN)]
    return list(zip(shown["time_s"].tolist(), shown["capacity_ah"].tolist(), strict=True))
