"""A store with a simulated fleet that has been forecast day by day, and a server on it."""

import time
from contextlib import contextmanager

import httpx

from kneecast.history import make_readings
from kneecast.messages import Cell
from kneecast.simulation import simulate_fleet
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.trainer.refit import refit
from tests.support import free_port, wait_until
from tests.support.processes import KNEECAST, Process

DAY_S = 86_400
NOW_S = int(time.time()) // DAY_S * DAY_S
MARKUP = "<script>document.title='run'</script><img src=x>"
AWKWARD_IDS = [MARKUP, "=1+1", "a/b?c#d&e=f", "..", "100%_", 'O\'Neil "7"', "電池 7", "{{7*7}}"]


def fill(location, cells=32, live_days=14, now_s=NOW_S):
    settings, start_s = Settings(store=location), now_s - 72 * DAY_S
    fleet = simulate_fleet(cells, sample_interval_s=300, stagger_days=70, start_s=start_s)
    lives = [cell.history(now_s) for cell in fleet]
    with open_store(settings, create=True) as store:
        for days_ago in range(live_days, -1, -1):
            at_s = now_s - days_ago * DAY_S
            with store.writer() as writer:
                for cell, life in zip(fleet, lives, strict=True):
                    if cell.start_s < at_s:
                        known = life.until(at_s)
                        windows = known.windows if days_ago == live_days else known.windows[-3:]
                        writer.put_cells([cell.cell if cell is fleet[9] else cell.record(at_s)])  # one is kept in use
                        writer.add_readings({cell.cell.cell_id: known.readings})
                        writer.merge_windows([(cell.cell.cell_id, window) for window in windows])
            if days_ago == live_days:
                refit(store, "simulated", settings.cohort, progress=lambda stage: None)
            Forecaster(settings, store, clock=lambda at_s=at_s: at_s).catch_up(cells)


def add_awkward_cells(location):
    """Lab cells without a model, whose every text is hard to quote; the last has no readings. One is never forecast."""
    with open_store(location) as store:
        with store.writer() as writer:
            texts = {"cohort": MARKUP, "pack_id": "@" + MARKUP, "labels": {MARKUP: MARKUP}}
            writer.put_cells(Cell(cell_id=cell_id, **texts) for cell_id in AWKWARD_IDS)
            readings = make_readings([0, DAY_S, 2 * DAY_S], [1, 0.99, 0.98])
            writer.add_readings(dict.fromkeys(AWKWARD_IDS[:-1], readings))
        Forecaster(Settings(store=location), store).catch_up(len(AWKWARD_IDS))
        with store.writer() as writer:
            writer.add_readings({"newcomer": make_readings([0], [2.0])})


@contextmanager
def serving(location, folder, *arguments, **variables):
    """A client of `kneecast serve`, which must stop cleanly and log no error."""
    port = free_port()
    command = [*KNEECAST, "serve", "--store", location, "--port", port, *arguments]
    with (
        Process(command, folder / "log", variables) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}") as client,
    ):
        wait_until(lambda: not server.running or "serving" in server.output(), "the server")
        yield client
        assert server.stop() == 0
        assert "Traceback" not in server.output(), server.output()
