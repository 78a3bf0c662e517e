"""What a recording amounts to: its cells' histories, and the figures that `kneecast inspect` shows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pydantic import ValidationError

from kneecast.arrays import Floats, Records
from kneecast.clocks import find_set_aside
from kneecast.energy import how_rated, in_ampere_hours, rated_voltage_v, why_unused
from kneecast.errors import BadInput, explain
from kneecast.evidence.discharges import DischargeFinder
from kneecast.history import CellHistory
from kneecast.logs import RolledUp
from kneecast.messages import Cell
from kneecast.readers.notes import shown
from kneecast.readers.recording import Recording
from kneecast.readers.spacing import Spacing
from kneecast.settings import CohortSettings
from kneecast.telemetry import Accumulator, Window
from kneecast.telemetry.screening import unit_mismatch

_MOST_CELLS_LISTED = 1000


def make_cell(cell_id: str, facts: dict[str, Any]) -> Cell:
    try:
        return Cell.model_validate({**facts, "cell_id": cell_id})
    except ValidationError as error:
        raise BadInput(f"cell {shown(cell_id)}: {explain(error)}") from None


def check_scale(recording: Recording, cell: Cell) -> None:
    """Refuse capacities that are out by a factor like that between Ah and mAh, and note a doubtful nominal."""
    capacities, currents = recording.readings_of(cell.cell_id)["capacity_ah"], recording.extent("current_a")
    peak_a = max(abs(currents.low or 0), abs(currents.high or 0))
    if cell.nominal_capacity_ah and 0 < peak_a < cell.nominal_capacity_ah / 100:
        recording.notes.add("the current never reaches C/100: is the nominal capacity in Ah, and the current in A?")
    if recording.in_kwh and len(capacities):
        _check_energy(recording, cell, float(np.quantile(capacities, 0.75)))
    elif recording.unit_is_guessed and cell.nominal_energy_kwh and not cell.nominal_capacity_ah:
        raise BadInput(
            f"cell {shown(cell.cell_id)} is rated in kWh, and the table does not say what its capacities are in; "
            "give --unit capacity=kWh, =Wh or =Ah"
        )
    elif cell.nominal_capacity_ah and len(capacities) and not recording.relative:
        typical = float(np.quantile(capacities, 0.75))
        if not 0.003 < typical / cell.nominal_capacity_ah < 30:
            raise BadInput(
                f"cell {shown(cell.cell_id)} has capacities near {typical:,.4g} Ah but a nominal capacity of "
                f"{cell.nominal_capacity_ah:,.4g} Ah; give the nominal in Ah, "
                "and the column's unit with --unit capacity=UNIT"
            )
        if mismatch := unit_mismatch(capacities, cell.nominal_capacity_ah):
            recording.notes.count(
                "a nominal capacity or a unit is probably wrong",
                1,
                f"cell {shown(cell.cell_id)}: {mismatch}",
            )
        elif typical > 1.5 * cell.nominal_capacity_ah:
            recording.notes.add("some capacities are over 1.5 times the nominal capacity, which is probably wrong")


def _check_energy(recording: Recording, cell: Cell, typical_kwh: float) -> None:
    problem = why_unused(typical_kwh, cell if cell.nominal_capacity_ah else cell.with_stand_in_nominal())
    if problem and cell.nominal_energy_kwh:
        raise BadInput(f"cell {shown(cell.cell_id)}: {problem}")
    if problem:
        recording.notes.add(problem)


def measure_of(recording: Recording, cells: Iterable[Cell]) -> str:
    """The field in which the readings must be passed on: as they are, unless they can be put into ampere-hours now."""
    if recording.in_kwh:
        return "energy_kwh"
    waits = recording.relative and any(cell.nominal_energy_kwh and not cell.nominal_capacity_ah for cell in cells)
    return "soh_percent" if waits else "capacity_ah"


def absolute_readings(recording: Recording, cell: Cell) -> Records:
    """A cell's readings in ampere-hours. States of health need its nominal capacity, and energies both its ratings.

    In a table of nothing else, 1 Ah may stand for it. Beside telemetry, which has true ampere-hours, it may not.
    """
    readings = recording.readings_of(cell.cell_id)
    if recording.in_kwh:
        readings["capacity_ah"] = [in_ampere_hours(energy_kwh, cell) for energy_kwh in readings["capacity_ah"].tolist()]
        return readings[readings["capacity_ah"] > 0]
    if (
        recording.relative
        and recording.kind == "telemetry"
        and not (cell.nominal_capacity_ah or cell.nominal_energy_kwh)
    ):
        recording.notes.add("the BMS's state of health is not used without a nominal capacity; give --nominal-capacity")
        return readings[:0]
    if recording.relative:
        readings["capacity_ah"] *= cell.nominal_capacity_ah or 1.0
    return readings


def histories(
    recording: Recording, facts: dict[str, Any] | None = None, longest_gap_s: float | None = None
) -> Iterator[CellHistory]:
    """Each cell's capacities, with `facts` overriding what the file says of it. Windows are not kept."""
    cell_ids, accumulator = list(recording.cells), Accumulator(longest_gap_s)
    finders: defaultdict[str, DischargeFinder] = defaultdict(DischargeFinder)
    found: defaultdict[str, list[Records]] = defaultdict(list)
    edges_s: defaultdict[str, list[float]] = defaultdict(list)
    rated_v: dict[str, float | None] = {}
    has_energy = any("nominal_energy_kwh" in stated for stated in (facts or {}, *recording.cells.values()))

    def follow(windows: list[tuple[str, Window]]) -> None:
        for cell_id, window in sorted(windows, key=lambda pair: pair[1].index):
            found[cell_id].append(finders[cell_id].follow([window]))
            edges_s[cell_id] += [window.first_s, window.last_s]
            if has_energy and not rated_v.get(cell_id):
                rated_v[cell_id] = rated_voltage_v([window])

    spacing = Spacing(recording, longest_gap_s)
    for cell_indexes, samples in recording.chunks():
        spacing.watch(cell_indexes, samples)
        present, log_index = np.unique(cell_indexes, return_inverse=True)
        follow(
            accumulator.add(
                [cell_ids[cell] for cell in present.tolist()], log_index, samples, [recording.positions] * len(present)
            )
        )
    follow(accumulator.flush())
    spacing.report()
    for (cell_id, stated), first_cell in zip(recording.cells.items(), recording.first_cells().tolist(), strict=True):
        cell = make_cell(
            cell_id, {"nominal_capacity_ah": 1.0 if recording.is_health_table else None} | stated | (facts or {})
        )
        if recording.is_pack_log or cell.pack_id in (None, cell_id):
            cell = cell.rated_at(rated_v.get(cell_ids[first_cell]))
        if sentence := how_rated(cell):
            recording.notes.add(sentence)
        if not cell.nominal_capacity_ah and cell.nominal_energy_kwh and (recording.in_kwh or recording.relative):
            cell = cell.with_stand_in_nominal()
        check_scale(recording, cell)
        rolled_up = None
        if (log_id := cell_ids[first_cell]) in edges_s:
            discharges = np.concatenate([*found[log_id], finders[log_id].unfinished()])
            rolled_up = _on_one_clock(np.array(edges_s[log_id]), discharges, cell, recording)
        history = CellHistory(cell, absolute_readings(recording, cell), rolled_up=rolled_up)
        if not rolled_up and (history := history.on_one_clock()).set_aside:
            recording.notes.add(f"{shown(cell_id)}: {history.set_aside}")
        yield history


def _on_one_clock(edges_s: Floats, discharges: Records, cell: Cell, recording: Recording) -> RolledUp:
    """A log whose windows begin and end at these times, without what lies on an earlier clock."""
    if aside := find_set_aside(edges_s, cell.started_at_s):
        recording.notes.add(f"{shown(cell.cell_id)}: {aside}")
    first_s = aside.resumes_s if aside else float(edges_s.min())
    return RolledUp(first_s, float(edges_s.max()), discharges[discharges["time_s"] >= first_s])


def summarise(
    recording: Recording,
    settings: CohortSettings | None = None,
    facts: dict[str, Any] | None = None,
    longest_gap_s: float | None = None,
) -> dict[str, Any]:
    """The figures by which a user can tell whether a file was read right."""
    capacities = {
        history.cell.cell_id: history.capacity(settings or CohortSettings()).capacity_ah.tolist()
        for history in histories(recording, facts, longest_gap_s)
    }
    first_s, last_s = recording.extent("time_s").low, recording.extent("time_s").high
    paused_s = sum(length_s for _, length_s in recording.pauses)
    summary: dict[str, Any] = {
        "format": recording.format,
        "kind": recording.kind,
        "rows": recording.rows,
        "cells": len(recording.cells),
        "cell_ids": list(recording.cells)[:_MOST_CELLS_LISTED],
        "clock": recording.clock,
        "start_s": first_s,
        "duration_s": None if first_s is None or last_s is None else round(last_s - first_s - paused_s, 5),
    }
    for name in ("current_a", "voltage_v", "temperature_c", "cell_voltage_v"):
        if name != "cell_voltage_v" or name in recording.extents:
            quantity, _, unit = name.rpartition("_")
            summary[f"{quantity}_min_{unit}"] = recording.extent(name).low
            summary[f"{quantity}_max_{unit}"] = recording.extent(name).high
    if recording.in_kwh:
        energies = (recording.readings_of(cell_id)["capacity_ah"].tolist() for cell_id in recording.cells)
        summary["energies_kwh"], capacities = [float(f"{value:.7g}") for values in energies for value in values], {}
    return summary | {
        "has_temperature": recording.extent("temperature_c").low is not None,
        "capacities_ah": [float(f"{value:.7g}") for values in capacities.values() for value in values],
        "columns": recording.columns,
        "ignored_columns": recording.ignored_columns,
        "warnings": recording.warnings,
    }
