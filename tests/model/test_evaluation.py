import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from kneecast.errors import BadInput, NotEnoughData
from kneecast.evaluation import calendar, evaluate_calendar, evaluate_live, evaluate_paper, live
from kneecast.evaluation.backtest import replay_alerts
from kneecast.evaluation.scoring import Truth, event_summary, score
from kneecast.messages import Event, Forecast, Knee
from kneecast.model import train
from kneecast.settings import CohortSettings
from kneecast.simulation import simulate_fleet
from kneecast_services.cli.app import main
from kneecast_services.store import open_store
from tests.model.cells import DAY_S, capacity_fleet, cell, kneeing, real_fleet
from tests.support.streams import put_histories

STAGE = np.linspace(0, 1.05, 106)
TRUTH = Truth.of(cell(STAGE * 1000, kneeing(STAGE), start_s=5000), CohortSettings())


def forecast(age_s, **events):
    return Forecast(cell_id="x", cohort="default", as_of_s=5000 + age_s, status="ok", **events)


def test_errors_are_shares_of_the_true_age_and_a_missing_date_is_a_miss():
    dated = forecast(500, eol=Event(state="ahead", time_s=6100, lower_s=5950, upper_s=6250))
    records = [score(TRUTH, one, 500, np.array([400, 700, 800, 2000])) for one in (dated, forecast(500))]
    assert [records[0][name] for name in ("eol_error", "eol_width", "fleet_median_error")] == pytest.approx(
        [10, 30, -20]
    )
    summary = event_summary(pd.DataFrame(records).assign(seed=0), "eol")
    assert [summary[name] for name in ("mean", "coverage", "missing")] == pytest.approx([55, 50, 50])


@pytest.mark.parametrize(
    ("probabilities", "expected"),
    [
        ({700: 0.9}, [1, 0, 0]),
        ({900: 0.9}, [0, 0, 0]),
        ({}, [0, 0, 0]),
        ({100: 0.9, 200: 0, 300: 0, 400: 0, 700: 0.9}, [1, 1, 1]),
    ],
)
def test_the_back_test_tells_timely_late_premature_and_flapping_alerts_apart(probabilities, expected):
    knees = {age_s: Knee(horizon_s=100, probability_within_horizon=value) for age_s, value in probabilities.items()}
    outcome = replay_alerts(TRUTH, [forecast(age_s, knee=knee) for age_s, knee in knees.items()])
    assert [outcome[name] for name in ("in_time", "premature", "flapping")] == expected


def test_a_whole_batch_is_held_out_of_training():
    fleet = capacity_fleet(12, readings=20)
    fleet = [
        replace(one, cell=one.cell.model_copy(update={"labels": {"batch": str(n % 2)}})) for n, one in enumerate(fleet)
    ]
    with patch.object(live, "train", wraps=train) as spy:
        evaluate_live(fleet, seeds=1, hold_out_label="batch", alerts=False)
    assert [{one.cell.labels["batch"] for one in call.args[0]} for call in spy.call_args_list] == [{"1"}, {"0"}]
    with pytest.raises(BadInput, match="their labels are: batch"):
        evaluate_live(fleet, hold_out_label="lot")


def test_the_calendar_trains_only_on_the_past_and_a_young_fleet_is_not_forecast_short():
    with patch.object(calendar, "train", wraps=train) as spy:
        [row] = evaluate_calendar(capacity_fleet(80), dead_share=0.25, stagger_lives=1.5).tables["eol"].itertuples()
    known = spy.call_args.args[0]
    assert max(one.last_s for one in known) <= min(one.start_s for one in known) + row.day * DAY_S + 1
    assert row.dead / row.started == pytest.approx(0.25, abs=0.05)
    assert abs(row.bias) < 5


def test_an_eight_year_fleet_with_monthly_check_ups_beats_the_fleet_median():
    cells = simulate_fleet(14, typical_life_days=2922, sample_interval_s=1800, checkup_interval_s=30 * DAY_S)
    tables = evaluate_live([replace(one.history(), windows=()) for one in cells], folds=4, seeds=1, alerts=False).tables
    assert tables["eol"]["median"][3] < 0.7 * tables["beside"]["fleet_median_error"][3]


def test_the_papers_protocol_is_labelled_and_runs_its_studies(simulated, tmp_path):
    report = evaluate_paper(simulated[:16], splits=1)
    assert "Known future" in report.label
    assert "simulated" in report.label
    by_count = report.tables["feature_count"].set_index("feature_count")
    # The model is fitted to each step's fade. Five features must explain clearly more of that than age alone does.
    assert by_count["change_rmse"][5] < 0.85 * by_count["change_rmse"][0]
    assert by_count["capacity_rmse"][5] == report.tables["errors"]["median"][1] < 2
    assert report.tables["whole_lives"]["whole_lives"].tolist() == [3, 6, 12, 13]
    assert tmp_path / "feature_similarity.png" in report.write(tmp_path)
    with pytest.raises(NotEnoughData, match="telemetry"):
        evaluate_paper(capacity_fleet(5))


def test_with_the_future_known_real_cells_do_as_well_as_in_the_paper(shared_data):
    errors = evaluate_paper(real_fleet(shared_data, "attia-charge"), splits=8, studies=False).tables["errors"]
    assert (errors["median"] < [0.13, 0.83, 1.3, 2.6]).all()


@pytest.mark.parametrize("first_reading_only", [False, True])
def test_a_trial_forecast_is_blind_to_later_data_though_it_holds_the_whole_life(model, simulated, first_reading_only):
    history, other = simulated[-2:]
    readings, cut = history.readings.copy(), 21
    readings["capacity_ah"][readings["time_s"] > cut * DAY_S / 2] *= 0.9
    changed = replace(history, readings=readings, windows=[*history.windows[:cut], *other.windows[cut:]])
    trial, ages_s = live.Trial(model, np.empty(0), first_reading_only), [cut * DAY_S / 2, cut * DAY_S]
    ours, theirs = (trial.forecast(Truth.of(one, model.settings), ages_s)[1] for one in (history, changed))
    assert (ours[0] == theirs[0], ours[1] == theirs[1]) == (True, False)


def test_with_only_a_first_reading_later_ones_have_no_effect(model, simulated):
    readings = simulated[-1].readings.copy()
    readings["capacity_ah"][1:] *= 0.98
    truths = [Truth.of(one, model.settings) for one in (simulated[-1], replace(simulated[-1], readings=readings))]
    for first_only in (True, False):
        first, second = (live.Trial(model, np.empty(0), first_only).forecast(one, [15 * DAY_S])[1] for one in truths)
        assert (first == second) == first_only


def test_the_command_prints_json_and_writes_tables_and_plots(tmp_path, capsys):
    with open_store(tmp_path / "store.db", create=True) as store:
        put_histories(store, capacity_fleet(12, readings=20, prefix="=$x"))

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(["evaluate", "--store", str(tmp_path / "store.db"), *arguments])
        assert stopped.value.code == code
        return capsys.readouterr()

    report = json.loads(run("--seeds", "1", "--folds", "2", "--json", "--output", str(tmp_path / "out")).out)
    assert (report["cohort"], report["protocol"], report["tables"]["eol"][0]["cells"]) == ("default", "live", 12)
    plots = {"trajectories", "predicted_against_observed", "error_against_age", "calibration"}
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == plots
    assert pd.read_csv(tmp_path / "out" / "records.csv")["cell_id"].str.startswith("'=").all()
    assert "fleet median error" in run("--protocol", "calendar", "--dates", "2").out
    assert "telemetry" in run("--protocol", "paper", code=1).err
    assert "two cells" in run("--life-days", "1", "2", code=1).err
    assert "--protocol live" in run("--protocol", "paper", "--hold-out", "batch", code=2).err


def test_live_forecasts_on_real_cells_stay_accurate_and_covered(shared_data):
    """A guard against regressions, with room for one seed's luck. The accuracy page has the full runs."""
    tables = evaluate_live(real_fleet(shared_data, "severson-capacity"), seeds=1, alerts=False).tables
    assert (tables["eol"]["median"][:3] < [15.5, 6.3, 2.5]).all()
    for coverage in (tables["eol"]["coverage"], tables["knee"]["coverage"], tables["beside"]["trajectory_coverage"]):
        assert 86 < coverage[3] < 96


def test_real_cells_with_telemetry_are_forecast_well_and_alerted_in_time(shared_data):
    settings = CohortSettings(alert_horizon_s=3 * DAY_S)
    tables = evaluate_live(real_fleet(shared_data, "attia-charge"), settings, seeds=1).tables
    assert (tables["eol"]["median"][:3] < [6, 4, 2]).all()
    alerts = tables["alerts"].iloc[0]
    assert alerts["in_time"] >= 95
    assert max(alerts["premature"], alerts["flapping"]) <= 5
