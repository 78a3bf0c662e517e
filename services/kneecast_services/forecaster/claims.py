"""Claiming the cells whose forecast is behind, and loading what forecasting them needs."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, func, select

from kneecast.arrays import evenly_spaced
from kneecast.history import SOURCES, CellHistory
from kneecast.messages import Cell
from kneecast.model import Model, Usage
from kneecast.settings import CohortSettings
from kneecast_services.forecaster.roll_up import RollUp
from kneecast_services.store.database import upsert
from kneecast_services.store.histories import read_readings, read_windows
from kneecast_services.store.schema import NEW_DATA, cells, forecasts, roll_ups

LONGEST_LOAD_S = 2.0
"""Claimed cells are locked against the ingestors, so a batch that must reread long histories is cut short."""
_DERIVED_SHOWN = 60


@dataclass(frozen=True)
class Claimed:
    history: CellHistory
    usage: Usage | None
    silent: bool
    new_data_at: float | None


def behind(connection: Connection, cohort: str, version: int) -> int | None:
    """A value of `current_for` other than `version` that some cell has, NEW_DATA before any other."""
    # Two range scans of an index; `!=` would read the whole cohort at every poll.
    for side in (cells.c.current_for < version, cells.c.current_for > version):
        found = connection.scalar(select(func.min(cells.c.current_for)).where(cells.c.cohort == cohort, side))
        if found is not None:
            return int(found)
    return None


def newly_retired(connection: Connection, now: float) -> Sequence[str]:
    """The cells whose date of retirement has passed since their forecast was made."""
    query = select(cells.c.cell_id).join(forecasts, forecasts.c.cell_id == cells.c.cell_id)
    query = query.where(cells.c.retired_at_s <= now, cells.c.current_for != NEW_DATA, ~forecasts.c.retired)
    return connection.scalars(query).all()


def claim(connection: Connection, cohort: str, current_for: int, limit: int) -> Sequence[Row[Any]]:
    """Lock the riskiest of those cells that no other worker holds, until the transaction ends."""
    query = select(cells).where(cells.c.cohort == cohort, cells.c.current_for == current_for)
    return connection.execute(query.order_by(cells.c.urgency).limit(limit).with_for_update(skip_locked=True)).all()


def load(
    connection: Connection, rows: Sequence[Row[Any]], model: Model | None, version: int, settings: CohortSettings
) -> list[Claimed]:
    """Bring the roll-ups of the first one or more of the claimed cells up to date."""
    deadline = time.monotonic() + LONGEST_LOAD_S
    query = select(roll_ups.c.cell_id, roll_ups.c.data)
    stored = connection.execute(query.where(roll_ups.c.cell_id.in_([row.cell_id for row in rows])))
    known = {cell_id: roll_up for cell_id, data in stored if (roll_up := RollUp.load(data, version))}
    revisions = {cell_id: roll_up.revision for cell_id, roll_up in known.items()}
    windows, readings = read_windows(connection, revisions), read_readings(connection, revisions)

    claimed: list[Claimed] = []
    updated = []
    for row in rows:
        if claimed and time.monotonic() > deadline:
            break
        cell, cell_id = Cell.model_construct(**{name: getattr(row, name) for name in Cell.model_fields}), row.cell_id
        roll_up = known.get(cell_id)
        if roll_up is None or not roll_up.can_take(cell, windows[cell_id], readings[cell_id]):
            roll_up = RollUp(version)
            windows |= read_windows(connection, {cell_id: roll_up.revision})
            readings |= read_readings(connection, {cell_id: roll_up.revision})
        history, usage = roll_up.extend(cell, row.revision, windows.pop(cell_id), readings.pop(cell_id), model)
        claimed.append(Claimed(history, usage, row.silent, row.changed_at if row.current_for == NEW_DATA else None))
        updated.append({"cell_id": cell_id, "data": roll_up.to_bytes(), "derived": _derived(history, settings)})
    upsert(connection, roll_ups, updated)
    return claimed


def _derived(history: CellHistory, settings: CohortSettings) -> list[tuple[float, float]]:
    """Enough of the capacities derived from discharges to draw them. SQL cannot work them out from the windows."""
    best = history.best_readings(settings)
    derived = best[best["source"] == SOURCES.index("derived")]
    shown = derived[evenly_spaced(len(derived), _DERIVED_SHOWN)]
    return list(zip(shown["time_s"].tolist(), shown["capacity_ah"].tolist(), strict=True))
