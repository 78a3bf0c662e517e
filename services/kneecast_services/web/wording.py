"""States, counts and chances in the words that the pages use. Templates call this module `say`."""

from collections.abc import Iterable
from typing import get_args

from markupsafe import Markup

from kneecast.alerts import SEVERITY, AlertMemory, advance
from kneecast.alerts.workshop import kind_in_words
from kneecast.display.words import chance as chance
from kneecast.display.words import day as day
from kneecast.display.words import duration as duration
from kneecast.display.words import finding_title as finding_title
from kneecast.display.words import is_overdue as is_overdue
from kneecast.display.words import moment as moment
from kneecast.display.words import now_s as now_s
from kneecast.display.words import percent as percent
from kneecast.display.words import sentence as sentence
from kneecast.display.words import silence as silence
from kneecast.display.words import span as span
from kneecast.display.words import time_of_day as time_of_day
from kneecast.display.words import timing as timing
from kneecast.display.words import when as when
from kneecast.display.words import why_no_knee as why_no_knee
from kneecast.messages import Forecast
from kneecast.messages.outputs import Status
from kneecast.messages.packs import PackForecast
from kneecast_services.store.records import CellForecast

NAMES = {
    "healthy": "Healthy",
    "end_near": "Near its end",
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
    "unfamiliar_use": "Unfamiliar data",
    "uncalibrated": "Rough forecast",
}
STATUSES = ("doubtful", *get_args(Status))


def name(state: str) -> str:
    return NAMES.get(state, state)


def advice(text: str | None) -> Markup:
    """A sentence in which what stood between backticks is set as code. All of it is escaped."""
    if not text:
        return Markup()
    pieces = f"{text[0].upper()}{text[1:].rstrip('.')}.".split("`")
    as_code = Markup("<code>{}</code>")
    return Markup().join(as_code.format(piece) if place % 2 else piece for place, piece in enumerate(pieces))


def options(values: Iterable[str], named: bool = True) -> list[tuple[str, str]]:
    """The entries of a drop-down list."""
    return [(value, name(value) if named else value) for value in values]


def count(number: int, noun: str = "") -> str:
    return f"{number:,} {noun}{'s' if noun and number != 1 else ''}".strip()


def pack_size(cells: int) -> str:
    """A vehicle that sends only its total voltage has many cells, so a pack of one is not said to have one."""
    return "One unit" if cells == 1 else count(cells, "cell")


def among_packs(cells: int, packs: int) -> str:
    """How many independent lives so many cells have. `packs` counts each lone cell as one."""
    if packs == cells:
        return ""
    return " of one pack" if packs == 1 else f" ({packs:,} packs)"


def level(forecast: Forecast | PackForecast) -> str:
    return "Rough" if forecast.status == "uncalibrated" else percent(forecast.interval_level, 0)


def health_span(forecast: Forecast | PackForecast) -> str:
    return f"{percent(forecast.soh_lower).removesuffix('%')} – {percent(forecast.soh_upper)}"


def knee_may_come(forecast: CellForecast) -> bool:
    """Whether its chance of a knee is known, and still of any use."""
    is_over = forecast.retired or "passed" in (forecast.knee.state, forecast.eol.state)
    return not is_over and forecast.knee.probability_within_horizon is not None


def horizon(forecast: Forecast) -> str:
    """The date up to which the chance of a knee is given. It counts from the latest data, which may be old."""
    return day((forecast.as_of_s or 0) + (forecast.knee.horizon_s or 0), forecast.cycle_s)


def against_peers(fade_rank: float) -> str:
    """`fade_rank` is the share of peers that had faded less at the same age."""
    faded_less = min(max(round(100 * fade_rank), 1), 99)
    if faded_less > 75:
        return f"It has faded more than most: at this age, {faded_less} in 100 cells of its kind had lost less."
    if faded_less < 25:
        return f"It has faded less than most: at this age, {100 - faded_less} in 100 cells of its kind had lost more."
    return "It has faded about as much as other cells of its kind had at this age."


def weakness(forecast: Forecast | PackForecast) -> str:
    """Says that a cell is weak or a pack has weak cells, or else names its most urgent finding; empty if none."""
    is_pack = isinstance(forecast, PackForecast)
    weak_cells = len(forecast.weak_cells) if isinstance(forecast, PackForecast) else int(forecast.weak)
    # A general spread goes with the lowest cell's forecast, but is no fault of that cell.
    own = [one.kind for one in forecast.findings if is_pack or one.cells or one.kind != "imbalance"]
    if own and not (weak_cells and own[0] in ("low_capacity", "imbalance")):
        return kind_in_words(own[0]).capitalize()
    return {0: "", 1: "Weak cell"}.get(weak_cells, count(weak_cells, "weak cell"))


def rise(ratio: float) -> str:
    """How a resistance compares with its own when first logged."""
    change = round(100 * (ratio - 1))
    return f"{change:+}% since first logged" if change else "as when first logged"


def state_lags(forecast: CellForecast) -> bool:
    """Whether this forecast alone would give another alert state than the cell is in."""
    today_s = now_s(forecast.as_of_s, forecast.cycle_s) if forecast.status == "stale" else None
    in_pack = forecast.pack_id is not None
    alone = advance(AlertMemory(), forecast, retired=forecast.retired, in_pack=in_pack, today_s=today_s)
    return alone.state != forecast.alert_state


def worst_state(cells: Iterable[CellForecast]) -> str:
    return max((cell.alert_state for cell in cells), key=SEVERITY.index)


def expected(number: float) -> str:
    """An expected count. Its tenths matter only while it is small."""
    return f"{number:,.{1 if number < 100 else 0}f}"


def between(lower: int, upper: int) -> str:
    return f"{lower:,}" if lower == upper else f"{lower:,} to {upper:,}"
