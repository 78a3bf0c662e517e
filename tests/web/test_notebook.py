"""What a notebook shows: plots, and forecasts in words."""

from dataclasses import replace

import numpy as np
import pytest
from IPython.lib.pretty import pretty

import kneecast
from kneecast.errors import BadInput
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell, Event, Forecast, Trajectory

START_S, DAY_S = 1_767_225_600, 86_400
ODD_ID = r"$\nothing$"
HISTORY = CellHistory(
    Cell(cell_id=ODD_ID, nominal_capacity_ah=2, labels={"site": ODD_ID}),
    make_readings(START_S + np.arange(3) * DAY_S, [2, 1.98, 1.96]),
)
END_S = START_S + 31 * DAY_S
FORECAST = Forecast(
    cell_id=ODD_ID,
    cohort="default",
    as_of_s=HISTORY.last_s,
    status="ok",
    eol=Event(state="ahead", time_s=END_S, lower_s=END_S - DAY_S, upper_s=END_S + DAY_S),
    trajectory=Trajectory(time_s=[HISTORY.last_s, END_S], soh=[0.98, 0.8], lower=[0.97, 0.7], upper=[0.99, 0.9]),
)


def test_a_cell_is_plotted_on_dates_with_its_forecast():
    figure = kneecast.plot_cell(HISTORY, FORECAST)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert lines["Measured"].get_ydata() == pytest.approx([1, 0.99, 0.98])
    assert lines["Forecast"].get_xdata()[-1] == np.datetime64("2026-02-01")
    assert "End of life: 1 Feb 2026" in lines
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_fleet_is_plotted_against_age_in_a_colour_for_each_label():
    other = replace(HISTORY, cell=Cell(cell_id="other"))
    figure = kneecast.plot_fleet([HISTORY, other], [FORECAST], by="site")
    measured, ahead, others = [line for line in figure.axes[0].lines if len(line.get_xdata())][-3:]
    assert (measured.get_xdata().tolist(), ahead.get_xdata().tolist()) == ([0, 1, 2], [2, 31])
    assert measured.get_color() == ahead.get_color() != others.get_color()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_forecasts_are_shown_in_words_alone_and_in_a_list():
    for shown in (pretty(FORECAST), pretty([FORECAST, FORECAST])):
        assert f"Cell {ODD_ID}, on data up to 3 Jan 2026\n" in shown
        assert "End of life: 1 Feb 2026" in shown
        assert "trajectory" not in shown


def test_a_mistake_is_named():
    with pytest.raises(BadInput, match="is of cell"):
        kneecast.plot_cell(replace(HISTORY, cell=Cell(cell_id="other")), FORECAST)
    with pytest.raises(BadInput, match="no cell has a label named 'sight'"):
        kneecast.plot_fleet([HISTORY], by="sight")
