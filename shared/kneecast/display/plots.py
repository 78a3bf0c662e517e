"""Plots for a notebook. Each returns a matplotlib figure, which a notebook shows and `savefig` writes."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from kneecast.arrays import Floats
from kneecast.display import words
from kneecast.errors import BadInput, NotEnoughData
from kneecast.history import CellHistory
from kneecast.messages import Forecast, Trajectory
from kneecast.model import forecast_without_model
from kneecast.planning.clocks import on_calendar
from kneecast.planning.replacements import group_of
from kneecast.settings import CohortSettings
from kneecast.units import DAY_S, YEAR_S

INK, FORECAST, ESTIMATE, KNEE, END = "#16212e", "#1a66c8", "#0b7a75", "#b05f00", "#7a3fb0"
MOST_GROUPS = 10
"""There are no more colours that can be told apart."""
FORECAST_BELOW_END = 0.1
"""Forecasts are shown until this much health below end of life. The rest would only squash what matters."""


class _ShownFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been used, and then shows it twice."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot_cell(
    history: CellHistory, forecast: Forecast | None = None, *, settings: CohortSettings | None = None
) -> Figure:
    """Plot one cell's health: its readings, its estimated past, and its forecast with the knee and end of life.

    Args:
        history: The cell. It may run on past the forecast, to show how that fared.
        forecast: From `Model.forecast`. Without it, the plot shows what the cell's own data shows.
        settings: Those of the model, if they are not the defaults. They say which discharges count as full.

    >>> from kneecast.simulation import simulate_fleet
    >>> plot_cell(simulate_fleet(1)[0].history(10 * DAY_S)).axes[0].get_title()
    'sim-000 (simulated)'
    """
    settings = settings or CohortSettings()
    forecast = forecast or _own_view(history, settings)
    if forecast.cell_id != history.cell.cell_id:
        raise BadInput(f"the forecast is of cell {forecast.cell_id}, but the history is of {history.cell.cell_id}")
    cycle_s = history.cell.cycle_s
    dated = not cycle_s and on_calendar(history.last_s or 0)

    def place(time_s: ArrayLike) -> Any:
        seconds = np.asarray(time_s, float)
        return seconds.astype("datetime64[s]") if dated else seconds / (cycle_s or DAY_S)

    def draw(path: Trajectory | None, name: str, colour: str) -> None:
        if path and path.time_s:
            axes.plot(place(path.time_s), path.soh, color=colour, label=name)
            if path.lower:
                axes.fill_between(place(path.time_s), path.lower, path.upper, color=colour, alpha=0.17, linewidth=0)

    title = history.cell.cell_id + " (simulated)" * history.cell.simulated
    figure, axes = _health_axes(title, "Date" if dated else "Cycle" if cycle_s else "Day", forecast.eol_soh)
    time_s, soh = _measured(history, forecast, settings)
    axes.plot(place(time_s), soh, ".", color=INK, label="Measured", zorder=3)
    draw(forecast.health_history, "Estimated from use", ESTIMATE)
    draw(forecast.trajectory, "Forecast" if forecast.status == "ok" else f"Forecast ({forecast.status})", FORECAST)
    for name, event, colour in (("Knee", forecast.knee, KNEE), ("End of life", forecast.eol, END)):
        if event.time_s is not None:
            label = f"{name}: {words.day(event.time_s, cycle_s)}" + ", extrapolated" * event.extrapolated
            axes.axvline(place(event.time_s), color=colour, linestyle="--", label=label)
        if event.lower_s is not None and event.upper_s is not None:
            axes.axvspan(*place([event.lower_s, event.upper_s]), color=colour, alpha=0.08, linewidth=0)
    if dated:
        formatter = ConciseDateFormatter(axes.xaxis.get_major_locator())  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(formatter)
    _cut_off_low_forecasts(axes, soh, forecast.eol_soh)
    axes.legend(loc="lower left")
    return figure


def plot_fleet(
    histories: Sequence[CellHistory],
    forecasts: Sequence[Forecast] = (),
    *,
    by: str | None = None,
    settings: CohortSettings | None = None,
) -> Figure:
    """Plot every cell's health against its age.

    Args:
        histories: The cells.
        forecasts: Forecasts of some or all of them, which continue their curves as dotted lines.
        by: `cohort` or a label's name, for one colour for each of its values.
        settings: Those of the model, if they are not the defaults.

    >>> from kneecast.simulation import simulate_fleet
    >>> plot_fleet([cell.history(10 * DAY_S) for cell in simulate_fleet(3)], by="cohort").axes[0].get_title()
    '3 cells (simulated)'
    """
    if not histories:
        raise NotEnoughData("there are no cells to plot")
    settings = settings or CohortSettings()
    groups = [group_of(history.cell.cohort, history.cell.labels, by) for history in histories]
    names = sorted(set(groups), key=lambda name: (name is None, name))
    if by and names == [None]:
        raise BadInput(f"no cell has a label named {by!r}")
    if len(names) > MOST_GROUPS:
        raise BadInput(f"{by!r} has {len(names):,} values, and a plot can tell at most {MOST_GROUPS} apart")
    given = {forecast.cell_id: forecast for forecast in forecasts}
    views = [given.get(history.cell.cell_id) or _own_view(history, settings) for history in histories]
    unit, unit_s = _unit_of_age(histories)
    title = f"{len(histories):,} cells" + " (simulated)" * any(history.cell.simulated for history in histories)
    figure, axes = _health_axes(title, f"Age in {unit}", views[0].eol_soh)
    lines, past_soh = {}, []
    for history, view, group in zip(histories, views, groups, strict=True):
        time_s, soh = _measured(history, view, settings)
        if view.health_history:
            time_s, soh = np.array(view.health_history.time_s), np.array(view.health_history.soh)
        past_soh.append(soh)
        own_unit_s = unit_s or history.cell.cycle_s or DAY_S
        style: dict[str, Any] = {"color": f"C{names.index(group)}", "linewidth": 1, "alpha": 0.7}
        (lines[group],) = axes.plot((time_s - history.start_s) / own_unit_s, soh, **style)
        ahead_s = np.array(view.trajectory.time_s) - history.start_s
        axes.plot(ahead_s / own_unit_s, view.trajectory.soh, linestyle=":", **style)
    _cut_off_low_forecasts(axes, np.concatenate(past_soh), views[0].eol_soh)
    if by:
        legend = axes.legend([lines[name] for name in names], [f"{by}: {name or 'none'}" for name in names])
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _own_view(history: CellHistory, settings: CohortSettings) -> Forecast:
    return forecast_without_model(history, settings, "no forecast was given")


def _measured(history: CellHistory, forecast: Forecast, settings: CohortSettings) -> tuple[Floats, Floats]:
    """The times of a cell's capacity readings, and the health at each."""
    time_s, capacity_ah = history.capacity(settings)
    first_ah = capacity_ah[0] if len(capacity_ah) else 1
    return time_s, capacity_ah / (forecast.reference_capacity_ah or history.cell.nominal_capacity_ah or first_ah)


def _unit_of_age(histories: Sequence[CellHistory]) -> tuple[str, float | None]:
    """The unit's name and its seconds, which for cycles are each cell's own."""
    if all(history.cell.cycle_s for history in histories):
        return "cycles", None
    oldest_s = max((history.last_s or history.start_s) - history.start_s for history in histories)
    return ("years", YEAR_S) if oldest_s > 2 * YEAR_S else ("days", DAY_S)


def _cut_off_low_forecasts(axes: Axes, past_soh: Floats, eol_soh: float | None) -> None:
    """Every past health stays in view, however low it is."""
    if eol_soh:
        lowest_soh = min(eol_soh - FORECAST_BELOW_END, past_soh.min(initial=1) - 0.02)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], lowest_soh))


def _health_axes(title: str, across: str, eol_soh: float | None) -> tuple[Figure, Axes]:
    figure = _ShownFigure((9, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title, parse_math=False)
    axes.set(xlabel=across, ylabel="State of health")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if eol_soh:
        axes.axhline(eol_soh, color=END, linewidth=1)
    return figure, axes
