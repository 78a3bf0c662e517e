"""Which of a table's columns holds what, judged from the names alone."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from kneecast.readers.columns import devices
from kneecast.readers.columns.names import Column, name_and_unit, recognise
from kneecast.readers.columns.vocabulary import UNITS, squash, unit_key
from kneecast.readers.notes import listed
from kneecast.readers.options import ReadOptions

Kind = Literal["telemetry", "capacity", "cells"]
KINDS: tuple[Kind, ...] = ("telemetry", "capacity", "cells")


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
        for index, name in enumerate(names):
            found = recognise(name) if name else None
            if name and (found is None or (found.unit and found.role not in UNITS)):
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
                units = [unit for _, unit in name_and_unit(names[position]) if unit in UNITS.get(role, {})]
                self._by_role[role] = [Column(position, names[position], role, units[0] if units else None)]
        self._names_are_plain = self.has("current") and (self.has("voltage") or bool(self.pack_cells))
        self._add_battery_signals(of_devices, chosen)
        for role, columns in self._by_role.items():
            if unit := options.units.get("current" if role in devices.CURRENTS and role not in options.units else role):
                columns[:] = [replace(column, unit=unit_key(unit), unit_given=True) for column in columns]
            columns.sort(key=_preference)

    def _add_battery_signals(self, of_devices: list[Column], chosen: dict[str, int | None]) -> None:
        """Fill the roles that no plain name fills from the columns whose names begin with a device."""
        if given := [
            position for role, position in chosen.items() if role in devices.CURRENTS and position is not None
        ]:
            device = next((column.device for column in of_devices if column.index in given), None)
            if "current" not in chosen:
                self._by_role.pop("current", None)
        elif rivals := self._rivals_of_bare_current(of_devices, chosen):
            self.rival_currents = [*self._by_role.pop("current"), *rivals]
            return
        elif self.has("current") or self.has_split_current:
            device = None
        elif len(currents := devices.best_currents(of_devices)) == 1:
            device = currents[0].device
        else:
            self.rival_currents = currents
            return
        for role in ("soc",) if self._names_are_plain and device is None else devices.SIGNALS:
            if role in chosen or (given and role == "current"):
                continue
            found = [one for one in devices.beside(device, role, of_devices) if one.index not in chosen.values()]
            if not self.has(role) or (device and found and found[0].device == device):
                self._by_role[role] = found

    def _rivals_of_bare_current(self, of_devices: list[Column], chosen: dict[str, int | None]) -> list[Column]:
        """Beside a battery's or a DC side's own current and voltage, a bare `Current` may be the AC side's."""
        if not self.has("current") or "voltage" in chosen:
            return []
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
        cells = [column for column in cells if column.rank == cells[0].rank]
        return cells if len({column.number for column in cells}) == len(cells) >= 2 else []

    @property
    def has_split_current(self) -> bool:
        """Whether charge and discharge have a column each."""
        return self.has("charge_current") and self.has("discharge_current")

    @property
    def could_be_telemetry(self) -> bool:
        has_current = self.has("current") or self.has_split_current
        return self.has("time", "date", "step_time") and has_current and (self.has("voltage") or bool(self.pack_cells))

    @property
    def kind(self) -> Kind | None:
        if self.absent:
            return None
        # Check-ups are often listed with their conditions, such as `Test current` and `Charge current`.
        has_capacities = self.has("capacity", "soh") and self.has("time", "date", "cycle")
        if self.could_be_telemetry and (self._names_are_plain or not has_capacities):
            return "telemetry"
        if has_capacities:
            return "capacity"
        described = self.has("nominal_capacity", "cohort", "pack_id", "started_at", "retired_at", "file")
        if self.has("cell_id") and described and not self.has("time", "current", "voltage", "cycle"):
            return "cells"
        of_packs = self.has("nominal_capacity", "cohort", "started_at", "retired_at")
        of_packs = self.has("file") or (of_packs and not self.has("time", "current", "voltage", "cycle"))
        return "cells" if of_packs and self.has("pack_id") else None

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
        return f"found no {' or '.join(lacking)} column among {present}; name it with --column {lacking[0]}=NAME"

    def complaint_of_log(self) -> str:
        """Why a log cannot be read, although it has a column such as a capacity table has."""
        if self.rival_currents or self.has("current", "voltage"):
            return self.complaint()
        role = "capacity" if self.has("capacity") else "soh"
        return (
            f"this looks like a BMS's log rather than a table of capacities, but no current and voltage were found "
            f"among {listed([name for name in self.names if name], 20)}; name them with --column current=NAME "
            f"--column voltage=NAME. If each row does give the full capacity, say so with --column {role}=NAME"
        )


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
