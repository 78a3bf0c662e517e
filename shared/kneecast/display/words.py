"""Times and forecasts in the words that the pages, the command line and notebooks share.

A cell's clock counts calendar time, the days of a lab test, or cycles. Where it counts cycles, pass its `cycle_s`.
"""

from kneecast.messages import Event, Forecast
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import on_calendar, present_s, to_datetime
from kneecast.units import DAY_S, YEAR_S

SILENT_AFTER_S = 14 * DAY_S
"""Weekends, holidays and short outages are not worth a warning."""
MISSING = "–"
UNDATED = {"none": "None expected", "beyond_horizon": "Beyond the forecast", "undetermined": "Not known"}


def sentence(text: str | None) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}.".replace("`", "") if text else ""


def percent(share: float | None, digits: int = 1) -> str:
    return MISSING if share is None else f"{share:.{digits}%}"


def chance(probability: float | None) -> str:
    """A probability that never reads as certain, which no forecast is."""
    if probability is None:
        return MISSING
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"


def day(time_s: float | None, cycle_s: float | None = None) -> str:
    """A date in UTC, the day of a lab test, or a cycle.

    >>> day(1798761600), day(129_600), day(129_600, cycle_s=3600)
    ('1 Jan 2027', 'day 1.5', 'cycle 36')
    """
    if time_s is None:
        return MISSING
    if cycle_s:
        return f"cycle {time_s / cycle_s:,.0f}"
    if not on_calendar(time_s):
        return f"day {time_s / DAY_S:,.1f}"
    date = to_datetime(time_s)
    return f"{date.day} {date:%b %Y}"


def moment(time_s: float | None, cycle_s: float | None = None) -> str:
    """`day`, with the time of day if there is a date."""
    if time_s is None or cycle_s or not on_calendar(time_s):
        return day(time_s, cycle_s)
    return f"{day(time_s)}, {time_of_day(time_s)}"


def time_of_day(unix_s: float) -> str:
    return f"{to_datetime(unix_s):%H:%M} UTC"


def duration(span_s: float | None, cycle_s: float | None = None) -> str:
    """
    >>> duration(3.14 * DAY_S), duration(200 * DAY_S), duration(1000 * DAY_S)
    ('3.1 days', '200 days', '2.7 years')
    """
    if span_s is None:
        return MISSING
    if cycle_s:
        return f"{span_s / cycle_s:,.0f} cycles"
    if span_s >= 2 * YEAR_S:
        return f"{span_s / YEAR_S:,.1f} years"
    return f"{span_s / DAY_S:.{1 if span_s < 10 * DAY_S else 0}f} days"


def now_s(as_of_s: float | None, cycle_s: float | None = None) -> float:
    """Today on a calendar clock, and the latest datum on any other."""
    return (as_of_s or 0) if cycle_s else present_s(as_of_s or 0)


def days_ahead(time_s: float, as_of_s: float | None, cycle_s: float | None = None) -> float:
    """The days from `now_s` to a time. Between dates they are whole, as a calendar counts them."""
    from_s = now_s(as_of_s, cycle_s)
    return time_s // DAY_S - from_s // DAY_S if on_calendar(from_s) and not cycle_s else (time_s - from_s) / DAY_S


def timing(event: Event, as_of_s: float | None, cycle_s: float | None = None) -> str:
    """How far off a dated event is, counted from `now_s`."""
    days = days_ahead(event.time_s or 0, as_of_s, cycle_s)
    distance = duration(abs(days) * DAY_S, cycle_s)
    if not cycle_s and on_calendar(event.time_s or 0) and abs(days) < 10:  # tenths of a day suit only a lab
        if not days:
            return "today"
        distance = f"{abs(days):.0f} day" + "s" * (abs(days) != 1)
    if days >= 0:
        return f"in {distance}"
    return f"{distance} {'overdue' if event.state == 'ahead' else 'ago'}"


def is_overdue(event: Event, as_of_s: float | None, cycle_s: float | None = None) -> bool:
    """Whether its expected date has passed with no data to show that it came."""
    return event.state == "ahead" and event.time_s is not None and days_ahead(event.time_s, as_of_s, cycle_s) < 0


def silence(as_of_s: float | None, cycle_s: float | None = None) -> str:
    """For how long no data has come, or nothing if that is not long."""
    silent_s = 0 if as_of_s is None else now_s(as_of_s, cycle_s) - as_of_s
    return duration(silent_s) if silent_s > SILENT_AFTER_S else ""


def when(event: Event, cycle_s: float | None = None) -> str:
    """An event's date, or why it has none."""
    if event.time_s is not None:
        return day(event.time_s, cycle_s)
    return "None seen" if event.observed and event.state == "none" else UNDATED.get(event.state, event.state.title())


def span(event: Event, cycle_s: float | None = None) -> str:
    """An event's interval, and whether it was seen or extrapolated."""
    return ", ".join(filter(None, [_interval(event, cycle_s), "extrapolated" * event.extrapolated]))


def _interval(event: Event, cycle_s: float | None) -> str:
    if event.time_s is None:
        return ""
    if event.observed or event.lower_s is None:
        return "observed" if event.observed else day(event.time_s, cycle_s)
    lower, upper = day(event.lower_s, cycle_s), day(event.upper_s, cycle_s)
    if event.upper_s is None:
        return f"{lower} or later"
    if lower == upper:
        return lower
    if cycle_s or not on_calendar(event.lower_s):
        return f"{lower} – {upper.removeprefix('day ').removeprefix('cycle ')}"
    (day_and_month, year), (_, upper_year) = lower.rsplit(" ", 1), upper.rsplit(" ", 1)
    return f"{day_and_month if year == upper_year else lower} – {upper}"


def why_no_knee(knee: Event) -> str:
    if knee.state == "undetermined":
        return "The data so far cannot show whether or when it bends."
    if knee.state != "none":
        return ""
    if knee.observed:
        return "It reached end of life without a sharp bend. A bend after that does not count."
    return "It is expected to reach end of life without a sharp bend."


def finding_title(finding: Finding, cycle_s: float | None = None) -> str:
    """A finding's kind, size and start, such as `self-discharge, 3.1%/month since 2020-05-06`."""
    kind = "self-discharge" if finding.kind == "self_discharge" else finding.kind.replace("_", " ")
    return f"{', '.join(filter(None, [kind, finding_size(finding)]))} since {day(finding.since_s, cycle_s)}"


def finding_size(finding: Finding) -> str:
    return f"{finding.size:g}{'' if '%' in finding.unit else ' '}{finding.unit}" if finding.size else ""


def recoverable(pack: PackForecast) -> str:
    """What rebalancing would bring back, if that is a point or more."""
    if (pack.recoverable_share or 0) < 0.01:
        return ""
    return f"{pack.recoverable_share:.0%}" + (f" ({pack.recoverable_kwh:,.1f} kWh)" if pack.recoverable_kwh else "")


def forecast_lines(forecast: Forecast) -> list[str]:
    """One cell's forecast as a few lines of text.

    >>> eol = Event(state="ahead", time_s=40 * DAY_S, lower_s=35 * DAY_S, upper_s=48 * DAY_S)
    >>> forecast_lines(Forecast(cell_id="a", cohort="lab", as_of_s=10 * DAY_S, status="ok", soh=0.95, eol=eol))[-1]
    'End of life: day 40.0, in 30 days (day 35.0 – 48.0)'
    """
    cycle_s = forecast.cycle_s
    health = "not known" if forecast.soh is None else percent(forecast.soh)
    if forecast.soh_lower is not None:
        health += f" ({percent(forecast.soh_lower)} – {percent(forecast.soh_upper)})"
    if forecast.usable_kwh and forecast.usable_kwh >= 1:
        health += f", with {forecast.usable_kwh:,.1f} kWh usable in its pack"
    kind = "Simulated cell" if forecast.simulated else "Cell"
    data = "with no data" if forecast.as_of_s is None else f"on data up to {day(forecast.as_of_s, cycle_s)}"
    lines = [f"{kind} {forecast.cell_id}, {data}", f"Health: {health}" + ", weaker than its pack-mates" * forecast.weak]
    for name, event in (("Knee", forecast.knee), ("End of life", forecast.eol)):
        lines.append(f"{name}: {when(event, cycle_s)}")
        if event.time_s is not None:
            lines[-1] += f", {timing(event, forecast.as_of_s, cycle_s)} ({span(event, cycle_s)})"
    if forecast.status != "ok":
        lines.append(f"Status: {forecast.status}. {sentence(forecast.reason)}".strip())
    lines += [f"{finding.evidence} {finding.action}" for finding in forecast.findings]
    return lines + [sentence(text) for text in (forecast.health_reason, *forecast.drivers) if text]
