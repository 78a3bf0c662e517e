from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.health.measurements import Measurements
from kneecast.messages import Event, Forecast, Knee
from kneecast_services.web import wording
from kneecast_services.web.charts import MOST_DOTS, health_chart
from kneecast_services.web.svg import time_axis

DAY_S = 86_400


def chart(time_s, soh, **fields):
    forecast = Forecast(cell_id="a", cohort="b", as_of_s=time_s[-1], status="ok", **fields)
    measured = Measurements("checkup", np.array(time_s, float), np.array(soh), np.array(soh) < 0.5)
    return ElementTree.fromstring(health_chart([measured], forecast, 0.8))


@given(st.lists(st.floats(-1e6, 2e10), min_size=1, max_size=3))
def test_any_span_of_time_gets_a_few_distinct_labels(times_s):
    axis = time_axis(times_s)
    labels = [label for _, label in axis.ticks]
    assert len(set(labels)) == len(labels) <= 10
    assert labels or max(times_s) < DAY_S
    assert all(axis.low - 1 <= value <= axis.high + 1 for value, _ in axis.ticks)


def test_the_knee_and_the_threshold_are_drawn_through_the_readings_that_lie_on_them():
    drawn = chart([0, 5 * DAY_S, 9 * DAY_S], [1, 0.95, 0.8], knee=Knee(state="passed", time_s=5 * DAY_S))
    _, at_knee, at_eol, knee = drawn.findall("circle")
    assert (knee.get("class"), knee.get("cx"), knee.get("cy")) == ("event knee", at_knee.get("cx"), at_knee.get("cy"))
    assert drawn.find("*/polyline[@class='guide eol']").get("points").endswith("," + at_eol.get("cy"))


def test_a_spike_is_marked_and_does_not_squash_the_chart():
    soh = np.linspace(1, 0.9, 50)
    clean = chart(np.arange(50) * DAY_S, soh)
    soh[20] = 0.1
    spiked = chart(np.arange(50) * DAY_S, soh)
    assert len(spiked.findall("circle[@class='reading checkup doubted outlier']")) == 1
    assert spiked.findall("circle")[-1].get("cy") == clean.findall("circle")[-1].get("cy")


def test_a_long_record_is_thinned():
    assert len(chart(np.arange(50_000.0), np.ones(50_000)).findall("circle")) == MOST_DOTS


@pytest.mark.parametrize(
    ("days", "text"),
    [
        ((5, 4, 7), "day 4.0 – 7.0"),
        ((20_001, 20_000, 20_030), "4 Oct – 3 Nov 2024"),
        ((20_001, 20_000, 20_100), "4 Oct 2024 – 12 Jan 2025"),
        ((5, 4, None), "day 4.0 or later"),
        ((5, None, None), "day 5.0"),
    ],
)
def test_intervals_read_on_the_cells_own_clock(days, text):
    time_s, lower_s, upper_s = (day and day * DAY_S for day in days)
    assert wording.span(Event(state="ahead", time_s=time_s, lower_s=lower_s, upper_s=upper_s)) == text
