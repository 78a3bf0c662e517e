"""A pack's lowest and highest cell, their places, and its coldest and hottest probe."""

import numpy as np

from kneecast.arrays import Floats
from kneecast.readers.columns.formats import CYCLERS
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import as_text, scaled
from kneecast.readers.columns.sensors import temperature_unit
from kneecast.readers.columns.vocabulary import EXTREME_CELLS, EXTREME_PROBES, PLACES, to_celsius
from kneecast.readers.containers import Rows
from kneecast.readers.notes import shown
from kneecast.readers.records.scan import Scan
from kneecast.telemetry.packs import between_cells_v
from kneecast.telemetry.positions import place_named
from kneecast.telemetry.samples import HIGHEST_CELL_V
from kneecast.telemetry.screening.voltages import is_voltage_code

_LOWEST_CELL_V, _FEWEST_MILLIVOLTS = 1.0, 1000
_ABOVE_A_CELL = 1.5
"""A total voltage is at least this many times a cell's. Else `Vmax` is the total's own peak, or a limit."""


class Extremes:
    """A pack that logs every cell shows its own lowest and highest. A cycler's extremes are those of a step."""

    def __init__(self, scan: Scan, *, has_cells: bool) -> None:
        self._scan = scan
        roles = () if scan.format in CYCLERS else (*EXTREME_PROBES, *(() if has_cells else (*EXTREME_CELLS, *PLACES)))
        self.columns = [column for role in roles if (column := scan.choose(role))]
        self.of_cells = [column for column in self.columns if column.role in EXTREME_CELLS]
        self._units = {
            column: temperature_unit(scan, column) for column in self.columns if column.role in EXTREME_PROBES
        }
        self._typical: dict[Column, list[float]] = {column: [] for column in self.of_cells}
        self._factors: dict[Column, float] = {}

    def numbers(self, column: Column, rows: Rows) -> Floats:
        """As they are written, except for places, which may be text such as `M2C7`."""
        if column.role not in PLACES:
            return self._scan.numbers(column, rows)
        labels = as_text(rows.columns[column.index]).dictionary_encode()
        places: Floats = np.array([place_named(label) for label in labels.dictionary.to_pylist()], np.float64)
        return places.take(np.asarray(labels.indices, np.int64))

    def watch(self, written: Floats) -> Floats:
        """Note the size of the values of `columns`, and return them."""
        for column, typical in self._typical.items():
            values = written[:, self.columns.index(column)]
            if (known := (values > 0) & ~is_voltage_code(values)).any():
                typical.append(float(np.median(values[known])))
        return written

    def between_cells(self, written: Floats) -> Floats:
        """Midway between the lowest and the highest cell as they are written, or 0 where neither is known."""
        return between_cells_v(*(written[:, self.columns.index(column)] for column in self.of_cells))

    def settle(self, total_v: float | None) -> None:
        """Judge the units of the cells' voltages, and pass over columns that hold no cell's."""
        scan = self._scan
        for column, typical in self._typical.items():
            value = float(np.median(typical)) if typical else np.nan
            factor = scan.with_unit(column).stated_factor() or 1.0
            in_millivolts = value * factor > _FEWEST_MILLIVOLTS and not column.unit_given
            cell_v = value * (factor := 1e-3 if in_millivolts else factor)
            if not _LOWEST_CELL_V < cell_v < HIGHEST_CELL_V or (total_v or np.inf) < _ABOVE_A_CELL * cell_v:
                scan.drop(column)
                continue
            if in_millivolts:
                scan.notes.add(
                    f"column {shown(column.name)} holds values near {value:,.0f} and is read in millivolts; "
                    f"if that is wrong, give --unit {column.role}=UNIT"
                )
            self._factors[column] = factor

    @property
    def cell_factor(self) -> float | None:
        """Once they are settled, what turns the cells' voltages into volts. None if no column holds any."""
        return next(iter(self._factors.values()), None)

    def converted(self, written: Floats) -> dict[str, Floats]:
        """The settled values, by their columns in `Samples`. Codes are left for the screen to count."""
        found = {}
        for column, values in zip(self.columns, written.T, strict=True):
            if column in self._factors:
                found[f"{column.role}_v"] = scaled(values, self._factors[column])
            elif column in self._units:
                found[f"{column.role}_c"] = to_celsius(values, self._units[column])
            elif column.role in PLACES and self._factors:
                found[column.role] = values
        return found
