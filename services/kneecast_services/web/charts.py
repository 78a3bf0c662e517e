"""The charts: a cell's health with its forecast, and how that forecast has moved."""

from collections.abc import Iterable, Sequence
from itertools import compress, groupby
from typing import NamedTuple

from markupsafe import Markup
from scipy.ndimage import median_filter

from kneecast.arrays import Floats, evenly_spaced
from kneecast.messages import Event, Forecast, Trajectory
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import on_calendar
from kneecast.units import DAY_S
from kneecast_services.store.records import CellForecast, PastForecast
from kneecast_services.web import wording
from kneecast_services.web.svg import Axis, Plot, percent_axis, time_axis

MOST_DOTS = 500
OUTLOOK_MARGIN = 1.25
FORECAST_BELOW_END = 0.1
"""A forecast is drawn until this much health below end of life. The rest would only squash what matters."""


class Measured(NamedTuple):
    """Capacity readings as state of health."""

    time_s: Floats
    soh: Floats


def health_chart(measured: Measured, forecast: Forecast, eol_soh: float, *, retired: bool = False) -> Markup | None:
    """Readings, the estimated past, forecast, bands, knee and end of life; None if there is nothing to draw."""
    path, past, cycle_s = forecast.trajectory, forecast.health_history or Trajectory(), forecast.cycle_s
    if not (len(measured.time_s) or path.time_s or past.time_s):
        return None
    shown = evenly_spaced(len(measured.time_s), MOST_DOTS)
    time_s, soh = measured.time_s[shown].tolist(), measured.soh[shown].tolist()
    events = {"knee": forecast.knee, "eol": forecast.eol}
    event_times_s = [at_s for event in events.values() for at_s in (event.time_s, event.lower_s, event.upper_s)]
    today_s = [] if retired else [wording.now_s(forecast.as_of_s or max(time_s, default=0), cycle_s)]
    dates_s = [at_s for at_s in event_times_s if at_s is not None]
    x = time_axis([*time_s, *past.time_s, *path.time_s, *today_s, *dates_s], cycle_s=cycle_s)
    ahead = [max(level, eol_soh - FORECAST_BELOW_END) for level in (*path.soh, *path.upper)]
    levels = [*_without_spikes(soh), *past.lower, *past.soh, *past.upper, *ahead, eol_soh]
    y = percent_axis(min(levels) - 0.03, max(levels) + 0.02)

    plot = Plot("State of health: readings, forecast, knee and end of life", x, y, height=400)
    for style, event in events.items():
        if event.lower_s is not None and event.upper_s is not None:
            plot.band(f"span {style}", [event.lower_s, event.upper_s], [y.low] * 2, [y.high] * 2)
    plot.line("guide eol", [x.low, x.high], [eol_soh] * 2)
    plot.label("eol", f"End of life at {eol_soh * 100:g}%", x.low, eol_soh, "start", (6, -7))
    for style, curve in (("estimate", past), ("forecast", path)):
        if curve.lower and curve.upper:
            plot.band(style, curve.time_s, curve.lower, curve.upper)
        inside = [level >= y.low for level in curve.soh]
        plot.line(style, compress(curve.time_s, inside), compress(curve.soh, inside))
    _mark_moments(plot, forecast, retired)
    radius = 4 if len(soh) < 30 else 2.8 if len(soh) < 200 else 2
    for at_s, value in zip(time_s, soh, strict=True):
        tip = f"{wording.moment(at_s, cycle_s)}: {wording.percent(value)}"
        plot.dot("reading" if y.low <= value <= y.high else "outlier", at_s, value, tip, radius)
    return plot.markup()


def _without_spikes(values: list[float]) -> list[float]:
    """A running median: one false reading must not squash the rest of the chart."""
    if len(values) < 10:
        return values
    return [float(value) for value in median_filter(values, size=5, mode="nearest")]


def _mark_moments(plot: Plot, forecast: Forecast, retired: bool) -> None:
    now_text, now_s = "Latest data", forecast.as_of_s
    if now_s is not None and on_calendar(now_s) and not (retired or forecast.cycle_s):
        now_text, now_s = "Today", wording.now_s(now_s)
    # Each has a height of its own for its name, because they often fall close together.
    for style, text, time_s, shift in (
        ("now", now_text, now_s, -10),
        ("knee", "Knee", forecast.knee.time_s, 17),
        ("eol", "End of life", forecast.eol.time_s, 35),
    ):
        if time_s is not None:
            plot.line(f"guide {style}", [time_s] * 2, [plot.y.low, plot.y.high])
            anchor, sideways = ("end", -6) if plot.x.share(time_s) > 0.72 else ("start", 6)
            plot.label(style, text, time_s, plot.y.high, anchor, (sideways, shift))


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


def outlook_scale(forecasts: Iterable[CellForecast | PackForecast]) -> float:
    """The time ahead that the small bars of one table share, so that rows can be compared.

    It reaches a little past the last expected date. A wide interval is cut off, or it would squash all the others.
    """
    ahead_s = [
        event.time_s - wording.now_s(forecast.as_of_s, getattr(forecast, "cycle_s", None))
        for forecast in forecasts
        for event in (forecast.knee, forecast.eol)
        if event.time_s is not None and not forecast.retired
    ]
    return max([DAY_S, *(OUTLOOK_MARGIN * one_s for one_s in ahead_s)])
