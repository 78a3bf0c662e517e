"""Telemetry whose signals come apart, so that a row holds only some of them, joined into whole rows."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.errors import BadInput
from kneecast.readers.columns.formats import CYCLERS
from kneecast.readers.columns.numbers import as_text, is_missing, is_text, matches
from kneecast.readers.containers import Rows
from kneecast.readers.recording import by_cell
from kneecast.readers.records.measurements import Measurements
from kneecast.readers.records.scan import Scan
from kneecast.readers.spool import Spool
from kneecast.signals import CURRENT, OBSERVATION, JoinedSignals, SignalJoiner

_OBSERVATION_OF_CELL = np.dtype([*OBSERVATION.descr, ("cell_index", "<i4")])
_MOST_VALUES_AT_ONCE = 2_000_000
_UNAVAILABLE = "(?i)^(unavailable|unknown)$"
"""How Home Assistant says that a sensor has stopped. A blank says only that another signal has this row."""


def comes_apart(scan: Scan, measurements: Measurements) -> bool:
    """Whether too much would be lost by reading only the rows that have both a current and a voltage."""
    if scan.table.signals:
        return True
    if scan.format in CYCLERS:
        return False
    filled = {column: ~is_missing(scan.sample.columns[column.index]) for column in measurements.columns}
    has_current = np.any([filled[column] for column in measurements.currents], axis=0)
    voltages = [filled[column] for column in measurements.voltages]
    voltages = [rows for rows in voltages if rows.any()] or voltages
    whole = has_current & (np.mean(voltages, axis=0) > 0.5)
    if whole.sum() < (has_current | np.any(voltages, axis=0)).sum() / 2:
        return True
    # A slow signal, such as the temperature, may have rows of its own between whole ones.
    return any(rows.sum() > 2 and not (rows & whole).any() for rows in filled.values())


class Observations:
    """Gathers the values of a table's rows, in any order, and joins them once all are known. Close it afterwards."""

    def __init__(self, scan: Scan, measurements: Measurements) -> None:
        self._scan, self._measurements = scan, measurements
        self._spool = Spool(_OBSERVATION_OF_CELL, by_time=True)
        self._currents = self._conflicts = 0

    def close(self) -> None:
        self._spool.close()

    def add(self, rows: Rows, time_s: Floats, cell_indexes: Ints, values: Floats) -> None:
        observed = ~np.isnan(values)
        for position, column in enumerate(self._measurements.columns):
            if is_text(written := rows.columns[column.index]):
                observed[:, position] |= matches(as_text(written), _UNAVAILABLE)
        row, signal = np.nonzero(observed)
        observations = np.empty(len(row), _OBSERVATION_OF_CELL)
        observations["time_s"], observations["cell_index"] = time_s[row], cell_indexes[row]
        observations["signal"], observations["value"] = signal, values[row, signal]
        self._spool.append(observations)

    def joined(self) -> Iterator[tuple[Floats, Ints, Floats]]:
        """Times, cell indexes and values of the rows that have what a sample needs."""
        self._scan.notes.add("the signals are logged apart, so each value is held until that signal's next")
        signals = len(self._measurements.columns)
        joiners: defaultdict[int, SignalJoiner] = defaultdict(lambda: SignalJoiner(signals))
        for chunk in self._spool:
            for part in np.array_split(chunk, len(chunk) * signals // _MOST_VALUES_AT_ONCE + 1):
                samples = {}
                for cell_index, own in by_cell(part, part["cell_index"]):
                    currents = own[own["signal"] == CURRENT]
                    self._count_conflicts(currents["time_s"], currents["value"])
                    samples[cell_index] = joiners[cell_index].add(own["time_s"], own["signal"], own["value"])
                yield self._whole_rows(samples)
        if self._conflicts > max(0.3 * self._currents, 2) and self._scan.options.cell_id is None:
            raise BadInput(
                f"{self._conflicts:,} of {self._currents:,} currents have the time of another but not its value. If "
                "they are of several cells, name the column that tells them apart with --column cell_id=NAME. "
                "If they are of one, give --cell-id"
            )
        yield self._whole_rows({cell_index: joiner.flush() for cell_index, joiner in joiners.items()})

    def _count_conflicts(self, time_s: Floats, current: Floats) -> None:
        self._currents += len(time_s)
        self._conflicts += int(((np.diff(time_s) == 0) & (np.abs(np.diff(current)) > 0)).sum())

    def _whole_rows(self, samples: dict[int, JoinedSignals]) -> tuple[Floats, Ints, Floats]:
        measurements = self._measurements
        time_s = np.concatenate([np.empty(0), *(own.time_s for own in samples.values())])
        values = np.concatenate([np.empty((0, len(measurements.columns))), *(own.values for own in samples.values())])
        cell_indexes = np.repeat(np.array(list(samples), np.int64), [len(own.time_s) for own in samples.values()])
        measurements.zero_the_idle_direction(values)
        whole: Bools = np.all([~np.isnan(measurements.of(values, column)) for column in measurements.required], axis=0)
        self._scan.notes.count("left out times at which the current or the voltage is not known", int((~whole).sum()))
        return time_s[whole], cell_indexes[whole], values[whole]
