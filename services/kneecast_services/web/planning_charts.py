"""The charts of a pack's cells side by side, and of a plan."""

from collections.abc import Sequence

from markupsafe import Markup

from kneecast.messages import Forecast, Trajectory
from kneecast.planning import Plan
from kneecast.planning.clocks import on_calendar
from kneecast_services.web import wording
from kneecast_services.web.svg import Axis, Plot, count_axis, percent_axis, time_axis

MOST_NAMED_CELLS = 16
"""With more cells than this, only the weakest and the weak ones are named."""
BAR_SHARE = 0.6
SHOWN_BELOW_END = 0.06
"""Curves are drawn until this much health below end of life."""


def cells_chart(pack_id: str, cells: Sequence[Forecast]) -> Markup | None:
    """Each cell's health with its interval; None if no health is known."""
    healths = [soh for cell in cells for soh in (cell.soh, cell.soh_lower, cell.soh_upper) if soh is not None]
    if not healths:
        return None
    eol_soh = next((cell.eol_soh for cell in cells if cell.eol_soh), None)
    y = percent_axis(min(*healths, eol_soh or 1) - 0.02, max(*healths, eol_soh or 0) + 0.02)
    weakest = min(cells, key=lambda cell: cell.soh or 9)
    named = [
        (place, cell.cell_id.removeprefix(f"{pack_id}-")[-12:])
        for place, cell in enumerate(cells)
        if len(cells) <= MOST_NAMED_CELLS or cell is weakest or cell.weak
    ]
    x = Axis(-0.5, len(cells) - 0.5, named)
    plot = Plot("The health of each cell, with its 90% interval", x, y, height=280)
    if eol_soh:
        plot.line("guide eol", [x.low, x.high], [eol_soh] * 2)
        plot.label("eol", f"End of life at {eol_soh * 100:g}%", x.low, eol_soh, "start", (6, -7))
    for place, cell in enumerate(cells):
        if cell.soh is not None:
            style = "weak" if cell.weak else "forecast"
            if cell.soh_lower is not None and cell.soh_upper is not None:
                plot.line(style, [place] * 2, [cell.soh_lower, cell.soh_upper])
            plot.dot(style, place, cell.soh, f"{cell.cell_id}: {wording.percent(cell.soh)}", radius=5)
            if cell.weak:
                plot.label(style, "Weak", place, cell.soh, "start", (9, 4))
    return plot.markup()


def histories_chart(cells: Sequence[Forecast]) -> Markup | None:
    """Each cell's estimated past and its forecast, with the weak ones on top; None if no past was estimated."""
    eol_soh = next((cell.eol_soh for cell in cells if cell.eol_soh), None)
    if not (eol_soh and any(cell.health_history for cell in cells)):
        return None
    lowest_soh = eol_soh - SHOWN_BELOW_END
    curves = []
    for cell in sorted(cells, key=lambda cell: cell.weak):
        for style, path in (("thin", cell.health_history or Trajectory()), ("thin ahead", cell.trajectory)):
            if points := [point for point in zip(path.time_s, path.soh, strict=True) if point[1] >= lowest_soh]:
                curves.append((f"{'weak' if cell.weak else 'forecast'} {style}", points))
    today_s = wording.now_s(max(cell.as_of_s or 0 for cell in cells))
    every_point = [(today_s, eol_soh), *(point for _, points in curves for point in points)]
    x = time_axis([time_s for time_s, _ in every_point], most_ticks=5)
    y = percent_axis(lowest_soh, max(soh for _, soh in every_point) + 0.02)
    plot = Plot("The health of each cell over time", x, y, height=280)
    plot.line("guide eol", [x.low, x.high], [eol_soh] * 2)
    plot.label("eol", f"End of life at {eol_soh * 100:g}%", x.low, eol_soh, "start", (6, -7))
    plot.line("guide now", [today_s] * 2, [y.low, y.high])
    plot.label("now", "Today" if on_calendar(today_s) else "Latest data", today_s, y.high, "middle", (0, -10))
    for style, points in curves:
        plot.line(style, *zip(*points, strict=True))
    return plot.markup()


def plan_chart(plan: Plan) -> Markup:
    """A bar for each period, and the running total with its range."""
    periods = plan.periods
    edges_s = [periods[0].start_s, *(period.end_s for period in periods)]
    y = count_axis(max(periods[-1].total_upper, periods[-1].total_expected))
    plot = Plot("Expected ends of life in each period, and their running total", time_axis(edges_s), y, height=260)
    lower, upper = ([0, *(getattr(period, end) for period in periods)] for end in ("total_lower", "total_upper"))
    plot.band("forecast", edges_s, lower, upper)
    for period in periods:
        margin_s = (period.end_s - period.start_s) * (1 - BAR_SHARE) / 2
        plot.band("bar eol", [period.start_s + margin_s, period.end_s - margin_s], [0, 0], [period.expected] * 2)
    plot.line("forecast", edges_s, [0, *(period.total_expected for period in periods)])
    for period in periods:
        tip = f"By {wording.day(period.end_s)}: {period.total_expected:,.1f}"
        plot.dot("forecast", period.end_s, period.total_expected, tip, radius=3.5)
    return plot.markup()
