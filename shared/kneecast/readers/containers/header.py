"""How to find the names of the columns among the first rows of a text file or a sheet."""

import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, zip_longest
from typing import NamedTuple

from kneecast.readers.columns.layouts import signal_layout
from kneecast.readers.columns.names import recognise
from kneecast.readers.columns.roles import KINDS, Columns
from kneecast.readers.columns.vocabulary import UNITS, squash, unit_key
from kneecast.readers.options import ReadOptions

MOST_PREAMBLE_ROWS = 5000
"""Novonix writes a dozen lines for each step of the protocol."""

_MOST_NAMES_TRIED = 12_000
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_LAYER = re.compile(r"(?i)(cycle|step)[ _]?(index|id)?$|循环|工步")


class Merit(NamedTuple):
    """How likely a row is to be the header, in order of importance."""

    kind: int
    heads_numbers: bool
    certain: bool
    measurements: int = 0
    names_cells: bool = False
    width: int = 0


@dataclass(frozen=True)
class Header:
    row: int
    first_data_row: int
    names: list[str]
    merit: Merit
    outer_columns: list[int]
    """In a layered export, the columns that only the rows of cycles and steps fill."""
    is_outermost: bool = False
    """It heads the cycles of a layered export without records, so rows that leave its first column blank are steps."""
    time_zone: str | None = None


def find_header(grid: Sequence[Sequence[str]], options: ReadOptions) -> Header | None:
    """The row that best names a table's columns. If none makes a readable table, the nearest miss."""
    best, budget = None, _MOST_NAMES_TRIED
    by_position = any(name.startswith("#") for name in options.columns.values())
    for row, fields in enumerate(grid[:MOST_PREAMBLE_ROWS]):
        filled = [text for text in fields if text]
        numbers = sum(bool(_NUMBER.fullmatch(text)) for text in filled[:50])
        if by_position and numbers >= 2 and best is None:
            return Header(row - 1, row, [f"#{index + 1}" for index in range(len(fields))], Merit(3, True, True), [])
        if not filled or (len(filled) < 2 and best) or (best and numbers > len(filled[:50]) / 2):
            continue
        if numbers == len(filled[:50]) or (budget := budget - len(filled)) < 0:
            continue
        names, with_units = _with_units(fields, grid[row + 1] if row + 1 < len(grid) else [])
        columns, time_zone = Columns(names, options), None
        if row and _may_name_devices(grid[row - 1], columns):
            stacked, zone = _with_devices(grid[row - 1], names)
            with_devices = Columns(stacked, options)
            if with_devices.kind == "telemetry" or with_devices.rival_currents or zone:
                names, columns, time_zone = stacked, with_devices, zone
        if (kind := columns.kind) and lists_steps(columns, grid[row + 1 : row + 200]):
            merit = Merit(1, False, False)
        elif kind:
            # A test's plan, with its step times and limits, may stand above its records.
            heads_numbers = kind == "telemetry" and _heads_numbers(grid, row, columns)
            merit = Merit(len(KINDS) - KINDS.index(kind), heads_numbers, heads_numbers and columns.has("time", "date"))
        elif columns.rival_currents or (signal_layout(names, options) and not (best and best.merit.kind)):
            merit = Merit(1, True, False)
        else:
            # In a table with a row for each signal, the rows too have words such as `current`, but beside numbers.
            merit = Merit(0, False, False, columns.measurements * (not numbers), columns.has("cell_id"), len(filled))
        if best is None or merit > best.merit:
            below = grid[row + 1] if row + 1 < len(grid) else []
            is_outermost = kind == "capacity" and len(below) > 1 and not below[0] and bool(_LAYER.match(below[1]))
            best = Header(row, row + 1 + with_units, names, merit, _outer_columns(grid, row), is_outermost, time_zone)
        if merit.certain:
            break
    return best


def lists_steps(columns: Columns, rows: Sequence[Sequence[str]]) -> bool:
    """Whether each row is a whole step, as in a test's plan or its statistics, and so neither a sample nor a cycle."""

    def always_changes(role: str) -> bool:
        column = columns.best(role)
        values = [row[column.index] for row in rows if column.index < len(row) and row[column.index]] if column else []
        return sum(one != other for one, other in pairwise(values)) > 0.9 * max(len(values) - 1, 1)

    if columns.kind == "telemetry" and not columns.are_statistics:
        return not columns.has("time", "date") and always_changes("step")
    repeats_cycles = columns.has("cycle") and not always_changes("cycle")
    return columns.kind in ("telemetry", "capacity") and repeats_cycles and always_changes("step")


def _heads_numbers(grid: Sequence[Sequence[str]], row: int, columns: Columns) -> bool:
    """Whether numbers follow, as they do not below a summary of a test's limits."""
    index = (columns.all("current") or columns.all("discharge_current"))[0].index
    following = [fields for fields in grid[row + 1 : row + 12] if any(fields)]
    found = sum(index < len(fields) and bool(re.search(r"\d", fields[index])) for fields in following)
    return found > len(following) / 2


def _with_units(fields: Sequence[str], below: Sequence[str]) -> tuple[list[str], bool]:
    """The names, joined with the row below if that holds their units."""
    names, fitting = list(fields), False
    if any(re.match(r"[-+]?\d", text) and text != "1" for text in below):
        return names, False
    for index, (name, unit) in enumerate(zip(fields, below, strict=False)):
        joined, alone = f"{name} ({unit.strip('()[]')})", recognise(name)
        if alone and alone.factor is not None:
            fitting |= unit_key(unit) in UNITS[alone.role]
        elif unit_key(unit) and (column := recognise(joined)) and column.role in UNITS:
            names[index], fitting = joined, fitting or column.factor is not None
    return (names, True) if fitting else (list(fields), False)


def _may_name_devices(above: Sequence[str], columns: Columns) -> bool:
    """Whether the row above the quantities may say whose they are: without it they make no table, or repeat."""
    if not any(above[1:]) or any(_NUMBER.fullmatch(text) for text in above):
        return False
    signals = [*columns.all("current"), *columns.all("voltage")]
    repeats = len({squash(column.name) for column in signals}) < len(signals)
    return bool(signals or columns.absent) and (repeats or not columns.kind or bool(_zone_in(columns.names[0])))


def _with_devices(above: Sequence[str], names: Sequence[str]) -> tuple[list[str], str | None]:
    """Each name after the device that stands above it, as in Victron's VRM, and the time zone if a name is one."""
    stacked, device, time_zone = [], "", None
    for over, name in zip_longest(above[: len(names)], names, fillvalue=""):
        known, zone = recognise(name) or recognise(over), _zone_in(name)
        if zone:
            stacked.append("timestamp")
            time_zone = zone
        elif known and known.role in ("time", "date"):
            stacked.append(known.name)
        else:
            device = over or device  # a heading that spans several columns is saved in the first
            stacked.append(f"{device} {name}".strip() if name else "")
    return stacked, time_zone


def _zone_in(name: str) -> str | None:
    """The zone in a name such as `Europe/Oslo (+02:00)`, in any case."""
    match = re.fullmatch(r"([\w/+-]+) ?\([+-]\d\d:\d\d\)", name)
    return _zones().get(match[1].lower()) if match else None


@cache
def _zones() -> dict[str, str]:
    return {zone.lower(): zone for zone in zoneinfo.available_timezones()}


def _outer_columns(grid: Sequence[Sequence[str]], row: int) -> list[int]:
    above = grid[max(row - 6, 0) : row]
    return sorted(
        {
            index
            for fields in above
            for index, text in enumerate(fields)
            if _LAYER.match(text) and not any(grid[row][: index + 1])
        }
    )
