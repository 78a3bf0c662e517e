"""Cell histories from pandas tables."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pydantic import ValidationError

from kneecast.arrays import Floats, Records
from kneecast.errors import BadInput, explain
from kneecast.history import SOURCES, CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.messages.inputs import STAND_IN_NOMINAL_AH
from kneecast.screening import CAUSES, implausible_capacities, implausible_soh, screen_cell, unset_clock
from kneecast.screening.clocks import DATED_FROM_S, near_epoch
from kneecast.windows import Samples, Window, make_windows
from kneecast.windows.packs import with_pack_voltages

log = logging.getLogger(__name__)

_MEASURES = ("capacity_ah", "soh_percent")


def histories_from_frames(
    capacity: pd.DataFrame | None = None,
    telemetry: pd.DataFrame | None = None,
    cells: pd.DataFrame | None = None,
    *,
    longest_gap_s: float | None = None,
) -> list[CellHistory]:
    """One history for each cell in any of the tables, in order of id.

    Rows without a usable time or value are left out. So are implausible ones, such as no-data codes, and a warning in
    the log counts those.

    Args:
        capacity: The columns `cell_id`, `time_s`, and `capacity_ah` or `soh_percent`. A row whose `cell_id` is the id
            of a pack, and that has no telemetry of its own, is a BMS's estimate for each of the pack's cells.
        telemetry: The columns `cell_id`, `time_s`, `current_a`, `voltage_v`, and perhaps `temperature_c` and
            `soc_percent`. Cells of one pack that share sample times are compared with each other.
        cells: Columns named like the fields of `Cell`. Any others become labels, which no model reads.
        longest_gap_s: Time between samples that are further apart does not count. By default the logger's own way of
            working decides.

    >>> table = pd.DataFrame({"cell_id": "a", "time_s": [0, 3600], "capacity_ah": [1.1, 1.09]})
    >>> histories_from_frames(table)[0].last_s
    3600.0
    """
    measures = [name for name in _MEASURES if capacity is not None and name in capacity] or ["capacity_ah"]
    reported = _by_cell(capacity, "capacity", ["time_s", *measures])
    logs = _by_cell(telemetry, "telemetry", ["time_s", "current_a", "voltage_v"])
    records = {cell_id: _cell(cell_id, rows) for cell_id, rows in _by_cell(cells, "cells", []).items()}
    pack_ids = {cell.pack_id for cell in records.values()} - {*logs, *records}
    of_packs = {pack_id: reported.pop(pack_id) for pack_id in pack_ids if pack_id in reported}
    fleet = [records.get(cell_id) or _cell(cell_id) for cell_id in sorted({*reported, *logs, *records})]

    left_out: Counter[str] = Counter()
    windows = _windows(fleet, logs, longest_gap_s, left_out)
    histories = []
    for cell in fleet:
        tables = {"checkup": reported.get(cell.cell_id), "bms": of_packs.get(cell.pack_id or "")}
        own_windows = windows.get(cell.cell_id, [])
        rated, readings = _readings(cell, tables, left_out)
        dated = bool(own_windows) and own_windows[0].first_s >= DATED_FROM_S
        unset = near_epoch(readings["time_s"]) if dated else unset_clock(readings["time_s"])
        left_out[f"readings with {CAUSES['unset_clock']}"] += int(unset.sum())
        histories.append(CellHistory(rated, readings[~unset], own_windows).on_one_clock())
    if divided := [history for history in histories if history.set_aside]:
        others = f"; {len(divided) - 1:,} more cells have two clocks" if divided[1:] else ""
        log.warning("cell %r: %s%s", divided[0].cell.cell_id, divided[0].set_aside, others)
    for what, count in (+left_out).items():
        log.warning("left out %d %s", count, what)
    return histories


def _windows(
    fleet: list[Cell], logs: Mapping[str, pd.DataFrame], longest_gap_s: float | None, left_out: Counter[str]
) -> dict[str, list[Window]]:
    packs: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for cell in fleet:
        if cell.cell_id in logs:
            packs[("pack", cell.pack_id) if cell.pack_id else ("alone", cell.cell_id)].append(cell.cell_id)
    windows = {}
    for cell_ids in packs.values():
        pack = with_pack_voltages([_samples(logs[cell_id], left_out) for cell_id in cell_ids])
        for cell_id, samples in zip(cell_ids, pack, strict=True):
            windows[cell_id] = make_windows(samples, longest_gap_s)
    return windows


def _samples(rows: pd.DataFrame, left_out: Counter[str]) -> Samples:
    samples = Samples.of(
        rows["time_s"], rows["current_a"], rows["voltage_v"], rows.get("temperature_c"), rows.get("soc_percent")
    )
    usable = np.flatnonzero(samples.usable())
    screened = screen_cell(samples[usable[np.argsort(samples.time_s[usable], kind="stable")]])
    for cause, dropped in screened.dropped.items():
        left_out[f"samples with {CAUSES[cause]}"] += int(dropped.sum())
    left_out["temperatures from dead probes"] += screened.false_temperatures
    return screened.samples[screened.kept]


def _readings(cell: Cell, tables: Mapping[str, pd.DataFrame | None], left_out: Counter[str]) -> tuple[Cell, Records]:
    """The cell's readings in ampere-hours, from a table for each source, and its record with any stand-in nominal."""
    absolute, relative = [make_readings()], [make_readings()]
    for source, rows in tables.items():
        if rows is None:
            continue
        time_s, capacity_ah, soh_percent = (_numbers(rows, name) for name in ("time_s", *_MEASURES))
        soh_percent = np.where(np.isnan(capacity_ah), soh_percent, np.nan)
        for found, values, false in (
            (absolute, capacity_ah, implausible_capacities(capacity_ah)),
            (relative, soh_percent / 100, implausible_soh(soh_percent)),
        ):
            left_out["readings that are no-data codes or in another unit"] += int((false & (values > 0)).sum())
            kept = ~false & np.isfinite(time_s)
            found.append(make_readings(time_s[kept], values[kept], SOURCES.index(source)))

    readings, shares = np.concatenate(absolute), np.concatenate(relative)
    if len(shares) and cell.nominal_capacity_ah is None:
        if len(readings):
            raise BadInput(f"cell {cell.cell_id!r} has capacities and states of health: give its nominal_capacity_ah")
        cell = cell.with_stand_in_nominal()
    shares["capacity_ah"] *= cell.nominal_capacity_ah or STAND_IN_NOMINAL_AH
    readings = np.concatenate([readings, shares])
    return cell, make_readings(readings["time_s"], readings["capacity_ah"], readings["source"])


def _numbers(rows: pd.DataFrame, name: str) -> Floats:
    return rows[name].to_numpy(np.float64, na_value=np.nan) if name in rows else np.full(len(rows), np.nan)


def _by_cell(table: pd.DataFrame | None, name: str, numeric: list[str]) -> dict[str, pd.DataFrame]:
    if table is None:
        return {}
    if missing := [column for column in ["cell_id", *numeric] if column not in table]:
        raise BadInput(f"the {name} table has no column {', '.join(missing)}")
    if text := [column for column in numeric if len(table) and not pd.api.types.is_numeric_dtype(table[column])]:
        raise BadInput(f"the {name} table's column {', '.join(text)} must hold numbers")
    return {str(cell_id): rows for cell_id, rows in table.groupby("cell_id", observed=True)}


def _cell(cell_id: str, rows: pd.DataFrame | None = None) -> Cell:
    """The record in the last of the rows."""
    record = {} if rows is None else {str(name): value for name, value in rows.iloc[-1].dropna().items()}
    fields = {name: value for name, value in record.items() if name in Cell.model_fields}
    labels = {name: str(value) for name, value in record.items() if name not in fields}
    try:
        return Cell.model_validate({"labels": labels, **fields, "cell_id": cell_id})
    except ValidationError as error:
        raise BadInput(f"cell {cell_id!r}: {explain(error)}") from None
