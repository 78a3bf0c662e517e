import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kneecast.evidence.discharges import find_discharges
from kneecast.health.curve import Curve
from kneecast.history import CellHistory, RolledUp, make_readings
from kneecast.messages import Cell
from kneecast.model import Usage, observe, train
from kneecast.model.peers import Peers
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S, Samples, make_windows
from kneecast.telemetry.grid import TEMPERATURE, VOLTAGE
from tests.model.cells import DAY_S, capacity_fleet, cell, kneeing, real_fleet


def at_stage(history, stage):
    return history.until(stage * observe(history).eol.time_s)


def with_readings(history, readings):
    """The history as the forecaster has it: no windows, and so no capacity derived from them."""
    rolled_up = RolledUp(history.windows[0].first_s, history.windows[-1].last_s, find_discharges(()))
    return replace(history, readings=readings, windows=(), rolled_up=rolled_up)


def assert_coherent(forecast):
    assert (forecast.status == "ok") == (forecast.reason is None)
    for event in (forecast.knee, forecast.eol):
        assert (event.time_s is not None) == (event.state in ("ahead", "passed"))
        if event.time_s is not None:
            assert event.lower_s <= event.time_s <= event.upper_s
        if event.state == "ahead":
            assert event.time_s > forecast.as_of_s
    path = forecast.trajectory
    assert len(path.time_s) <= 60
    assert (np.diff(path.time_s) > 0).all()
    assert all(low <= soh <= high for low, soh, high in zip(path.lower, path.soh, path.upper, strict=True))


def test_unseen_cells_get_close_forecasts_that_sharpen_with_age(model, simulated):
    for history in simulated[-4:]:
        truth = observe(history)
        early, late = model.forecast([at_stage(history, 0.3), at_stage(history, 0.75)], version="7")
        assert (late.model_version, late.simulated) == ("7", True)
        assert late.eol.time_s == pytest.approx(truth.eol.time_s, rel=0.1)
        assert late.knee.time_s == pytest.approx(truth.knee.time_s, rel=0.1)
        assert late.eol.upper_s - late.eol.lower_s < early.eol.upper_s - early.eol.lower_s
        assert early.knee.probability_within_horizon < 0.05 < late.knee.probability_within_horizon
        assert np.interp(late.eol.time_s, late.trajectory.time_s, late.trajectory.soh) == pytest.approx(0.8, abs=1e-3)
        assert set(late.similar_cells) < set(model.card.cell_ids)
        assert late.drivers[0].startswith("capacity fell by")
        assert "most like it lived" in late.drivers[1]


def test_changing_a_cells_data_after_t_cannot_change_its_forecast_at_t(model, simulated):
    history, other = simulated[-2:]
    for cut in (5, 21, 40):
        time_s = cut * WINDOW_S + 1000
        readings = history.readings.copy()
        readings["capacity_ah"][readings["time_s"] > time_s] *= 0.7
        changed = replace(history, readings=readings, windows=[*history.windows[:cut], *other.windows[cut:]])
        assert model.forecast([changed.until(time_s)]) == model.forecast([history.until(time_s)])
        later_s = time_s + 4 * WINDOW_S
        assert model.forecast([changed.until(later_s)]) != model.forecast([history.until(later_s)])


def test_a_forecast_is_the_same_alone_in_any_batch_and_from_a_stored_usage(model, simulated):
    known = [at_stage(history, stage) for history in simulated[-6:] for stage in (0.01, 0.2, 0.6, 0.9, 1.1)]
    together = model.forecast(known)
    assert together == [model.forecast([history])[0] for history in known] == model.forecast(known[::-1])[::-1]
    usage = Usage.from_bytes(model.meter.count(known[2].windows, known[2].start_s).to_bytes())
    assert model.forecast([known[2].without_windows()], [usage]) == [together[2]]
    for forecast in together:
        assert_coherent(forecast)


def test_labels_and_the_clocks_zero_change_nothing(model, simulated):
    history, windows = at_stage(simulated[-1], 0.5), 40_000
    readings = history.readings.copy()
    readings["time_s"] += windows * WINDOW_S
    record = history.cell.model_copy(update={"labels": {"cycle_life": "5"}, "started_at_s": windows * WINDOW_S})
    moved = CellHistory(record, readings, [replace(one, index=one.index + windows) for one in history.windows])
    here, there = model.forecast([history, moved])
    assert there.eol.time_s - windows * WINDOW_S == pytest.approx(here.eol.time_s, abs=1)
    assert there.trajectory.soh == here.trajectory.soh


def test_how_much_time_telemetry_covers_hardly_moves_a_date(model, simulated):
    moved_by_telemetry = []
    for history in (at_stage(whole_life, 0.6) for whole_life in simulated[-4:]):
        every_third_window = history.windows[::-3][::-1]
        usages = [model.meter.count(history.windows, 0), model.meter.count(every_third_window, 0), None]
        always, rarely, never = model.forecast([with_readings(history, history.readings)] * 3, usages)
        assert (always.status, rarely.status) == ("ok", "ok")  # telemetry of unfamiliar use would have been set aside
        assert rarely.eol.time_s == pytest.approx(always.eol.time_s, rel=0.02)
        moved_by_telemetry.append(abs(never.eol.time_s / always.eol.time_s - 1))
    assert max(moved_by_telemetry) > 0.04


@pytest.mark.parametrize(("readings", "status"), [(1, "ok"), (0, "uncalibrated")])
def test_telemetry_alone_carries_capacity_forward_and_gives_dates(model, simulated, readings, status):
    history = at_stage(simulated[-1], 0.7)
    [forecast] = model.forecast(
        [with_readings(history, history.readings[:readings])], [model.meter.count(history.windows, 0)]
    )
    assert forecast.status == status
    assert forecast.soh == pytest.approx(observe(history).soh, abs=0.03)
    assert forecast.eol.time_s == pytest.approx(observe(simulated[-1]).eol.time_s, rel=0.15)


def test_a_stream_that_only_the_cell_or_only_the_model_has_is_no_obstacle(model, simulated):
    history, life_s = at_stage(simulated[-1], 0.7), observe(simulated[-1]).eol.time_s
    no_temperature = [
        replace(
            one, counts=one.counts[(one.counts["bin"] < TEMPERATURE.offset) | (one.counts["bin"] >= VOLTAGE.offset)]
        )
        for one in history.windows
    ]
    forecasts = model.forecast([replace(history, windows=()), replace(history, windows=no_temperature)])
    forecasts += train([replace(one, windows=()) for one in simulated[:-4]]).forecast([history])
    assert [forecast.eol.time_s for forecast in forecasts] == pytest.approx([life_s] * 3, rel=0.1)


def test_use_unlike_the_training_cells_is_flagged_and_widens_the_interval(model, simulated):
    history = at_stage(simulated[-2], 0.5)
    time_s = np.arange(0, history.last_s, 240)
    hot = make_windows(Samples.of(time_s, 0 * time_s, 3.7 + 0 * time_s, 70 + 0 * time_s), 300)
    usual, strange = model.forecast([history, replace(history, windows=hot)])
    assert (usual.status, strange.status) == ("ok", "unfamiliar_use")
    assert "no training cell" in strange.reason
    assert strange.eol.upper_s - strange.eol.lower_s > 1.5 * (usual.eol.upper_s - usual.eol.lower_s)


def test_a_cell_whose_early_life_was_not_measured_is_flagged(capacity_model):
    stage = np.linspace(0.3, 0.7, 30)
    [forecast] = capacity_model.forecast([cell(stage * 40 * DAY_S, kneeing(stage), started_at_s=0)])
    assert forecast.status == "unfamiliar_use"
    assert "first measured at an age of 12 days" in forecast.reason


def test_fade_unlike_the_training_cells_is_flagged(capacity_model):
    days = np.arange(12)
    assert capacity_model.forecast([cell(days * DAY_S, 1 - 0.04 * days**0.5)])[0].status == "unfamiliar_use"


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize("first_fade", [0, 0.03])
@pytest.mark.parametrize("days", [30, 45, 400])
def test_a_resting_cell_is_beyond_the_horizon_and_gets_no_date(capacity_model, days, first_fade, noise):
    age = np.linspace(0, days, 120)
    soh = 1 - first_fade * np.minimum(age / 15, 1) + np.random.default_rng(0).normal(0, noise, 120)
    [forecast] = capacity_model.forecast([cell(age * DAY_S, soh)])
    assert (forecast.eol.state, forecast.eol.time_s, forecast.knee.state) == ("beyond_horizon", None, "beyond_horizon")


def test_cells_with_next_to_no_data_say_so(capacity_model):
    empty, new, odd, low = capacity_model.forecast([cell([], []), cell([0], [1]), cell([0], [0.85]), cell([0], [0.4])])
    assert (empty.status, empty.as_of_s, empty.eol.state) == ("too_little_history", None, "undetermined")
    assert new.status == odd.status == "too_little_history"
    assert new.eol.lower_s < 32 * DAY_S < 50 * DAY_S < new.eol.upper_s
    assert odd.eol.time_s is low.eol.time_s is None
    assert "nominal" in low.reason


def test_a_fleet_that_fades_in_a_line_is_forecast_no_knee():
    model = train(capacity_fleet(shape=lambda stage: 1 - 0.2 * stage))
    [forecast] = model.forecast([cell(np.arange(35) * DAY_S, 1 - 0.005 * np.arange(35))])
    assert (forecast.knee.state, forecast.knee.probability_within_horizon) == ("none", 0)
    assert forecast.eol.time_s == pytest.approx(40 * DAY_S, rel=0.02)


def test_a_knee_below_the_end_of_life_is_still_forecast_after_that_end():
    fleet = capacity_fleet(shape=lambda stage: np.minimum(1 - 0.3 * stage, 2.36 - 2 * stage))
    [forecast] = train(fleet[1:], CohortSettings(knee_soh=0.4)).forecast([at_stage(fleet[0], 1.1)])
    assert forecast.eol.observed
    assert forecast.knee.time_s == pytest.approx(observe(fleet[0], CohortSettings(knee_soh=0.4)).knee.time_s, rel=0.05)
    assert forecast.knee.state == "ahead"


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.floats(0, 1e7), st.floats(1e-6, 1e3) | st.floats(0.78, 1.02)), max_size=30),
    st.sampled_from([None, 1.0]),
    st.sampled_from([None, 0.0, 1e6, 1.7e9]),
    st.sampled_from([0, 1, 2, 30]),
)
def test_any_readings_give_a_coherent_forecast(model, simulated, readings, nominal_ah, started_at_s, windows):
    record = Cell(cell_id="x", nominal_capacity_ah=nominal_ah, started_at_s=started_at_s)
    history = CellHistory(record, make_readings(*np.reshape(readings, (-1, 2)).T), simulated[0].windows[:windows])
    assert_coherent(model.forecast([history])[0])


def test_a_cell_just_short_of_the_end_is_still_ahead_of_it(capacity_model):
    stage = np.linspace(0, 0.9995, 200)
    [forecast] = capacity_model.forecast([cell(stage * 40 * DAY_S, kneeing(stage))])
    assert (forecast.eol.state, forecast.knee.state) == ("ahead", "passed")
    assert forecast.eol.time_s == pytest.approx(40 * DAY_S, rel=0.02)


@pytest.mark.parametrize("name", ["nasa", "calce"])
def test_messy_real_fleets_get_a_reason_or_a_wide_interval(shared_data, name):
    fleet = real_fleet(shared_data, name)
    known = [one.until(share * one.last_s) for one, share in itertools.product(fleet, (0, 0.1, 0.4, 1))]
    forecasts = train(fleet).forecast(known)
    for forecast in forecasts:
        assert_coherent(forecast)
    dated = [forecast.eol for forecast in forecasts if forecast.eol.state == "ahead"]
    assert len(dated) >= len(fleet)
    assert min(eol.upper_s / eol.time_s for eol in dated) > 1.25


def test_a_cell_that_outlives_most_peers_is_ranked_among_those_measured_at_its_age():
    def straight(days, loss):
        return Curve(np.linspace(0, days, 20) * DAY_S, np.linspace(1, 1 - loss, 20))

    curves = [*(straight(100, 0.21) for _ in range(30)), *(straight(300, loss) for loss in (0.3, 0.4, 0.5, 0.6))]
    assert Peers.of(curves, np.ones(34, bool)).rank(straight(300, 0.9)) == 1
