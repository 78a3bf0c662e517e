"""Cell histories from pandas tables."""

from collections import defaultdict

import numpy as np
import pandas as pd
from pydantic import ValidationError

from kneecast.errors import BadInput, explain
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.windows import Samples, make_windows
from kneecast.windows.accumulator import LONGEST_GAP_S
from kneecast.windows.packs import with_pack_voltages


def histories_from_frames(
    capacity: pd.DataFrame | None = None,
    telemetry: pd.DataFrame | None = None,
    cells: pd.DataFrame | None = None,
    *,
    longest_gap_s: float = LONGEST_GAP_S,
) -> list[CellHistory]:
    """One history for each cell in any of the tables, in order of id.

    Columns are named like the fields of the `CapacityReading`, `Telemetry` and `Cell` messages. Other columns of
    `cells` become labels, which no model reads. Rows without a usable time or value are left out.

    >>> table = pd.DataFrame({"cell_id": "a", "time_s": [0, 3600], "capacity_ah": [1.1, 1.09]})
    >>> histories_from_frames(table)[0].last_s
    3600.0
    """
    readings = {}
    for cell_id, rows in _by_cell(capacity, "capacity", ["time_s", "capacity_ah"]).items():
        made = make_readings(rows["time_s"], rows["capacity_ah"])
        readings[cell_id] = made[np.isfinite(made["time_s"] + made["capacity_ah"]) & (made["capacity_ah"] > 0)]
    records = {cell_id: rows.iloc[-1].dropna().to_dict() for cell_id, rows in _by_cell(cells, "cells", []).items()}
    logs = _by_cell(telemetry, "telemetry", ["time_s", "current_a", "voltage_v"])
    fleet = [
        _cell(cell_id, {str(name): value for name, value in records.get(cell_id, {}).items()})
        for cell_id in sorted({*readings, *logs, *records})
    ]

    packs: defaultdict[tuple[str | None, str | None], list[str]] = defaultdict(list)
    for cell in fleet:
        if cell.cell_id in logs:
            packs[(cell.pack_id, None) if cell.pack_id else (None, cell.cell_id)].append(cell.cell_id)
    windows = {}
    for cell_ids in packs.values():
        pack = with_pack_voltages([_samples(logs[cell_id]) for cell_id in cell_ids])
        for cell_id, samples in zip(cell_ids, pack, strict=True):
            windows[cell_id] = make_windows(samples, longest_gap_s)
    return [
        CellHistory(cell, readings.get(cell.cell_id, make_readings()), windows.get(cell.cell_id, ())) for cell in fleet
    ]


def _samples(rows: pd.DataFrame) -> Samples:
    return Samples.of(
        rows["time_s"], rows["current_a"], rows["voltage_v"], rows.get("temperature_c"), rows.get("soc_percent")
    )


def _by_cell(table: pd.DataFrame | None, name: str, numeric: list[str]) -> dict[str, pd.DataFrame]:
    if table is None:
        return {}
    if missing := [column for column in ["cell_id", *numeric] if column not in table]:
        raise BadInput(f"the {name} table has no column {', '.join(missing)}")
    if text := [column for column in numeric if len(table) and not pd.api.types.is_numeric_dtype(table[column])]:
        raise BadInput(f"the {name} table's column {', '.join(text)} must hold numbers")
    return {str(cell_id): rows for cell_id, rows in table.groupby("cell_id", observed=True)}


def _cell(cell_id: str, record: dict[str, object]) -> Cell:
    fields = {name: value for name, value in record.items() if name in Cell.model_fields}
    labels = {name: str(value) for name, value in record.items() if name not in fields}
    try:
        return Cell.model_validate({"labels": labels, **fields, "cell_id": cell_id})
    except ValidationError as error:
        raise BadInput(f"cell {cell_id!r}: {explain(error)}") from None
