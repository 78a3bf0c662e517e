"""Times, shares and states in the words that the pages use."""

from collections.abc import Iterable
from typing import get_args

from kneecast.alerts import SEVERITY
from kneecast.messages import Event, Forecast
from kneecast.messages.outputs import Status
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import CALENDAR_FROM_S, YEAR_S, present_s, to_datetime
from kneecast.units import DAY_S
from kneecast_services.store.records import CellForecast

SILENT_AFTER_S = 14 * DAY_S
"""Weekends, holidays and short outages are not worth a warning."""

NAMES = {
    "healthy": "Healthy",
    "knee_imminent": "Knee imminent",
    "knee_passed": "Knee passed",
    "end_of_life": "End of life",
    "retired": "Retired",
    "overdue": "Overdue",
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
    return f"{span_s / DAY_S:.{1 if span_s < 10 * DAY_S else 0}f} days"


def timing(event: Event, as_of_s: float) -> str:
    """How far off a dated event is, from today or, on a lab clock, from the latest datum."""
    ahead_s = (event.time_s or 0) - present_s(as_of_s)
    if ahead_s >= 0:
        return f"in {duration(ahead_s)}"
    return f"{duration(-ahead_s)} {'overdue' if event.state == 'ahead' else 'ago'}"


def is_overdue(event: Event, as_of_s: float | None) -> bool:
    """Whether its expected date has passed with no data to show that it came."""
    return event.state == "ahead" and event.time_s is not None and event.time_s < present_s(as_of_s or 0)


def silence(as_of_s: float | None) -> str:
    """For how long no data has come, or nothing if that is not long."""
    silent_s = 0 if as_of_s is None else present_s(as_of_s) - as_of_s
    return duration(silent_s) if silent_s > SILENT_AFTER_S else ""


def level(forecast: Forecast | PackForecast) -> str:
    return "Uncalibrated" if forecast.status == "uncalibrated" else percent(forecast.interval_level, 0)


def health_span(forecast: Forecast | PackForecast) -> str:
    return f"{percent(forecast.soh_lower).removesuffix('%')} – {percent(forecast.soh_upper)}"


def worst_state(cells: Iterable[CellForecast]) -> str:
    return max((cell.alert_state for cell in cells), key=SEVERITY.index)


def why_no_knee(knee: Event) -> str:
    if knee.state != "none":
        return ""
    if knee.observed:
        return "It reached end of life without a sharp bend. A bend after that does not count."
    return "It is expected to reach end of life without a sharp bend."


def expected(number: float) -> str:
    """An expected count. Its tenths matter only while it is small."""
    return f"{number:,.{1 if number < 100 else 0}f}"


def between(lower: int, upper: int) -> str:
    return f"{lower:,}" if lower == upper else f"{lower:,} to {upper:,}"


def span(event: Event) -> str:
    """An event's interval, and whether it was seen or extrapolated."""
    return ", ".join(filter(None, [_interval(event), "extrapolated" * event.extrapolated]))


def _interval(event: Event) -> str:
    if event.time_s is None:
        return ""
    if event.observed or event.lower_s is None:
        return "observed" if event.observed else day(event.time_s)
    lower, upper = day(event.lower_s), day(event.upper_s)
    if event.upper_s is None:
        return f"{lower} or later"
    if lower == upper:
        return lower
    if event.lower_s >= CALENDAR_FROM_S and lower[-4:] == upper[-4:]:
        lower = lower[:-5]
    return f"{lower} – {upper.removeprefix('day ')}"
