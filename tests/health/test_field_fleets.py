"""A simulated fleet of packs through training: health learnt from check-ups, and dates that follow use."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kneecast import CohortSettings, Model, histories_from_frames, train
from kneecast.errors import BadInput
from kneecast.evaluation import evaluate_health
from kneecast.evaluation.splits import splits
from kneecast.health.inputs import Observations
from kneecast.history import CellHistory
from kneecast.logs import Log
from kneecast.model.forecast.present import forecast_without_model
from kneecast.simulation import simulate_packs
from kneecast.simulation.recipes import FieldRecipe
from kneecast.telemetry import Samples, make_windows
from kneecast.units import DAY_S
from kneecast_services.forecaster.roll_up import LogRollUp


@pytest.fixture(scope="module")
def fleet():
    """Storage racks, whose SOC says nothing of their capacity. Packs 3 and 7 were tested only when new."""
    packs = simulate_packs(
        "storage", packs=10, cells_per_pack=3, years=1.5, stagger_years=0.1, typical_life_years=1.1,
        checkup_interval_days=60, sample_interval_s=900,
    )  # fmt: skip
    return [(pack, pack.histories()) for pack in packs]


@pytest.fixture(scope="module")
def model(fleet):
    trained = train([cell for number, (_, cells) in enumerate(fleet) if number not in (3, 7) for cell in cells])
    return Model.from_bytes(trained.to_bytes())


def test_packs_tested_only_when_new_get_their_health_from_the_others(fleet, model):
    errors, held, unchanged = [], [], []
    for pack, cells in (fleet[3], fleet[7]):
        for share in (0.3, 0.6, 0.9):
            time_s = pack.start_s + share * (cells[0].last_s - pack.start_s)
            forecasts = model.forecast([cell.until(time_s) for cell in cells])
            for forecast, (new, true) in zip(forecasts, pack.soh(np.array([pack.start_s, time_s])).T, strict=True):
                errors.append(abs(forecast.soh - true))
                held.append(forecast.soh_lower <= true <= forecast.soh_upper)
                unchanged.append(new - true)
                assert "cohort_checkups" in forecast.health_sources
    assert np.median(errors) < min(0.02, np.median(unchanged) / 3)
    assert np.mean(held) >= 0.75


def test_use_only_takes_health_away_and_no_faster_beyond_the_use_that_was_tested(fleet, model):
    learnt, seen = model.parts.taught_health, Observations(fleet[3][1][0], model.settings)
    falls = -np.diff(learnt.expected_at(seen, np.linspace(0, 6 * seen.age_s, 25)))
    assert falls.min() > 0
    assert falls[3] > falls[1]  # the cohort's knee
    assert falls[-1] <= falls[8] * 1.001


@pytest.fixture(scope="module")
def only_checked():
    """Cells with check-ups and no log, and their model."""
    packs = simulate_packs("buses", 6, cells_per_pack=2, years=6, checked_share=1)
    cells = [CellHistory(*own) for pack in packs for own in zip(pack.cells, pack.readings(), strict=True)]
    return cells, train(cells)


def test_a_health_that_was_just_measured_still_has_the_error_of_a_checkup(only_checked):
    cells, model = only_checked
    forecasts = model.forecast([replace(cell, readings=cell.readings[:5]) for cell in cells])
    assert all(one.trajectory and one.soh_lower + 0.005 < one.soh < one.soh_upper - 0.005 for one in forecasts)


def test_a_health_that_is_carried_on_by_its_forecast_says_so(only_checked):
    (cell, *_), model = only_checked
    readings = cell.readings[:4]
    idle_s = readings["time_s"][-1] + 200 * DAY_S + np.arange(0, 3600, 60)
    idle = make_windows(Samples.of(idle_s, np.zeros(len(idle_s)), np.full(len(idle_s), 3.8)))
    just_checked, carried = model.forecast([replace(cell, readings=readings, windows=log) for log in ((), idle)])
    assert (just_checked.health_sources, carried.health_sources) == (["checkup"], ["forecast", "checkup"])
    assert carried.soh < just_checked.soh


def test_no_sound_cell_is_called_weak_though_its_steps_of_voltage_are_mostly_noise():
    called = {True: [], False: []}
    for pack in simulate_packs("buses", 6, cells_per_pack=6, years=2, weak_share=0.5):
        log = Log(make_windows(pack.log(from_s=pack.present_s - 20 * DAY_S).samples()))
        for position, cell in enumerate(pack.cells):
            history = CellHistory(cell, windows=log, position=str(position + 1))
            called[cell.cell_id == pack.weak_cell_id].append(forecast_without_model(history, CohortSettings(), "").weak)
    assert not any(called[False])
    assert sum(called[True]) >= 2


def test_a_pack_is_never_divided_between_folds(fleet, model):
    packs = [cell_id.rsplit("-", 1)[0] for cell_id in model.card.cell_ids]
    assert len(set(zip(packs, model.parts.folds, strict=True))) == len(set(packs)) == 8
    cells = [cell for _, own in fleet for cell in own]
    for training, testing in splits(cells, 4, seed=0):
        assert not {cells[one].pack for one in training} & {cells[one].pack for one in testing}


def test_later_data_cannot_change_a_forecast(fleet, model):
    (pack, (cell, *_)), (_, (other, *_)) = fleet[0], fleet[1]
    time_s = pack.start_s + 200 * DAY_S
    readings = cell.readings.copy()
    readings["capacity_ah"][readings["time_s"] > time_s] *= 0.8
    later = [window for window in other.windows if window.first_s > time_s]
    changed = replace(cell, readings=readings, windows=[*cell.until(time_s).windows, *later])
    assert model.forecast([changed.until(time_s)]) == model.forecast([cell.until(time_s)])
    assert model.forecast([changed.until(time_s + 70 * DAY_S)]) != model.forecast([cell.until(time_s + 70 * DAY_S)])


def test_the_forecasters_roll_up_gives_the_librarys_forecast(fleet, model):
    pack, (cell, *_) = fleet[3]
    cell, roll_up = cell.until(pack.start_s + 200 * DAY_S), LogRollUp()
    roll_up.extend(cell.windows[:150])
    history = replace(cell, windows=(), rolled_up=LogRollUp.load(roll_up.to_bytes()).extend(cell.windows[150:]))
    usage = model.meter.count(cell.windows[150:], cell.start_s, model.meter.count(cell.windows[:150], cell.start_s))
    assert model.forecast([history], [usage]) == model.forecast([cell])


def test_less_use_moves_the_date_by_the_learnt_share_and_stays_within_bounds(fleet, model):
    pack, (cell, *_) = fleet[3]
    known = [cell.until(pack.start_s + 150 * DAY_S)]
    usual, halved = (model.forecast(known, use_factor=factor)[0] for factor in (1, 0.5))
    gain = (halved.eol.time_s - usual.as_of_s) / (usual.eol.time_s - usual.as_of_s)
    assert 1.05 < gain < 2
    assert halved.soh == usual.soh
    assert halved.cycles.remaining < usual.cycles.remaining  # the calendar takes more of its life
    assert usual.cycles.remaining_lower < usual.cycles.remaining < usual.cycles.remaining_upper
    with pytest.raises(BadInput, match="use factor"):
        model.forecast(known, use_factor=float("nan"))


def test_the_health_report_scores_held_out_checkups_beside_a_baseline(fleet, tmp_path):
    report = evaluate_health([cells[0] for _, cells in fleet], folds=2)
    table = report.tables["health"].set_index("given")
    assert "simulated" in report.label
    assert table.loc["the first check-up", "median"] < table.loc["the first check-up", "if_unchanged"] * 0.7
    assert table.loc["all earlier check-ups", "median"] < table.loc["the first check-up", "median"]
    # These racks' SOC shows the nameplate for ever. If it had a say after a check-up, health would come out too high.
    assert abs(table.loc["all earlier check-ups", "bias"]) < 0.6
    assert "health_against_checkups.png" in [path.name for path in report.write(tmp_path)]


def test_a_pack_whose_log_began_late_keeps_its_early_checkups_and_its_band_holds(fleet, model):
    pack, cells = fleet[0]
    time_s = pack.start_s + 0.8 * (cells[0].last_s - pack.start_s)
    late = [replace(cell, windows=cell.windows[len(cell.windows) // 3 :]).until(time_s) for cell in cells]
    for forecast, true in zip(model.forecast(late), pack.soh(np.array([time_s]))[0], strict=True):
        assert forecast.soh_lower <= true <= forecast.soh_upper
        assert "first measured" not in (forecast.reason or "")


def test_packs_known_only_from_their_tests_teach_lives_to_those_that_are_logged():
    recipe = FieldRecipe("buses", packs=2, earlier_packs=12, typical_life_days=400, whole_pack_tests=True)
    fleet = replace(recipe, sample_interval_s=900).ending_at(1.8e9)
    model = train([history for pack in fleet for history in pack.histories()])
    assert model.parts.in_field
    assert model.parts.field.lives >= 9


def test_real_cells_carried_on_from_new_have_bands_that_allow_for_the_spread_of_new_cells(shared_data):
    folder = shared_data / "fleets/attia-charge"
    cells = pd.read_csv(folder / "cells.csv")[["cell_id", "nominal_capacity_ah"]][:16]
    frames = (pd.read_parquet(folder / f"{name}.parquet") for name in ("capacity", "telemetry"))
    histories = histories_from_frames(*(frame[frame["cell_id"].isin(cells["cell_id"])] for frame in frames), cells)
    model = train(histories[:10])
    for history in histories[10:]:
        time_s, capacity_ah, _ = history.readings[100].tolist()
        unread = replace(history.until(time_s), readings=history.readings[:0], first_s=history.start_s)
        [forecast] = model.forecast([unread])
        assert forecast.health_sources == ["fade_model"]
        assert forecast.soh_lower < capacity_ah / history.cell.nominal_capacity_ah < forecast.soh_upper
