"""Dates and times of day, however they are spelled, as Unix seconds. What cannot be read becomes NaN."""

import contextlib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kneecast.arrays import Bools, Floats, Ints
from kneecast.readers.clocks import packed
from kneecast.readers.columns.numbers import (
    as_text,
    captured,
    captured_fraction,
    is_missing,
    is_text,
    matches,
    on_24_hours,
    to_floats,
)
from kneecast.readers.columns.vocabulary import UNITS
from kneecast.readers.options import DateOrder
from kneecast.units import CALENDAR_FROM_S, DAY_S

ORDERS: tuple[DateOrder, ...] = ("day-first", "month-first")

SLASHED = re.compile(r"(?<![\d/])\d\d?/\d\d?/\d{4}\b")

_SPREADSHEET_DAYS_TO_1970 = 25_569
_GERMAN_MONTHS = {"mär": "mar", "mrz": "mar", "mai": "may", "okt": "oct", "dez": "dec"}
# This only finds the parts of a time stamp. pandas reads the day, and each distinct day once, since its parser takes
# far too long for every row of a file whose spelling is not ISO's.
_STAMP = (
    r"^(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-zA-Z]*,? )?"
    r"(?P<day>(?:\d{1,4}|[A-Za-zä]{3,9})[-/. 年] ?(?:\d{1,2}|[A-Za-zä]{3,9})[-/.,月 ]{1,2}\d{1,4})日?"
    r"(?:[T_, ]+(?P<hour>\d{1,2})[:.](?P<minute>\d\d?)(?:[:.](?P<second>\d\d?)(?:[.,:](?P<fraction>\d+))?)?"
    r"(?:[ \x{202f}]?(?P<half>[aApP])\.?[mM]\.?)?"
    r" ?(?P<zone>Z|z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)


def looks_like_dates(values: pa.Array) -> bool:
    if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
        return True
    return is_text(values) and matches(values, _STAMP).sum() > (~is_missing(values)).sum() / 2


def parse_dates(values: pa.Array, order: DateOrder | None) -> tuple[Floats, Bools]:
    """Seconds since 1970, and whether each is on a local clock (it names no zone).

    Without an `order`, dates that need one are NaN.

    >>> parse_dates(pa.array(["1970-01-02T01:00+01:00", "2 Jan 1970", "02.01.1970", "1/2/1970"]), None)[0].tolist()
    [86400.0, 86400.0, 86400.0, nan]
    """
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    elif is_text(values) and len(values) and matches(values[:1], r"^\d{4}-\d\d-\d\d")[0]:
        zone = "UTC" if matches(values[:1], r":\d\d(\.\d+)?(Z|[+-][\d:]+)$")[0] else None
        with contextlib.suppress(pa.ArrowInvalid):
            values = values.cast(pa.timestamp("us", zone))
    if pa.types.is_timestamp(values.type):
        ticks = round(1 / UNITS["time"][values.type.unit])
        return to_floats(values.cast(pa.int64())) / ticks, np.full(len(values), values.type.tz is None)

    groups = pc.extract_regex(as_text(values), _STAMP)
    hour, minute, second = (captured(groups, name) for name in ("hour", "minute", "second"))
    clock_s = on_24_hours(hour, groups) * 3600 + minute * 60 + second + captured_fraction(groups)
    clock_s[(hour > 24) | (minute > 59) | (second > 60)] = np.nan
    sign = pc.struct_field(groups, "sign")
    zone_s = captured(groups, "zone_hour") * 3600 + captured(groups, "zone_minute") * 60
    local = ~matches(sign, ".") & ~matches(pc.struct_field(groups, "zone"), ".")
    return _days(pc.struct_field(groups, "day"), order) * DAY_S + clock_s - np.where(
        matches(sign, "-"), -zone_s, zone_s
    ), local


def _days(written: pa.Array, order: DateOrder | None) -> Floats:
    """Days since 1970. Points between the numbers put the day first, unless an `order` says otherwise."""
    encoded = written.fill_null("").dictionary_encode()
    spellings = encoded.dictionary.to_pylist()
    layouts = ["%Y %m %d", "%Y %b %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y"]
    numeric = ["%m %d %Y", "%m %d %y"] if order == "month-first" else ["%d %m %Y", "%d %m %y"]
    plain = np.array([_plain_day(text) for text in spellings], object)
    settled = np.array([order is not None or bool(re.match(r"\d+\.", text)) for text in spellings], bool)
    days = np.full(len(plain), np.nan)
    for layout in layouts + numeric:
        if (unread := np.isnan(days) & (settled | (layout in layouts))).any():
            days[unread] = _parsed_days(plain[unread], layout)
    return days.take(np.asarray(encoded.indices, np.int64))


def _plain_day(text: str) -> str:
    """Three parts with spaces between, and a month's name cut to its first three letters in English."""
    parts = re.findall(r"\d+|[a-zä]{3}", re.sub(r"(?<=[a-zä]{3})[a-zä]+", "", text.lower()))
    if parts and len(parts[0]) == 2 and parts[0] > "31":  # no day, so a year
        parts[0] = ("20" if parts[0] < "70" else "19") + parts[0]
    return " ".join(_GERMAN_MONTHS.get(part, part) for part in parts)


def _parsed_days(texts: Any, layout: str) -> Floats:
    import pandas as pd  # slow to import, and most files do without

    stamps = pd.to_datetime(texts, format=layout, errors="coerce")
    days = stamps.to_numpy("M8[D]").astype(np.int64)
    return np.where((stamps.year >= 1900) & (stamps.year < 2250), days, np.nan)


def needs_order(values: pa.Array) -> bool:
    """Whether the dates are written like 06/05/2021."""
    if not is_text(values):
        return False
    unsettled = np.isnan(parse_dates(values, None)[0])
    return any((unsettled & ~np.isnan(parse_dates(values, order)[0])).any() for order in ORDERS)


def year_is_last(values: pa.Array) -> bool:
    """Whether the dates begin with two small numbers, whatever stands between them."""
    return is_text(values) and bool(matches(values, r"^\d\d?[-/.]\d\d?[-/.]").any())


def find_order(chunks: Iterable[pa.Array], *, continuous: bool) -> DateOrder | None:
    """The order in which the dates make sense, if only one does.

    A `continuous` log also settles it by running past midnight: in the wrong order it would jump by a month.
    """
    previous = np.full(2, np.nan)
    for values in chunks:
        both = np.array([parse_dates(values, order)[0] for order in ORDERS])
        readable = (~np.isnan(both)).sum(axis=1)
        if readable[0] != readable[1]:
            return ORDERS[int(readable.argmax())]
        both = np.column_stack([previous, both[:, ~np.isnan(both).any(axis=0)]])
        steps, previous = np.abs(np.diff(both)), both[:, -1]
        smooth = ((steps < DAY_S / 4) & (steps[::-1] > 20 * DAY_S)).any(axis=1)
        if continuous and smooth.sum() == 1:
            return ORDERS[int(smooth.argmax())]
    return None


def numeric_calendar(numbers: Floats, *, surely_dates: bool) -> str | None:
    """How these numbers count dates, if they do: a key for `from_calendar`."""
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers):
        return None
    typical = float(np.median(numbers))
    if 1.99e13 < typical < 2.1e13 or (surely_dates and 1.99e7 < typical < 2.1e7):
        return "digits such as 20240131"
    if 1e11 < typical < 4e11 and not np.isnan(packed.unpack(numbers % 1e10)).any():
        return "digits such as 240131235959"
    for name, ticks in _TICKS.items():
        if CALENDAR_FROM_S <= typical / ticks < 5e9:
            return name
    # As seconds, such steps would be too quick for a logger, or odd ones. As days, they divide the hour.
    step = float(np.median(np.abs(np.diff(numbers)))) if len(numbers) > 2 else 0.0
    dense = 0 < step < 0.01 or bool(np.isclose(step * DAY_S, [900, 1200, 1800, 3600], rtol=0.005).any())
    if numbers.min() > 32_000 and typical < 70_000 and (surely_dates or dense):
        return "spreadsheet days"
    return None


_TICKS = {
    "Unix seconds": 1.0,
    "Unix milliseconds": 1e3,
    "Unix microseconds": 1e6,
    "Unix time in steps of 100 ns": 1e7,
    "Unix nanoseconds": 1e9,
}


def from_calendar(numbers: Floats, calendar: str) -> tuple[Floats, Bools]:
    """Like `parse_dates`, for numbers."""
    if calendar in _TICKS:
        return numbers / _TICKS[calendar], np.zeros(len(numbers), bool)
    if calendar == "spreadsheet days":
        seconds = np.round((numbers - _SPREADSHEET_DAYS_TO_1970) * DAY_S, 3)
    else:
        day, clock = np.divmod(np.where(numbers < 1e8, numbers * 1e6, numbers), 1e6)
        distinct, places = np.unique(np.where(day < 1e6, day + 2e7, day), return_inverse=True)
        days = _parsed_days([f"{digits:.0f}" for digits in distinct], "%Y%m%d")[places]
        seconds = days * DAY_S + clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    return seconds, np.ones(len(numbers), bool)


class Zone:
    """Turns local times into Unix time. Of the two readings of a repeated hour, the nearer to the last row wins."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._latest: dict[int, float] = {}

    def to_unix(self, local_s: Floats, cell_indexes: Ints) -> Floats:
        import pandas as pd  # slow to import, and most files do without

        known = np.abs(local_s) < 8e9
        whole = np.where(known, np.floor(local_s), 0)
        stamps = pd.DatetimeIndex(whole.astype(np.int64).astype("M8[s]"))
        one, other = (
            stamps.tz_localize(self._name, np.full(len(stamps), summer), pd.Timedelta(hours=1)).as_unit("s")
            for summer in (True, False)
        )
        readings = np.sort([one.to_numpy("M8[s]"), other.to_numpy("M8[s]")], axis=0).astype(np.int64)
        early, late = readings + np.where(known, local_s - whole, np.nan)
        unix_s: Floats = early.copy()
        repeated = known & (early != late)
        # Only the hours around a change matter, so only those are followed row by row.
        near = known & np.isin(whole // DAY_S, np.unique(whole[repeated] // DAY_S)[:, None] + [-1, 0, 1])
        for row in np.flatnonzero(near).tolist():
            latest = self._latest.get(int(cell_indexes[row]), -np.inf)
            if abs(late[row] - latest) < min(abs(early[row] - latest), 3600):
                unix_s[row] = late[row]
            self._latest[int(cell_indexes[row])] = unix_s[row]
        return unix_s
