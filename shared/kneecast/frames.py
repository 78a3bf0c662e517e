"""Cell histories from pandas tables."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from pydantic import ValidationError

from kneecast.arrays import Floats, Records
from kneecast.energy import how_rated, in_ampere_hours, rated_voltage_v, why_unused
from kneecast.errors import BadInput, explain
from kneecast.history import SOURCES, CellHistory, make_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.messages.inputs import STAND_IN_NOMINAL_AH
from kneecast.telemetry import Samples, make_windows
from kneecast.telemetry.packs import between_cells_v, current_of, in_series, is_power_code
from kneecast.telemetry.positions import OWN, module_of, positions_of
from kneecast.telemetry.samples import COLDEST, COLUMNS, MIN_CELL
from kneecast.telemetry.screening import CAUSES, implausible_capacities, implausible_soh, screen_log, unset_clock
from kneecast.telemetry.screening.clocks import is_dated, near_epoch
from kneecast.telemetry.screening.probes import SET_TO_FREEZE_C, are_set_points

log = logging.getLogger(__name__)

_MEASURES = ("capacity_ah", "soh_percent", "energy_kwh")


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
        capacity: The columns `cell_id`, `time_s`, and `capacity_ah`, `soh_percent` or `energy_kwh`. A row whose
            `cell_id` is the id of a pack, and that has no telemetry of its own, is a test of the whole pack.
        telemetry: The columns `cell_id`, `time_s`, `current_a`, `voltage_v`, and perhaps `temperature_c`,
            `soc_percent`, `min_cell_voltage_v`, `max_cell_voltage_v`, `min_temperature_c` and `max_temperature_c`.
            `power_w` may take the place of `current_a`, and the two extreme cells that of `voltage_v`.
            Cells of one pack that share their sample times and their current become one log.
        cells: Columns named like the fields of `Cell`. Any others become labels, which no model reads.
        longest_gap_s: Time between samples that are further apart does not count. By default the logger's own way of
            working decides.

    >>> table = pd.DataFrame({"cell_id": "a", "time_s": [0, 3600], "capacity_ah": [1.1, 1.09]})
    >>> histories_from_frames(table)[0].last_s
    3600.0
    """
    measures = [name for name in _MEASURES if capacity is not None and name in capacity] or ["capacity_ah"]
    reported = _by_cell(capacity, "capacity", ["time_s", *measures])
    logs = _by_cell(_with_set_points(_completed(telemetry)), "telemetry", ["time_s", "current_a", "voltage_v"])
    records = {cell_id: _cell(cell_id, rows) for cell_id, rows in _by_cell(cells, "cells", []).items()}
    pack_ids = {cell.pack_id for cell in records.values()} - {*logs, *records}
    of_packs = {pack_id: reported.pop(pack_id) for pack_id in pack_ids if pack_id in reported}
    fleet = [records.get(cell_id) or _cell(cell_id) for cell_id in sorted({*reported, *logs, *records})]

    left_out: Counter[str] = Counter()
    windows = _logs(fleet, logs, longest_gap_s, left_out)
    histories = []
    for cell in fleet:
        tables = {"checkup": reported.get(cell.cell_id), "pack_test": of_packs.get(cell.pack_id or "")}
        own_windows, position = windows.get(cell.cell_id) or (Log(), OWN)
        if (
            cell.nominal_energy_kwh
            and not cell.nominal_capacity_ah
            and (position or cell.pack_id in (None, cell.cell_id))
        ):
            cell = cell.rated_at(own_windows.once("rated_v", partial(rated_voltage_v, own_windows)))
        rated, readings = _readings(cell, tables, left_out)
        if rated.module is None and module_of(position) is not None:
            rated = rated.model_copy(update={"module": module_of(position)})
        of_pack = readings[readings["source"] == SOURCES.index("pack_test")]
        of_pack["source"] = SOURCES.index("checkup")
        dated = bool(own_windows) and is_dated(own_windows[0].first_s)
        unset = near_epoch(readings["time_s"]) if dated else unset_clock(readings["time_s"])
        left_out[f"readings with {CAUSES['unset_clock']}"] += int(unset.sum())
        histories.append(CellHistory(rated, readings[~unset], own_windows, None, position, of_pack).on_one_clock())
    if divided := [history for history in histories if history.set_aside]:
        others = f"; {len(divided) - 1:,} more cells have two clocks" if divided[1:] else ""
        log.warning("cell %r: %s%s", divided[0].cell.cell_id, divided[0].set_aside, others)
    if worked_out := [history.cell for history in histories if history.cell.rated_voltage]:
        log.warning("cell %r, of %d such: %s", worked_out[0].cell_id, len(worked_out), how_rated(worked_out[0]))
    for what, count in (+left_out).items():
        log.warning("left out %d %s", count, what)
    return histories


def _completed(telemetry: pd.DataFrame | None) -> pd.DataFrame | None:
    """The table with a current from its power, or with a voltage from its lowest and highest cell, if it lacks one."""
    if telemetry is None:
        return None
    if "current_a" not in telemetry and {"power_w", "voltage_v"} <= set(telemetry):
        _by_cell(telemetry[:1], "telemetry", ["power_w", "voltage_v"])
        power_w = _numbers(telemetry, "power_w")
        current_a = current_of(np.where(is_power_code(power_w), np.nan, power_w), _numbers(telemetry, "voltage_v"))
        return telemetry.assign(current_a=current_a)
    if "voltage_v" not in telemetry and {*COLUMNS[MIN_CELL:COLDEST]} <= set(telemetry):
        _by_cell(telemetry[:1], "telemetry", list(COLUMNS[MIN_CELL:COLDEST]))
        return telemetry.assign(
            voltage_v=between_cells_v(*(_numbers(telemetry, name) for name in COLUMNS[MIN_CELL:COLDEST]))
        )
    return telemetry


def _with_set_points(telemetry: pd.DataFrame | None) -> pd.DataFrame | None:
    """The table with any chamber at 0 °C told apart from a dead probe."""
    if telemetry is None or not {"cell_id", "temperature_c"} <= set(telemetry):
        return telemetry
    celsius = pd.Series(_numbers(telemetry, "temperature_c"), telemetry.index)
    extremes = celsius.groupby(telemetry["cell_id"], observed=True).agg(["min", "max"])
    is_set = are_set_points(*extremes.to_numpy().T)
    return telemetry.assign(temperature_c=celsius.replace(0, SET_TO_FREEZE_C)) if is_set else telemetry


def _logs(
    fleet: list[Cell], tables: Mapping[str, pd.DataFrame], longest_gap_s: float | None, left_out: Counter[str]
) -> dict[str, tuple[Log, str]]:
    """Each cell's log and its position there. Cells of one pack share a log if they were sampled in series."""
    packs: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for cell in fleet:
        if cell.cell_id in tables:
            packs[("pack", cell.pack_id) if cell.pack_id else ("alone", cell.cell_id)].append(cell.cell_id)
    logs: dict[str, tuple[Log, str]] = {}
    for (_, pack_id), cell_ids in packs.items():
        cells = [_samples(tables[cell_id]) for cell_id in cell_ids]
        if pack := in_series(cells):
            positions = positions_of([cell_id.removeprefix(f"{pack_id}-") for cell_id in cell_ids])
            log = Log(make_windows(_screened(pack, left_out), longest_gap_s, positions))
            logs |= {cell_id: (log, position) for cell_id, position in zip(cell_ids, positions, strict=True)}
        else:
            for cell_id, samples in zip(cell_ids, cells, strict=True):
                logs[cell_id] = Log(make_windows(_screened(samples, left_out), longest_gap_s)), OWN
    return logs


def _samples(rows: pd.DataFrame) -> Samples:
    """The usable samples, in order of time."""
    samples = Samples.of(**{name: _numbers(rows, name) for name in COLUMNS})
    usable = np.flatnonzero(samples.usable())
    return samples[usable[np.argsort(samples.time_s[usable], kind="stable")]]


def _screened(samples: Samples, left_out: Counter[str]) -> Samples:
    screened = screen_log(samples[samples.usable()])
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
        time_s, capacity_ah, soh_percent, energy_kwh = (_numbers(rows, name) for name in ("time_s", *_MEASURES))
        soh_percent = np.where(np.isnan(capacity_ah), soh_percent, np.nan)
        energy_kwh = np.where(np.isnan(capacity_ah) & np.isnan(soh_percent), energy_kwh, np.nan)
        of_energy = _shares_of_energy(cell, energy_kwh)
        for found, values, false in (
            (absolute, capacity_ah, implausible_capacities(capacity_ah)),
            (relative, soh_percent / 100, implausible_soh(soh_percent)),
            (relative, energy_kwh / (cell.nominal_energy_kwh or 1), ~(of_energy > 0)),
        ):
            left_out["readings that are no-data codes or in another unit"] += int((false & (values > 0)).sum())
            kept = ~false & np.isfinite(time_s)
            found.append(make_readings(time_s[kept], values[kept], SOURCES.index(source)))

    readings, shares = np.concatenate(absolute), np.concatenate(relative)
    if len(shares) and cell.nominal_capacity_ah is None:
        if len(readings):
            raise BadInput(
                f"cell {cell.cell_id!r} has capacities and states of health or energies: give its nominal_capacity_ah"
            )
        cell = cell.with_stand_in_nominal()
    shares["capacity_ah"] *= cell.nominal_capacity_ah or STAND_IN_NOMINAL_AH
    readings = np.concatenate([readings, shares])
    return cell, make_readings(readings["time_s"], readings["capacity_ah"], readings["source"])


def _shares_of_energy(cell: Cell, energy_kwh: Floats) -> Floats:
    """0 for those that cannot be used. Raises BadInput if none can."""
    given = np.flatnonzero(~implausible_capacities(energy_kwh))
    shares, unit_cell = np.zeros(len(energy_kwh)), cell.with_stand_in_nominal()
    shares[given] = [in_ampere_hours(value, unit_cell) for value in energy_kwh[given].tolist()]
    if len(given) and not shares.any():
        problem = why_unused(float(energy_kwh[given[0]]), unit_cell) or ""
        raise BadInput(f"cell {cell.cell_id!r}: {problem.replace('--nominal-energy', 'its nominal_energy_kwh')}")
    return shares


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
