"""The columns of a telemetry table that hold measurements, and their values as they are written."""

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.errors import BadInput
from kneecast.readers.columns.devices import is_of_battery
from kneecast.readers.columns.extremes import Extremes
from kneecast.readers.columns.formats import CYCLERS
from kneecast.readers.columns.gauges import Gauge
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.numbers import scaled
from kneecast.readers.columns.sensors import Thermometers, current_factor, voltage_factor
from kneecast.readers.columns.states import States
from kneecast.readers.columns.vocabulary import PLACES
from kneecast.readers.containers import Rows
from kneecast.readers.notes import shown
from kneecast.readers.records.scan import Scan
from kneecast.telemetry.positions import Positions, in_module
from kneecast.telemetry.screening.voltages import HIGHEST_SINGLE_CELL_V, is_voltage_code

_LARGEST = 1e15
"""Values are clipped to this, so that sums of them stay finite."""
_NO_READING_MV = 60_000
"""BMSs report a missing cell as 0, or as 65,535 mV."""


class Measurements:
    """Reads rows into a table of values, with one column for each of `columns`, and that table into raw records."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self.currents = self._current_columns()
        """One signed column, or one for charge and one for discharge. A column of power may stand in for them."""
        self.voltage = scan.choose("voltage")
        self.pack = self._pack_columns()
        """The voltages of a pack's cells, in order of their numbers."""
        self.states, self.thermometers = States(scan), Thermometers(scan, len(self.pack))
        self.soc, self.soh = Gauge(scan, "soc"), Gauge(scan, "soh")
        self.extremes = Extremes(scan, has_cells=bool(self.pack))
        optional = [
            *self.thermometers.columns,
            *self.extremes.columns,
            self.soc.column,
            self.soh.column,
            self.states.column,
        ]
        self.columns = [column for column in (*self.currents, self.voltage, *self.pack, *optional) if column]
        self.required = [*self.currents, *([self.voltage] if self.voltage and not self.pack else [])]
        self.raw_dtype = np.dtype(
            [
                *[(name, "<f8") for name in ("time_s", "current", "voltage", "soc", "soh", "late_s")],
                ("celsius", "<f8", (len(self.thermometers.columns),)),
                ("extremes", "<f8", (len(self.extremes.columns),)),
                ("cell_voltages", "<f8", (len(self.pack),)),
                *[("cell_index", "<i4"), ("run", "<i4"), ("state", "i1"), ("repeat", "?")],
            ]
        )
        self.cells_heard: Bools = np.zeros((0, len(self.pack)), bool)
        """For each pack, which of the cells' columns have had a voltage."""
        self._typical_voltages: list[float] = []
        self._typical_cell_voltages: list[float] = []
        self._rows = self._rows_flowing_both_ways = 0

    @property
    def is_split(self) -> bool:
        return len(self.currents) == 2

    @property
    def is_power(self) -> bool:
        """Whether the raw records hold a power where the current should be."""
        return self.currents[0].role == "power"

    @property
    def positions(self) -> Positions:
        """Those of `pack`."""
        return tuple(
            str(cell.number) if cell.module is None else in_module(cell.module, cell.number) for cell in self.pack
        )

    @property
    def voltages(self) -> list[Column]:
        """The columns that give a sample its voltage."""
        return self.pack or ([self.voltage] if self.voltage else self.extremes.of_cells)

    def _current_columns(self) -> list[Column]:
        scan, columns = self._scan, self._scan.columns
        whole = columns.best("current")
        if columns.has_split_current:
            charge, discharge = (columns.all(role)[0] for role in ("charge_current", "discharge_current"))
            # Beside the battery's own voltage and currents, a bare `Current` is the inverter's.
            is_inverters = (
                whole is not None
                and "current" not in scan.options.columns
                and not is_of_battery(whole.name)
                and is_of_battery(discharge.name)
                and len(columns.all("voltage")) > 1
            )
            if whole is None or is_inverters:
                scan.notes.add(f"the current is {shown(charge.name)} less {shown(discharge.name)}")
                return [scan.use(charge), scan.use(discharge)]
        chosen = scan.choose("current")
        assert chosen is not None
        if chosen.role == "power":
            scan.notes.add(
                f"there is no current, so it is {shown(chosen.name)} over the voltage, which is right only if that is "
                "the power at the battery's own terminals"
            )
        return [chosen]

    def _pack_columns(self) -> list[Column]:
        """A cycler's `V1` and `V2` are auxiliary channels, not cells, unless the user says so."""
        scan = self._scan
        cells = sorted(scan.columns.pack_cells, key=lambda column: (column.module or 0, column.number))
        if cells and self.voltage and cells[0].rank and scan.format in CYCLERS:
            return []
        return [scan.use(column) for column in cells]

    def values(self, rows: Rows) -> Floats:
        """A row for each of the rows, with NaN where it has no number."""
        table = np.empty((len(rows), len(self.columns)), order="F")
        for position, column in enumerate(self.columns):
            numbers = self.extremes.numbers if column.role in PLACES else self._scan.numbers
            table[:, position] = self.states.codes(rows) if column is self.states.column else numbers(column, rows)
        return np.clip(table, -_LARGEST, _LARGEST, out=table)

    def of(self, values: Floats, column: Column | None) -> Floats:
        """One column of the table that `values` gave."""
        return np.full(len(values), np.nan) if column is None else values[:, self.columns.index(column)]

    def _all_of(self, values: Floats, columns: list[Column]) -> Floats:
        first = self.columns.index(columns[0]) if columns else 0
        return values[:, first : first + len(columns)]

    def zero_the_idle_direction(self, values: Floats) -> None:
        """Of the columns for charge and discharge, loggers may leave blank the one that is not in use."""
        if self.is_split:
            currents = self._all_of(values, self.currents)
            currents[np.isnan(currents) & ~np.isnan(currents[:, ::-1])] = 0

    def raw_records(self, time_s: Floats, cell_indexes: Ints, values: Floats) -> Records:
        """Records of rows that have all the `required` values. Their units and signs are not yet settled."""
        raw = np.zeros(len(values), self.raw_dtype)
        raw["time_s"], raw["cell_index"] = time_s, cell_indexes
        raw["current"], raw["voltage"] = self._current(values), self.of(values, self.voltage)
        raw["extremes"] = self.extremes.watch(self._all_of(values, self.extremes.columns))
        if self.pack:
            self._add_cell_voltages(raw, self._all_of(values, self.pack))
        elif self.voltage is None:
            raw["voltage"] = self.extremes.between_cells(raw["extremes"])
        self._typical_voltages += _typical(raw["voltage"][~is_voltage_code(raw["voltage"])])
        raw["state"] = self.states.continued(self.of(values, self.states.column))
        raw["celsius"] = self.thermometers.in_celsius(self._all_of(values, self.thermometers.columns), cell_indexes)
        for name, gauge in (("soc", self.soc), ("soh", self.soh)):
            raw[name] = gauge.watch(self.of(values, gauge.column))
        return raw

    def _current(self, values: Floats) -> Floats:
        if not self.is_split:
            return self.of(values, self.currents[0])
        charge, discharge = (
            scaled(np.abs(self.of(values, column)), self._scan.with_unit(column).stated_factor() or 1)
            for column in self.currents
        )
        self._rows += len(values)
        self._rows_flowing_both_ways += int(((charge > 0) & (discharge > 0)).sum())
        return charge - discharge

    def _add_cell_voltages(self, raw: Records, written: Floats) -> None:
        heard = (written > 0) & (written < _NO_READING_MV)
        raw["cell_voltages"] = cells = np.where(heard, written, np.nan)
        new_packs = max(int(raw["cell_index"].max()) + 1 - len(self.cells_heard), 0)
        self.cells_heard = np.pad(self.cells_heard, ((0, new_packs), (0, 0)))
        for position in range(len(self.pack)):
            self.cells_heard[raw["cell_index"][heard[:, position]], position] = True
        self._typical_cell_voltages += _typical(cells)
        if self.voltage is None:
            raw["voltage"] = np.nansum(cells, axis=1) / np.maximum(heard.sum(axis=1), 1)

    def factors(self, sample_s: Floats | None) -> dict[str, float]:
        """Settle the sensors, and return what turns each field of the raw records into amperes, watts or volts.

        `sample_s` are the times of the sample.
        """
        scan = self._scan
        factors = {"current": current_factor(scan, scan.with_unit(self.currents[0]), sample_s), "voltage": np.nan}
        if self.is_split:
            self._refuse_limits()
            factors["current"] = 1.0
        if self.voltage:
            factors["voltage"] = voltage_factor(scan, scan.with_unit(self.voltage), _median(self._typical_voltages))
        if self.pack:
            typical = _median(self._typical_cell_voltages)
            factors["cell_voltages"] = voltage_factor(scan, scan.with_unit(self.pack[0]), typical)
        total_v = _median(self._typical_voltages) * factors["voltage"]
        self.extremes.settle(total_v if self.voltage else None)
        if not self.voltage and not self.pack:
            if self.extremes.cell_factor is None:
                raise BadInput("no column holds a voltage that can be used; name one with --column voltage=NAME")
            factors["voltage"] = self.extremes.cell_factor
            scan.notes.add(
                "there is no total voltage, so the voltage is that midway between the lowest and highest cell"
            )
        self.thermometers.choose(of_pack=not self.voltage or bool(self.pack) or total_v > HIGHEST_SINGLE_CELL_V)
        return factors

    def _refuse_limits(self) -> None:
        """A BMS also reports the currents that it allows, often under the same names."""
        if self._rows_flowing_both_ways > 0.9 * self._rows and "discharge_current" not in self._scan.options.columns:
            charge, discharge = (shown(column.name) for column in self.currents)
            raise BadInput(
                f"columns {charge} and {discharge} are both above zero in nearly every row, so they may be limits. "
                "Name the measured current with --column current=NAME or, if it is their difference, "
                "confirm that with --column discharge_current=NAME"
            )


def _typical(values: Floats) -> list[float]:
    values = np.abs(values[np.isfinite(values) & (values != 0)])
    return [float(np.median(values))] if len(values) else []


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else 0.0
