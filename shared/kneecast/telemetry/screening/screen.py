"""The screen for telemetry, which judges each sample by the earlier samples of its log.

A verdict rests only on the samples that came before, and is given at once. So it does not depend on how samples are
split into batches, and a stream that resumes from a dumped state gives the same verdicts again.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.compiling import compilable, compiled
from kneecast.telemetry.samples import (
    COLDEST,
    CURRENT,
    HOTTEST,
    MAX_CELL,
    MIN_CELL,
    MIN_PLACE,
    TEMPERATURE,
    TIME,
    VOLTAGE,
    Samples,
)
from kneecast.telemetry.screening.clocks import is_dated, near_epoch, unset_clock
from kneecast.telemetry.screening.currents import believed
from kneecast.telemetry.screening.memory import BLANK, DATED_LEAD, LAST_TEMPERATURE, LAST_TIME, LAST_VOLTAGE
from kneecast.telemetry.screening.probes import is_false, is_ordinary
from kneecast.telemetry.screening.voltages import is_believed, is_cell_voltage

CAUSES = {
    "unset_clock": "a time from a clock that was not set (1970, 1980 or 2000) among dates",
    "false_voltage": "a voltage that the cell cannot have (0 V, a no-data code, a glitch or another unit)",
    "false_current": "a current that the cell cannot have (a no-data code or another unit)",
}
"""Why a sample may be dropped. Each completes the words "a sample with"."""
_KEPT, _UNSET_CLOCK, _FALSE_VOLTAGE, _FALSE_CURRENT = range(1 + len(CAUSES))


@dataclass(frozen=True)
class Screened:
    """The verdicts on some samples, in the order in which they were given."""

    samples: Samples
    """All of them, with wrapped currents mended, and false temperatures and extremes made NaN."""
    kept: Bools
    dropped: dict[str, Bools]
    """The samples that were not kept, by those of CAUSES that occur."""
    mended_currents: int
    false_temperatures: int
    false_extremes: int
    """Lowest and highest cell voltages that were no-data codes."""


class Screen:
    """Finds implausible values in the telemetry of any number of logs.

    >>> samples = Samples.of([0, 10, 20, 30], [30, 30, -3276.8, -30], [52.1, 52.2, 52.2, 0], [25, -40, 25, 25])
    >>> screened = Screen().check(["rack"], np.zeros(4, int), samples)
    >>> screened.kept.tolist(), list(screened.dropped), screened.false_temperatures
    ([True, True, False, False], ['false_voltage', 'false_current'], 1)
    """

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._free_rows: list[int] = []
        self._memories: Floats = np.empty((0, len(BLANK)))

    def check(self, log_ids: Sequence[str], log_index: Ints, samples: Samples) -> Screened:
        """Judge the next samples.

        Args:
            log_ids: The logs' ids, which may repeat.
            log_index: For each sample, the position of its log in `log_ids`.
            samples: Samples without `faults`, each log's in order of arrival. They may be mended in place.
        """
        logs, table = self._rows_of(log_ids)[log_index], np.require(samples.table, requirements=["C", "W"])
        verdicts, mended, false_temperatures, false_extremes = _judge_in_turn(logs, table, self._memories)
        kept = verdicts == _KEPT
        causes = () if kept.all() else enumerate(CAUSES, 1)
        dropped = {cause: verdicts == verdict for verdict, cause in causes if verdict in verdicts}
        return Screened(Samples(table, samples.deviations), kept, dropped, mended, false_temperatures, false_extremes)

    def dump(self, log_ids: Sequence[str]) -> list[bytes]:
        """What is remembered of each of these logs, for `restore`."""
        rows = self._rows_of(log_ids)
        data = self._memories[rows].astype("<f8").tobytes()
        return [data[start : start + BLANK.nbytes] for start in range(0, len(data), BLANK.nbytes)]

    def restore(self, states: Mapping[str, bytes]) -> None:
        """Take up dumped states."""
        rows = self._rows_of(list(states))
        self._memories[rows] = np.frombuffer(b"".join(states.values()), "<f8").reshape(-1, len(BLANK))

    def forget(self, log_ids: Iterable[str]) -> None:
        """Free the memory of logs that have stopped sending."""
        self._free_rows += [self._rows.pop(log_id) for log_id in log_ids if log_id in self._rows]

    def _rows_of(self, log_ids: Sequence[str]) -> Ints:
        try:
            return np.fromiter(map(self._rows.__getitem__, log_ids), np.int64, len(log_ids))
        except KeyError:
            new_ids = [log_id for log_id in dict.fromkeys(log_ids) if log_id not in self._rows]
        if len(new_ids) > len(self._free_rows):
            size = len(self._memories)
            self._memories = np.resize(self._memories, (size + max(len(new_ids), size // 2), len(BLANK)))
            self._free_rows += reversed(range(size, len(self._memories)))
        new_rows = [self._free_rows.pop() for _ in new_ids]
        self._memories[new_rows] = BLANK
        self._rows.update(zip(new_ids, new_rows, strict=True))
        return self._rows_of(log_ids)


def screen_log(samples: Samples) -> Screened:
    """Judge all the samples of one log, which must have no `faults` and be in order of time."""
    unset = unset_clock(samples.time_s)
    screened = Screen().check([""], np.zeros(len(samples), np.int64), samples.replaced())
    if not unset.any():
        return screened
    dropped = {cause: rows & ~unset for cause, rows in screened.dropped.items() if (rows & ~unset).any()}
    return replace(screened, kept=screened.kept & ~unset, dropped=dropped | {"unset_clock": unset})


@compiled
def _judge_in_turn(logs: Ints, table: Floats, memories: Floats) -> tuple[Ints, int, int, int]:
    """The verdict on each sample, and the three counts of `Screened`. The table is mended in place."""
    verdicts, mended, false_temperatures, false_extremes = np.zeros(len(logs), np.int64), 0, 0, 0
    for row in range(len(logs)):
        log, time_s = logs[row], table[row, TIME]
        false_temperatures += _mend_temperatures(memories, log, table, row)
        false_extremes += _mend_extremes(table, row) if table.shape[1] > MIN_CELL else 0
        if memories[log, DATED_LEAD] > 0 and near_epoch(time_s):
            verdicts[row] = _UNSET_CLOCK
            continue
        memories[log, DATED_LEAD] += 1 if is_dated(time_s) else -1
        last_v = memories[log, LAST_VOLTAGE]
        if not is_believed(memories, log, table[row, VOLTAGE]):
            verdicts[row] = _FALSE_VOLTAGE
            continue
        step_s, memories[log, LAST_TIME] = time_s - memories[log, LAST_TIME], time_s
        current_a = believed(memories, log, table[row, CURRENT], step_s, last_v)
        if math.isnan(current_a):
            verdicts[row] = _FALSE_CURRENT
        elif current_a != table[row, CURRENT]:
            table[row, CURRENT], mended = current_a, mended + 1
    return verdicts, mended, false_temperatures, false_extremes


@compilable
def _mend_temperatures(memories: Floats, log: int, table: Floats, row: int) -> int:
    """Make the values of dead probes NaN, and return how many there were.

    A pack that gives only its hottest and coldest probe is taken to lie midway between them.
    """
    false, width = 0, table.shape[1]
    for column in (TEMPERATURE, COLDEST, HOTTEST):
        value = table[row, column] if column < width else np.nan
        if not math.isnan(value) and is_false(value, memories[log, LAST_TEMPERATURE]):
            table[row, column], false = np.nan, false + 1
    if width > HOTTEST and math.isnan(table[row, TEMPERATURE]):
        coldest_c, hottest_c = table[row, COLDEST], table[row, HOTTEST]
        table[row, TEMPERATURE] = (np.fmin(coldest_c, hottest_c) + np.fmax(coldest_c, hottest_c)) / 2
    if is_ordinary(table[row, TEMPERATURE]):
        memories[log, LAST_TEMPERATURE] = table[row, TEMPERATURE]
    return false


@compilable
def _mend_extremes(table: Floats, row: int) -> int:
    """Make a lowest or highest cell voltage NaN, with its place, if it is false. Returns how many were."""
    false = 0
    for column in (MIN_CELL, MAX_CELL):
        if not math.isnan(table[row, column]) and not is_cell_voltage(table[row, column]):
            table[row, column], table[row, column - MIN_CELL + MIN_PLACE], false = np.nan, np.nan, false + 1
    return false
