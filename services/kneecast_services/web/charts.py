"""The charts of one pack or cell: its health with its forecast, how that has moved, and the evidence of a finding."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from scipy.ndimage import median_filter

from kneecast.arrays import Floats, evenly_spaced
from kneecast.findings import Offsets
from kneecast.health.measurements import Measurements
from kneecast.history import CellHistory
from kneecast.messages import Event, Forecast, Trajectory
from kneecast.messages.findings import Finding, FindingKind
from kneecast.planning.clocks import on_calendar
from kneecast.units import DAY_S
from kneecast_services.store.views.records import PastForecast
from kneecast_services.web import wording
from kneecast_services.web.svg import Axis, Plot, number_axis, percent_axis, time_axis

MOST_DOTS = 500
FORECAST_BELOW_END = 0.06
"""A forecast is drawn until this much health below end of life. The rest would only squash what matters."""
SHOWN_AFTER_END = 0.4
"""For the same reason, an interval is cut off this share of the life after the expected end."""
LEAST_BEFORE_A_FINDING_S = 60 * DAY_S


def health_chart(
    measured: Sequence[Measurements], forecast: Forecast, eol_soh: float, *, retired: bool = False
) -> Markup | None:
    """Measurements, the estimated past, forecast, bands, knee and end of life; None if there is nothing to draw."""
    path, past, cycle_s = forecast.trajectory, forecast.health_history or Trajectory(), forecast.cycle_s
    if not (measured or path.time_s or past.time_s):
        return None
    measured, floor = [_thinned(one) for one in measured], eol_soh - FORECAST_BELOW_END
    levels = [level for one in measured for level in _without_spikes(one.soh.tolist())]
    levels += [*past.lower, *past.soh, *past.upper, *(max(level, floor) for level in (*path.soh, *path.upper)), eol_soh]
    x, y = _time_axis(measured, forecast, floor, retired), percent_axis(min(levels) - 0.03, max(levels) + 0.02)

    plot = Plot("State of health: measurements, forecast, knee and end of life", x, y, height=360)
    plot.line("guide eol", [x.low, x.high], [eol_soh] * 2)
    if forecast.eol.time_s is None:
        plot.label("eol", f"End of life at {eol_soh * 100:g}%", x.low, eol_soh, "start", (6, -7))
    for style, curve in (("estimate", past), ("forecast", path)):
        if curve.lower and curve.upper:
            plot.band(style, curve.time_s, curve.lower, curve.upper)
        inside = [level >= y.low and at_s <= x.high for at_s, level in zip(curve.time_s, curve.soh, strict=True)]
        plot.line(style, compress(curve.time_s, inside), compress(curve.soh, inside))
    _mark_present(plot, forecast, retired)
    for one in reversed(measured):  # tests come first, and so are drawn on top
        _mark_measurements(plot, one, cycle_s)
    _mark_event(plot, "knee", "Knee", forecast.knee, _health_at_knee(measured, forecast), cycle_s)
    _mark_event(plot, "eol", "End of life", forecast.eol, eol_soh, cycle_s)
    return plot.markup()


def _time_axis(measured: Sequence[Measurements], forecast: Forecast, floor: float, retired: bool) -> Axis:
    """It takes in today, unless that is so long after the rest that it would squash it."""
    path, past, events = forecast.trajectory, forecast.health_history or Trajectory(), (forecast.knee, forecast.eol)
    known_s = [*past.time_s, *(at_s for one in measured for at_s in one.time_s.tolist())]
    ahead_s = [at_s for at_s, soh in zip(path.time_s, path.soh, strict=True) if soh >= floor] or [*path.time_s]
    ahead_s += [at_s for one in events for at_s in (one.time_s, one.lower_s, one.upper_s) if at_s is not None]
    if forecast.eol.state == "ahead" and (end_s := forecast.eol.time_s) is not None:
        furthest_s = end_s + SHOWN_AFTER_END * (end_s - min(known_s + ahead_s))
        ahead_s = [min(at_s, furthest_s) for at_s in ahead_s]
    times_s, today_s = known_s + ahead_s, wording.now_s(forecast.as_of_s, forecast.cycle_s)
    if not retired and min(times_s) < today_s < 2 * max(times_s) - min(times_s):
        times_s.append(today_s)
    return time_axis(times_s, cycle_s=forecast.cycle_s)


def _health_at_knee(measured: Sequence[Measurements], forecast: Forecast) -> float:
    """On the estimate and the forecast, or without an estimate on the measurements."""
    past, path = forecast.health_history, forecast.trajectory
    curves = [(past.time_s, past.soh)] if past else []
    curves = curves or [(one.time_s[~one.doubted].tolist(), one.soh[~one.doubted].tolist()) for one in measured]
    points = sorted(point for curve in [*curves, (path.time_s, path.soh)] for point in zip(*curve, strict=True))
    time_s, soh = np.array(points or [(0, 1)]).T
    return float(np.interp(forecast.knee.time_s or 0, time_s, soh))


def _mark_measurements(plot: Plot, measured: Measurements, cycle_s: float | None) -> None:
    source, time_s, healths, doubted = measured
    radius = 4.5 if source in ("checkup", "pack_test") and len(time_s) < 40 else 3 if len(time_s) < 200 else 2
    for at_s, soh, is_doubted in zip(time_s.tolist(), healths.tolist(), doubted.tolist(), strict=True):
        tip = f"{wording.SOURCES[source]}, {wording.day(at_s, cycle_s)}: {wording.percent(soh)}"
        style = f"reading {source}" + " doubted" * is_doubted + " outlier" * (not plot.y.low <= soh <= plot.y.high)
        plot.dot(style, at_s, soh, tip + ", doubted" * is_doubted, max(radius, 3 * is_doubted))


def _thinned(measured: Measurements) -> Measurements:
    """Those that were doubted are thinned apart, or a rare one would be lost."""
    kinds = np.flatnonzero(~measured.doubted), np.flatnonzero(measured.doubted)
    shown = np.sort(np.concatenate([own[evenly_spaced(len(own), MOST_DOTS)] for own in kinds if len(own)]))
    return Measurements(measured.source, measured.time_s[shown], measured.soh[shown], measured.doubted[shown])


def _without_spikes(values: list[float]) -> list[float]:
    """A running median: one false reading must not squash the rest of the chart."""
    if len(values) < 10:
        return values
    return [float(value) for value in median_filter(values, size=5, mode="nearest")]


def _mark_present(plot: Plot, forecast: Forecast, retired: bool) -> None:
    if (now_s := forecast.as_of_s) is None:
        return
    text, today_s = "Latest data", wording.now_s(now_s, forecast.cycle_s)
    if on_calendar(now_s) and today_s <= plot.x.high and not (retired or forecast.cycle_s):
        text, now_s = "Today", today_s
    plot.line("guide now", [now_s] * 2, [plot.y.low, plot.y.high])
    share = plot.x.share(now_s)
    plot.label(
        "now", text, now_s, plot.y.high, "end" if share > 0.85 else "start" if share < 0.15 else "middle", (0, -10)
    )


def _mark_event(plot: Plot, style: str, text: str, event: Event, soh: float, cycle_s: float | None) -> None:
    """A dot on the curve, on a bar that spans its interval. The knee is named above it, and the end below."""
    if event.time_s is None:
        return
    if event.lower_s is not None and event.upper_s is not None:
        plot.line(f"span {style}", [event.lower_s, event.upper_s], [soh] * 2)
    plot.dot(f"event {style}", event.time_s, soh, f"{text}: {wording.day(event.time_s, cycle_s)}", radius=6)
    is_knee, share = style == "knee", plot.x.share(event.time_s)
    anchor = "end" if share > (0.85 if is_knee else 0.3) else "start"
    plot.label(style, text, event.time_s, soh, anchor, (6 if anchor == "start" else -6, -12 if is_knee else 22))


def drift_chart(past: Sequence[PastForecast], cycle_s: float | None = None) -> Markup | None:
    """The forecast dates against the day on which each was made; None unless two forecasts gave dates."""
    dated = [entry for entry in past if entry.knee.time_s is not None or entry.eol.time_s is not None]
    if len(dated) < 2:
        return None
    events = [event for entry in dated for event in (entry.knee, entry.eol)]
    times_s = [at_s for event in events for at_s in (event.time_s, event.lower_s, event.upper_s) if at_s is not None]
    x = time_axis([entry.as_of_s for entry in dated], cycle_s=cycle_s)
    y = time_axis(times_s, most_ticks=6, cycle_s=cycle_s)
    plot = Plot("Forecast knee and end of life, against when each forecast was made", x, y, height=280)
    _draw_present(plot, x, y)
    _draw_event(plot, "eol", "End of life", [(entry.as_of_s, entry.eol) for entry in past], cycle_s)
    _draw_event(plot, "knee", "Knee", [(entry.as_of_s, entry.knee) for entry in past], cycle_s)
    return plot.markup()


def _draw_present(plot: Plot, x: Axis, y: Axis) -> None:
    """The diagonal on which a forecast date has arrived."""
    ends = [max(x.low, y.low), min(x.high, y.high)]
    if ends[0] < ends[1]:
        plot.line("guide now", ends, ends)


def _draw_event(plot: Plot, style: str, text: str, series: list[tuple[float, Event]], cycle_s: float | None) -> None:
    # Forecasts that gave no date break the line.
    for _, run in groupby(series, key=lambda entry: entry[1].time_s is None):
        rows = [(as_of_s, event.time_s, event) for as_of_s, event in run if event.time_s is not None]
        if not rows:
            continue
        made_s = [as_of_s for as_of_s, _, _ in rows]
        lower = [time_s if event.lower_s is None else event.lower_s for _, time_s, event in rows]
        upper = [time_s if event.upper_s is None else event.upper_s for _, time_s, event in rows]
        plot.band(style, made_s, lower, upper)
        plot.line(style, made_s, [time_s for _, time_s, _ in rows])
        for as_of_s, time_s, _ in rows:
            tip = f"{text}: {wording.day(time_s, cycle_s)}, as of {wording.moment(as_of_s, cycle_s)}"
            plot.dot(style, as_of_s, time_s, tip)


class _Sign(NamedTuple):
    """What shows a kind of finding."""

    name: str
    unit: str
    table: Callable[[Offsets], Floats]


_CHARGE = _Sign("Charge", "%", lambda offsets: 100 * offsets.charge)
_SIGNS: dict[FindingKind, _Sign] = {
    "self_discharge": _CHARGE,
    "imbalance": _CHARGE,
    "low_capacity": _Sign("Capacity", "%", lambda offsets: 100 * offsets.capacity),
    "high_resistance": _Sign("Resistance", "%", lambda offsets: 100 * offsets.resistance.excess),
    "sensor": _Sign("Voltage", " mV", lambda offsets: 1000 * offsets.deviation_v),
}


class Evidence(NamedTuple):
    caption: str
    chart: Markup
    named: str
    """What the lines are; empty if there are none."""
    has_others: bool


def evidence_chart(finding: Finding, pack: CellHistory, at_fault: Mapping[str, CellHistory]) -> Evidence | None:
    """The cells at fault over time, against the range of all the others; None if the log no longer shows that."""
    cells = [at_fault[one] for one in finding.cells or [finding.cell_id or ""] if one in at_fault]
    if not (offsets := (cells[0] if cells else pack).log.offsets) or len(offsets.time_s) < 2:
        return None
    sign, last_s = _SIGNS[finding.kind], offsets.time_s[-1]
    shown = offsets.time_s >= finding.since_s - max(last_s - finding.since_s, LEAST_BEFORE_A_FINDING_S)
    shown[-2:] = True
    time_s, table = offsets.time_s[shown].tolist(), np.nan_to_num(sign.table(offsets)[shown])
    columns = (
        [column for one in cells if (column := offsets.column(one.position)) is not None] if offsets.cells else [0]
    )
    others = np.delete(table, columns, axis=1)

    lowest, highest = min(table.min(), -1), max(table.max(), 1)
    margin = 0.1 * (highest - lowest)
    y = number_axis(lowest - margin, highest + margin, lambda value: f"{value:+g}{sign.unit}" if value else "0")
    caption = f"{sign.name} against the {'median' if offsets.cells else 'highest'} cell"
    plot = Plot(f"{caption}, over time", time_axis(time_s, most_ticks=5), y, height=200)
    if others.size:
        plot.band("others", time_s, others.min(axis=1).tolist(), others.max(axis=1).tolist())
    if finding.since_s > time_s[0]:
        plot.line("guide now", [finding.since_s] * 2, [y.low, y.high])
        plot.label("now", "Began", finding.since_s, y.high, "middle", (0, -10))
    for column in columns:
        plot.line("weak", time_s, table[:, column].tolist())
    named = "The lowest cell" if not finding.cells else "These cells" if len(columns) > 1 else "This cell"
    return Evidence(caption, plot.markup(), named * bool(columns), bool(others.size))
