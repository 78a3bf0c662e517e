"""A pack's samples as a table, and which of them can be used."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kneecast.arrays import Bools, Floats, Ints
from kneecast.compiling import compiled
from kneecast.errors import BadInput
from kneecast.messages.inputs import LATEST_TIME_S

LARGEST_CURRENT_A = 1e5
LARGEST_VOLTAGE_V = 1e4
HIGHEST_CELL_V = 20.0
"""A pack's "cell" may be a 12 V block, but nothing larger."""
TEMPERATURE_RANGE_C = (-100.0, 200.0)
"""Outside this a sensor is broken: the temperature counts as missing, and the sample is kept."""
SOC_RANGE_PERCENT = (-5.0, 110.0)
"""A BMS that counts charge may run a little past its ends. Outside this the state of charge counts as missing."""

COLUMNS = (
    "time_s",
    "current_a",
    "voltage_v",
    "temperature_c",
    "soc_percent",
    "min_cell_voltage_v",
    "max_cell_voltage_v",
    "min_temperature_c",
    "max_temperature_c",
    "min_cell_place",
    "max_cell_place",
)
TIME, CURRENT, VOLTAGE, TEMPERATURE, SOC, MIN_CELL, MAX_CELL, COLDEST, HOTTEST, MIN_PLACE, MAX_PLACE = range(11)
"""The position of each of COLUMNS. A place is a number that `positions.place_of` gives."""

Deviations = NDArray[np.int16]
DEVIATION_STEPS_PER_V = 10_000
"""A cell's deviation from its pack's median is kept in steps of 0.1 mV, and so reaches 3.27 V either way."""
NO_DEVIATION = -32768
"""Stands for a cell that gave no voltage."""
_FAULTS = ("not_finite", "future_time", "negative_time", "out_of_range")


@compiled
def _fill_from_runs(table: Floats, values: Floats, lengths: Ints) -> None:
    start = 0
    for length in lengths:
        for row in range(length):
            for column in range(MIN_CELL):
                table[start + row, column] = values[MIN_CELL * start + column * length + row]
        start += length


@compiled
def copy_rows(rows: Floats, table: Floats) -> bool:
    """Copy between tables of which either may end before the extremes. Returns False if a value does not fit."""
    fits, width = True, min(rows.shape[1], table.shape[1])
    for row in range(len(rows)):
        for column in range(width):
            table[row, column] = rows[row, column]
        for column in range(width, table.shape[1]):
            table[row, column] = np.nan
        for column in range(width, rows.shape[1]):
            fits &= math.isnan(rows[row, column])
    return fits


@compiled
def _first_faults(table: Floats, latest_s: float) -> NDArray[np.uint8]:
    """For each sample, its place in _FAULTS counted from 1, or 0 if it has none."""
    found = np.zeros(len(table), np.uint8)
    for row in range(len(table)):
        time_s, current_a, voltage_v = table[row, TIME], table[row, CURRENT], table[row, VOLTAGE]
        if not (math.isfinite(time_s) and math.isfinite(current_a) and math.isfinite(voltage_v)):
            found[row] = 1
        elif not 0 <= time_s <= latest_s:
            found[row] = 2 if time_s > latest_s else 3
        elif abs(current_a) > LARGEST_CURRENT_A or abs(voltage_v) > LARGEST_VOLTAGE_V:
            found[row] = 4
    return found


def _column(position: int) -> Any:
    def values(samples: "Samples") -> Floats:
        return samples.table[:, position] if position < samples.table.shape[1] else np.full(len(samples), np.nan)

    return property(values)


@dataclass(frozen=True)
class Samples:
    """Samples in order of arrival. Charge is positive, and what was not measured is NaN.

    Each of COLUMNS is an attribute. In a pack that reports its cells, `voltage_v` is that of the median cell.
    """

    table: Floats
    """A row for each sample, with the COLUMNS. On the way from a stream to its windows, it may end before MIN_CELL."""
    deviations: Deviations
    """A row for each sample, and a column for each cell of the pack. A pack of one has no columns."""

    time_s, current_a, voltage_v = _column(TIME), _column(CURRENT), _column(VOLTAGE)
    temperature_c, soc_percent = _column(TEMPERATURE), _column(SOC)
    min_cell_voltage_v, max_cell_voltage_v = _column(MIN_CELL), _column(MAX_CELL)
    min_temperature_c, max_temperature_c = _column(COLDEST), _column(HOTTEST)
    min_cell_place, max_cell_place = _column(MIN_PLACE), _column(MAX_PLACE)

    @classmethod
    def of(
        cls,
        time_s: ArrayLike,
        current_a: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike | None = None,
        soc_percent: ArrayLike | None = None,
        **extremes: ArrayLike | None,
    ) -> "Samples":
        """The samples of a pack of one, from lists, arrays or pandas columns. `extremes` are named as in COLUMNS."""
        given = dict(zip(COLUMNS, (time_s, current_a, voltage_v, temperature_c, soc_percent), strict=False)) | extremes
        table = np.full((np.size(time_s), len(COLUMNS)), np.nan)
        for name, values in given.items():
            if values is not None:
                if np.shape(values) != (len(table),):
                    raise BadInput("time, current, voltage and temperature must be columns of equal length")
                table[:, COLUMNS.index(name)] = values
        return cls(table, np.empty((len(table), 0), np.int16))

    @classmethod
    def of_runs(cls, values: Floats, lengths: Ints, *, with_extremes: bool = False) -> "Samples":
        """The samples of packs of one, from runs of these lengths. Each run has the first five COLUMNS in turn.

        >>> Samples.of_runs(np.array([0, 9, 1, 2, 3.5, 3.6, 20, 21, 50, 51]), np.array([2])).voltage_v.tolist()
        [3.5, 3.6]
        """
        table = np.empty((len(values) // MIN_CELL, len(COLUMNS) if with_extremes else MIN_CELL))
        table[:, MIN_CELL:] = np.nan
        _fill_from_runs(table, values, lengths)
        return cls(table, np.empty((len(table), 0), np.int16))

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """The samples of one or more parts, in turn. They must have as many cells as each other."""
        if len(parts) == 1:
            return parts[0]
        return cls(np.concatenate([one.table for one in parts]), np.concatenate([one.deviations for one in parts]))

    @property
    def cell_count(self) -> int:
        """How many cells report their own voltages; none in a pack of one."""
        return int(self.deviations.shape[1])

    @property
    def cell_voltages_v(self) -> Floats:
        """A row for each sample and a column for each cell."""
        voltages_v: Floats = (self.voltage_v[:, None] + in_volts(self.deviations)).round(4)
        return voltages_v

    def replaced(self, **columns: ArrayLike) -> "Samples":
        """A copy with other values in some of the COLUMNS."""
        table = self.table.copy()
        for name, values in columns.items():
            table[:, COLUMNS.index(name)] = values
        return Samples(table, self.deviations)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Bools | Ints | slice) -> "Samples":
        return Samples(self.table[rows], self.deviations[rows])

    def faults(self, latest_s: float = LATEST_TIME_S) -> dict[str, Bools]:
        """The unusable samples, by reason; each is listed once, and only reasons that occur appear."""
        found = self._faults(latest_s)
        return {_FAULTS[code - 1]: found == code for code in np.unique(found[found > 0]).tolist()}

    def usable(self, latest_s: float = LATEST_TIME_S) -> Bools:
        """True for the samples without `faults`."""
        return np.asarray(self._faults(latest_s) == 0)

    def _faults(self, latest_s: float) -> NDArray[np.uint8]:
        return _first_faults(np.require(self.table, requirements=["C", "W"]), float(min(latest_s, LATEST_TIME_S)))


def in_volts(deviations: Deviations) -> Floats:
    """NaN for a cell that gave no voltage."""
    return np.where(deviations == NO_DEVIATION, np.nan, deviations / DEVIATION_STEPS_PER_V)


def as_deviations(steps: NDArray[Any]) -> Deviations:
    """Whole numbers of steps, with NaN for none, in the form in which they are kept."""
    return np.asarray(np.fmax(steps.clip(NO_DEVIATION + 1, -NO_DEVIATION - 1), NO_DEVIATION), np.int16)
