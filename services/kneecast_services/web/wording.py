"""States, counts and chances in the words that the pages use. Templates call this module `say`."""

import re
import shlex
from collections.abc import Collection, Iterable, Sequence

from markupsafe import Markup
from pydantic import ValidationError

from kneecast.alerts import AlertMemory, advance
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
from kneecast.display.words import time_of_day as time_of_day
from kneecast.display.words import timing as timing
from kneecast.display.words import when as when
from kneecast.display.words import why_no_knee as why_no_knee
from kneecast.health.wording import LOW_FROM_THE_START
from kneecast.messages import Event, Forecast
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast
from kneecast.planning import WarrantyRisk
from kneecast.planning.differences import Difference
from kneecast.planning.energy import Energy
from kneecast.telemetry.positions import number_of, position_in_id
from kneecast.units import DAY_S, YEAR_S
from kneecast_services.store.views.records import CellForecast
from kneecast_services.store.views.work import Job

NAMES = {
    "healthy": "Healthy",
    "end_near": "Near its end",
    "knee_imminent": "Knee imminent",
    "knee_passed": "Knee passed",
    "end_of_life": "End of life",
    "retired": "Retired",
    "overdue": "Overdue",
    "self_discharge": "Self-discharge",
    "high_resistance": "High resistance",
    "sensor": "Faulty sensor",
    "low_capacity": "Weak cell",
    "imbalance": "Imbalance",
    "lowest": "Lowest in charge",
    "weakest": "Lowest health",
    "ok": "OK",
    "no_model": "No model",
    "too_little_history": "Too little history",
    "stale": "Stale",
    "unfamiliar_use": "Unfamiliar data",
    "uncalibrated": "Rough forecast",
}
SOURCES = {
    "checkup": "Capacity test",
    "pack_test": "Test of the whole pack",
    "full_discharge": "Full discharge",
    "bms": "The BMS's own figure",
    "charge_over_soc": "Charge put in, over the rise in SOC",
    "charge_curve": "Shape of its charges",
}


def name(state: str) -> str:
    return NAMES.get(state, state)


def advice(text: str | None) -> Markup:
    """A sentence in which what stood between backticks is set as code. All of it is escaped."""
    if not text:
        return Markup()
    pieces = f"{text[0].upper()}{text[1:].rstrip('.')}.".split("`")
    as_code = Markup("<code>{}</code>")
    return Markup().join(as_code.format(piece) if place % 2 else piece for place, piece in enumerate(pieces))


def wrong_values(error: ValidationError) -> str:
    """Each field of a form that is wrong, with what was typed and the cause."""
    return " ".join(
        f"{str(one['loc'][-1]).replace('_', ' ').capitalize()}"
        + (
            " is missing."
            if one["type"] == "missing"
            else f" cannot be “{str(one['input'])[:40]}”: {_cause(one['msg'])}."
        )
        for one in error.errors()
    )


def _cause(message: str) -> str:
    return re.sub(r"^(Input|String)", "it", message.removeprefix("Value error, ").split(", unable to")[0])


def acknowledging(name: str, kind: str, cause: str, *, undo: bool = False) -> str:
    """The command that does what the button does."""
    last = ["--undo"] if undo else ["--note", "what is being done"]
    options = [f"--{kind}", "--only", cause, *last]
    return shlex.join(
        ["kneecast", "alerts", "acknowledge", *([*options, "--", name] if name[0] == "-" else [name, *options])]
    )


def awaits_model(forecast: Forecast | PackForecast, modelled: Collection[str]) -> bool:
    """Whether it was forecast before its cohort had a model, which it now has."""
    return forecast.status == "no_model" and forecast.model_version is None and forecast.cohort in modelled


def status(forecast: Forecast | PackForecast, modelled: Collection[str]) -> str:
    """A model that cannot date a cell yet gives it the status `no_model` too."""
    if LOW_FROM_THE_START in (forecast.reason or ""):
        return "Nameplate in doubt"
    return "Not dated yet" if forecast.status == "no_model" and forecast.cohort in modelled else name(forecast.status)


def claim(risk: WarrantyRisk) -> str:
    """A chance that rests on a doubtful forecast is only a rough one."""
    if risk.chance is None:
        return "Not known"
    if risk.status == "ok" or 0.1 <= risk.chance <= 0.9:
        return chance(risk.chance) if risk.status == "ok" else f"Roughly {round(risk.chance, 1):.0%}"
    return f"{'High' if risk.chance > 0.5 else 'Low'}, but in doubt"


def shortfall(below: Event, years: int) -> str:
    """When a site's energy falls below its contract."""
    return {"passed": "Already", "beyond_horizon": f"Not within {years} years"}.get(below.state) or when(below)


def shortfall_span(below: Event) -> str:
    if below.state == "ahead":
        return span(below)
    if below.state == "passed":
        return "" if below.upper_s == below.time_s else "though it may still be just above"
    return f"but it may from {day(below.lower_s)}" if below.lower_s else ""


def kwh_span(energy: Energy) -> str:
    return f"{kwh(energy.lower_kwh).removesuffix(' kWh')} – {kwh(energy.upper_kwh)}"


def ages(rows: Iterable[Difference]) -> dict[str | None, str]:
    return {row.group: f", aged {row.mean / YEAR_S:.1f} years" for row in rows if row.mean > YEAR_S / 10}


def place(pack_id: str, cell_id: str, module: int | None = None) -> str:
    """A cell by its place in its pack, which is shorter than its id and is what a workshop looks for.

    >>> place("bus", "bus-m05-c07"), place("bus", "bus-082"), place("bus", "A113")
    ('module 5, cell 7', 'cell 82', 'cell A113')
    """
    position = position_in_id(pack_id, cell_id) or ""
    if in_module := re.fullmatch(r"m(\d+)c(\d+)", position):
        return f"module {in_module[1]}, cell {in_module[2]}"
    is_number = number_of(position) is not None and cell_id.removeprefix(f"{pack_id}-").isdecimal()
    return f"module {module}, " * (module is not None) + f"cell {position if is_number else cell_id}"


def finding_name(pack_id: str, finding: Finding) -> str:
    """Its kind, and where it is."""
    kind = "Low capacity" if finding.kind == "low_capacity" else name(finding.kind)
    if len(finding.cells) > 1:
        within = "" if finding.cell_id or finding.module is None else f" of module {finding.module}"
        return f"{kind} in {len(finding.cells)} cells{within}"
    if finding.cell_id and (finding.cells or finding.kind != "imbalance"):
        return f"{kind} in {place(pack_id, finding.cell_id, finding.module)}"
    return kind


def finding_extent(finding: Finding, cycle_s: float | None = None) -> str:
    """Its size and its start, in a sentence that names no id."""
    size, since = f"{finding.size:g}", f"since {day(finding.since_s, cycle_s)}"
    if not finding.size:
        return f"Seen {since}."
    return {
        "self_discharge": f"It has been losing {size}% of its charge a month {since}.",
        "high_resistance": f"It has {size} mΩ more than the others, {since}.",
        "sensor": f"It reads {size} mV off, {since}.",
        "low_capacity": f"It holds {size}% less than the others, {since}.",
        "imbalance": f"The cells' charges lie {size}% apart, {since}.",
    }[finding.kind]


def days_left(job: Job, cycle_s: float | None = None) -> str:
    """How long a job may wait."""
    days = job.days_left
    if job.due_s is None or days == 0:
        return "" if job.due_s is None else "today"
    text = count(abs(int(days)), "day") if days == int(days) else duration(abs(days) * DAY_S)
    text = duration(abs(days) * DAY_S, cycle_s) if abs(days) > 700 or (cycle_s and not job.findings) else text
    return f"in {text}" if days > 0 else f"{text} late"


def kwh(energy: float | None) -> str:
    return "–" if energy is None else f"{energy:,.{0 if abs(energy) >= 100 else 1 if abs(energy) >= 1 else 3}f} kWh"


def gain(gain_s: float, cycle_s: float | None = None) -> str:
    """In days, or on a clock of cycles in those."""
    return signed(gain_s / (cycle_s or DAY_S), int(abs(gain_s) < 3 * DAY_S and not cycle_s))


def time_unit(rows: Sequence[Difference]) -> tuple[float, str, int]:
    """One unit for a whole table of times: its seconds, its name, and the digits to show."""
    longest_s = max((row.mean for row in rows), default=0)
    return (YEAR_S, " years", 2) if longest_s >= 2 * YEAR_S else (DAY_S, " days", int(longest_s < 100 * DAY_S))


def signed(value: float, digits: int) -> str:
    return f"{value:+,.{digits}f}".replace("-", "−") if round(value, digits) else f"{0:.{digits}f}"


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


def fault_of(cell: Forecast) -> str:
    """The kind of a cell's most urgent finding. A general spread goes with the lowest cell, but is not its fault."""
    kinds = [one.kind for one in cell.findings if one.cells or one.kind != "imbalance"]
    return kinds[0] if kinds else "low_capacity" * cell.weak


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


def expected(number: float) -> str:
    """An expected count. Its tenths matter only while it is small."""
    return f"{number:,.{1 if number < 100 else 0}f}"


def between(lower: int, upper: int) -> str:
    return f"{lower:,}" if lower == upper else f"{lower:,} to {upper:,}"
