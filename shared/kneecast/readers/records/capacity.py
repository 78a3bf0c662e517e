"""A table of capacities over time, dates or cycles."""

import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.errors import BadInput
from kneecast.history import READING, SOURCES, make_readings
from kneecast.readers.clocks.timing import Timing
from kneecast.readers.columns.formats import CYCLERS, NATIVE
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import as_text, matches
from kneecast.readers.notes import listed, shown
from kneecast.readers.recording import Recording, by_cell
from kneecast.readers.records.cell_index import CellIndex
from kneecast.readers.records.scan import Scan
from kneecast.readers.spool import Spool
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.screening import CAUSES, implausible_capacities, implausible_soh, unset_clock
from kneecast.telemetry.screening.capacity import is_capacity_code
from kneecast.units import DAY_S

MOST_READINGS = 20_000_000
LARGEST_CAPACITY_AH = 1e6
_NO_DATA_BYTE = 255
_READING_OF_CELL = np.dtype([*READING.descr, ("cell_index", "<i4")])


def read_capacity(scan: Scan, path: Path, recording: Recording) -> None:
    """The rows are sorted by cell on disk, and each cell's readings are then judged together."""
    column = _capacity_column(scan)
    timing, cycle = _time_axis(scan, recording)
    cells = CellIndex(scan, path)
    with closing(Spool(_READING_OF_CELL, by_time=True, key="cell_index")) as spool:
        typical_values = []
        for readings in _rows(scan, column, timing, cycle, cells, recording):
            spool.append(readings)
            typical_values.append(_typical(readings["capacity_ah"]))
            if len(spool) > MOST_READINGS:
                raise BadInput(f"the table has over {MOST_READINGS:,} capacities, which is the limit; split it")
        if not len(spool):
            raise BadInput("; ".join(["no row has a time and a capacity", *scan.notes.lines()[-1:]]))
        recording.rows, recording.cells, recording.named_by_file = len(spool), cells.finish(), cells.named_by_file
        if recording.cycle_s:
            for facts in recording.cells.values():
                facts["cycle_s"] = recording.cycle_s
        per_unit = _values_per_unit(scan, scan.with_unit(column), float(np.median(typical_values)), recording)
        cell_ids = list(recording.cells)
        for chunk in spool:
            for cell_index, rows in by_cell(chunk, chunk["cell_index"]):
                if len(own := _cleaned(scan, rows, rows["capacity_ah"] / per_unit, recording)):
                    recording.readings[cell_ids[cell_index]] = own
                    recording.extent("time_s").add(own["time_s"])
    if not recording.readings:
        raise BadInput("; ".join(["no capacity can be used", *scan.notes.lines()[-1:]]))


def _typical(values: Floats) -> float:
    """The median, by which the unit is judged, of the values that are not what a BMS sends for "no data"."""
    measured = values[(values != 0) & (values != _NO_DATA_BYTE) & ~is_capacity_code(values)]
    return float(np.median(measured if len(measured) else values))


def _rows(
    scan: Scan, column: Column, timing: Timing | None, cycle: Column | None, cells: CellIndex, recording: Recording
) -> Iterator[Records]:
    """The table's readings, with their values as they are written."""
    axis = timing.column if timing else cycle
    assert axis is not None
    source, names = scan.choose("source"), scan.table.names
    flag = scan.use(Column(names.index("simulated"), "simulated", "labels")) if "simulated" in names else None
    for rows in scan.rows():
        if timing:
            time_s = timing.parse(rows)
        else:
            time_s = np.clip(scan.numbers(axis, rows), -1e9, 1e9) * (recording.cycle_s or 1)
        values = scan.numbers(column, rows)
        kept = np.flatnonzero(good := scan.records(rows, {axis: time_s, column: values}))
        cell_indexes, named = cells.assign(rows := rows.filter(good))
        rows, cell_indexes, kept = rows.filter(named), cell_indexes[named], kept[named]
        if not len(rows):
            continue
        readings = np.zeros(len(rows), _READING_OF_CELL)
        readings["time_s"], readings["capacity_ah"] = time_s[kept], np.clip(values[kept], -1e15, 1e15)
        readings["cell_index"] = cell_indexes
        if timing and timing.wall and scan.options.time_zone:
            readings["time_s"] = timing.wall.parse(rows, cell_indexes)
        if source:
            readings["source"] = matches(as_text(rows.columns[source.index]), "(?i)^bms$") * SOURCES.index("bms")
        if flag:
            records = list(cells.records.values())
            for cell_index in np.unique(cell_indexes[matches(as_text(rows.columns[flag.index]), "(?i)^true$")]):
                records[cell_index]["labels"] = {"simulated": "true"}
        yield readings


def _capacity_column(scan: Scan) -> Column:
    found = [*scan.columns.all("capacity"), *scan.columns.all("soh"), *scan.columns.all("energy")]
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


def _values_per_unit(scan: Scan, column: Column, typical: float, recording: Recording) -> float:
    """What to divide the values by to get ampere-hours, kilowatt-hours or, for states of health, fractions."""
    sign = -1 if typical < 0 else 1
    if typical < 0:
        scan.notes.add(f"the capacities in column {shown(column.name)} are negative; their sign was dropped")
    if column.role == "soh" or column.unit in ("%", "pct"):
        recording.relative = True
        return sign * (100 if column.factor == 0.01 or (column.factor is None and abs(typical) > 2) else 1)
    recording.in_kwh = column.role == "energy"
    if factor := column.stated_factor():
        return sign * round(1 / factor)
    if recording.in_kwh:
        raise BadInput(f"column {shown(column.name)} states no unit; give --unit energy=kWh or --unit energy=Wh")
    if scan.format in CYCLERS:
        return sign
    recording.unit_is_guessed = True
    unit = "mAh" if abs(typical) > 600 else "Ah"
    scan.notes.add(
        f"column {shown(column.name)} states no unit and is read in {unit}; if that is wrong, give --unit capacity=UNIT"
    )
    return sign * (1000 if unit == "mAh" else 1)


def _cleaned(scan: Scan, readings: Records, capacity: Floats, recording: Recording) -> Records:
    """One cell's readings in order of time, less those that cannot be."""
    unset = unset_clock(readings["time_s"], cell_is_dated=recording.clock == "unix")
    scan.notes.count(f"left out each capacity with {CAUSES['unset_clock']}", int(unset.sum()))
    readings, capacity = readings[~unset], capacity[~unset]
    time_s = readings["time_s"]
    order = np.lexsort((capacity, readings["source"], time_s))
    new_times = changes(time_s[order]) | changes(readings["source"][order])
    if (changes(capacity[order]) & ~new_times).sum() > max(new_times.sum() / 4, 2):
        what = "cycle" if recording.clock == "cycles" else "time"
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
    false = implausible_soh(capacity * 100) if recording.relative else implausible_capacities(capacity)
    scan.notes.count(
        "left out capacities that are no-data codes, or in another unit than the cell's others",
        int((possible & timely & false).sum()),
    )
    keep = possible & timely & ~false
    made = make_readings(time_s[keep], capacity[keep], readings["source"][keep])
    fresh = np.append(True, (np.diff(made["time_s"]) > 0) | (made["source"][1:] != made["source"][:-1]))[: len(made)]
    scan.notes.count("left out capacities that repeat a cell's time", int((~fresh).sum()))
    return made.compress(fresh)
