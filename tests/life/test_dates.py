"""Dates, chances and reasons that must agree with what was seen, and with each other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import kneecast
from kneecast import Model, train
from kneecast.model import storage
from kneecast.planning import Warranty, forecast_packs, warranty_risks
from kneecast.simulation import simulate_fleet
from kneecast.units import DAY_S, YEAR_S
from tests.life.made import pack
from tests.model.cells import capacity_fleet, real_fleet


@pytest.fixture(scope="module")
def lab():
    return capacity_fleet(12)


@pytest.fixture(scope="module")
def lab_model(lab):
    return train(lab)


@pytest.fixture(scope="module")
def rwth(shared_data):
    fleet = real_fleet(shared_data, "rwth")
    return fleet, train(fleet)


def risk_of(forecast, history, soh, until_s):
    return warranty_risks([forecast], [history.cell], Warranty(soh, until_s=until_s))[0]


def test_a_dead_lab_cell_has_a_chance_under_a_lower_warranty(lab, lab_model):
    dead = lab[0].until(0.955 * lab[0].last_s)
    [forecast] = lab_model.forecast([dead])
    assert (forecast.eol.state, forecast.eol.observed, 0.75 < forecast.soh < 0.8) == ("passed", True, True)
    soon, late = (risk_of(forecast, dead, 0.7, share * dead.last_s) for share in (1.005, 1.5))
    assert soon.chance < 0.1 < 0.9 < late.chance
    assert soon.extrapolated


def test_real_cells_past_end_of_life_fall_to_seventy_percent_when_their_chances_say(rwth):
    fleet, model = rwth
    chances = []
    for whole in fleet:
        time_s, soh = whole.readings["time_s"], whole.readings["capacity_ah"] / whole.cell.nominal_capacity_ah
        if soh.min() < 0.7 < soh[first := np.argmax(soh < 0.79)]:
            [forecast] = model.forecast([whole.until(time_s[first])])
            left_s = np.interp(-0.7, -np.minimum.accumulate(soh), time_s) - time_s[first]
            chances.append([risk_of(forecast, whole, 0.7, time_s[first] + x * left_s).chance for x in (0.3, 1, 3)])
    early, on_time, late = np.median(chances, axis=0)
    assert len(chances) > 20
    assert early < 0.15 < on_time < 0.85 < late


def test_the_most_faded_real_cell_is_not_ranked_among_the_least(rwth):
    fleet, model = rwth
    [forecast] = model.forecast([one for one in fleet if one.cell.cell_id == "epSanyo007"])
    assert forecast.soh < 0.15
    assert forecast.fade_rank > 0.75


@pytest.mark.parametrize("dead", [12, 0])
def test_a_lab_cells_reasons_knee_and_chance_agree(lab, lab_model, dead):
    young = [one.until(0.5 * one.last_s) for one in capacity_fleet(8, seed=1, prefix="y")]
    model = lab_model if dead else train(young, base=lab_model)
    forecasts = model.forecast([lab[0].until(share * lab[0].last_s) for share in np.linspace(0.2, 0.9, 15)])
    knees = [(one.knee, one.as_of_s + one.knee.horizon_s) for one in forecasts if one.knee.time_s]
    assert {knee.time_s <= horizon_s for knee, horizon_s in knees} == {True, False}
    for knee, horizon_s in knees:
        assert knee.probability_within_horizon <= 0.52 or knee.time_s <= horizon_s
        assert knee.probability_within_horizon >= 0.25 or knee.time_s > horizon_s
    trends = [sum(" before" in one or "slow" in one for one in forecast.drivers) for forecast in forecasts]
    assert max(trends) == 1


def test_a_lab_model_dates_seldom_tested_packs_that_live_a_hundred_times_as_long(lab_model):
    fleet = capacity_fleet(8, life_s=4000 * DAY_S, readings=24, seed=2, prefix="p")
    young = [one.until(2400 * DAY_S) for one in fleet]
    model = train(young, base=lab_model)
    shares = [one.eol.time_s / (whole.last_s / 1.06) for one, whole in zip(model.forecast(young), fleet, strict=True)]
    assert model.parts.in_field
    assert np.median(np.abs(np.log(shares))) < 0.15


def test_a_month_of_one_untested_car_names_nothing_that_drives_fade(shared_data):
    folder = shared_data / "fleets" / "scut-ev"
    cells = pd.read_csv(folder / "cells.csv")[:1]
    log = pd.read_parquet(folder / "telemetry.parquet", filters=[("cell_id", "==", cells["cell_id"][0])])
    model = train(car := kneecast.histories_from_frames(None, log, cells))
    assert (model.card.features, model.card.fade_model_say) == ([], None)
    assert "time between" not in repr(model) + " ".join(model.forecast(car)[0].drivers)


def test_a_model_of_fade_without_weight_lists_no_features_and_the_first_format_dates_no_partial_cycles():
    model = train([one.history() for one in simulate_fleet(3, sample_interval_s=600)])
    for weight in (0.0, 0.5):
        lines = model.card.model_copy(update={"fade_model_say": weight}).lines()
        assert any("time between" in line for line in lines) == bool(weight)

    data = storage.pack(replace(model.parts, young=None))
    first = Model.from_bytes(storage.SIGNATURE + b"\x01" + data[len(storage.SIGNATURE) + 1 :])
    [forecast] = first.forecast([pack("bus", 400, 120)])
    assert (forecast.status, forecast.eol.time_s, "run `train`" in forecast.reason) == ("no_model", None, True)


@pytest.mark.long
def test_three_simulated_buses_alone_get_no_date_before_they_were_seen_to_be_sound(shared_data):
    fleet = []
    for name in ("buses-05", "buses-06", "buses-15"):
        log = kneecast.read(shared_data / "field" / "buses" / "packs" / f"{name}.parquet")
        fleet += kneecast.histories_from_frames(None, log.telemetry, log.cells.assign(nominal_capacity_ah=60))
    cells = [one.cell for one in fleet]
    for known in (fleet, [one.until(one.start_s + YEAR_S) for one in fleet]):
        forecasts = train(known).forecast(known)
        for whole in forecast_packs(forecasts, cells):
            assert whole.eol.lower_s > whole.started_at_s + 300 * DAY_S
        assert [risk.chance for risk in warranty_risks(forecasts, cells, Warranty(0.8, years=0.1))] == [0, 0, 0]
