"""Times, shares and states in the words that the pages use."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import get_args

from kneecast.messages import Event
from kneecast.messages.outputs import Status
from kneecast.units import DAY_S

YEAR_S = 365.25 * DAY_S
CALENDAR_FROM_S = 20 * YEAR_S
"""Later times are Unix times. Earlier ones count from the start of a lab test."""

NAMES = {
    "healthy": "Healthy",
    "knee_imminent": "Knee imminent",
    "knee_passed": "Knee passed",
    "end_of_life": "End of life",
    "retired": "Retired",
    "ok": "OK",
    "doubtful": "Any but OK",
    "no_model": "No model",
    "too_little_history": "Too little history",
    "stale": "Stale",
    "unfamiliar_use": "Unfamiliar use",
    "uncalibrated": "Uncalibrated",
    "none": "None expected",
    "beyond_horizon": "Beyond the forecast",
    "undetermined": "Not known",
    "ahead": "Ahead",
    "passed": "Passed",
}
STATUSES = ("doubtful", *get_args(Status))
MISSING = "–"


def name(state: str) -> str:
    return NAMES.get(state, state)


def options(values: Iterable[str], named: bool = True) -> list[tuple[str, str]]:
    """The entries of a drop-down list."""
    return [(value, name(value) if named else value) for value in values]


def sentence(text: str | None) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}.".replace("`", "") if text else ""


def count(number: int, noun: str = "") -> str:
    return f"{number:,} {noun}{'s' if noun and number != 1 else ''}".strip()


def percent(share: float | None, digits: int = 1) -> str:
    return MISSING if share is None else f"{share:.{digits}%}"


def chance(probability: float | None) -> str:
    """A probability that never reads as certain, which no forecast is."""
    if probability is None:
        return MISSING
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"


def to_datetime(time_s: float) -> datetime:
    # `fromtimestamp` stops at the year 3000 on Windows.
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=min(time_s, 8000 * YEAR_S))


def day(time_s: float | None) -> str:
    """A date in UTC, or the day of a lab test."""
    if time_s is None:
        return MISSING
    if time_s < CALENDAR_FROM_S:
        return f"day {time_s / DAY_S:,.1f}"
    date = to_datetime(time_s)
    return f"{date.day} {date:%b %Y}"


def moment(time_s: float | None) -> str:
    """`day`, with the time of day if there is a date."""
    if time_s is None or time_s < CALENDAR_FROM_S:
        return day(time_s)
    return f"{day(time_s)}, {to_datetime(time_s):%H:%M} UTC"


def duration(span_s: float | None) -> str:
    """
    >>> duration(3.14 * DAY_S), duration(200 * DAY_S), duration(1000 * DAY_S)
    ('3.1 days', '200 days', '2.7 years')
    """
    if span_s is None:
        return MISSING
    if span_s >= 2 * YEAR_S:
        return f"{span_s / YEAR_S:,.1f} years"
    return f"{span_s / DAY_S:.{1 if span_s < 100 * DAY_S else 0}f} days"


def relative(time_s: float, as_of_s: float) -> str:
    return f"in {duration(time_s - as_of_s)}" if time_s >= as_of_s else f"{duration(as_of_s - time_s)} ago"


def span(event: Event) -> str:
    """An event's interval, or its date if it has none."""
    if event.time_s is None:
        return ""
    if event.observed or event.lower_s is None:
        return f"{'observed, ' if event.observed else ''}{day(event.time_s)}"
    lower, upper = day(event.lower_s), day(event.upper_s)
    if event.upper_s is None:
        return f"{lower} or later"
    if lower == upper:
        return lower
    if event.lower_s >= CALENDAR_FROM_S and lower[-4:] == upper[-4:]:
        lower = lower[:-5]
    return f"{lower} – {upper.removeprefix('day ')}"
