"""The screen for telemetry, which judges each sample by the earlier samples of its cell.

A verdict rests only on the samples that came before, and is given at once. So it does not depend on how samples are
split into batches, and a stream that resumes from a dumped state gives the same verdicts again.

`_judge_in_turn` states the rules, one sample at a time. Most cells have no sample that any rule could refuse, and
`_remember_in_bulk` does for all of those at once what `_judge_in_turn` would have done.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.compiling import CELLS_WORTH_COMPILING
from kneecast.telemetry.ragged import changes, stable_order
from kneecast.telemetry.samples import Samples
from kneecast.telemetry.screening import clocks, currents, probes, voltages
from kneecast.telemetry.screening.memory import MEMORY, Memory

CAUSES = {
    "unset_clock": "a time from a clock that was not set (1970, 1980 or 2000) among dates",
    "false_voltage": "a voltage that the cell cannot have (0 V, a no-data code, a glitch or another unit)",
    "false_current": "a current that the cell cannot have (a no-data code or another unit)",
}
"""Why a sample may be dropped. Each completes the words "a sample with"."""

_KEPT, _UNSET_CLOCK, _FALSE_VOLTAGE, _FALSE_CURRENT = range(1 + len(CAUSES))
_BLANK = np.array([astuple(Memory())], MEMORY)
_BLOCK_SAMPLES = 16_384
"""Samples are judged in blocks of this many, so that one glitch does not slow down a whole file."""


@dataclass(frozen=True)
class Screened:
    """The verdicts on some samples, in the order in which they were given."""

    samples: Samples
    """All of them, with wrapped currents mended and false temperatures made NaN."""
    kept: Bools
    dropped: dict[str, Bools]
    """The samples that were not kept, by those of CAUSES that occur."""
    mended_currents: int
    false_temperatures: int


class Screen:
    """Finds implausible values in the telemetry of any number of cells.

    With `live`, the samples of many cells are judged by compiled code, which is faster but takes a second to load.

    >>> samples = Samples.of([0, 10, 20, 30], [30, 30, -3276.8, -30], [52.1, 52.2, 52.2, 0], [25, -40, 25, 25])
    >>> screened = Screen().check(["rack"], np.zeros(4, int), samples)
    >>> screened.kept.tolist(), list(screened.dropped), screened.false_temperatures
    ([True, True, False, False], ['false_voltage', 'false_current'], 1)
    """

    def __init__(self, *, live: bool = False) -> None:
        self._live = live
        self._rows: dict[str, int] = {}
        self._free_rows: list[int] = []
        self._table: Records = np.empty(0, MEMORY)

    def check(self, cell_ids: Sequence[str], cell_index: Ints, samples: Samples) -> Screened:
        """Judge the next samples.

        Args:
            cell_ids: The cells' ids, which may repeat.
            cell_index: For each sample, the position of its cell in `cell_ids`.
            samples: Samples without `faults`, each cell's in order of arrival.
        """
        rows = self._rows_of(cell_ids)[cell_index]
        left = self._remember_plain_cells(rows, samples)
        if not len(left):
            return Screened(samples, np.ones(len(samples), bool), {}, mended_currents=0, false_temperatures=0)
        order = left[stable_order(rows[left])]
        verdicts = np.zeros(len(samples), np.int8)
        current_a, temperature_c = samples.current_a.copy(), samples.temperature_c.copy()
        false_temperatures = 0
        for first in range(0, len(order), _BLOCK_SAMPLES):
            block = order[first : first + _BLOCK_SAMPLES]
            cells = _Runs(rows[block])
            memories = self._table.take(cells.rows)
            columns = samples.time_s[block], current_a[block], samples.voltage_v[block]
            for run in _remember_in_bulk(memories, cells, *columns).tolist():
                own = slice(cells.first[run], cells.last[run] + 1)
                memory = Memory(*memories[run].tolist())
                verdicts[block[own]], current_a[block[own]] = _judge_in_turn(memory, *(each[own] for each in columns))
                memories[run] = astuple(memory)
            false = block[_false_temperatures(memories, cells, temperature_c[block])]
            temperature_c[false] = np.nan
            false_temperatures += len(false)
            self._table.put(cells.rows, memories)

        kept = verdicts == _KEPT
        dropped = {cause: verdicts == verdict for verdict, cause in enumerate(CAUSES, 1) if verdict in verdicts}
        mended = int(np.count_nonzero(current_a != samples.current_a))
        samples = replace(samples, current_a=current_a, temperature_c=temperature_c)
        return Screened(samples, kept, dropped, mended, false_temperatures)

    def dump(self, cell_ids: Sequence[str]) -> list[bytes]:
        """What is remembered of each of these cells, for `restore`."""
        rows = self._rows_of(cell_ids)
        data = self._table.take(rows).tobytes()
        return [data[start : start + MEMORY.itemsize] for start in range(0, len(data), MEMORY.itemsize)]

    def restore(self, states: Mapping[str, bytes]) -> None:
        """Take up dumped states."""
        rows = self._rows_of(list(states))
        self._table.put(rows, np.frombuffer(b"".join(states.values()), MEMORY))

    def forget(self, cell_ids: Iterable[str]) -> None:
        """Free the memory of cells that have stopped sending."""
        self._free_rows += [self._rows.pop(cell_id) for cell_id in cell_ids if cell_id in self._rows]

    def _remember_plain_cells(self, rows: Ints, samples: Samples) -> Ints:
        """Take the compiled short cut, if it is worth loading. Returns the positions of the samples that are left."""
        if not self._live or len(self._rows) < CELLS_WORTH_COMPILING:
            return np.arange(len(samples))
        from kneecast.telemetry.screening.plain import remember_plain_cells

        columns = samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c
        return remember_plain_cells(self._table, rows, *columns, currents.may_be_false(samples.current_a))

    def _rows_of(self, cell_ids: Sequence[str]) -> Ints:
        try:
            return np.fromiter(map(self._rows.__getitem__, cell_ids), np.int64, len(cell_ids))
        except KeyError:
            new_ids = [cell_id for cell_id in dict.fromkeys(cell_ids) if cell_id not in self._rows]
        if len(new_ids) > len(self._free_rows):
            size = len(self._table)
            self._table = np.resize(self._table, size + max(len(new_ids), size // 2))
            self._free_rows += reversed(range(size, len(self._table)))
        new_rows = [self._free_rows.pop() for _ in new_ids]
        self._table[new_rows] = _BLANK
        self._rows.update(zip(new_ids, new_rows, strict=True))
        return self._rows_of(cell_ids)


def screen_cell(samples: Samples) -> Screened:
    """Judge all the samples of one cell, which must have no `faults` and be in order of time."""
    unset = clocks.unset_clock(samples.time_s)
    screened = Screen().check([""], np.zeros(len(samples), np.int64), samples)
    if not unset.any():
        return screened
    dropped = {cause: rows & ~unset for cause, rows in screened.dropped.items() if (rows & ~unset).any()}
    return replace(screened, kept=screened.kept & ~unset, dropped=dropped | {"unset_clock": unset})


class _Runs:
    """Where each cell's samples lie in a block that is sorted by cell."""

    def __init__(self, rows: Ints) -> None:
        self.first = np.flatnonzero(changes(rows))
        self.last = np.append(self.first[1:], len(rows)) - 1
        self.rows = rows[self.first]


def _judge_in_turn(memory: Memory, time_s: Floats, current_a: Floats, voltage_v: Floats) -> tuple[list[int], Floats]:
    """The verdict on each of one cell's samples, and its true current."""
    flags = clocks.near_epoch(time_s), currents.is_current_code(current_a), voltages.is_voltage_code(voltage_v)
    verdicts, true_a = [], current_a.copy()
    columns = (column.tolist() for column in (time_s, current_a, voltage_v, *flags))
    for row, (now_s, amperes, volts, near_epoch, current_code, voltage_code) in enumerate(zip(*columns, strict=True)):
        if near_epoch and memory.dated_lead > 0:
            verdicts.append(_UNSET_CLOCK)
            continue
        memory.dated_lead += 1 if now_s >= clocks.DATED_FROM_S else -1

        last_v = memory.voltage_v
        if not voltages.is_believed(memory, volts, voltage_code):
            verdicts.append(_FALSE_VOLTAGE)
            continue
        step_s, memory.time_s = now_s - memory.time_s, now_s

        voltage_rise = (volts - last_v) / abs(last_v) if last_v else np.nan
        believed_a = currents.believed(memory, amperes, current_code, step_s, voltage_rise)
        verdicts.append(_FALSE_CURRENT if believed_a is None else _KEPT)
        if believed_a is not None:
            true_a[row] = believed_a
    return verdicts, true_a


def _remember_in_bulk(memories: Records, cells: _Runs, time_s: Floats, current_a: Floats, voltage_v: Floats) -> Ints:
    """Update the memories of the cells whose samples are all beyond doubt. Returns the positions of the others."""
    before_v = np.append(np.nan, voltage_v[:-1])
    before_v[cells.first] = memories["voltage_v"]
    doubtful = voltages.may_be_false(voltage_v, before_v) | currents.may_be_false(current_a)
    in_doubt = np.logical_or.reduceat(doubtful, cells.first) | (memories["wrap_a"] != 0)

    counts = cells.last - cells.first + 1
    dated = np.add.reduceat(time_s >= clocks.DATED_FROM_S, cells.first, dtype=np.int64)
    in_doubt |= (dated < counts) & ((dated > 0) | (memories["dated_lead"] > 0))

    updated = {
        "dated_lead": memories["dated_lead"] + 2 * dated - counts,
        "time_s": time_s[cells.last],
        "voltage_v": voltage_v[cells.last],
        "believed_voltages": memories["believed_voltages"] + counts,
        "refused_voltages": 0,
        "current_a": current_a[cells.last],
        "lowest_a": np.minimum(memories["lowest_a"], np.minimum.reduceat(current_a, cells.first)),
        "highest_a": np.maximum(memories["highest_a"], np.maximum.reduceat(current_a, cells.first)),
    }
    for name, values in updated.items():
        np.copyto(memories[name], values, where=~in_doubt)
    return np.flatnonzero(in_doubt)


def _false_temperatures(memories: Records, cells: _Runs, temperature_c: Floats) -> Ints:
    """The positions of the temperatures that come from dead probes. Each cell's last ordinary one is remembered."""
    ordinary = probes.is_ordinary(temperature_c)
    if ordinary.all():
        memories["temperature_c"] = temperature_c[cells.last]
        return np.empty(0, np.int64)
    runs = np.repeat(np.arange(len(memories)), cells.last - cells.first + 1)
    latest = np.maximum.accumulate(np.where(ordinary, np.arange(len(ordinary)), -1))
    ordinary_c = np.where(latest >= cells.first[runs], temperature_c[latest], memories["temperature_c"][runs])
    memories["temperature_c"] = ordinary_c[cells.last]
    return np.flatnonzero(probes.is_false(temperature_c, ordinary_c))
