"""What every container offers: a table with named columns, read in chunks."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from kneecast.arrays import Bools, Ints
from kneecast.errors import BadInput

MOST_COLUMNS = 4096
CHUNK_VALUES = 500_000
"""How many values are read at once from containers that let us choose."""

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
    time_zone: str | None = None
    """The zone that the header names."""
    signals: range = range(0)
    """The columns that were made of a table with a row for each signal. Each is null in the other signals' rows."""

    def place(self, rows: Rows, row: int) -> str:
        return f"{self.row_word} {rows.lines[row]}" + (f" of {rows.part}" if rows.part else "")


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
