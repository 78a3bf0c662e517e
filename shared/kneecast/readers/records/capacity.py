"""A table of capacities over time, dates or cycles."""

import time
from pathlib import Path

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.errors import BadInput
from kneecast.history import READING, SOURCES, make_readings
from kneecast.readers.clocks.timing import Timing
from kneecast.readers.columns.formats import CYCLERS, NATIVE
from kneecast.readers.columns.numbers import as_text, matches
from kneecast.readers.columns.roles import Column
from kneecast.readers.notes import listed, shown
from kneecast.readers.recording import Recording, by_cell
from kneecast.readers.records.cell_index import CellIndex
from kneecast.readers.records.scan import Scan
from kneecast.units import DAY_S

MOST_READINGS = 20_000_000
"""Readings are held in memory, at 25 bytes each."""
LARGEST_CAPACITY_AH = 1e6
_SHORTEST_CYCLE_S = 600


def is_cycle_summary(scan: Scan) -> bool:
    """Whether a table with current and voltage has just one row for each cycle, like Arbin's statistics."""
    cycle = scan.columns.best("cycle")
    if cycle is None or not scan.columns.has("capacity"):
        return False
    onward = np.diff(scan.numbers(cycle, scan.sample)) >= 1
    return bool(onward.mean() > 0.9 if len(onward) > 1 else scan.columns.are_statistics and onward.all())


def read_capacity(scan: Scan, path: Path, recording: Recording) -> None:
    column = _capacity_column(scan)
    timing, cycle = _time_axis(scan, recording)
    axis = timing.column if timing else cycle
    assert axis is not None
    cells, source = CellIndex(scan, path), scan.choose("source")
    parts: list[tuple[Records, Ints]] = []
    names, simulated = scan.table.names, set[int]()
    flag = scan.use(Column(names.index("simulated"), "simulated", "labels")) if "simulated" in names else None
    for rows in scan.rows():
        time_s = (
            timing.parse(rows) if timing else np.clip(scan.numbers(axis, rows), -1e9, 1e9) * (recording.cycle_s or 1)
        )
        values = scan.numbers(column, rows)
        kept = np.flatnonzero(good := scan.records(rows, {axis: time_s, column: values}))
        numbers, named = cells.assign(rows := rows.filter(good))
        rows, numbers, kept = rows.filter(named), numbers[named], kept[named]
        readings = np.zeros(len(rows), READING)
        readings["time_s"], readings["capacity_ah"] = time_s[kept], np.clip(values[kept], -1e15, 1e15)
        if timing and timing.wall and scan.options.time_zone:
            readings["time_s"] = timing.wall.parse(rows, numbers)
        if source:
            readings["source"] = matches(as_text(rows.columns[source.index]), "(?i)^bms$") * SOURCES.index("bms")
        if flag:
            simulated.update(np.unique(numbers[matches(as_text(rows.columns[flag.index]), "(?i)^true$")]).tolist())
        parts.append((readings, numbers))
        recording.rows += len(rows)
        if recording.rows > MOST_READINGS:
            raise BadInput(f"the table has over {MOST_READINGS:,} capacities, which is the limit; split it")
    if not recording.rows:
        raise BadInput("; ".join(["no row has a time and a capacity", *scan.notes.lines()[-1:]]))
    readings, numbers = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    steps_s = np.abs(np.diff(readings["time_s"]))[np.diff(numbers) == 0]
    if scan.columns.has("current", "voltage") and len(steps_s) and np.median(steps_s) < _SHORTEST_CYCLE_S:
        raise BadInput(scan.columns.complaint())  # telemetry with a column missing, whose capacity is a counter
    readings["capacity_ah"] = _in_ampere_hours(scan, column, readings["capacity_ah"], recording)
    recording.cells, recording.named_by_file = cells.finish(), cells.named_by_file
    if recording.cycle_s:
        for facts in recording.cells.values():
            facts["cycle_s"] = recording.cycle_s
    cell_ids = list(recording.cells)
    for cell_index in simulated:
        recording.cells[cell_ids[cell_index]] = recording.cells[cell_ids[cell_index]] | {
            "labels": {"simulated": "true"}
        }
    for cell_index, own in by_cell(readings, numbers):
        if len(own := _cleaned(scan, own, cycle is not None and timing is None)):
            recording.readings[cell_ids[cell_index]] = own
            recording.extent("time_s").add(own["time_s"])
    if not recording.readings:
        raise BadInput("; ".join(["no capacity can be used", *scan.notes.lines()[-1:]]))


def _capacity_column(scan: Scan) -> Column:
    found = [*scan.columns.all("capacity"), *scan.columns.all("soh")]
    found = [column for column in found if scan.has_values(column)] or found
    first = found[0]
    rivals = [
        column for column in found if (column.role, column.rank, column.unit) == (first.role, first.rank, first.unit)
    ]
    if len(rivals) > 1:
        names = listed([column.name for column in rivals])
        raise BadInput(f"several columns could be the capacity: {names}; choose with --column capacity=NAME")
    return scan.use(first)


def _time_axis(scan: Scan, recording: Recording) -> tuple[Timing | None, Column | None]:
    """Dates are preferred, since they also place a file among others; then elapsed time; then cycles."""
    timing, cycle = Timing(scan, continuous=False), scan.columns.best("cycle")
    if timing.per_step:
        timing.elapsed = None
    if cycle and timing.wall and not _rises_with(scan, timing.wall.parse(scan.sample), cycle):
        timing.wall = None
    if timing.wall and timing.elapsed and np.isnan(timing.wall.parse(scan.sample)).mean() < 0.1:
        timing.elapsed = None
    elif timing.elapsed:
        timing.wall = None
    if cycle and timing.elapsed and scan.format != NATIVE and not _rises_with(scan, timing.parse(scan.sample), cycle):
        timing.elapsed = None
    by_cycle = cycle is not None and (scan.options.hours_per_cycle or "cycle" in scan.options.columns)
    if cycle is None or (not by_cycle and (timing.elapsed or timing.wall or timing.undated_because)):
        timing.begin()
        recording.clock = "unix" if timing.wall else "elapsed"
        recording.date_order = timing.wall.order if timing.wall else None
        return timing, None
    hours = scan.options.hours_per_cycle or 1.0
    recording.clock, recording.cycle_s = "cycles", hours * 3600
    if scan.options.hours_per_cycle is None:
        scan.notes.add(
            f"the table has no times, so each cycle in column {shown(cycle.name)} counts as one hour (3,600 s); "
            "--hours-per-cycle gives its true length"
        )
    return None, scan.use(cycle)


def _rises_with(scan: Scan, time_s: Floats, cycle: Column) -> bool:
    """False for a `time` that is how long each cycle took, and for dates that several cycles share."""
    onward = np.diff(scan.numbers(cycle, scan.sample)) > 0
    return not onward.any() or bool((np.diff(time_s)[onward] > 0).mean() > 0.9)


def _in_ampere_hours(scan: Scan, column: Column, values: Floats, recording: Recording) -> Floats:
    typical = float(np.median(np.abs(values)))
    if np.median(values) < 0:
        scan.notes.add(f"the capacities in column {shown(column.name)} are negative; their sign was dropped")
        values = -values
    if column.role == "soh" or column.unit in ("%", "pct"):
        recording.relative = True
        return values / 100 if column.factor == 0.01 or (column.factor is None and typical > 2) else values
    if factor := column.stated_factor():
        return values / round(1 / factor)
    if scan.format not in CYCLERS:
        unit = "mAh" if typical > 600 else "Ah"
        scan.notes.add(
            f"column {shown(column.name)} states no unit and is read in {unit}; "
            "if that is wrong, give --unit capacity=UNIT"
        )
        return values / 1000 if unit == "mAh" else values
    return values


def _cleaned(scan: Scan, readings: Records, by_cycle: bool) -> Records:
    """One cell's readings in order of time, less those that cannot be."""
    capacity, time_s = readings["capacity_ah"], readings["time_s"]
    distinct = len(np.unique(readings[["time_s", "source"]]))
    if len(np.unique(readings)) - distinct > max(distinct / 4, 2):
        what = "cycle" if by_cycle else "time"
        raise BadInput(
            f"many rows share each {what}, so this is not a table of one capacity at a time. "
            "If it holds several cells, name their column with --column cell_id=NAME; "
            "if it is telemetry, give --column current=NAME"
        )
    steps = np.diff(capacity)
    if len(steps) >= 3 and (steps >= 0).all() and capacity[-1] > 3 * max(capacity[0], np.median(steps)) > 0:
        if not scan.columns.has("cycle"):
            raise BadInput("the capacity only grows, like a charge counter; a capacity table has one total a cycle")
        scan.notes.add("the capacity adds up over the cycles, so each cycle's is the difference")
        capacity = np.diff(capacity, prepend=0 if capacity[0] < 2 * np.median(steps) else np.nan)
    possible = (capacity > 0) & (capacity <= LARGEST_CAPACITY_AH)
    timely = (time_s >= 0) & (time_s <= time.time() + DAY_S)
    scan.notes.count("left out capacities that are zero, negative or absurd", int((~possible).sum()))
    scan.notes.count("left out capacities with a negative or future time", int((possible & ~timely).sum()))
    keep = possible & timely
    made = make_readings(time_s[keep], capacity[keep], readings["source"][keep])
    fresh = np.append(True, (np.diff(made["time_s"]) > 0) | (made["source"][1:] != made["source"][:-1]))[: len(made)]
    scan.notes.count("left out capacities that repeat a cell's time", int((~fresh).sum()))
    return made.compress(fresh)
