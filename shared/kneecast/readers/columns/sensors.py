"""The units of current and voltage, and which thermometers work."""

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.errors import BadInput
from kneecast.readers.columns.formats import CYCLERS
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.vocabulary import AMBIENT_RANK, AUXILIARY_RANK, squash, to_celsius, unit_key
from kneecast.readers.notes import listed, shown
from kneecast.readers.records.scan import Scan
from kneecast.telemetry.samples import TEMPERATURE_RANGE_C
from kneecast.telemetry.screening.probes import SET_TO_FREEZE_C, are_set_points, is_ordinary

MOST_THERMOMETERS = 256
_HIGHEST_PACK_V = 1600
_NO_DATA_BYTE = 255


def voltage_factor(scan: Scan, column: Column, typical: float) -> float:
    """What turns the column into volts. Maccor calls millivolts `Volts`, so the values can overrule the name."""
    stated = column.stated_factor()
    if column.unit_given and stated:
        return stated
    if stated == 1e-3 and 0.5 < typical < 10:
        raise BadInput(
            f"column {shown(column.name)} says millivolts but holds values near {typical:.4g}; if points separate "
            f"thousands, give --decimal , and if they are volts, give --unit {column.role}=V"
        )
    current = scan.columns.best("current")
    small_channel = scan.format in CYCLERS and current is not None and (current.factor or 1) < 1
    highest_v = 30 if column.role == "cell_voltage" or small_channel else _HIGHEST_PACK_V if stated else 1000
    if (stated or 1) == 1 and typical > highest_v:
        scan.notes.add(
            f"column {shown(column.name)} holds values near {typical:,.0f} and is read in millivolts; "
            f"if that is wrong, give --unit {column.role}=UNIT"
        )
        return 1e-3
    if stated is None and scan.format not in CYCLERS and typical > 30:
        scan.notes.add(f"column {shown(column.name)} states no unit and is read in volts")
    return stated or 1.0


def current_factor(scan: Scan, column: Column, time_s: Floats | None) -> float:
    """What turns the column into amperes or watts. Without a unit, a charge counter over `time_s` may tell."""
    if stated := column.stated_factor():
        return stated
    if column.role == "power":
        raise BadInput(
            f"the current is worked out from column {shown(column.name)}, which states no unit; "
            "give --unit power=W or --unit power=kW"
        )
    counter = scan.columns.best("capacity")
    if counter and counter.factor and time_s is not None:
        counted_c = np.abs(np.diff(scan.numbers(counter, scan.sample))) * counter.factor * 3600
        moved = np.abs(scan.numbers(column, scan.sample))[1:] * np.diff(time_s)
        usable = (counted_c > 0) & (moved > 0)
        ratio = np.median(counted_c[usable] / moved[usable]) if usable.sum() >= 5 else np.nan
        for unit, factor in (("amperes", 1.0), ("milliamperes", 1e-3)):
            if 0.75 < ratio / factor < 1.33:
                scan.notes.add(
                    f"column {shown(column.name)} is read in {unit}, which agrees with {shown(counter.name)}"
                )
                return factor
    if scan.format != "arbin":
        scan.notes.add(
            f"column {shown(column.name)} states no unit and is read in amperes; "
            "if that is wrong, give --unit current=mA"
        )
    return 1.0


def temperature_unit(scan: Scan, column: Column) -> str:
    """The unit that the column states, or else that which its values show."""
    if column.unit:
        return column.unit
    values = scan.numbers(column, scan.sample)
    if len(values := values[(values > 0) & (values != _NO_DATA_BYTE)]) and 230 < np.median(values) < 370:
        scan.notes.add(f"column {shown(column.name)} is read in kelvin; if that is wrong, give --unit temperature=C")
        return "k"
    return "c"


class Thermometers:
    """The columns that may hold the cell's temperature. One that never gives an ordinary reading is dead."""

    def __init__(self, scan: Scan, pack_cells: int) -> None:
        self._scan = scan
        found = [(column, self._unit(column)) for column in scan.columns.all("temperature")]
        self._units = {column: unit for column, unit in found[: max(MOST_THERMOMETERS, pack_cells)] if unit}
        self.columns = [scan.use(column) for column in self._units]
        self._live = np.zeros((0, len(self.columns)), np.int64)
        self._extremes_c: Floats = np.empty((2, 0))
        """The lowest and the highest value of each cell, where there is one thermometer."""
        self._chosen: list[int] = []

    def _unit(self, column: Column) -> str | None:
        scan, unit = self._scan, column.unit
        if column.rank == AUXILIARY_RANK and not unit:  # Maccor puts each channel's unit in the next column
            following = column.index + 1
            beside = [unit_key(fields[following]) for fields in scan.table.head[:1] if following < len(fields)]
            if not beside or squash(scan.table.names[following]) != "units" or beside[0] not in ("c", "f", "k"):
                return None
            unit = beside[0]
        return unit or temperature_unit(scan, column)

    def in_celsius(self, written: Floats, cell_indexes: Ints) -> Floats:
        """The values of `columns` in degrees Celsius, one column a thermometer."""
        celsius = np.empty(written.shape)
        new_cells = max(int(cell_indexes.max(initial=-1)) + 1 - len(self._live), 0)
        self._live = np.pad(self._live, ((0, new_cells), (0, 0)))
        self._extremes_c = np.pad(self._extremes_c, ((0, 0), (0, new_cells)), constant_values=np.nan)
        for position, unit in enumerate(self._units.values()):
            raw = written[:, position]
            values = to_celsius(raw, unit)
            plausible: Bools = (values >= TEMPERATURE_RANGE_C[0]) & (values <= TEMPERATURE_RANGE_C[1])
            celsius[:, position] = np.where(plausible, values, np.nan)
            self._live[:, position] += np.bincount(
                cell_indexes[is_ordinary(values) & (raw != 0)], minlength=len(self._live)
            )
        if len(self.columns) == 1:
            np.fmin.at(self._extremes_c[0], cell_indexes, celsius[:, 0])
            np.fmax.at(self._extremes_c[1], cell_indexes, celsius[:, 0])
        return celsius

    def choose(self, *, of_pack: bool) -> None:
        """Settle on the best thermometer that works; a pack keeps all that do."""
        scan, live = self._scan, self._live.sum(axis=0)
        working = [position for position, count in enumerate(live) if count and count >= live.max() / 2]
        # A pack's numbered probes count beside its one plain `Temperature`, or the hottest would be lost.
        ranks = [max(self.columns[position].rank, AUXILIARY_RANK - 1) for position in working]
        working = [position for position, rank in zip(working, ranks, strict=True) if rank == ranks[0]]
        self._chosen = working if of_pack else working[:1]
        dead = [column.name for column, count in zip(self.columns, live, strict=True) if not count]
        if dead and not working:
            scan.notes.add(f"temperature counts as missing: no usable reading in {listed(dead, 4)}")
        if working and self.columns[working[0]].rank == AMBIENT_RANK:
            scan.notes.add(f"{shown(self.columns[working[0]].name)} stands in for the cell's temperature")
        if len(self._chosen) > 1:
            scan.notes.add(f"the mean, the hottest and the coldest of the pack's {len(self._chosen)} sensors are kept")
        for position, column in enumerate(self.columns):
            if position not in self._chosen:
                scan.drop(column)

    def probes(self, celsius: Floats, cell_indexes: Ints) -> Floats:
        """A column for each probe that is on the battery."""
        if are_set_points(*self._extremes_c):
            return np.where(celsius == 0, SET_TO_FREEZE_C, celsius)
        celsius = np.where(self._live[cell_indexes] > 0, celsius, np.nan) if self._chosen else celsius[:, :0]
        return celsius[:, self._chosen]
