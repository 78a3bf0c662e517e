"""What a user can say about a file to override the reader's guesses."""

import codecs
import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal
from zoneinfo import ZoneInfo

from kneecast.errors import BadInput
from kneecast.readers.columns.vocabulary import IN_ENERGY, NAMES, UNITS, unit_key

Sign = Literal["charge-positive", "discharge-positive"]
DateOrder = Literal["day-first", "month-first"]


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left out is worked out from the file. Each field has a command-line option of the same name.

    >>> ReadOptions(columns={"curent": "I"})
    Traceback (most recent call last):
    kneecast.errors.BadInput: --column: unknown role 'curent'; did you mean 'current'?
    """

    cell_id: str | None = None
    """The cell that the file describes, or the pack if it is a pack log."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """For a role such as `current`, the column's name, `#3` for its position, or `none`."""
    units: Mapping[str, str] = field(default_factory=dict)
    sign: Sign | None = None
    time_zone: str | None = None
    date_order: DateOrder | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    hours_per_cycle: float | None = None
    wide: bool = False
    """Each column beside the time is one cell's capacity."""
    skip_bad_rows: bool = False
    discharge_code: str | None = field(default=None, repr=False)
    """The value of the state column that marks discharge. Stored digests are made of a `repr` without it."""

    def __post_init__(self) -> None:
        for role in self.columns:
            _choose("--column", "role", role, NAMES)
        for role, unit in self.units.items():
            _choose("--unit", "role", role, UNITS)
            _choose("--unit", f"unit of {role}", unit_key(unit), UNITS[role] | UNITS[IN_ENERGY.get(role, role)])
        for option, value, allowed in (
            ("--sign", self.sign, ("charge-positive", "discharge-positive")),
            ("--date-order", self.date_order, ("day-first", "month-first")),
            ("--decimal", self.decimal, (".", ",")),
        ):
            if value is not None:
                _choose(option, "value", value, allowed)
        if self.hours_per_cycle is not None and not 0 < self.hours_per_cycle < 1e5:
            raise BadInput("--hours-per-cycle must be between 0 and 100,000")
        try:
            if self.time_zone:
                ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise BadInput(f"--time-zone: {self.time_zone!r} is not a name such as Europe/Berlin or UTC") from None
        try:
            if self.encoding:
                "".encode(codecs.lookup(self.encoding).name)
        except LookupError:
            raise BadInput(f"--encoding: {self.encoding!r} is not an encoding such as utf-8 or cp1252") from None


def _choose(option: str, what: str, value: str, allowed: Iterable[str]) -> None:
    choices = list(allowed)
    if value not in choices:
        near = difflib.get_close_matches(value, choices, 1, 0.75)
        hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(map(repr, choices))}"
        raise BadInput(f"{option}: unknown {what} {value!r}; {hint}")
