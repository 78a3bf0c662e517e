from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.young import evaluate_adaptation, evaluate_extrapolation, evaluate_hand_over
from kneecast.alerts import AlertMemory, advance
from kneecast.health.curve import Curve
from kneecast.model import Model, compare, observe, schema, storage, train
from kneecast.model.young.extrapolation import Extrapolation
from kneecast.settings import CohortSettings
from kneecast_services.store import open_store
from kneecast_services.trainer import refit
from kneecast_services.trainer.transfer import import_model
from tests.model.cells import DAY_S, capacity_fleet, cell, kneeing
from tests.support.streams import put_histories

YEAR_S = 365 * DAY_S
DEFAULTS = CohortSettings()


@pytest.fixture(scope="module")
def slow():
    """Like `capacity_model`'s cells, but living 960 days where those lived 40."""
    return capacity_fleet(12, life_s=960 * DAY_S, seed=1, prefix="slow")


def until(fleet, days):
    return [one.until(days * DAY_S) for one in fleet]


def errors_and_held(forecasts, lives_s):
    pairs = [(one.eol, life_s) for one, life_s in zip(forecasts, lives_s, strict=True) if not one.eol.observed]
    errors = [abs(eol.time_s / life_s - 1) for eol, life_s in pairs]
    return np.median(errors), np.mean([eol.lower_s <= life_s <= eol.upper_s for eol, life_s in pairs])


def lives(fleet):
    return [observe(one).eol.time_s for one in fleet]


def test_with_no_death_dates_are_extrapolated_hold_the_truth_and_raise_no_alert(slow):
    young = until(slow, 560)
    forecasts = Model.from_bytes(train(young).to_bytes()).forecast(young)
    assert {(one.status, one.eol.extrapolated) for one in forecasts} == {("uncalibrated", True)}
    assert errors_and_held(forecasts, lives(slow))[1] > 0.85
    assert {advance(AlertMemory(), one).state for one in forecasts} == {"healthy"}
    assert {one.knee.probability_within_horizon for one in forecasts} == {None}


@pytest.mark.parametrize("soh", [[1, 1, 1], [1, 1.004, 1.01], [1, 0.999]])
def test_a_cell_that_has_not_faded_gets_a_trajectory_and_no_date(soh):
    lone = [cell(np.arange(len(soh)) * 30 * DAY_S, soh)]
    [forecast] = train(lone).forecast(lone)
    assert (forecast.eol.time_s, forecast.status) == (None, "no_model")
    assert forecast.trajectory.time_s[-1] > 3 * forecast.as_of_s


def test_older_peers_show_a_young_cell_its_knee():
    age_s = np.linspace(0, 4 * YEAR_S, 60)
    peers = [Curve(age_s * pace, kneeing(age_s / (4.2 * YEAR_S)), 5e-4) for pace in np.linspace(0.9, 1.1, 12)]
    young = Curve(age_s[:20], kneeing(age_s[:20] / (4.2 * YEAR_S)), 5e-4)
    alone, pooled = (Extrapolation.fit(known).forecast(young, 0.8).life_s for known in ([young], peers))
    assert pooled[0] == pytest.approx(4.2 * YEAR_S, rel=0.12)
    assert pooled[2] / pooled[1] < alone[2] / alone[1] / 2


@settings(max_examples=40, derandomize=True)
@given(st.lists(st.lists(st.floats(0.81, 1.1), min_size=1, max_size=7), min_size=1, max_size=5), st.floats(1, 1e8))
def test_any_readings_give_an_ordered_extrapolation_that_is_the_same_on_any_clock(fleet, step_s):
    def forecasts(step_s):
        curves = [Curve(np.arange(len(soh)) * step_s, np.array(soh)) for soh in fleet]
        return [Extrapolation.fit(curves).forecast(curves[0], 0.8)]

    for one, other in zip(forecasts(step_s), forecasts(2 * step_s), strict=True):
        if one:
            age_s, soh, lower, upper = one.trajectory
            assert ((lower <= soh) & (soh <= upper)).all()
            assert (np.diff(age_s) > 0).all()
            assert (one.life_s is None) == (other.life_s is None)
            if one.life_s:
                assert one.life_s[1] <= one.life_s[0] <= one.life_s[2] == pytest.approx(other.life_s[2] / 2)


def test_a_lab_model_is_adapted_to_another_clock_and_size(capacity_model, slow):
    larger = [cell(one.readings["time_s"], one.readings["capacity_ah"], one.cell.cell_id, 280) for one in slow]
    young = until(larger, 560)
    model = Model.from_bytes(train(young, base=capacity_model).to_bytes())
    forecasts = model.forecast(young)
    error, held = errors_and_held(forecasts, lives(slow))
    assert error < 0.1
    assert held > 0.85
    assert model.card.typical_life_s == pytest.approx(960 * DAY_S, rel=0.15)
    assert {(one.status, one.eol.extrapolated) for one in forecasts} == {("uncalibrated", False)}
    assert min(one.shared_error.cohort for one in forecasts) > 0
    assert max(one.fade_rank for one in forecasts) > 0.9


def test_a_model_of_another_shape_is_set_aside_and_says_so(capacity_model):
    fleet = capacity_fleet(12, life_s=960 * DAY_S, shape=lambda stage: 1 - 0.2 * np.sqrt(stage))
    young = until(fleet, 400)
    forecasts = train(young, base=capacity_model).forecast(young)
    assert all(one.eol.extrapolated and "another chemistry" in one.reason for one in forecasts)
    assert errors_and_held(forecasts, lives(fleet))[1] > 0.85


def test_the_first_deaths_do_not_displace_a_lab_model(capacity_model):
    fleet = capacity_fleet(16, seed=3, prefix="own")
    known = [one.until(1.01 * sorted(lives(fleet))[2]) for one in fleet]
    alone, adapted = train(known), train(known, base=capacity_model)
    assert not compare(alone, capacity_model, known).accepted
    assert not compare(alone, adapted, known).accepted
    error_alone, error_adapted = (errors_and_held(one.forecast(known), lives(fleet))[0] for one in (alone, adapted))
    assert error_adapted < error_alone


def test_with_enough_whole_lives_the_lab_model_is_dropped(capacity_model):
    assert train(capacity_fleet(40, readings=20, prefix="own"), base=capacity_model).parts.young.imported is None


def refitted(store, cohort_settings=DEFAULTS):
    result = refit(store, "default", cohort_settings, progress=lambda _: None)
    return result, store.models.load(store.models.active()["default"])


@pytest.mark.parametrize("released", [False, True])
def test_an_imported_model_is_the_base_of_every_later_refit(tmp_path, capacity_model, slow, released):
    with open_store(tmp_path / "store.db", create=True) as store:
        if released:
            store.models.add("default", capacity_model, "imported from lab.model", activate=True)
        else:
            waiting = store.models.load(
                import_model(store, "default", DEFAULTS, capacity_model, "lab.model", activate=False).version
            )
            assert {one.eol.time_s for one in waiting.forecast(until(slow, 30))} == {None}
        for days in (30, 560):
            put_histories(store, until(slow, days))
            result, active = refitted(store)
            assert result.outcome == "activated"
        assert active.card.typical_life_s == pytest.approx(960 * DAY_S, rel=0.15)


def test_a_lower_end_of_life_applies_and_is_marked_as_extrapolated(tmp_path):
    fleet, lower = capacity_fleet(10, readings=40), CohortSettings(eol_soh=0.7)
    with open_store(tmp_path / "store.db", create=True) as store:
        put_histories(store, [one.until(1.03 * observe(one).eol.time_s) for one in fleet])
        refitted(store)
        result, active = refitted(store, lower)
    assert "eol_soh is now 0.7" in result.note
    stage = np.linspace(0, 1.2, 60)
    whole = cell(stage * 40 * DAY_S, kneeing(stage))
    for forecast in active.forecast([whole.until(30 * DAY_S), whole.until(41 * DAY_S)]):
        assert (forecast.eol_soh, forecast.eol.extrapolated) == (0.7, True)
        assert forecast.eol.lower_s < observe(whole, lower).eol.time_s < forecast.eol.upper_s < 60 * DAY_S


def test_new_settings_apply_even_if_nothing_can_be_learnt(tmp_path, capacity_model):
    changed = CohortSettings(empty_voltage_v=2.5)
    with open_store(tmp_path / "store.db", create=True) as store:
        put_histories(store, [cell([0], [1])])
        store.models.add("default", capacity_model, "", activate=True)
        assert refitted(store)[0].outcome == "not_enough_data"
        result, active = refitted(store, changed)
        assert (result.outcome, active.settings) == ("activated", changed)
        assert refitted(store, changed)[0].outcome == "not_enough_data"


@pytest.mark.parametrize("readings", [1, 10])
def test_a_model_of_false_ends_of_life_is_replaced(tmp_path, capacity_model, readings):
    healthy = [replace(one, readings=one.readings[:readings]) for one in capacity_fleet()]
    with open_store(tmp_path / "store.db", create=True) as store:
        put_histories(store, healthy)
        store.models.add("default", capacity_model, "", activate=True)
        result, active = refitted(store)
    assert "known to be false" in result.note
    assert active.card.dead_cells == 0


def test_a_file_of_the_first_format_serves_as_a_lab_model(capacity_model):
    fields = {name: value for name, value in schema.as_stored(capacity_model.parts).items() if name != "young"}
    data = storage.SIGNATURE + b"\x01" + storage.pack(fields)[len(storage.SIGNATURE) + 1 :]
    assert Model.from_bytes(data).parts.as_lab().lives_s == pytest.approx(lives(capacity_fleet()), rel=0.03)


def test_the_protocols_score_a_young_fleet_and_write_their_reports(capacity_model, slow, tmp_path):
    adapted = evaluate_adaptation(slow, lab=capacity_model, slower=2, cuts=[0.6]).tables["end_of_life"].iloc[0]
    assert (adapted["dated"], adapted["status_ok"]) == (1, 0)
    assert adapted["median_error"] < 10
    handed = evaluate_hand_over(slow, lab=capacity_model, deaths=[3]).tables["end_of_life"].set_index("model")
    assert handed["mean_error"]["blend"] <= 1.05 * handed["mean_error"]["lab"]
    slowing = capacity_fleet(6, readings=16, shape=lambda stage: 1 - 0.1 * np.sqrt(stage))
    report = evaluate_extrapolation(slowing, cuts=[0.5])
    later = report.tables["check_ups"].iloc[0]
    assert later["error_points"] < later["line_error_points"]
    assert later["inside_band"] > 0.85
    assert all(path.stat().st_size for path in report.write(tmp_path))
