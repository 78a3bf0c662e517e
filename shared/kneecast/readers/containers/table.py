"""What every container offers, and how to find the header among a grid's first rows."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import pyarrow as pa

from kneecast.arrays import Bools, Ints
from kneecast.errors import BadInput
from kneecast.readers.columns.roles import KINDS, Columns, recognise
from kneecast.readers.columns.vocabulary import UNITS, unit_key
from kneecast.readers.options import ReadOptions

MOST_COLUMNS = 4096
MOST_PREAMBLE_ROWS = 5000
"""Novonix writes a dozen lines for each step of the protocol."""
CHUNK_VALUES = 500_000
"""How many values are read at once from containers that let us choose."""

_MOST_NAMES_TRIED = 12_000
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_LAYER = re.compile(r"(?i)(cycle|step)[ _]?(index|id)?$|循环|工步")
_SPREADSHEET_ZERO = datetime.datetime(1899, 12, 31)


@dataclass
class Rows:
    """Some rows of the columns that were asked for. Text comes without the spaces around it."""

    columns: dict[int, pa.Array]
    lines: Ints
    overfull: Bools | None = None
    """Rows with more fields than the header, whose values may have slipped."""
    part: str = ""
    """The sheet or file that `lines` count in, where there are several."""

    def __len__(self) -> int:
        return len(self.lines)

    def filter(self, keep: Bools) -> "Rows":
        if keep.all():
            return self
        columns = {index: values.filter(keep) for index, values in self.columns.items()}
        return Rows(columns, self.lines[keep], None if self.overfull is None else self.overfull[keep], self.part)


@dataclass
class Table:
    names: list[str]
    read: Callable[[Sequence[int]], Iterator[Rows]]
    """Reads the columns at these positions from the top; it may be called again."""
    row_word: str = "row"
    preamble: list[str] = field(default_factory=list)
    head: list[list[str]] = field(default_factory=list)
    """The first rows of a text file or sheet, all columns."""

    def place(self, rows: Rows, row: int) -> str:
        return f"{self.row_word} {rows.lines[row]}" + (f" of {rows.part}" if rows.part else "")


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
        columns = Columns(names, options)
        if (kind := columns.kind) and lists_steps(columns, grid[row + 1 : row + 200]):
            merit = Merit(1, False, False)
        elif kind:
            # A test's plan, with its step times and limits, may stand above its records.
            heads_numbers = kind == "telemetry" and _heads_numbers(grid, row, columns)
            merit = Merit(len(KINDS) - KINDS.index(kind), heads_numbers, heads_numbers and columns.has("time", "date"))
        else:
            merit = Merit(0, False, False, columns.measurements, columns.has("cell_id"), len(filled))
        if best is None or merit > best.merit:
            below = grid[row + 1] if row + 1 < len(grid) else []
            is_outermost = kind == "capacity" and len(below) > 1 and not below[0] and bool(_LAYER.match(below[1]))
            best = Header(row, row + 1 + with_units, names, merit, _outer_columns(grid, row), is_outermost)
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
    index = columns.all("current")[0].index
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


def check_width(count: int) -> None:
    if count > MOST_COLUMNS:
        raise BadInput(f"the table has more than {MOST_COLUMNS:,} columns, which is the limit")


def to_array(values: Sequence[Any]) -> pa.Array:
    """Python values from a sheet or JSON as numbers if they all are, and otherwise as text."""
    if {type(value) for value in values if value != ""} <= {float, type(None)}:
        return pa.array([None if value == "" else value for value in values], pa.float64())
    return pa.array(list(map(to_text, values)), pa.string())


def to_text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip().encode(errors="replace").decode()
    if isinstance(value, datetime.date) and value.year <= 1900:
        # A duration of over a day, in a cell formatted as a date.
        value = datetime.datetime.fromisoformat(value.isoformat()) - _SPREADSHEET_ZERO
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # The fourth decimal keeps a true number from looking like 1.234 with a thousands point.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value).removesuffix(".0"))
    return "" if value is None else str(value)
