"""Which column holds what, and in which unit, judged from the names alone."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

from kneecast.errors import BadInput
from kneecast.readers.columns.vocabulary import NAMES, UNITS, squash, unit_key
from kneecast.readers.notes import listed, shown
from kneecast.readers.options import ReadOptions

Kind = Literal["telemetry", "capacity", "cells"]
KINDS: tuple[Kind, ...] = ("telemetry", "capacity", "cells")

_PATTERNS = {role: [re.compile(f"(?:{text})\0?") for text in patterns] for role, patterns in NAMES.items()}
_BRACKETED = re.compile(r"(.*?)[(\[{]([^()\[\]{}]*)[)\]}][\W_]*(\d*)")
_LAST_WORD = re.compile(r"(.+?)(?:[\s_,]+in)?[\s_,.#-]+((?:deg(?:ree)?|ampere)[\s_]\w+|[^\s_,.-]+)")
_LONGEST_NAME = 120


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    role: str
    unit: str | None = None
    """As `unit_key` spells it. It may be one that is not known."""
    rank: int = 0
    number: int = 0
    """Which cell of a pack, or which sensor, it belongs to."""
    unit_given: bool = False
    """The user gave the unit, so no evidence may overrule it."""

    @property
    def factor(self) -> float | None:
        """What turns a value into the base unit, if the unit is known."""
        return UNITS.get(self.role, {}).get(self.unit or "")

    def stated_factor(self) -> float | None:
        """Like `factor`, but a unit that is stated and not understood is refused rather than guessed."""
        if self.unit and self.factor is None:
            raise BadInput(
                f"column {shown(self.name)} is in a unit that cannot be converted; "
                f"choose another with --column {self.role}=NAME, or say what it is with --unit {self.role}=UNIT"
            )
        return self.factor


class Columns:
    """The columns of one table that can play each role, best first."""

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names = names
        self.absent = [name for name in options.columns.values() if name != "none" and _find(names, name) is None]
        chosen = {role: _find(names, name) for role, name in options.columns.items()}
        self._by_role: dict[str, list[Column]] = {}
        for index, name in enumerate(names):
            found = recognise(name) if name and index not in chosen.values() else None
            if found and found.role not in chosen:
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
                units = [unit for _, unit in _readings(names[position]) if unit in UNITS.get(role, {})]
                self._by_role[role] = [Column(position, names[position], role, units[0] if units else None)]
        for role, columns in self._by_role.items():
            if unit := options.units.get(role):
                columns[:] = [replace(column, unit=unit_key(unit), unit_given=True) for column in columns]
            columns.sort(key=lambda column: (_odd_unit(column), column.rank, column.number))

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
    def kind(self) -> Kind | None:
        if self.absent:
            return None
        timed = self.has("time", "date", "step_time")
        if timed and self.has("current") and (self.has("voltage") or self.pack_cells):
            return "telemetry"
        if self.has("capacity", "soh") and self.has("time", "date", "cycle"):
            return "capacity"
        described = self.has("nominal_capacity", "cohort", "pack_id", "started_at", "retired_at", "file")
        if self.has("cell_id") and described and not self.has("time", "current", "voltage", "cycle"):
            return "cells"
        return "cells" if self.has("file") and self.has("pack_id") else None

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
        if self.has("current", "voltage"):
            needs = {"time": ("time", "date", "step_time"), "current": ("current",), "voltage": ("voltage",)}
        else:
            needs = {"time": ("time", "date", "cycle"), "capacity": ("capacity", "soh")}
        lacking = [role for role, roles in needs.items() if not self.has(*roles)]
        if not lacking or not self.has("current", "voltage", "capacity", "soh"):
            if self.has("file"):
                return f"found no cell_id column among {present}"
            return (
                f"found neither current and voltage nor a capacity among {present}; "
                "name the columns with --column current=NAME --column voltage=NAME, or --column capacity=NAME"
                + (". If each column is one cell's capacity, give --wide" if self.has("time", "date", "cycle") else "")
            )
        return f"found no {' or '.join(lacking)} column among {present}; name it with --column {lacking[0]}=NAME"


def _odd_unit(column: Column) -> bool:
    return column.role in ("current", "voltage", "capacity") and bool(column.unit) and column.factor is None


def _find(names: Sequence[str], wanted: str) -> int | None:
    if wanted == "none":
        return None
    if wanted in names:
        return names.index(wanted)
    if re.fullmatch(r"#\d{1,5}", wanted):
        return int(wanted[1:]) - 1 if 0 < int(wanted[1:]) <= len(names) else None
    return next((index for index, name in enumerate(names) if name and squash(name) == squash(wanted)), None)


def _readings(name: str) -> Iterator[tuple[str, str | None]]:
    """The ways to split a name into what is measured and a unit."""
    name = unicodedata.normalize("NFKC", name).strip()
    if bracketed := _BRACKETED.fullmatch(name):
        yield squash(bracketed[1] + bracketed[3]), unit_key(bracketed[2]) or "?"
        return
    if "/" in name:
        base, _, unit = name.partition("/")
        if squash(base) != "date":
            yield squash(base), unit_key(unit) or "?"
            return
    if worded := _LAST_WORD.fullmatch(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{0,2}$|mAh?$|mV$)", " ", name)):
        yield squash(worded[1]), unit_key(worded[2])
    yield squash(name), None
    yield squash(name), unit_key(name)


@lru_cache(maxsize=16_384)
def recognise(name: str) -> Column | None:
    if len(name) > _LONGEST_NAME or name.startswith("|"):  # |I| is a magnitude
        return None
    explicit = bool(re.search(r"[(\[{/]", unicodedata.normalize("NFKC", name)))
    readings = list(_readings(name))
    # A unit of the right kind settles names that several roles share, such as `T (s)` and `T (°C)`.
    for needs_known_unit in (True, False):
        for base, unit in readings:
            for role, patterns in _PATTERNS.items():
                if needs_known_unit != (unit in UNITS.get(role, {})):
                    continue
                if not needs_known_unit and unit and not _may_stand(role, base, unit, explicit):
                    continue
                for rank, pattern in enumerate(patterns):
                    if match := pattern.fullmatch(base + "\0" * (unit is not None and unit != base)):
                        digits = re.search(r"\d+", base) if role == "temperature" else None
                        number = int(match[1] if role == "cell_voltage" else digits[0] if digits else 0)
                        return Column(0, name, role, None if unit in ("?", "1") else unit, rank, number)
    if re.search(r"charging\W*\d.*discharging\W*\d", name, re.IGNORECASE):
        return Column(0, name, "state")
    # Flattened records: `data.voltage` is a voltage.
    nested = re.fullmatch(r"\w+\.(\w{2,}(?:\.\w+)*)", name)
    inner = recognise(nested[1]) if nested else None
    return inner and replace(inner, name=name)


def _may_stand(role: str, base: str, unit: str, explicit: bool) -> bool:
    """Whether a column can play a role although its unit is not one of that role's."""
    if not explicit or unit.startswith("0x"):  # Maccor names a fuel gauge's registers by their addresses
        return False
    if role == "temperature":
        return len(unit) <= 3 and not any(unit in units for units in UNITS.values())  # a mangled degree sign
    if role == "step_time" and base == "step":
        return False
    return len(base) > 1 or unit == "?" or (base == "i" and unit.startswith(("a", "ma")))
