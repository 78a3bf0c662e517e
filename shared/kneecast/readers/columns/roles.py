"""Which of a table's columns holds what, judged from the names alone."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from kneecast.errors import BadInput
from kneecast.readers.columns import devices
from kneecast.readers.columns.names import Column, name_and_unit, recognise
from kneecast.readers.columns.vocabulary import (
    EXTREME_CELLS,
    EXTREME_PROBES,
    EXTREMES,
    IN_ENERGY,
    UNITS,
    squash,
    unit_key,
)
from kneecast.readers.notes import listed, shown
from kneecast.readers.options import ReadOptions

Kind = Literal["telemetry", "capacity", "cells"]
KINDS: tuple[Kind, ...] = ("telemetry", "capacity", "cells")

_FLOWS = (*devices.CURRENTS, "power")
_UNIT_FROM = dict.fromkeys(devices.CURRENTS, "current") | dict.fromkeys(EXTREME_PROBES, "temperature")
"""The role whose `--unit` holds for these too."""


class Columns:
    """The columns of one table that can play each role, best first."""

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names = names
        self.absent = [name for name in options.columns.values() if name != "none" and find(names, name) is None]
        self.rival_currents: list[Column] = []
        """The currents of several devices, of which any could be the battery."""
        chosen = {role: find(names, name) for role, name in options.columns.items()}
        self._by_role: dict[str, list[Column]] = {}
        of_devices: list[Column] = []
        all_names = set(names)
        for index, name in enumerate(names):
            found = (devices.probe_of_namesake(name, all_names) or recognise(name)) if name else None
            if name and (found is None or (found.unit and found.role not in UNITS) or devices.is_decorated(name)):
                found = devices.with_device(name) or found  # `battery/voltage` is no id in an odd unit
            if found and found.device is not None:
                of_devices.append(replace(found, index=index))
            elif found and found.role not in chosen and index not in chosen.values():
                self._by_role.setdefault(found.role, []).append(replace(found, index=index))
        # A bare `T` is the time only if nothing else is.
        clocks = sorted(
            [*self.all("time"), *self.all("date")], key=lambda column: (squash(column.name) == "t", column.name == "T")
        )
        for column in clocks[1:]:
            if squash(column.name) == "t" and "temperature" not in chosen:
                self._by_role["time"].remove(column)
                self._by_role.setdefault("temperature", []).append(replace(column, role="temperature", rank=1))
        for role, position in chosen.items():
            if position is not None:
                self._by_role[role] = [_given(role, position, names[position])]
        if "power" in options.columns and self.has("power"):
            self._by_role |= {role: [] for role in devices.CURRENTS}
            chosen |= dict.fromkeys(devices.CURRENTS)
        self._names_are_plain = self.has("current") and self._has_whole_voltage
        self._add_battery_signals(of_devices, chosen)
        self._finish(options)

    def _finish(self, options: ReadOptions) -> None:
        """Apply the units that the user gave, sort each role's columns, and let power stand in for current."""
        for role, columns in self._by_role.items():
            if unit := options.units.get(role) or options.units.get(_UNIT_FROM.get(role, "")):
                columns[:] = [replace(column, unit=unit_key(unit), unit_given=True) for column in columns]
        for role, of_energy in IN_ENERGY.items():
            for column in [column for column in self.all(role) if column.unit in UNITS[of_energy]]:
                self._by_role[role].remove(column)
                self._by_role.setdefault(of_energy, []).insert(0, replace(column, role=of_energy, rank=-1))
            if of_energy in options.columns or (
                role in options.columns and self.all(of_energy)[:1] and not self.has(role)
            ):
                self._by_role |= {"capacity": [], "soh": []} if role == "capacity" and self.has(of_energy) else {}
        for columns in self._by_role.values():
            columns.sort(key=_preference)
        if not (self.has("current") or self.has_split_current or self.rival_currents) and self._has_whole_voltage:
            # Beside the powers of other devices, a bare `Power` need not be the battery's.
            is_alone = sum("power" in name.lower() for name in self.names) < 2
            self._by_role["current"] = [
                column for column in self.all("power") if is_alone or not column.rank or column.device
            ]

    @property
    def _has_whole_voltage(self) -> bool:
        return self.has("voltage") or bool(self.pack_cells)

    def _add_battery_signals(self, of_devices: list[Column], chosen: dict[str, int | None]) -> None:
        """Fill the roles that no plain name fills from the columns whose names begin with a device."""
        if given := [position for role, position in chosen.items() if role in _FLOWS and position is not None]:
            device = next((column.device for column in of_devices if column.index in given), None)
            if "current" not in chosen:
                self._by_role.pop("current", None)
        elif rivals := self._rivals_of_bare_current(of_devices, chosen):
            self.rival_currents = [*self._by_role.pop("current"), *rivals]
            return
        elif self.has("current") or self.has_split_current:
            device = None
        elif len(currents := devices.best_currents(of_devices) or self._powers_of_devices(of_devices)) == 1:
            device = currents[0].device
        elif not currents and self.has("power"):
            device = None
        else:
            self.rival_currents = currents
            return
        for role in ("soc", *EXTREMES) if self._names_are_plain and device is None else devices.SIGNALS:
            if role in chosen or (given and role == "current"):
                continue
            found = [one for one in devices.beside(device, role, of_devices) if one.index not in chosen.values()]
            if not self.has(role) or (device and found and found[0].device == device):
                self._by_role[role] = found

    def _powers_of_devices(self, of_devices: list[Column]) -> list[Column]:
        """Those that count if no column holds a current."""
        has_own = any(not column.rank for column in self.all("power"))
        has_voltage = self._has_whole_voltage or any("voltage" in column.role for column in of_devices)
        return devices.battery_powers(of_devices) if has_voltage and not has_own else []

    def _rivals_of_bare_current(self, of_devices: list[Column], chosen: dict[str, int | None]) -> list[Column]:
        """Beside a battery's or a DC side's own current and voltage, a bare `Current` may be the AC side's."""
        if not self.has("current") or "voltage" in chosen:
            return []
        if namesakes := devices.namesakes(self.all("current")[0].name, of_devices):
            return namesakes
        if any(devices.is_of_battery(one.name) or one.rank for one in (*self.all("current"), *self.all("voltage"))):
            return []
        with_voltage = {column.device for column in of_devices if column.role == "voltage"}
        return [
            column
            for column in of_devices
            if column.role == "current"
            and column.device in with_voltage
            and (column.device == "dc" or devices.is_of_battery(column.name))
        ]

    def all(self, role: str) -> list[Column]:
        return self._by_role.get(role, [])

    def best(self, role: str) -> Column | None:
        return next(iter(self.all(role)), None)

    def has(self, *roles: str) -> bool:
        """Whether there is a column for any of the roles."""
        return any(map(self.all, roles))

    @property
    def pack_cells(self) -> list[Column]:
        """The voltage columns of a pack's cells. A bare `V1` counts only if it has company."""
        cells = self.all("cell_voltage")
        cells = [column for column in cells if column.factor or not column.unit] or cells  # not their resistances
        cells = [column for column in cells if column.rank == cells[0].rank]
        if (current := self.best("current")) and self.names.count(current.name) > 1:
            # Each row holds a second reading under the same names, such as one at rest. The first is the log.
            cells = [column for column in cells if self.names.index(self.names[column.index]) == column.index]
        return cells if len({(column.module, column.number) for column in cells}) == len(cells) >= 2 else []

    @property
    def has_split_current(self) -> bool:
        """Whether charge and discharge have a column each."""
        return self.has("charge_current") and self.has("discharge_current")

    @property
    def could_be_telemetry(self) -> bool:
        has_current = self.has("current") or self.has_split_current
        has_voltage = self._has_whole_voltage or all(map(self.has, EXTREME_CELLS))
        return self.has("time", "date", "step_time") and has_current and has_voltage

    @property
    def kind(self) -> Kind | None:
        if self.absent:
            return None
        # Check-ups are often listed with their conditions, such as `Test current` and `Charge current`.
        has_capacities = self.has("capacity", "soh") and self.has("time", "date", "cycle")
        if self.could_be_telemetry and (self._names_are_plain or not has_capacities):
            return "telemetry"
        if has_capacities or self._has_energies:
            return "capacity"
        described = self.has(
            "nominal_capacity", "nominal_energy", "cohort", "pack_id", "started_at", "retired_at", "file"
        )
        if self.has("cell_id") and described and not self.has("time", "current", "voltage", "cycle"):
            return "cells"
        of_packs = self.has("nominal_capacity", "nominal_energy", "cohort", "started_at", "retired_at")
        of_packs = self.has("file") or (of_packs and not self.has("time", "current", "voltage", "cycle"))
        return "cells" if of_packs and self.has("pack_id") else None

    @property
    def _has_energies(self) -> bool:
        """Whether it has tests in kWh. Beside other measurements, an energy is more likely a meter's count."""
        is_log = self.has("current", "voltage", "power", "soc") or bool(self.rival_currents)
        is_said = any(column.rank <= 0 or "capacity" in column.name.lower() for column in self.all("energy"))
        return self.has("energy") and self.has("time", "date", "cycle") and (is_said or not is_log)

    @property
    def are_statistics(self) -> bool:
        """Arbin's statistics have the columns of its telemetry, and a few of their own."""
        return "vmaxoncyclev" in map(squash, self.names)

    @property
    def measurements(self) -> int:
        """How many of a measurement table's roles are filled: the best guess at a header that lacks some."""
        return sum(map(self.has, ("current", "voltage", "capacity", "soh"))) * 2 + self.has("time", "date", "cycle")

    def complaint(self) -> str:
        """Why these columns make no table that can be read."""
        present = listed([name for name in self.names if name], 20)
        if self.absent:
            return f"--column: there is no column {listed(self.absent)} among {present}"
        if self.rival_currents:
            rivals = ", ".join(f"{column.name!r} (#{column.index + 1})" for column in self.rival_currents[:8])
            return (
                f"several devices could be the battery, with the currents {rivals}; choose one with "
                f"--column {self.rival_currents[0].role}=NAME, and its other signals will follow"
            )
        if self.has("current", "voltage") or self.has_split_current:
            needs = {"time": ("time", "date", "step_time"), "current": ("current",), "voltage": ("voltage",)}
            if self.has_split_current:
                del needs["current"]
        else:
            needs = {"time": ("time", "date", "cycle"), "capacity": ("capacity", "soh")}
        lacking = [role for role, roles in needs.items() if not self.has(*roles)]
        if not lacking or not self.has("current", "voltage", "capacity", "soh"):
            if self.has("file"):
                return f"found no cell_id column among {present}"
            advice = ""
            if self.has("time", "date", "cycle"):
                advice = ". If each column is one cell's capacity, give --wide"
                advice += "; if each row is one signal, --column signal=NAME --column value=NAME"
            return (
                f"found neither current and voltage nor a capacity among {present}; "
                "name the columns with --column current=NAME --column voltage=NAME, or --column capacity=NAME" + advice
            )
        advice = ", or the battery's power with --column power=NAME" * (lacking[0] == "current")
        return (
            f"found no {' or '.join(lacking)} column among {present}; name it with --column {lacking[0]}=NAME{advice}"
        )

    def complaint_of_log(self) -> str:
        """Why a log cannot be read, although it has a column such as a capacity table has."""
        if self.rival_currents or self.has("current", "voltage"):
            return self.complaint()
        role = next(filter(self.has, ("capacity", "soh", "energy")))
        return (
            f"this looks like a BMS's log rather than a table of capacities, but no current and voltage were found "
            f"among {listed([name for name in self.names if name], 20)}; name them with --column current=NAME "
            f"--column voltage=NAME. If each row does give the full capacity, say so with --column {role}=NAME"
        )


def _given(role: str, position: int, name: str) -> Column:
    """The column that the user chose for a role. Raises BadInput if its name says that it is a power and no current."""
    stated = [unit for _, unit in name_and_unit(name)]
    if role in devices.CURRENTS and any(unit in UNITS["power"] for unit in stated):
        raise BadInput(f"column {shown(name)} holds a power, not a current; give it with --column power=NAME")
    known = UNITS.get(role, {}) | UNITS.get(IN_ENERGY.get(role, ""), {})
    return Column(position, name, role, next((unit for unit in stated if unit in known), None))


def _preference(column: Column) -> tuple[bool, bool, int, int]:
    """A sort key that puts a role's best column first."""
    has_odd_unit = column.role in ("current", "voltage", "capacity") and bool(column.unit) and column.factor is None
    is_of_battery = column.role in ("current", "voltage", "temperature") and devices.is_of_battery(column.name)
    return has_odd_unit, not is_of_battery, column.rank, column.number


def find(names: Sequence[str], wanted: str) -> int | None:
    """The position of the column that the user means by a name, a name without its unit, or `#3`."""
    if wanted == "none":
        return None
    if wanted in names:
        return names.index(wanted)
    if re.fullmatch(r"#\d{1,5}", wanted):
        return int(wanted[1:]) - 1 if 0 < int(wanted[1:]) <= len(names) else None
    for spellings in (names, [re.sub(r"\([^()]*\)$", "", name) for name in names]):
        if found := [index for index, name in enumerate(spellings) if name and squash(name) == squash(wanted)]:
            return found[0]
    return None
