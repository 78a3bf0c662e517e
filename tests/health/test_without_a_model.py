"""Health from a pack's ordinary use, with nothing learnt."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kneecast
from kneecast.alerts import AlertMemory, advance
from kneecast.evidence.periods import MOST_PERIODS, Periods
from kneecast.evidence.sums import Sums, measure_windows
from kneecast.history import SOURCES, CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.model import forecast_without_model
from kneecast.telemetry import Samples, make_windows
from kneecast.units import DAY_S
from tests.health.packs import NOMINAL_AH, START_S, STEP_S, pack, route


def judged(history, **settings):
    return forecast_without_model(history, kneecast.CohortSettings(**settings), "there is no model")


def holds(forecast, soh):
    return forecast.soh_lower <= soh <= forecast.soh_upper


def dated(history):
    return replace(history, cell=history.cell.model_copy(update={"started_at_s": START_S}))


@pytest.fixture(scope="module")
def counted_against_the_nameplate():
    [history] = pack(420, lambda day: 1 - day / 3000, soc="nameplate")
    return history


@pytest.mark.parametrize("soh", [0.93, 0.85, 0.72])
@pytest.mark.parametrize("depth", [0.25, 0.6])
def test_charge_over_soc_gives_the_capacity_at_any_depth(soh, depth):
    forecast = judged(pack(12, soh, depth)[0])
    assert forecast.soh == pytest.approx(soh, abs=0.02)
    assert holds(forecast, soh)
    assert forecast.health_sources[0] == "charge_over_soc"
    assert forecast.usable_kwh == pytest.approx(soh * 0.39, rel=0.05)
    assert forecast.resistance_ohm == pytest.approx(0.001, rel=0.05)
    assert forecast.cycles.per_day == pytest.approx(depth, rel=0.06)


def test_a_partial_discharge_is_never_a_capacity():
    [history] = pack(12, 1.0, 0.7, soc=None)
    forecast = judged(history)
    assert (forecast.soh, forecast.eol.state) == (None, "undetermined")
    assert "check-up" in forecast.health_reason
    assert judged(history, empty_voltage_v=3.63).soh == pytest.approx(0.7, abs=0.02)  # unless the user says so


@pytest.mark.parametrize("soc", ["follows", None])
def test_a_pack_that_moves_to_a_shorter_route_keeps_its_health(soc):
    [history] = pack(24, 0.93, np.repeat([0.8, 0.7], 12), soc=soc, checkups=[0])
    before, after = judged(history.until(START_S + 12 * DAY_S)), judged(history)
    assert before.soh == pytest.approx(0.93, abs=0.01)
    assert after.soh == pytest.approx(before.soh, abs=0.01)


@pytest.mark.parametrize("days", [200, 420])
def test_soc_that_is_counted_against_the_nameplate_gives_way_to_the_shape(counted_against_the_nameplate, days):
    forecast = judged(dated(counted_against_the_nameplate).until(START_S + days * DAY_S))
    assert forecast.soh == pytest.approx(1 - days / 3000, abs=0.025)
    assert forecast.health_sources == ["charge_curve"]
    assert "nameplate" in forecast.health_reason


def test_a_small_steady_fade_gives_no_health_without_a_start_date_since_a_worn_pack_fades_so_too():
    for first in (1, 0.8):
        forecast = judged(pack(200, lambda day, first=first: first * (1 - day / 3000), soc="nameplate")[0])
        assert (forecast.soh, "start date" in forecast.health_reason) == (None, True)


def test_a_health_that_takes_the_pack_for_new_says_so(counted_against_the_nameplate):
    undated, known = judged(counted_against_the_nameplate), judged(dated(counted_against_the_nameplate))
    assert ("started_at_s" in undated.health_reason, "started_at_s" in known.health_reason) == (True, False)
    assert undated.soh_lower < known.soh_lower - 0.05


def test_a_reported_health_counts_only_if_it_moves(counted_against_the_nameplate):
    days = np.arange(420)
    stuck, falling = (
        judged(replace(counted_against_the_nameplate, readings=make_readings(START_S + days * DAY_S, ah, 1)))
        for ah in (np.full(420, NOMINAL_AH), NOMINAL_AH * (1 - days / 3000))
    )
    assert (stuck.soh, stuck.health_sources) == (pytest.approx(0.86, abs=0.025), ["charge_curve"])
    assert "own figure has not moved" in stuck.health_reason
    assert (falling.soh, falling.health_sources[0]) == (pytest.approx(0.86, abs=0.01), "bms")


@pytest.mark.parametrize(
    ("soh", "days", "known"), [(1, 20, True), (1, 420, False), (0.9, 200, True), (0.9, 1500, False)]
)
def test_a_reported_health_that_stands_still_is_left_out_without_telemetry_too(soh, days, known):
    [history] = pack(1, 1.0)
    readings = make_readings(START_S + np.arange(days) * DAY_S, np.full(days, NOMINAL_AH * soh), 1)
    forecast = judged(replace(history, readings=readings, windows=[]))
    assert (forecast.soh is not None) == known
    assert holds(forecast, soh) if known else "has not moved" in forecast.health_reason


def test_a_checkup_after_the_logger_has_died_is_the_health():
    [history] = pack(100, lambda day: 1 - day / 2500)
    forecast = judged(replace(history, readings=make_readings(START_S + np.array([0, 400]) * DAY_S, [100, 75])))
    assert (forecast.soh, forecast.health_sources) == (pytest.approx(0.75, abs=0.002), ["checkup"])
    assert advance(AlertMemory(), forecast).state == "end_of_life"
    assert START_S + 100 * DAY_S < forecast.eol.time_s < START_S + 400 * DAY_S


def test_a_checkup_from_long_before_the_log_is_not_named_as_a_source():
    [history] = pack(12, 0.9)
    forecast = judged(replace(history, readings=make_readings([START_S - 500 * DAY_S], [100])))
    assert forecast.soh == pytest.approx(0.9, abs=0.015)
    assert "checkup" not in forecast.health_sources


def test_a_discharge_that_ends_long_before_the_soc_does_is_no_end_of_life():
    [history] = pack(9, 0.92, np.append(np.full(8, 0.45), 0.66), checkups=[0])
    forecast = judged(history, empty_voltage_v=3.63)
    assert (forecast.soh, forecast.eol.state) == (pytest.approx(0.92, abs=0.015), "undetermined")
    assert "Doubted: what its full discharges deliver" in forecast.health_reason


@pytest.mark.parametrize("soc", ["follows", None])
def test_the_weak_cell_of_sixteen_is_named_and_one_out_of_balance_is_not(soc):
    soh, resistances, offsets_v = np.ones(16), np.ones(16), np.zeros(16)
    soh[6], resistances[10], offsets_v[2] = 0.88, 1.6, -0.03
    forecasts = [judged(one) for one in pack(4, soh, soc=soc, resistance=resistances, offset_v=offsets_v)]
    assert [forecast.cell_id for forecast in forecasts if forecast.weak] == ["p-07"]


def test_a_dead_cell_does_not_make_its_pack_mates_dead():
    cells = pack(150, lambda day: [0.92 - day / 750, 0.92, 0.92], 0.45)
    weakest, *mates = (judged(history) for history in cells)
    assert (weakest.eol.state, weakest.eol.observed) == ("passed", False)
    assert weakest.eol.lower_s < START_S + 90 * DAY_S < weakest.eol.upper_s
    assert advance(AlertMemory(), weakest).state == "end_of_life"
    assert [(mate.eol.state, holds(mate, 0.92)) for mate in mates] == [("undetermined", True)] * 2


def test_a_capacity_that_was_always_low_may_be_a_wrong_nominal_and_raises_no_alert():
    forecast = judged(pack(8, 0.7)[0])
    assert advance(AlertMemory(), forecast).state == "healthy"
    assert "nominal capacity" in forecast.reason


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_capacities_in_another_unit_raise_no_alert(factor):
    capacity = pd.DataFrame({"cell_id": "a", "time_s": np.arange(9) * DAY_S, "capacity_ah": factor * 1.1})
    cells = pd.DataFrame({"cell_id": ["a"], "nominal_capacity_ah": 1.1})
    forecast = judged(kneecast.histories_from_frames(capacity, cells=cells)[0])
    assert (forecast.soh, forecast.eol.state) == (None, "undetermined")
    assert "units" in forecast.reason


def test_an_alert_clears_at_once_when_its_evidence_turns_out_to_be_none():
    [history] = pack(6, 1.0, 0.7, soc=None)
    falsely_dead = advance(AlertMemory(), judged(history, empty_voltage_v=3.63))
    assert (falsely_dead.state, advance(falsely_dead, judged(history)).state) == ("end_of_life", "healthy")


@given(st.lists(st.integers(1, 839), max_size=5, unique=True))
def test_periods_are_the_same_however_the_windows_arrive(counted_against_the_nameplate, cuts):
    history, periods = counted_against_the_nameplate, Periods()
    for some in np.split(np.arange(len(history.log)), sorted(cuts)):
        periods = periods.extended(history.log.sums.rows(some))
    assert MOST_PERIODS / 2 < len(periods) <= MOST_PERIODS
    for name in periods.pack.dtype.names:
        np.testing.assert_allclose(periods[name], history.periods[name], rtol=1e-12)


def test_a_window_gives_the_same_evidence_alone_as_among_others():
    windows = pack(3, [0.9, 1.0, 1.0])[0].windows
    np.testing.assert_equal(Sums.joined([measure_windows([one]) for one in windows]), measure_windows(windows))


def test_real_vehicles_bands_hold_a_months_charge_over_soc(shared_data):
    folder, proxies = shared_data / "fleets/scut-ev", {"vehicle-01": 0.93, "vehicle-07": 0.92, "vehicle-10": 0.90}
    telemetry = pd.read_parquet(folder / "telemetry.parquet", filters=[("cell_id", "in", list(proxies))])
    histories = kneecast.histories_from_frames(None, telemetry, pd.read_csv(folder / "cells.csv"))
    found = {one.cell.cell_id: judged(one) for one in histories if one.windows}
    assert all(holds(found[name], proxy) for name, proxy in proxies.items())
    assert np.median([abs(found[name].soh - proxy) for name, proxy in proxies.items()]) < 0.03


def test_a_real_cell_on_partial_cycles_is_held_by_its_band_or_unknown(shared_data):
    folder = shared_data / "fleets/nasa-rw26"
    tests, telemetry = (pd.read_parquet(folder / f"{name}.parquet") for name in ("capacity", "telemetry"))
    [history] = kneecast.histories_from_frames(tests[:1], telemetry, pd.read_csv(folder / "cells.csv"))
    forecasts = [(judged(history.until(test.time_s)), test.capacity_ah / 2.1) for test in tests[1:].itertuples()]
    assert all(forecast.soh is None or holds(forecast, soh) for forecast, soh in forecasts)
    assert forecasts[0][0].soh is not None


def test_a_latest_test_that_fell_too_suddenly_is_named_and_lies_in_the_interval():
    [history] = pack(400, lambda day: 1 - day / 4000)
    days, capacity_ah = [0, 90, 180, 270, 360, 385, 395], [100, 97.7, 95.5, 93.2, 91, 90.4, 60]
    tests = make_readings([START_S + day * DAY_S for day in days], capacity_ah, SOURCES.index("pack_test"))
    forecast = judged(replace(history, readings=tests))
    assert (forecast.soh_lower, forecast.soh) == (0.6, pytest.approx(0.9, abs=0.02))
    assert "latest test, 60%, fell too suddenly" in forecast.health_reason


def test_a_pack_that_sends_only_its_extreme_cells_is_not_given_the_energy_of_one():
    time_s, current_a = route(12)
    state = 0.97 + np.cumsum(current_a) * STEP_S / 3600 / (0.85 * NOMINAL_AH)
    voltage_v = 3.45 + 0.7 * state + 0.001 * current_a
    ends = {"min_cell_voltage_v": voltage_v - 0.005, "max_cell_voltage_v": voltage_v + 0.005}
    cell, energies = Cell(cell_id="van", nominal_capacity_ah=NOMINAL_AH), []
    for total_v in (voltage_v, 96 * voltage_v):
        samples = Samples.of(time_s, current_a, total_v, None, 100 * state, **ends)
        energies.append(judged(CellHistory(cell, windows=make_windows(samples))).usable_kwh)
    assert energies == [None, pytest.approx(32, rel=0.08)]
