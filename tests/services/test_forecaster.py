"""The forecaster and the trainer, on simulated cells."""

import json
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

from kneecast.history import make_readings
from kneecast.model import Model, train
from kneecast.simulation import simulate_fleet
from kneecast.spans import evidence_of
from kneecast.telemetry import WINDOW_S
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.forecaster import Forecaster, fleet_metrics, roll_up
from kneecast_services.runtime import metrics
from kneecast_services.settings import Monitoring, Settings
from kneecast_services.store import open_store
from kneecast_services.store.progress.summary import summarise
from kneecast_services.trainer import Trainer, attempts
from kneecast_services.trainer.refit import refit
from kneecast_services.trainer.sampling import training_cells
from tests.health.packs import pack
from tests.model.cells import capacity_fleet, cell
from tests.support.streams import put_histories

SETTINGS = Settings()
COHORT = "simulated"


@pytest.fixture(scope="module")
def fleet():
    return [cell.history() for cell in simulate_fleet(18, seed=5)]


@pytest.fixture(scope="module")
def model(fleet):
    return train(fleet[3:])


@pytest.fixture
def store(store_url, model):
    with open_store(store_url, create=True) as opened:
        opened.models.add(COHORT, model, "for the test", activate=True)
        yield opened


def work(forecaster):
    while forecaster.step():
        pass


def topic(bus, name):
    return [json.loads(message.value) for _, message in bus.read(f"kneecast.{name}", {})]


def in_service(history, windows, **record):
    return replace(
        history.until(windows * WINDOW_S), cell=history.cell.model_copy(update={"retired_at_s": None} | record)
    )


def test_a_cell_is_followed_from_healthy_to_retired(store, fleet, model):
    bus = MemoryBus()
    forecaster, lives = Forecaster(SETTINGS, store, bus), in_service(fleet[0], 999, pack_id=None)
    for windows in range(2, len(lives.windows) + 2):
        history = in_service(lives, windows)
        put_histories(store, [history])
        work(forecaster)
        assert store.forecasts.get(lives.cell.cell_id) == model.forecast([history], version="1")[0]
    put_histories(store, [in_service(lives, 999, retired_at_s=1.0)])
    work(forecaster)

    alerts = topic(bus, "alerts")
    assert [alert["state"] for alert in alerts] == ["knee_imminent", "knee_passed", "end_of_life", "healthy"]
    assert [alert["alert_id"] for alert in alerts] == [f"{lives.cell.cell_id}:{number}" for number in (1, 2, 3, 4)]
    assert [alert["retired"] for alert in alerts] == [False, False, False, True]
    assert len(topic(bus, "forecasts")) >= len(lives.windows)
    scores = store.track_record(COHORT)
    assert [(score.event, score.cells) for score in scores] == [("knee", 1)] * 3 + [("eol", 1)] * 3
    assert scores[-1].median_error_percent < 10


def test_late_data_and_a_changed_start_are_forecast_like_a_history_read_afresh(store, fleet, model):
    whole = in_service(fleet[0], 30, started_at_s=None)
    forecaster = Forecaster(SETTINGS, store)
    for history in (
        replace(whole, windows=whole.windows[5:], readings=whole.readings[7:]),
        whole,
        in_service(whole, 30, started_at_s=9.0),
    ):
        put_histories(store, [history])
        work(forecaster)
        assert store.forecasts.get(whole.cell.cell_id) == model.forecast([history], version="1")[0]


def test_a_new_model_is_picked_up_without_a_restart_and_can_be_rolled_back(store, fleet, model):
    put_histories(store, [in_service(history, 40) for history in fleet[:3]])
    bus = MemoryBus()
    forecaster = Forecaster(SETTINGS, store, bus)
    work(forecaster)
    alerts = topic(bus, "alerts")
    store.models.add(COHORT, model, "again", activate=True)
    assert summarise(store).cohorts[COHORT].behind == 3
    work(forecaster)
    store.models.roll_back(COHORT)
    work(forecaster)
    assert [forecast["model_version"] for forecast in topic(bus, "forecasts")] == list("111222111")
    assert topic(bus, "alerts") == alerts


def test_a_model_fitted_while_the_history_was_arriving_does_not_hold_back_an_alert(store, fleet, model):
    near_its_knee = in_service(fleet[0], 0.6 * len(fleet[0].windows), pack_id=None)
    longest_lived = max(fleet[3:], key=lambda history: history.last_s - history.start_s)
    put_histories(store, [near_its_knee])
    bus = MemoryBus()
    forecaster = Forecaster(SETTINGS, store, bus)

    store.models.add(COHORT, train([longest_lived]), "from the first cell to arrive", activate=True)
    work(forecaster)
    assert store.forecasts.get(near_its_knee.cell.cell_id).knee.probability_within_horizon < 0.5
    assert topic(bus, "alerts") == []

    store.models.add(COHORT, model, "from the whole history", activate=True)
    work(forecaster)
    assert [alert["state"] for alert in topic(bus, "alerts")] == ["knee_imminent"]


def test_a_pack_is_in_the_state_of_its_worst_cell(store, fleet):
    bus = MemoryBus()
    for history in (
        in_service(fleet[1], len(fleet[1].windows) * 9 // 10, pack_id="p"),
        in_service(fleet[0], 999, pack_id="p"),
    ):
        put_histories(store, [history])
        work(Forecaster(SETTINGS, store, bus))
    first, last = topic(bus, "alerts")
    assert (first["cell_id"], first["state"]) == (fleet[1].cell.cell_id, last["previous_state"])
    assert (last["cell_id"], last["pack_state"]) == (fleet[0].cell.cell_id, "end_of_life")


def test_a_cell_that_breaks_the_model_holds_up_no_other(store, fleet, monkeypatch):
    put_histories(store, [in_service(history, 30) for history in fleet[:3]])
    forecast = Model.forecast

    def breaks(self, histories, *arguments, **options):
        if any(history.cell.cell_id == fleet[1].cell.cell_id for history in histories):
            raise FloatingPointError
        return forecast(self, histories, *arguments, **options)

    monkeypatch.setattr(Model, "forecast", breaks)
    work(Forecaster(SETTINGS, store))
    dated = [store.forecasts.get(history.cell.cell_id).eol.time_s is not None for history in fleet[:3]]
    assert dated == [True, False, True]
    assert "FloatingPointError" in store.forecasts.get(fleet[1].cell.cell_id).reason


def test_series_and_the_outbox_do_not_grow_with_the_fleet_or_with_time(store, fleet):
    at_risk = in_service(fleet[0], len(fleet[0].windows) * 3 // 4, pack_id=None)
    series = []
    for count in (4, 20):
        put_histories(
            store, [in_service(at_risk, 999, cell_id=f"copy-{n}", labels={"n": str(count)}) for n in range(count)]
        )
        work(Forecaster(SETTINGS, store))
        fleet_metrics.refresh(store, Monitoring(cells_at_risk=3), now=0)
        series.append(sum(len(family.samples) for family in metrics.REGISTRY.collect()))
    assert series[0] == series[1]
    assert len(metrics.DAYS_TO_KNEE.collect()[0].samples) == 3
    assert summarise(store).unpublished == {"forecast": 20 + 20, "alert": 20}  # each cell is a pack of one


@pytest.mark.parametrize("seed", range(3))
def test_a_long_series_thins_alike_however_it_arrives(seed):
    random = np.random.default_rng(seed)
    readings = make_readings(np.cumsum(random.uniform(1, 9e4, 9000)), random.random(9000), random.random(9000) < 0.97)
    at_once, piecemeal = roll_up.ReadingsRollUp().extend(readings), roll_up.ReadingsRollUp()
    for piece in np.split(readings, np.sort(random.integers(1, 9000, 30))):
        piecemeal.extend(piece)
    assert piecemeal == at_once
    assert len(at_once.readings) <= roll_up.NEWEST_KEPT + roll_up.OLDER_KEPT
    assert (at_once.landmarks_s[0], at_once.landmarks_s[-1]) == (readings["time_s"][0], readings["time_s"][-1])


def test_windows_measured_side_by_side_show_what_each_shows_alone(fleet):
    histories = [*pack(3, [0.9, 0.8]), *pack(3, 0.85, soc=None), *fleet[:2]]
    lone = {f"{n}-{m}": [window] for n, one in enumerate(histories) for m, window in enumerate(one.windows[:6])}

    together = roll_up.sums_of_lone_windows(lone | {"none": [], "two": histories[0].windows[:2]})

    as_wide = together["0-0"].rows(slice(0))
    np.testing.assert_equal(together, {key: as_wide.joined([as_wide, evidence_of(own)]) for key, own in lone.items()})


def test_the_trainer_refits_on_schedule_when_data_changed_and_on_demand(store_url, fleet, monkeypatch):
    now = [1e9]
    monkeypatch.setattr("time.time", lambda: now[0])
    with open_store(store_url, create=True) as store:
        trainer = Trainer(Settings(train_interval_s=1000), store, clock=lambda: now[0])

        def refits_after(seconds):
            now[0] += seconds
            return trainer.step()

        put_histories(store, [replace(history, windows=()) for history in fleet[:6]])
        assert [refits_after(0), refits_after(5000)] == [True, False]
        put_histories(store, [replace(fleet[6], windows=())])
        assert refits_after(40)
        put_histories(store, [replace(fleet[7], windows=())])
        assert [refits_after(900), refits_after(200), refits_after(2)] == [False, True, False]
        attempts.request(store, COHORT)
        assert refits_after(2)
        assert len(store.models.versions()) == 4


def test_a_scheduled_refit_does_not_undo_a_rollback_but_a_person_can(store_url, monkeypatch):
    now, cells = [1e9], capacity_fleet(8)
    monkeypatch.setattr("time.time", lambda: now[0])
    monkeypatch.setattr(sys.modules[refit.__module__], "_judge", lambda *_: (True, "no worse"))
    with open_store(store_url, create=True) as store:
        trainer = Trainer(Settings(), store, clock=lambda: now[0])

        def active_after_refit():
            now[0] += 1e6
            put_histories(store, [cells.pop()])
            assert trainer.step()
            return store.models.active()["default"]

        put_histories(store, [cells.pop(), cells.pop()])
        assert [active_after_refit(), active_after_refit()] == [1, 2]
        store.models.roll_back("default")
        assert active_after_refit() == 1
        assert "rollback" in store.models.get(3).note
        attempts.request(store, "default")
        assert active_after_refit() == 4
        store.models.activate(store.models.roll_back("default"))
        assert active_after_refit() == 5


def test_a_trainer_told_to_stop_leaves_its_refit(tmp_path, fleet):
    stop = threading.Event()
    stop.set()
    with open_store(tmp_path / "store.db", create=True) as store:
        put_histories(store, fleet[:4])
        Trainer(SETTINGS, store, stop).step()
        assert store.models.versions() == []


def test_a_request_made_during_a_refit_is_kept(tmp_path):
    with open_store(tmp_path / "store.db", create=True) as store:
        put_histories(store, capacity_fleet(3))
        for during, left in ((lambda _: attempts.request(store, "default"), True), (lambda _: None, False)):
            refit(store, "default", SETTINGS.cohort, progress=during)
            assert attempts.latest(store)["default"].requested == left


def test_a_few_whole_lives_are_not_lost_among_many_young_or_empty_cells(store_url, monkeypatch):
    monkeypatch.setattr("kneecast_services.trainer.sampling.MOST_TRAINING_CELLS", 20)
    dead = capacity_fleet(10, readings=20, prefix="dead")
    young = [cell([0, 9], [1, 0.99], f"young{number}") for number in range(100)]
    with open_store(store_url, create=True) as store:
        put_histories(store, [*dead, *young, *(cell([], [], f"empty{number}") for number in range(100))])
        for _ in ("before any forecast", "after"):
            chosen = training_cells(store, "default", SETTINGS.cohort).cell_ids
            assert [name[0] for name in chosen] == ["d"] * 10 + ["y"] * 10
            work(Forecaster(SETTINGS, store))


def test_a_date_of_retirement_resolves_the_alert_when_it_comes(store, fleet):
    now, bus = [1e9], MemoryBus()
    put_histories(store, [in_service(fleet[0], 999, retired_at_s=1e9 + 500)])
    forecaster = Forecaster(SETTINGS, store, bus, lambda: now[0])
    for states in (["end_of_life"], ["end_of_life", "healthy"]):
        forecaster.step()
        work(forecaster)
        assert [alert["state"] for alert in topic(bus, "alerts")] == states
        now[0] += 1000
