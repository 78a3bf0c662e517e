"""States, counts and chances in the words that the pages use. Templates call this module `say`."""

from collections.abc import Iterable
from typing import get_args

from kneecast.alerts import SEVERITY
from kneecast.display.words import chance as chance
from kneecast.display.words import day as day
from kneecast.display.words import duration as duration
from kneecast.display.words import is_overdue as is_overdue
from kneecast.display.words import moment as moment
from kneecast.display.words import now_s as now_s
from kneecast.display.words import percent as percent
from kneecast.display.words import sentence as sentence
from kneecast.display.words import silence as silence
from kneecast.display.words import span as span
from kneecast.display.words import timing as timing
from kneecast.display.words import when as when
from kneecast.display.words import why_no_knee as why_no_knee
from kneecast.messages import Forecast
from kneecast.messages.outputs import Status
from kneecast.messages.packs import PackForecast
from kneecast_services.store.records import CellForecast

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
}
STATUSES = ("doubtful", *get_args(Status))


def name(state: str) -> str:
    return NAMES.get(state, state)


def options(values: Iterable[str], named: bool = True) -> list[tuple[str, str]]:
    """The entries of a drop-down list."""
    return [(value, name(value) if named else value) for value in values]


def count(number: int, noun: str = "") -> str:
    return f"{number:,} {noun}{'s' if noun and number != 1 else ''}".strip()


def level(forecast: Forecast | PackForecast) -> str:
    return "Uncalibrated" if forecast.status == "uncalibrated" else percent(forecast.interval_level, 0)


def health_span(forecast: Forecast | PackForecast) -> str:
    return f"{percent(forecast.soh_lower).removesuffix('%')} – {percent(forecast.soh_upper)}"


def worst_state(cells: Iterable[CellForecast]) -> str:
    return max((cell.alert_state for cell in cells), key=SEVERITY.index)


def expected(number: float) -> str:
    """An expected count. Its tenths matter only while it is small."""
    return f"{number:,.{1 if number < 100 else 0}f}"


def between(lower: int, upper: int) -> str:
    return f"{lower:,}" if lower == upper else f"{lower:,} to {upper:,}"
