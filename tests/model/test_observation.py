from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from kneecast.errors import BadInput
from kneecast.model import KNEE_METHODS, forecast_without_model, observe
from kneecast.settings import CohortSettings
from tests.model.cells import DAY_S, cell, kneeing, real_fleet

STAGE = np.linspace(0, 1.1, 221)


@pytest.mark.parametrize("count", [10, 40, 500])
@pytest.mark.parametrize("where", [(0.3, 0.6), (0.5, 1), (1, 0.5), (0, 0.9), (0.9, 0)])
def test_one_high_and_one_low_reading_are_neither_recovery_nor_knee_nor_end(count, where):
    soh = np.ones(count)
    soh[[round(share * (count - 1)) for share in where]] = 1.08, 0.40
    seen = observe(cell(np.arange(count) * DAY_S, soh))
    assert (seen.knee.state, seen.eol.time_s) == ("none", None)
    assert seen.soh == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("method", KNEE_METHODS)
@pytest.mark.parametrize("noise", [0, 0.001, 0.005])
@pytest.mark.parametrize("soh", [1 - 0.2 * STAGE, 1 + 0 * STAGE, 1 - 0.2 * STAGE**0.5], ids=["line", "flat", "root"])
def test_fade_that_never_speeds_up_has_no_knee(soh, noise, method):
    for seed in range(8):
        noisy = soh + np.random.default_rng(seed).normal(0, noise, len(soh))
        assert observe(cell(STAGE * 100 * DAY_S, noisy), method=method).knee.state == "none"


@pytest.mark.parametrize("method", KNEE_METHODS)
@pytest.mark.parametrize("drop", [0.03, 0.1])
@pytest.mark.parametrize(("life_s", "nominal_ah"), [(3600, 5e-5), (30 * DAY_S, 1.1), (3650 * DAY_S, 280)])
def test_the_late_knee_is_found_after_a_quick_first_drop_in_any_units(life_s, nominal_ah, drop, method):
    soh = 1 - drop * (1 - np.exp(-STAGE / 0.03)) - 0.03 * STAGE - (0.17 - drop) / 0.2 * np.maximum(STAGE - 0.8, 0)
    seen = observe(cell(STAGE * life_s, soh, nominal_ah=nominal_ah, start_s=1.7e9), method=method)
    assert (seen.knee.time_s - 1.7e9) / life_s == pytest.approx(0.8, abs=0.1 if "onset" in method else 0.07)
    assert (seen.eol.time_s - 1.7e9) / life_s == pytest.approx(1, abs=0.002)
    assert seen.knee.method == method


def test_a_cell_that_does_not_fade_gets_no_date():
    assert observe(cell(np.arange(50) * DAY_S, np.full(50, 0.97))).eol.state == "beyond_horizon"


def test_rare_check_ups_place_the_knee_nearly_where_dense_ones_do():
    dense, rare = (observe(cell(stage * 1e7, kneeing(stage))) for stage in (STAGE, np.linspace(0, 1.04, 9)))
    assert rare.knee.time_s == pytest.approx(dense.knee.time_s, rel=0.02)


@pytest.mark.parametrize(("last_stage", "state"), [(0.998, "passed"), (0.98, "undetermined")])
def test_only_a_record_that_ends_within_half_a_point_is_extended(last_stage, state):
    stage = np.linspace(0, last_stage, 300)
    seen = observe(cell(stage * 1e7, kneeing(stage)))
    assert seen.eol.state == seen.knee.state == state
    assert seen.eol.time_s in (None, pytest.approx(1e7, rel=1e-3))


def test_the_threshold_its_reference_and_the_knee_level_are_settings():
    soh = 0.9 * np.minimum(1 - 0.25 * STAGE, 2.55 - 2 * STAGE)
    history = cell(STAGE * 1e7, soh)
    assert observe(history).eol.time_s == pytest.approx(0.4444e7, rel=1e-3)
    assert observe(history, CohortSettings(reference="initial")).eol.time_s == pytest.approx(0.8e7, rel=1e-3)
    assert observe(history).knee.state == "none"
    assert observe(history, CohortSettings(knee_soh=0.45)).knee.time_s == pytest.approx(0.886e7, rel=0.01)


def test_without_a_model_only_what_was_seen_is_given():
    living = forecast_without_model(cell(STAGE[:99] * 1e7, kneeing(STAGE[:99])), CohortSettings(), "none yet")
    dead = forecast_without_model(cell(STAGE * 1e7, kneeing(STAGE)), CohortSettings(), "none yet")
    assert (living.status, living.reason, living.knee.state) == ("no_model", "none yet", "undetermined")
    assert dead.eol.observed
    assert dead.knee.observed


def test_a_lone_low_reading_is_not_an_end_of_life():
    assert observe(cell([0], [0.4])).eol.state == "undetermined"


def test_an_unknown_method_is_refused_with_the_choices():
    with pytest.raises(BadInput, match="bacon-watts-onset"):
        observe(cell([], []), method="kneedle")


@pytest.mark.parametrize(
    ("method", "column", "most"),
    [
        ("bisector", "bisector_point_cycle", 0.055),
        ("bacon-watts", "bw_point_cycle", 0.02),
        ("bacon-watts-onset", "bw_onset_cycle", 0.06),
    ],
)
def test_knees_agree_with_the_published_ones(shared_data, method, column, most):
    published = pd.read_csv(shared_data / "fleets/severson-capacity/published_knees.csv", index_col="cell_id")[column]
    found = {
        one.cell.cell_id: observe(one, method=method).knee.time_s
        for one in real_fleet(shared_data, "severson-capacity")
    }
    assert (pd.Series(found)[published.index] / 3600 / published - 1).abs().fillna(1).median() < most


@pytest.mark.parametrize("count", range(5, 13))
def test_two_spikes_anywhere_in_a_short_record_are_no_end_of_life(count):
    for where in permutations(range(count), 2):
        soh = np.ones(count)
        soh[list(where)] = 1.08, 0.40
        seen = observe(cell(np.arange(count) * DAY_S, soh))
        assert (seen.eol.time_s, seen.knee.time_s) == (None, None), where


def test_without_a_model_a_cell_just_above_the_threshold_is_still_alive():
    stage = np.linspace(0, 0.997, 100)
    history = cell(stage * 100 * DAY_S, kneeing(stage))
    assert observe(history).eol.time_s > history.last_s
    assert forecast_without_model(history, CohortSettings(), "").eol.state == "undetermined"


@pytest.mark.parametrize(
    ("count", "run"), [(4, slice(2, 3)), (12, slice(5, 7)), (30, slice(15, 18)), (300, slice(90, 130))]
)
@pytest.mark.parametrize("low", [0.4, 0.75])
def test_a_dip_that_came_back_is_no_end_of_life(count, run, low):
    soh = np.linspace(1, 0.95, count)
    soh[run] = low
    seen = observe(cell(np.arange(count) * DAY_S, soh))
    assert (seen.eol.time_s, seen.knee.time_s, seen.soh) == (None, None, pytest.approx(0.95))


def test_true_readings_between_two_high_runs_are_no_dip():
    soh = np.linspace(1, 0.75, 40)
    soh[[10, 11, 12, 36, 37, 38]] = 1.08
    assert observe(cell(np.arange(40) * DAY_S, soh)).eol.time_s == pytest.approx(31.2 * DAY_S, rel=0.01)
