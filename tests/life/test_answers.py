"""What-ifs, habits and energy from a field model, in the library, the commands and the API."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from kneecast import Model, train
from kneecast.errors import BadInput
from kneecast.history import CellHistory
from kneecast.life import futures
from kneecast.planning import Warranty, forecast_packs, habit_costs, usable_energy, warranty_risks
from kneecast.simulation import simulate_packs
from kneecast.units import DAY_S
from kneecast_services.cli.app import main
from kneecast_services.store import open_store
from tests.life.made import START_S, pack
from tests.model.cells import capacity_fleet
from tests.support.streams import put_histories
from tests.web.fleet import serving


@pytest.fixture(scope="module")
def ended():
    """The life of these packs halves with every 10 °C."""
    lives = {celsius: 420 * 2 ** ((30 - celsius) / 10) for celsius in (24, 27, 30, 33, 36, 39)}
    return [pack(f"old-{celsius}", days, 60 * int(days / 60 + 1), celsius=celsius) for celsius, days in lives.items()]


@pytest.fixture(scope="module")
def model(ended):
    return Model.from_bytes(train(ended).to_bytes())


@pytest.fixture(scope="module")
def fleet():
    return [pack("hot", 280, 120, "south", celsius=36), pack("mild", 640, 180, celsius=24)]


def test_cooling_gains_what_the_fleet_has_shown_and_a_charge_limit_what_the_priors_say(model, fleet):
    usual, cooler, limited, both = (
        model.forecast(fleet[:1], **change)[0]
        for change in ({}, {"warmer_by": -6}, {"soc_limit": 80}, {"warmer_by": -6, "use_factor": 0.5})
    )
    assert usual.what_if is None
    assert usual.eol.lower_s < START_S + 280 * DAY_S < usual.eol.upper_s
    gain = cooler.what_if
    assert gain.gain_s == pytest.approx(cooler.eol.time_s - usual.eol.time_s, abs=2)
    assert 0 < gain.lower_s < 160 * DAY_S * (2**0.6 - 1) < gain.upper_s
    assert (limited.what_if.basis, cooler.soh) == ("priors", usual.soh)
    assert gain.evidence > limited.what_if.evidence
    assert both.what_if.gain_s > gain.gain_s


@pytest.mark.parametrize(("coverage", "said"), [(0.5, "held only 50%"), (None, "to test the intervals")])
def test_a_model_whose_intervals_failed_or_were_not_tried_is_not_trusted(model, fleet, coverage, said):
    failed = Model(replace(model.parts, card=model.card.model_copy(update={"coverage": coverage})))
    [usual], [doubted] = model.forecast(fleet[:1]), failed.forecast(fleet[:1])
    assert said not in (usual.reason or "")
    assert (doubted.status, said in doubted.reason) == ("uncalibrated", True)


@pytest.mark.parametrize("change", [{"soc_limit": 0.8}, {"warmer_by": 300}, {"charge_rate_limit": float("nan")}])
def test_a_change_out_of_range_is_refused(model, fleet, change):
    with pytest.raises(BadInput, match="must be from"):
        model.forecast(fleet, **change)


def test_a_lab_cohort_answers_from_the_priors_and_says_what_it_assumed():
    first, *others = capacity_fleet(6, readings=30)
    model, young = train(others), [first.until(15 * DAY_S)]
    [usual], [cooler], [limited] = (model.forecast(young, **one) for one in ({}, {"warmer_by": -5}, {"soc_limit": 80}))
    assert cooler.what_if.gain_s == pytest.approx(cooler.eol.time_s - usual.eol.time_s, abs=2)
    assert (cooler.what_if.gain_s > 0, cooler.what_if.basis, limited.what_if.gain_s) == (True, "priors", 0)
    assert "temperature is not logged" in cooler.what_if.note
    assert "SOC is not logged" in limited.what_if.note


def test_the_costliest_habit_is_one_that_the_pack_has(model, fleet):
    hot, mild = habit_costs(model, fleet)
    assert (hot.costliest, mild.costliest) == ("heat", "high_soc")
    assert hot.gains["cold"].upper_s == mild.gains["heat"].upper_s == mild.gains["fast_charging"].upper_s == 0
    assert [(one.group, one.costliest) for one in habit_costs(model, fleet, by="site")] == [
        ("north", "high_soc"),
        ("south", "heat"),
    ]


def test_a_sites_energy_falls_below_a_contract_when_its_packs_health_says(model, fleet):
    [forecast] = model.forecast(fleet[:1])
    path = forecast.trajectory.model_copy(
        update={"time_s": [one - forecast.as_of_s for one in forecast.trajectory.time_s]}
    )
    alike = [forecast.model_copy(update={"cell_id": name, "trajectory": path, "as_of_s": 0}) for name in "abcd"]
    cells = [fleet[0].cell.model_copy(update={"cell_id": name}) for name in "abcd"]
    at_end_kwh = forecast.usable_kwh * 0.8 / forecast.soh
    [one], [four] = (usable_energy(alike[:n], cells, contract_kwh=n * at_end_kwh, period_days=100) for n in (1, 4))
    assert one.energy[0].kwh == pytest.approx(forecast.usable_kwh, abs=1e-3) == four.energy[0].kwh / 4
    for part in ("time_s", "lower_s", "upper_s"):
        assert getattr(one.below_contract, part) == pytest.approx(
            getattr(forecast.eol, part) - forecast.as_of_s, rel=0.2
        )
    assert one.below_contract.lower_s < four.below_contract.lower_s < four.below_contract.time_s

    assert usable_energy(alike, cells, contract_kwh=1e4)[0].below_contract.state == "passed"
    alike[0] = alike[0].model_copy(update={"usable_kwh": None})
    [partly] = usable_energy(alike, cells, contract_kwh=100)
    assert (partly.unknown, partly.below_contract.state, len(partly.notes()) > 0) == (1, "undetermined", True)


def test_no_date_lies_before_the_pack_was_seen_to_be_sound(model, fleet, ended):
    for own_model in (model, train(fleet), train(ended[-1:])):
        forecasts = own_model.forecast(fleet)
        assert all(one.eol.lower_s >= one.as_of_s for one in forecasts)
        risks = warranty_risks(forecasts, [one.cell for one in fleet], Warranty(0.8, years=0.1))
        assert [risk.chance for risk in risks] == [0, 0]


def test_a_pack_past_end_of_life_has_a_chance_under_a_lower_warranty(model, ended):
    [forecast] = model.forecast(ended[:1])
    assert (forecast.eol.state, 0.7 < forecast.soh < 0.8) == ("passed", True)
    soon, late = (
        warranty_risks([forecast], [ended[0].cell], Warranty(0.7, until_s=forecast.as_of_s + days * DAY_S))[0].chance
        for days in (10, 500)
    )
    assert soon < 0.1 < 0.9 < late


def test_a_knees_date_and_its_chance_agree(model, ended):
    forecasts = model.forecast([ended[0].until(START_S + days * DAY_S) for days in range(120, 601, 30)])
    knees = [(one.knee, one.as_of_s + one.knee.horizon_s) for one in forecasts]
    assert {knee.time_s <= horizon_s for knee, horizon_s in knees} == {True, False}
    for knee, horizon_s in knees:
        assert knee.probability_within_horizon <= 0.52 or knee.time_s <= horizon_s
        assert knee.probability_within_horizon >= 0.25 or knee.time_s > horizon_s


def test_packs_that_are_only_tested_once_a_year_are_forecast_from_even_one_test():
    fleet = capacity_fleet(6, life_s=3000 * DAY_S, readings=8)
    late = [replace(one, readings=one.readings[2:5]) for one in fleet[1:]]
    once = CellHistory(fleet[0].cell.model_copy(update={"started_at_s": 0}), fleet[0].readings[2:3])
    [forecast] = train([replace(one, cell=one.cell.model_copy(update={"started_at_s": 0})) for one in late]).forecast(
        [once]
    )
    time_s, capacity_ah, _ = fleet[0].readings[4].tolist()
    path, true = forecast.trajectory, capacity_ah / once.cell.nominal_capacity_ah
    assert np.interp(time_s, path.time_s, path.lower) < true < np.interp(time_s, path.time_s, path.upper)


def test_an_imported_model_shows_a_young_field_fleet_its_knee(model, fleet):
    alone, helped = train(fleet), Model.from_bytes(train(fleet, base=model).to_bytes())
    assert train(fleet, base=helped).parts.borrows
    [without], [with_it] = (one.forecast(fleet[1:]) for one in (alone, helped))
    assert (without.eol.extrapolated, without.knee.probability_within_horizon) == (True, None)
    assert (with_it.eol.extrapolated, with_it.status) == (False, "uncalibrated")
    assert with_it.eol.lower_s < START_S + 640 * DAY_S < with_it.eol.upper_s < without.eol.upper_s


def test_a_pack_is_drawn_once_and_ends_with_its_weakest_cell(model, monkeypatch):
    [bus] = simulate_packs("buses", 1, cells_per_pack=12, years=0.4, stagger_years=0, whole_pack_tests=True)
    drawn, draw = [], futures.Draws.of
    monkeypatch.setattr(futures.Draws, "of", lambda *arguments: drawn.append(1) or draw(*arguments))
    cells = model.forecast(bus.histories())
    [whole] = forecast_packs(cells, bus.cells)
    assert len(drawn) == 1
    assert whole.eol.time_s == pytest.approx(min(cell.eol.time_s for cell in cells), abs=DAY_S)
    assert len({cell.eol.time_s for cell in cells}) > 6


def test_the_commands_and_the_api_agree_with_the_library_and_store_nothing(model, fleet, tmp_path, capsys):
    def run(line, code=0):
        with pytest.raises(SystemExit) as exit_:
            main([*line.split(), "--store", location])
        assert exit_.value.code == code
        printed = capsys.readouterr()
        return [json.loads(row) for row in printed.out.splitlines()] if "--json" in line else "".join(printed)

    location, cells = str(tmp_path / "store.db"), [history.cell for history in fleet]
    with open_store(location, create=True) as store:
        store.models.add("default", model, "for the test", activate=True)
        put_histories(store, fleet)
    stored, change = run("packs --json"), "--warmer-by -6 --soc-limit 85 --charge-rate-limit 0.2 --use-factor 0.9"
    changed = model.forecast(fleet, version="1", warmer_by=-6, soc_limit=85, charge_rate_limit=0.2, use_factor=0.9)
    packs = [one.model_dump() for one in forecast_packs(changed, cells)]
    habits = [one.model_dump() for one in habit_costs(model, fleet)]
    energy = [one.model_dump() for one in usable_energy(model.forecast(fleet), cells, by="site", contract_kwh=0.3)]

    assert run(f"forecast --json {change}") == [one.model_dump() for one in changed]
    assert run(f"packs --json {change}") == packs
    assert run("habits --json") == habits
    assert run("energy --json --by site --contract-kwh 0.3") == energy
    start = f"--as-of {START_S + 180 * DAY_S} --periods 2"
    before, after = (run(f"plan --json {start} {one}")[-1] for one in ("", change))
    assert after["total_expected"] < before["total_expected"]
    assert after["what_if"]["gain_s"] == pytest.approx(np.mean([one.what_if.gain_s for one in changed]))
    assert run("packs --json") == stored

    for command in ("forecast", "packs", "plan"):
        assert "from priors" in run(f"{command} --soc-limit 80")
    assert "what_if_gain_s" in run("forecast --csv --soc-limit 80")
    assert "Heat" in run("habits --by site")
    assert "below 1,000 kWh" in run("energy --contract-kwh 1000")
    assert "from 30 to 100%" in run("packs --soc-limit 0.8", code=2)

    query = "warmer_by=-6&soc_limit=85&charge_rate_limit=0.2&use_factor=0.9"
    with serving(location, tmp_path) as site:
        assert site.get(f"/api/v1/what-if?{query}").json()["items"] == packs
        assert site.get(f"/api/v1/what-if/hot?{query}").json() == changed[0].model_dump()
        assert site.get(f"/api/v1/plan?{query}").json()[0]["what_if"] == after["what_if"]
        assert site.get("/api/v1/habits").json()["items"] == habits
        assert site.get("/api/v1/energy?by=site&contract_kwh=0.3").json() == energy
        assert [site.get(f"/api/v1/what-if{one}").status_code for one in ("?soc_limit=1", "/none")] == [422, 404]


@pytest.mark.long
def test_tests_of_whole_packs_do_not_make_dates_worse():
    """The four scored packs of one fleet leave its error unsure by a few points. Two together leave less room."""
    errors = {False: [[], []], True: [[], []]}
    for seed, checkups in product(range(2), errors):
        buses = simulate_packs(
            "buses", 14, cells_per_pack=3, years=3, stagger_years=0.5, typical_life_years=1.3, whole_pack_tests=True,
            checked_share=1, checkup_interval_days=91, sample_interval_s=900, seed=seed,
        )  # fmt: skip
        cells = [bus.histories(checkups=checkups) for bus in buses]
        own_model = train([cell for own in cells[:10] for cell in own])
        for bus, own in zip(buses[10:], cells[10:], strict=True):
            life_s = bus.eol_s().min() - bus.start_s
            for share in (0.25, 0.5, 0.75):
                forecasts = own_model.forecast([cell.until(bus.start_s + share * life_s) for cell in own])
                [whole] = forecast_packs(forecasts, bus.cells)
                errors[checkups][seed].append(abs((whole.eol.time_s - bus.start_s) / life_s - 1))
    untested, tested = (np.mean(own, axis=1) for own in errors.values())
    assert (tested < np.minimum(untested + 0.04, 0.15)).all()
    assert tested.mean() < 1.1 * untested.mean()
