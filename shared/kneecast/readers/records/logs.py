"""How a BMS's log is told from a table of capacities, since it too may have a column of ampere-hours or of health."""

import numpy as np

from kneecast.arrays import Floats
from kneecast.readers.clocks.timing import Timing
from kneecast.readers.columns.formats import NATIVE
from kneecast.readers.columns.numbers import as_text
from kneecast.readers.records.scan import Scan

_SHORTEST_CYCLE_S = 600
"""No cell is charged and discharged in less."""
_SLOWEST_LOG_S = 3600


def is_cycle_summary(scan: Scan) -> bool:
    """Whether a table with current and voltage has just one row for each cycle, like Arbin's statistics."""
    cycle = scan.columns.best("cycle")
    if cycle is None or not scan.columns.has("capacity"):
        return False
    onward = np.diff(scan.numbers(cycle, scan.sample)) >= 1
    return bool(onward.mean() > 0.9 if len(onward) > 1 else scan.columns.are_statistics and onward.all())


def is_log(scan: Scan) -> bool:
    """Whether a table that has the columns of a capacity table was written while the cell was in use."""
    columns = scan.columns
    if not columns.has("time", "date") or is_cycle_summary(scan):
        return False
    timing = Timing(scan, continuous=False)
    if not (timing.wall or timing.elapsed):
        return False
    has_unit = timing.wall is not None or timing.in_clock_notation or timing.column.factor is not None
    time_s = timing.wall.parse(scan.sample) if timing.wall else timing.parse(scan.sample) * (timing.column.factor or 1)
    cell = columns.best("cell_id")
    cells = np.zeros(len(time_s))
    if cell:
        cells = np.asarray(as_text(scan.sample.columns[cell.index]).dictionary_encode().indices)
    order = np.lexsort((time_s, cells))
    steps_s = np.diff(time_s[order])[np.diff(cells[order]) == 0]
    if not len(steps_s := steps_s[steps_s > 0]):
        return False
    step_s = float(np.median(steps_s))
    if columns.has("current", "voltage") and step_s < _SHORTEST_CYCLE_S:
        return True
    if scan.options.columns.keys() & {"capacity", "soh", "energy"} or step_s > _SLOWEST_LOG_S:
        return False
    if has_unit and (columns.could_be_telemetry or columns.rival_currents):
        return True
    has_other_signals = columns.has("soc") or sum(map(bool, columns.names)) >= 4 + bool(cell)
    if has_other_signals and step_s <= _SLOWEST_LOG_S / 2 and (timing.wall or (has_unit and scan.format != NATIVE)):
        return True
    capacity = columns.best("capacity") or columns.best("energy")
    return capacity is not None and _swings(scan.numbers(capacity, scan.sample)[order], cells[order])


def _swings(values: Floats, cells: Floats) -> bool:
    """Whether values climb and fall steadily over much of their range, as the remaining charge does."""
    steps = np.diff(values)[np.diff(cells) == 0]
    steps = steps[np.abs(steps) > 0]
    if len(steps) < 10:
        return False
    lesser_way = min(steps[steps > 0].sum(), -steps[steps < 0].sum())
    is_steady = (np.sign(steps[1:]) == np.sign(steps[:-1])).mean() > 0.8
    return bool(is_steady and (steps > 0).mean() > 0.15 and lesser_way > 0.2 * np.nanmax(np.abs(values)))
