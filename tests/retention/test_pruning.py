"""Pruning a store: what goes, what stays, and what may happen meanwhile."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from sqlalchemy import func, select

from kneecast.errors import BadInput, Unavailable
from kneecast.model import train
from kneecast.model.training.untrained import untrained
from kneecast.settings import CohortSettings
from kneecast.simulation import simulate_fleet
from kneecast.spans import SPAN_WINDOWS, Span
from kneecast.telemetry import WINDOW_S, Accumulator, Samples, make_windows
from kneecast.telemetry.window import histogram
from kneecast.units import DAY_S
from kneecast_services.cli.app import main
from kneecast_services.corrections import replacing
from kneecast_services.exporter import tables
from kneecast_services.forecaster import Forecaster
from kneecast_services.retention import Pruned, prune
from kneecast_services.retention.forecasts import FORTNIGHT_S, surplus
from kneecast_services.retention.windows import first_kept_window
from kneecast_services.settings import Retention, Settings
from kneecast_services.store import open_store
from kneecast_services.store.forecasting.training import packs_of_cells_with_data
from kneecast_services.store.schema import forecast_history, windows
from kneecast_services.store.telemetry import pruning
from kneecast_services.store.telemetry.pruning import PastKey
from kneecast_services.trainer import Trainer
from tests.health.packs import pack
from tests.retention.test_spans import exactly
from tests.support.streams import put_histories

WEEK = Retention(keep_windows_days=7)


@pytest.fixture
def store(store_url):
    with open_store(store_url, create=True) as store:
        yield store


@pytest.fixture
def small_store(tmp_path):
    with open_store(tmp_path / "small.db", create=True) as store:
        yield store


def assert_same_use_and_health(found, expected):
    assert np.array_equal(histogram(found.windows), histogram(expected.windows))
    assert exactly(found.periods) == exactly(expected.periods)


def test_a_dry_run_says_what_pruning_then_does(store, lab_cell):
    cell_id = lab_cell.cell.cell_id
    put_histories(store, [lab_cell])
    assert prune(store, Retention()) == Pruned()
    foreseen = prune(store, WEEK, dry_run=True)
    assert store.history(cell_id).windows == lab_cell.windows
    assert prune(store, WEEK) == foreseen == Pruned(windows=2 * SPAN_WINDOWS, spans=2)
    assert prune(store, WEEK) == Pruned()
    stored = store.history(cell_id)
    assert_same_use_and_health(stored, lab_cell)
    assert stored.best_readings(CohortSettings()).tobytes() == lab_cell.best_readings(CohortSettings()).tobytes()


def test_merged_time_is_counted_once_and_late_data_is_added(store):
    def stream(time_s):
        samples = Samples.of(time_s, np.ones(len(time_s)), np.full(len(time_s), 3.6))
        with store.writer() as writer:
            accumulator = Accumulator(coverage=writer.coverage)
            writer.merge_windows(accumulator.add_one("a", samples))
            writer.merge_windows(accumulator.flush())

    def covered_s():
        return sum(window.covered_s for window in store.history("a").windows)

    hour_s = np.arange(0, 3601, 60.0)
    stream(np.concatenate([day * DAY_S + hour_s for day in (2, 5, 60)]))
    first_window = store.history("a").windows[0]
    assert prune(store, WEEK).windows == 2
    stream(2 * DAY_S + hour_s)
    with store.writer() as writer:
        assert writer.merge_windows([("a", first_window)]) == (0, 0, 0)
    assert covered_s() == 3 * 3600

    stream(2 * DAY_S + 1800 + hour_s)  # half of it is new
    stream(hour_s)  # before the span's first window
    assert covered_s() == 4.5 * 3600
    span, _ = store.history("a").windows
    assert span.window_indexes.tolist() == [0, 4, 10]
    assert span.charged_ah == pytest.approx(3.5)

    overlapping = make_windows(Samples.of(5 * DAY_S + 600 + hour_s, np.ones(61), np.full(61, 3.6)))
    with store.writer() as writer:
        assert writer.merge_windows([("a", window) for window in overlapping]) == (0, 600, 0)


def test_history_that_arrives_after_pruning_is_kept(small_store, van):
    put_histories(small_store, [replace(van, windows=van.windows[50::2])])
    assert prune(small_store, WEEK).spans
    put_histories(small_store, [van])
    prune(small_store, WEEK)
    assert_same_use_and_health(small_store.history(van.cell.cell_id), van)


def test_a_round_that_dies_in_mid_transaction_loses_nothing(store, lab_cell, monkeypatch):
    merge_stretch = pruning.merge_stretch

    def merge_and_die(*arguments):
        merge_stretch(*arguments)
        raise Unavailable("cut off")

    put_histories(store, [lab_cell])
    monkeypatch.setattr("kneecast_services.store.telemetry.writer.merge_stretch", merge_and_die)
    with pytest.raises(Unavailable):
        prune(store, WEEK)
    assert store.history(lab_cell.cell.cell_id).windows == lab_cell.windows


def test_rounds_beside_each_other_a_replay_and_a_reader_count_everything_once(store, lab_cell):
    put_histories(store, [lab_cell])
    with ThreadPoolExecutor(3) as pool:
        rounds = [pool.submit(prune, store, WEEK) for _ in range(2)]
        replay = pool.submit(put_histories, store, [lab_cell])
        while not all(job.done() for job in (*rounds, replay)):
            assert np.array_equal(histogram(store.history(lab_cell.cell.cell_id).windows), histogram(lab_cell.windows))
    replay.result()
    assert sum(job.result().windows for job in rounds) == 2 * SPAN_WINDOWS
    assert_same_use_and_health(store.history(lab_cell.cell.cell_id), lab_cell)


def test_spans_are_divided_between_two_lives(small_store, lab_cell):
    put_histories(small_store, [lab_cell])
    prune(small_store, WEEK)
    replacing.replace(small_store, lab_cell.cell.cell_id, str(70 * WINDOW_S), "old")
    old, new = (small_store.history(cell_id).windows for cell_id in ("old", lab_cell.cell.cell_id))
    assert "old" in packs_of_cells_with_data(small_store.database, lab_cell.cell.cohort)
    assert old[-1].last_s == new[0].first_s == 70 * WINDOW_S
    assert np.array_equal(histogram([*old, *new]), histogram(lab_cell.windows))


def test_a_span_is_exported_as_one_long_row(small_store, lab_cell):
    put_histories(small_store, [lab_cell])
    prune(small_store, WEEK)
    start_s, end_s, covered_s, charged_ah = next(tables.windows(small_store.histories()).rows)[3:7]
    assert (start_s, end_s, covered_s) == (0, 32 * DAY_S, 32 * DAY_S)
    assert charged_ah == pytest.approx(sum(window.charged_ah for window in lab_cell.windows[:SPAN_WINDOWS]))


def test_a_clock_that_runs_ahead_makes_nothing_old():
    now = 1000 * DAY_S
    assert first_kept_window(10**6, 180, now) == first_kept_window(2000, 180, now) <= (1000 - 180) * 2


def test_an_unreadable_window_stops_only_its_own_cell(small_store, lab_cell, van):
    put_histories(small_store, [lab_cell, van])
    with small_store.database.writing() as connection:
        connection.execute(windows.update().where(windows.c.window_index == 3).values(data=b"\x02 broken"))
    pruned = prune(small_store, WEEK)
    assert pruned.unreadable_cells == [lab_cell.cell.cell_id]
    assert isinstance(small_store.history(van.cell.cell_id).windows[0], Span)


def test_old_forecasts_are_thinned_to_one_a_fortnight(store, lab_cell):
    put_histories(store, [lab_cell.until(DAY_S)])
    Forecaster(Settings(), store).forecast_due()
    with store.database.writing() as connection:
        row = connection.execute(select(forecast_history)).mappings().one()
        connection.execute(forecast_history.insert(), [{**row, "as_of_s": day * DAY_S} for day in range(2, 100)])
    month = Retention(keep_forecasts_days=30)
    assert prune(store, month, dry_run=True).forecasts == prune(store, month).forecasts == 55 - 4
    assert prune(store, month).forecasts == 0
    with store.database.reading() as connection:
        days = [round(key.as_of_s / DAY_S) for key in pruning.past_keys(connection, lab_cell.cell.cell_id)]
    assert days == [1, 14, 28, 42, *range(56, 100)]


def test_the_forecasts_that_the_track_record_scores_stay_evenly_spaced():
    keys = [PastKey(day * DAY_S, 1) for day in range(400)]
    kept = sorted(set(keys) - set(surplus(keys, [390 * DAY_S], 90, 1e9)))
    assert set(np.diff([key.as_of_s for key in kept if key.as_of_s < 390 * DAY_S])) == {FORTNIGHT_S}
    assert surplus(keys[:80], [70 * DAY_S], 90, 1e9) == []


def test_models_that_may_be_needed_are_kept(store):
    model = untrained(CohortSettings(), "no data", None)
    activated = {1: "imported from lab.model", 2: "", 3: "", 4: "", 6: ""}
    for version in range(1, 10):
        store.models.add("buses", model, activated.get(version, ""), activate=version in activated)
    store.models.add("vans", model, "", activate=True)
    two = Retention(keep_models=2)
    assert prune(store, two, dry_run=True).models == prune(store, two).models == [2, 3, 5, 7]
    assert [one.version for one in store.models.versions()] == [10, 9, 8, 6, 4, 1]
    assert store.models.active() == {"buses": 6, "vans": 10}
    assert [store.models.roll_back("buses") for _ in range(2)] == [4, 1]
    with pytest.raises(BadInput, match="no model version 3"):
        store.models.activate(3)


def test_the_trainer_prunes_at_each_interval_and_only_if_told_to(small_store, van):
    def window_count():
        with small_store.database.reading() as connection:
            return connection.scalar(select(func.count()).select_from(windows))

    now = [2e9]
    trainer = Trainer(Settings(retention=WEEK), small_store, clock=lambda: now[0])
    assert trainer.step()
    put_histories(small_store, [van])
    trainer.step()
    Trainer(Settings(), small_store).step()
    assert window_count() == len(van.windows)
    now[0] += WEEK.interval_s
    trainer.step()
    assert window_count() < 14 + SPAN_WINDOWS


def test_a_pruned_fleet_is_trained_and_forecast(small_store):
    fleet = simulate_fleet(7, typical_life_days=200, sample_interval_s=1800, checkup_interval_s=4 * DAY_S)
    *dead, last = (cell.history() for cell in fleet)
    model = train(dead)
    put_histories(small_store, [*dead, last.until(110 * DAY_S)])
    small_store.models.add("simulated", model, "", activate=True)
    forecaster = Forecaster(Settings(), small_store)
    forecaster.forecast_due()
    before = small_store.forecasts.get(last.cell.cell_id)
    prune(small_store, Retention(keep_windows_days=30))
    assert forecaster.forecast_due() == len(fleet)
    after = small_store.forecasts.get(last.cell.cell_id)
    assert after.soh == before.soh
    assert after.eol.time_s == pytest.approx(before.eol.time_s, rel=0.01)

    histories = list(small_store.histories())
    assert train(histories[:-1]).forecast(histories[-1:])[0].eol.time_s == pytest.approx(before.eol.time_s, rel=0.05)


def test_pruning_a_pack_that_reports_its_cells_changes_no_forecast(store):
    cells = pack(80, lambda day: np.array([1, 1, 0.88, 0.99]) - day / 2000, checkups=[0])
    put_histories(store, cells)
    forecaster = Forecaster(Settings(), store)

    def forecasts():
        assert forecaster.forecast_due() == len(cells)
        return [store.forecasts.get(each.cell.cell_id) for each in cells]

    before = forecasts()
    assert [forecast.weak for forecast in before] == [False, False, True, False]
    assert prune(store, WEEK) == Pruned(windows=2 * SPAN_WINDOWS, spans=2)  # once for the pack, and not for each cell
    for found, expected in zip(forecasts(), before, strict=True):
        assert (found.status, found.weak, found.reason) == (expected.status, expected.weak, expected.reason)
        for name in ("soh", "soh_lower", "soh_upper", "as_of_s"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-6)
    assert_same_use_and_health(store.history("p-03"), cells[2])


def test_the_command(small_store, lab_cell, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["prune", "--store", str(small_store.database.path), *arguments])
        return ended.value.code, *capsys.readouterr()

    put_histories(small_store, [lab_cell])
    code, _, error = run()
    assert code == 2
    assert "no limit is set" in error
    assert "keep_models" in run("--keep-models", "1")[2]
    assert "Would merge 128 windows into 2 spans." in run("--keep-windows-days", "7", "--dry-run")[1]
    assert json.loads(run("--keep-windows-days", "7", "--json")[1])["windows"] == 128
