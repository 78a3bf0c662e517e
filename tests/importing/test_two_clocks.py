"""Data on an earlier clock is kept but set aside, however it came, and the user is told."""

import numpy as np
import pandas as pd
import pytest

from kneecast import histories_from_frames
from kneecast.telemetry import Samples
from kneecast.units import DAY_S
from kneecast_services.forecaster import Forecaster
from tests.readers.made import write
from tests.support.pipeline import NOW, Pipeline

DATED_S = NOW - 3 * DAY_S + np.arange(0, 2 * DAY_S + 1, 300.0)
ROLLOVER_S = 1024 * 7 * DAY_S


def log(time_s):
    return pd.DataFrame({"time_s": time_s, "current_a": 1.0, "voltage_v": 3.7})


def rolled_over(first):
    time_s = DATED_S.copy()
    time_s[first : first + 12] -= ROLLOVER_S
    return time_s


def forecast(pipeline, cell_id):
    Forecaster(pipeline.settings, pipeline.store).forecast_due()
    return pipeline.store.forecasts.get(cell_id)


@pytest.mark.parametrize("days", [3, 40])
def test_an_undated_test_outlasts_a_dated_stream_and_can_be_given_its_dates(kneecast, tmp_path, store_url, days):
    test = write(tmp_path, log(np.arange(0, days * DAY_S + 1, 300.0)), "a.csv")
    kneecast("import", test, "--store", store_url)
    with Pipeline(tmp_path, store_url=store_url) as pipeline:
        assert forecast(pipeline, "a").started_at_s == 0
        for part in np.array_split(DATED_S, 2):
            pipeline.feed.samples("a", Samples.of(*log(part).to_numpy().T))
            pipeline.run(after_s=90_000)
            made = forecast(pipeline, "a")
            assert made.started_at_s == pipeline.store.history("a").start_s == DATED_S[0]
            assert f"two clocks: what has no dates, from 0s to {days * DAY_S}s" in made.reason
        assert pipeline.store.history("a").set_aside[:2] == (0, days * DAY_S)

        more = write(tmp_path, log(DATED_S - 3 * DAY_S), "more.csv")
        assert "two clocks" in kneecast("import", more, "--cell-id", "a", "--store", store_url).err
        kneecast("import", test, "--start", NOW - 50 * DAY_S, "--replace", "--store", store_url)
        history = pipeline.store.history("a")
        assert (history.set_aside, history.start_s) == (None, NOW - 50 * DAY_S)
        assert sum(window.covered_s for window in history.windows) == (days + 4) * DAY_S
        assert "two clocks" not in forecast(pipeline, "a").reason


@pytest.mark.parametrize("first", [0, 200, len(DATED_S) - 12])
@pytest.mark.parametrize("way", ["seconds", "dates", "frames", "stream"])
def test_an_hour_that_is_1024_weeks_back_does_not_start_a_pack(kneecast, tmp_path, caplog, way, first):
    time_s = rolled_over(first)
    start_s = time_s[time_s >= DATED_S[0]][0]
    with Pipeline(tmp_path) as pipeline:
        if way == "frames":
            [history] = histories_from_frames(telemetry=log(time_s).assign(cell_id="bus-01"))
            said = caplog.text
        else:
            if way == "stream":
                for each_s in time_s:
                    pipeline.send({"pack_id": "bus", "time_s": each_s, "current_a": 1, "cell_voltages_v": [3.7, 3.7]})
                pipeline.run(after_s=90_000)
                said = forecast(pipeline, "bus-01").reason
            else:
                table = log(time_s).rename(columns={"voltage_v": "cell_1_voltage_v"}).assign(cell_2_voltage_v=3.7)
                if way == "dates":
                    table = table.assign(date=pd.to_datetime(table.pop("time_s"), unit="s"))
                said = kneecast("import", write(tmp_path, table, "bus.csv"), "--store", "store.db").err
            history = pipeline.store.history("bus-01")
            assert forecast(pipeline, "bus-01").started_at_s == start_s
    assert history.start_s == start_s
    assert sum(window.covered_s for window in history.windows) == pytest.approx(2 * DAY_S - 3600, abs=300)
    assert "two clocks" in said


def test_a_stated_start_vouches_for_early_dates():
    capacity = pd.DataFrame({"cell_id": "a", "time_s": [NOW - 4000 * DAY_S, NOW], "capacity_ah": [1.0, 0.9]})
    cells = pd.DataFrame({"cell_id": ["a"], "started_at_s": NOW - 3990 * DAY_S})
    assert [len(histories_from_frames(capacity, cells=each)[0].readings) for each in (None, cells)] == [1, 2]
