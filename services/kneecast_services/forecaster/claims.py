"""Claiming the cells whose forecast is behind, and loading what forecasting them needs."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from kneecast.arrays import evenly_spaced
from kneecast.history import SOURCES, CellHistory
from kneecast.messages import Cell
from kneecast.model import Model, Usage
from kneecast.settings import CohortSettings
from kneecast_services.forecaster.roll_up import RollUp, evidence_of_lone_windows
from kneecast_services.store.claims import behind, claim, newly_retired, read_roll_ups, save_roll_ups
from kneecast_services.store.database import Connection, Row
from kneecast_services.store.histories import read_readings, read_windows
from kneecast_services.store.schema import NEW_DATA

__all__ = ["Claimed", "behind", "claim", "load", "newly_retired", "rolled_up"]

LONGEST_LOAD_S = 2.0
"""Claimed cells are locked against the ingestors, so a batch that must reread long histories is cut short."""
_DERIVED_SHOWN = 60
"""At most this many of a cell's derived capacities are stored for charts."""


@dataclass(frozen=True)
class Claimed:
    history: CellHistory
    usage: Usage | None
    silent: bool
    new_data_at: float | None


def load(
    connection: Connection, rows: Sequence[Row[Any]], model: Model | None, version: int, settings: CohortSettings
) -> list[Claimed]:
    """Bring the roll-ups of the first one or more of the claimed cells up to date."""
    deadline = time.monotonic() + LONGEST_LOAD_S
    claimed, updated = [], []
    for each, roll_up in rolled_up(connection, rows, model, version):
        claimed.append(each)
        derived = _derived(each.history, settings)
        updated.append({"cell_id": each.history.cell.cell_id, "data": roll_up.to_bytes(), "derived": derived})
        if time.monotonic() > deadline:
            break
    save_roll_ups(connection, updated)
    return claimed


def rolled_up(
    connection: Connection, rows: Sequence[Row[Any]], model: Model | None, version: int
) -> Iterator[tuple[Claimed, RollUp]]:
    """Each cell in turn, with its stored roll-up extended by what is new. Nothing is written."""
    stored = read_roll_ups(connection, [row.cell_id for row in rows])
    known = {cell_id: roll_up for cell_id, data in stored.items() if (roll_up := RollUp.load(data, version))}
    revisions = {cell_id: roll_up.revision for cell_id, roll_up in known.items()}
    windows, readings = read_windows(connection, revisions), read_readings(connection, revisions)
    evidence = evidence_of_lone_windows(windows)
    for row in rows:
        cell, cell_id = Cell.model_construct(**{name: getattr(row, name) for name in Cell.model_fields}), row.cell_id
        roll_up = known.get(cell_id)
        if roll_up is None or not roll_up.can_take(cell, windows[cell_id], readings[cell_id]):
            roll_up = RollUp(version)
            evidence.pop(cell_id, None)
            windows |= read_windows(connection, {cell_id: roll_up.revision})
            readings |= read_readings(connection, {cell_id: roll_up.revision})
            whole = CellHistory(cell, readings[cell_id], windows[cell_id]).on_one_clock()
            windows[cell_id], readings[cell_id], roll_up.set_aside = (
                list(whole.windows),
                whole.readings,
                whole.set_aside,
            )
        history, usage = roll_up.extend(
            cell, row.revision, windows.pop(cell_id), readings.pop(cell_id), model, evidence.get(cell_id)
        )
        yield Claimed(history, usage, row.silent, row.changed_at if row.current_for == NEW_DATA else None), roll_up


def _derived(history: CellHistory, settings: CohortSettings) -> list[tuple[float, float]]:
    """Enough of the capacities derived from discharges to draw them. SQL cannot work them out from the windows."""
    best = history.best_readings(settings)
    derived = best[best["source"] == SOURCES.index("derived")]
    shown = derived[evenly_spaced(len(derived), _DERIVED_SHOWN)]
    return list(zip(shown["time_s"].tolist(), shown["capacity_ah"].tolist(), strict=True))
