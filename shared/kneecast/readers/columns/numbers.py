"""Numbers and durations, however they are spelled. What cannot be read becomes NaN."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kneecast.arrays import Bools, Floats
from kneecast.errors import BadInput
from kneecast.readers.columns.names import Column
from kneecast.readers.columns.vocabulary import UNITS, to_celsius, unit_key
from kneecast.readers.notes import Notes, shown

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED = {mark: rf"^[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?$" for mark, other in (".,", ",.")}
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_MISSING = r"(?i)^(|-+|\?|[+-]?nan|nat|n/?a|n\.a\.|null|none|[+-]?inf(inity)?|#[a-z/0]+[!?]?|\\n)$"
_MISSING += "|^(undefined|unavailable|unknown)$"
_WITH_UNIT = r"^(?P<number>.*\d)[ \x{a0}\x{202f}]?(?P<unit>[^\d\s.,()\x{a0}\x{202f}−–-]{1,12})$"
_DURATION = (
    r"^:?(?:(?P<days>\d{1,6})(?: ?[dD][a-zA-Z]*,? *|[.\- ]))?(?P<first>\d{1,9}):(?P<second>\d{1,2})"
    r"(?::(?P<third>\d{1,2}))?(?::(?P<fourth>\d{1,3}))?(?:[.,](?P<fraction>\d+))?(?: ?(?P<half>[aApP])[mM])?$"
)


_MOST_UNITS = 64


def scaled(values: Floats, factor: float) -> Floats:
    """The values times a unit's factor. Dividing gives 3.518 for 3518 mV exactly, where multiplying may not."""
    return values / round(1 / factor, 6) if factor < 1 else values * factor


def is_text(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type) or pa.types.is_large_string(values.type))


def as_text(values: pa.Array) -> pa.Array:
    """The values as text, with nulls empty."""
    try:
        return (values if is_text(values) else values.cast(pa.string())).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise BadInput(f"a column of type {values.type} holds neither numbers nor text") from None


def matches(values: pa.Array, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(values, pattern).fill_null(False), bool)


def is_missing(values: pa.Array) -> Bools:
    """True where a value is empty, or says in one of the usual ways that there is none."""
    return matches(as_text(values), _MISSING)


def to_floats(values: pa.Array) -> Floats:
    return np.array(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.float64)


def captured(groups: pa.Array, name: str, absent: float = 0.0) -> Floats:
    """A numeric group of `pyarrow.compute.extract_regex`; NaN where the pattern did not match."""
    text = pc.struct_field(groups, name)
    empty = pc.equal(text, "")
    numbers = to_floats(pc.if_else(empty, None, text))
    numbers[np.asarray(empty.fill_null(False), bool)] = absent
    return numbers


def captured_fraction(groups: pa.Array) -> Floats:
    digits = pc.struct_field(groups, "fraction")
    return to_floats(pc.binary_join_element_wise(pa.scalar("0", digits.type), digits, pa.scalar(".", digits.type)))


def on_24_hours(hours: Floats, groups: pa.Array) -> Floats:
    half = pc.struct_field(groups, "half")
    return np.where(matches(half, "."), hours % 12 + 12 * matches(half, "[pP]"), hours)


def looks_like_durations(values: pa.Array) -> bool:
    if pa.types.is_duration(values.type) or pa.types.is_time(values.type):
        return True
    return is_text(values) and matches(values, _DURATION).sum() > (~is_missing(values)).sum() / 2


def parse_durations(values: pa.Array, unit: str | None = None) -> Floats:
    """Seconds from clock notation. Four parts are d:h:m:s, unless the unit or the digits show Neware's h:m:s:ms.

    >>> parse_durations(pa.array(["3d 18:47:23.4", "44:47:56", "0:00:01:500", "47:56.5", "1:30 PM"])).tolist()
    [326843.4, 161276.0, 1.5, 2876.5, 48600.0]
    """
    if pa.types.is_duration(values.type):
        return to_floats(values.cast(pa.int64())) * UNITS["time"][values.type.unit]
    groups = pc.extract_regex(as_text(values), _DURATION)
    first, second = on_24_hours(captured(groups, "first"), groups), captured(groups, "second")
    third, fourth = captured(groups, "third", np.nan), captured(groups, "fourth", np.nan)
    fraction = captured_fraction(groups)
    in_ms = (unit or "").endswith("sms") or matches(pc.struct_field(groups, "fourth"), r"^([6-9]\d|\d{3})$").any()
    seconds = np.select(
        [
            ~np.isnan(fourth) & (not in_ms),
            ~np.isnan(third),
            matches(pc.struct_field(groups, "fraction"), "."),  # m:s.f, as spreadsheets save it
        ],
        [
            first * 86_400 + second * 3600 + third * 60 + fourth,
            first * 3600 + second * 60 + third + np.nan_to_num(fourth) / 1000,
            first * 60 + second,
        ],
        first * 3600 + second * 60,
    )
    return seconds + captured(groups, "days") * 86_400 + fraction


def decimal_mark(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark of the values that can be read in only one way, if there are any."""
    votes = {".": 0, ",": 0}
    for values in filter(is_text, columns):
        clear = values.filter(~matches(values, _EITHER_WAY))
        for mark, other in (".,", ",."):
            spelled = rf"^[+-]?[\d\{other} \x{{a0}}\x{{202f}}']*\{mark}\d+([eE][+-]?\d+)?$"
            votes[mark] += int(matches(clear, spelled).sum())
            votes[mark] += int(matches(clear, rf"^[+-]?\d{{1,3}}(\{other}\d{{3}}){{2,}}$").sum())
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


class NumberParser:
    """Reads one column. `1,234` goes by the column's other values, then by the rest of the file."""

    def __init__(self, column: Column, given_mark: str | None, file_mark: str | None, notes: Notes) -> None:
        self._column, self._mark, self._file_mark, self._notes = column, given_mark, file_mark, notes
        self._given = given_mark is not None
        self.has_units = False
        """Units stand beside the values, which are given in the column's unit or, if it has none, the base unit."""

    def __call__(self, values: pa.Array) -> Floats:
        if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
            numbers = to_floats(values)
        else:
            text = as_text(values)
            self.has_units |= self._any_has_unit(text[:200])
            numbers = self._from_quantities(text) if self.has_units else self._from_text(text)
            if not self.has_units and self._any_has_unit(text.filter(np.isnan(numbers))):
                self.has_units, numbers = True, self._from_quantities(text)
        numbers[np.isinf(numbers)] = np.nan
        return numbers

    def _any_has_unit(self, text: pa.Array) -> bool:
        return self._column.role in UNITS and bool(matches(text, _WITH_UNIT).any())

    def _from_quantities(self, text: pa.Array) -> Floats:
        """Values such as `500 mA` and `2 A`, each with a unit of its own."""
        column, groups = self._column, pc.extract_regex(text, _WITH_UNIT)
        numbers = self._from_text(pc.coalesce(pc.struct_field(groups, "number"), text))
        units = pc.struct_field(groups, "unit").fill_null("").dictionary_encode()
        unit_of_row, known = np.asarray(units.indices), UNITS[column.role]
        # A bare number other than zero could be in any of the units beside it, unless the column names one.
        has_bare_numbers = column.factor is None and (np.abs(numbers[~matches(text, _WITH_UNIT)]) > 0).any()
        wanted = column.factor or (0.01 if column.role in ("soh", "soc") else 1)
        for position, written in enumerate(units.dictionary.to_pylist()[:_MOST_UNITS]):
            if not written:
                continue
            rows, unit = unit_of_row == position, unit_key(written)
            if column.role.endswith("temperature"):
                # A degree sign may be mangled, so that only the last letter tells.
                celsius = to_celsius(numbers[rows], unit if unit in known else unit[-1:])
                zero, one = to_celsius(np.array([0.0, 1.0]), column.unit)
                numbers[rows] = (celsius - zero) / (one - zero)
            elif unit not in known or (has_bare_numbers and known[unit] != wanted):
                numbers[rows] = np.nan
            else:
                numbers[rows] = scaled(numbers[rows], known[unit] / wanted)
        numbers[unit_of_row >= _MOST_UNITS] = np.nan
        return numbers

    def _from_text(self, text: pa.Array) -> Floats:
        self._mark = self._mark or decimal_mark([text[:2000]]) or self._undecided_mark(text)
        if self._mark == ",":
            self._notes.add("numbers are written with a decimal comma")
            if pc.any(pc.match_substring(text, ".")).as_py() and (grouped := matches(text, _GROUPED["."])).any():
                self._notes.add(f"points in column {shown(self._column.name)} are read as thousands marks")
                text = pc.if_else(grouped, pc.replace_substring(text, ".", ""), text)
            text = pc.replace_substring(text, ",", ".")
        try:
            return to_floats(text)
        except pa.ArrowInvalid:
            plain = matches(text, _PLAIN)
        numbers = to_floats(pc.if_else(plain, text, None))
        odd = np.flatnonzero(~plain & ~is_missing(text))
        spellings = text.take(odd).dictionary_encode()
        values = np.array([self._respelled(spelling) for spelling in spellings.dictionary.to_pylist()], np.float64)
        numbers[odd] = values[np.asarray(spellings.indices)]
        return numbers

    def _undecided_mark(self, text: pa.Array) -> str | None:
        either = text.filter(matches(text, _EITHER_WAY))
        if not len(either):
            return None
        used = "," if "," in either[0].as_py() else "."
        if (clear := decimal_mark([text])) or used == self._file_mark:
            return clear or used
        other, name = ".,".replace(used, ""), shown(self._column.name)
        # Thousands marks appear only from 1,000 up, so they keep company with bare hundreds; decimals rarely do.
        among_hundreds = matches(text, r"^[+-]?[1-9]\d\d$").any()
        in_small_units = (self._column.factor or 1) < 1
        if self._column.role == "cycle" and (among_hundreds or self._file_mark):
            return other
        if self._file_mark and (among_hundreds or in_small_units or self._column.role in ("time", "step_time")):
            return other
        if not self._file_mark and not among_hundreds and (used == "." or not in_small_units):
            if in_small_units:
                example = shown(either[0].as_py())
                self._notes.add(f"{example} in column {name} is read with a decimal point; if not, give --decimal ,")
            return used
        raise BadInput(
            f"{shown(either[0].as_py())} in column {name} could have a decimal or a thousands "
            "mark; say which mark is the decimal one with --decimal . or --decimal ,"
        )

    def _respelled(self, text: str) -> float:
        """A number as typesetters, accountants and hurried typists write it."""
        text = unicodedata.normalize("NFKC", text[:64]).replace("−", "-").replace("–", "-").strip()
        text = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda match: "-" + (match[1] or match[2] or ""), text)
        text = re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", text)
        if re.match(_GROUPED[","], text, re.ASCII):
            self._notes.add(f"commas in column {shown(self._column.name)} are read as thousands marks")
            text = text.replace(",", "")
        elif not self._given:
            text = text.replace(",", ".")
        return float(text) if re.match(_PLAIN, text, re.ASCII) else np.nan
