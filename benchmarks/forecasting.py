"""The forecaster as a service, on simulated cells: its cost against a cell's age, and its delay."""

import json
import statistics
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from kneecast.history import CellHistory
from kneecast.model import Model, train
from kneecast.simulation import simulate_fleet
from kneecast.telemetry import WINDOW_S
from kneecast_services.feed import Feed
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import Store, open_store
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis
from tests.support.streams import put_histories

COHORT = "simulated"
YEAR_WINDOWS = 730
COPIES, UPDATES = 20, 10
LIVE_WINDOWS = 20


def catch_up(forecaster: Forecaster) -> float:
    """The CPU seconds for each forecast."""
    started_at, made = time.process_time(), 0
    while done := forecaster.forecast_due():
        made += done
    return (time.process_time() - started_at) / made


def _put_copies(store: Store, history: CellHistory, count: int) -> None:
    records = (history.cell.model_copy(update={"cell_id": f"copy-{n}", "retired_at_s": None}) for n in range(count))
    put_histories(store, (replace(history, cell=record) for record in records))


def only_window(history: CellHistory, number: int) -> CellHistory:
    known = history.until((number + 1) * WINDOW_S)
    return replace(
        known, windows=known.windows[-1:], readings=known.readings[known.readings["time_s"] > number * WINDOW_S]
    )


def against_age(postgres: Postgres) -> dict[str, float]:
    """Each new window of cells half a year old and ten years old, under one model of twelve-year lives."""
    fleet = simulate_fleet(16, typical_life_days=12 * 365, sample_interval_s=1800, checkup_interval_s=30 * 86_400)
    histories = [cell.history() for cell in fleet]
    longest = max(histories, key=lambda history: len(history.windows))
    model, figures = train([history for history in histories if history is not longest]), {}
    for name, windows in (("new", YEAR_WINDOWS // 2), ("ten_year", 10 * YEAR_WINDOWS)):
        with open_store(postgres.new_database()) as store:
            store.models.add(COHORT, model, "", activate=True)
            forecaster, costs = Forecaster(Settings(), store), []
            _put_copies(store, longest.until(windows * WINDOW_S), COPIES)
            figures[f"forecast_{name}_cell_first_cpu_ms"] = 1000 * catch_up(forecaster)
            for number in range(windows, windows + UPDATES):
                _put_copies(store, only_window(longest, number), COPIES)
                costs.append(catch_up(forecaster))
            assert store.forecasts.get("copy-0").eol.state == "ahead", "both ages must get a whole forecast"
            figures[f"forecast_{name}_cell_cpu_ms"] = 1000 * statistics.median(costs)
    return figures | {
        "forecast_ten_year_vs_new_cell": figures["forecast_ten_year_cell_cpu_ms"] / figures["forecast_new_cell_cpu_ms"]
    }


def delay(postgres: Postgres, model: Model) -> dict[str, float]:
    """From the broker's confirming a window's closing sample until the forecast is read from its topic."""
    cell, delays = simulate_fleet(1, seed=7)[0], []
    with (
        Kafka() as kafka,
        Redis() as redis,
        tempfile.TemporaryDirectory() as folder,
        Deployment(Path(folder), kafka.address, postgres.new_database(), redis.url, defaults={}) as deployment,
    ):
        deployment.store.models.add(COHORT, model, "", activate=True)
        for service in ("ingestor", "forecaster"):
            deployment.start(service).wait_ready()
        bus = deployment.bus
        with (
            closing(bus.producer()) as producer,
            closing(bus.consumer([deployment.topics.forecasts], "reader")) as reader,
        ):
            feed, sent_to_s = Feed(producer, deployment.settings), 0.0
            feed.cell(cell.cell)
            for number in range(1, LIVE_WINDOWS + 2):
                edge_s = number * WINDOW_S
                feed.readings(cell.cell.cell_id, cell.readings(sent_to_s, edge_s - 1))
                feed.samples(cell.cell.cell_id, cell.samples(sent_to_s, edge_s - 1))
                producer.flush()
                time.sleep(1 + number * 0.037 % 0.5)  # so as not to keep step with the services' timers
                feed.samples(cell.cell.cell_id, cell.samples(edge_s - 1, edge_s + 400))
                producer.flush()
                sent_at, sent_to_s, as_of_s = time.monotonic(), edge_s + 400, 0.0
                while as_of_s < edge_s:
                    if time.monotonic() > sent_at + 120:
                        raise TimeoutError("no forecast came")
                    for messages in reader.poll(0.02).values():
                        as_of_s = json.loads(messages[-1].value)["as_of_s"] or 0
                    for partition in reader.new_assignment() or ():
                        reader.seek(partition, reader.earliest_offset(partition))
                delays.append(time.monotonic() - sent_at)
    return {
        "window_to_forecast_median_s": statistics.median(delays[1:]),
        "window_to_forecast_longest_s": max(delays[1:]),
    }


def measure() -> dict[str, float]:
    with threadpool_limits(1), Postgres() as postgres:
        model = train([cell.history() for cell in simulate_fleet(30)])
        return against_age(postgres) | delay(postgres, model)


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
