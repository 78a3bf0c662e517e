"""A simulated fleet of packs through training: health learnt from check-ups, and dates that follow use."""

from dataclasses import replace

import numpy as np
import pytest
from kneecast.model.life.use import Use

from kneecast import CohortSettings, Model, train
from kneecast.errors import BadInput
from kneecast.evaluation import evaluate_health
from kneecast.evaluation.splits import splits
from kneecast.health.curve import Curve
from kneecast.history import CellHistory
from kneecast.logs import Log
from kneecast.model.forecast.present import forecast_without_model
from kneecast.model.life.clock import AgeingClock
from kneecast.simulation import simulate_packs
from kneecast.simulation.recipes import FieldRecipe
from kneecast.telemetry import make_windows
from kneecast.units import DAY_S, YEAR_S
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


def test_a_health_that_was_just_measured_still_has_the_error_of_a_checkup():
    packs = simulate_packs("buses", 6, cells_per_pack=2, years=6, checked_share=1)
    cells = [CellHistory(*own) for pack in packs for own in zip(pack.cells, pack.readings(), strict=True)]
    forecasts = train(cells).forecast([replace(cell, readings=cell.readings[:5]) for cell in cells])
    assert all(one.trajectory and one.soh_lower + 0.005 < one.soh < one.soh_upper - 0.005 for one in forecasts)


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
    usage = model.usage(cell.windows[150:], cell.start_s, model.usage(cell.windows[:150], cell.start_s))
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


@pytest.mark.parametrize("share", [0.0, 0.5, 0.95])
def test_the_clock_learns_how_much_ageing_goes_with_use(share):
    random, curves, uses = np.random.default_rng(0), [], []
    age_s = np.linspace(0, 4 * YEAR_S, 30)
    for busy in np.linspace(0.4, 1.6, 24):  # the lightly used packs outlive their records
        life_s = 3 * YEAR_S * random.lognormal(0, 0.05) / (1 - share + share * busy)
        curves.append(Curve(age_s, 1 - 0.2 * age_s / life_s))
        uses.append(Use(age_s, busy * age_s / DAY_S))
    assert AgeingClock.fit(curves, uses, list(map(str, range(24))), 0.8).share == pytest.approx(share, abs=0.11)


def test_warmth_that_comes_with_use_is_not_taken_for_ageing_by_use():
    """The busy packs stand in the sun, and all age by calendar alone."""
    age_s, curves, uses = np.linspace(0, 4 * YEAR_S, 30), [], []
    for busy, luck in zip(np.linspace(0.6, 1.4, 12), np.random.default_rng(0).lognormal(0, 0.05, 12), strict=True):
        curves.append(Curve(age_s, 1 - 0.2 * busy * luck * age_s / (3 * YEAR_S)))
        uses.append(Use(age_s, busy**2 * age_s / DAY_S, warm_s=busy * age_s))
    packs = list(map(str, range(12)))
    clock = AgeingClock.fit(curves, uses, packs, 0.8)
    assert (
        clock.share < 0.2 < 0.4 < AgeingClock.fit(curves, [replace(use, warm_s=None) for use in uses], packs, 0.8).share
    )
    cool, warm = (clock.of_cell(use, 4 * YEAR_S) for use in (uses[0], uses[-1]))
    assert warm.speed > 2 * cool.speed


def test_a_pack_that_is_parked_or_gets_busier_gets_a_new_date():
    clock, days = AgeingClock(1 / DAY_S, 0.9, 0.05, 0.1), np.arange(731.0)

    def days_left(daily):
        own = clock.of_cell(Use(days * DAY_S, np.append(0, np.cumsum(daily))), 730 * DAY_S)
        return (np.array(own.interval_s([own.wear_now_s + 300 * DAY_S] * 3)) - 730 * DAY_S) / DAY_S

    usual, parked, busier, back_in_use = (
        days_left(np.repeat(rates, [400, 210, 120])) for rates in ([1, 1, 1], [1, 1, 0], [1, 1, 2], [1, 0, 1])
    )
    assert usual[1] < usual[0] == pytest.approx(300)
    assert busier[0] < 0.75 * usual[0] < 1.4 * usual[0] < parked[0]
    assert back_in_use[0] == pytest.approx(usual[0], rel=0.1)
    assert parked[2] / parked[1] > usual[2] / usual[1]


def test_a_pack_whose_log_began_late_keeps_its_early_checkups_and_its_band_holds(fleet, model):
    pack, cells = fleet[0]
    time_s = pack.start_s + 0.8 * (cells[0].last_s - pack.start_s)
    late = [replace(cell, windows=cell.windows[len(cell.windows) // 3 :]).until(time_s) for cell in cells]
    for forecast, true in zip(model.forecast(late), pack.soh(np.array([time_s]))[0], strict=True):
        assert forecast.soh_lower <= true <= forecast.soh_upper
        assert "first measured" not in (forecast.reason or "")


def test_packs_known_only_from_their_tests_teach_lives_to_those_that_are_logged():
    recipe = FieldRecipe("buses", packs=2, earlier_packs=12, typical_life_days=300, whole_pack_tests=True)
    fleet = replace(recipe, sample_interval_s=900).ending_at(1.8e9)
    model = train([history for pack in fleet for history in pack.histories()])
    assert model.parts.in_field
    assert model.parts.predictors
