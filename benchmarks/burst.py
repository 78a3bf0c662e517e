"""Takes a fleet of packs through one whole window on real Kafka, Redis and PostgreSQL: ingest, close, store, forecast.

It is too long for `make bench`. Run it with `python -m benchmarks.burst --cells 1000000`; it writes build/burst.json.
The fleet is shared out among ingestors of about 100,000 cells, which run two at a time, each on its own topic.
"""

import argparse
import json
import math
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import psutil
from sqlalchemy import text
from threadpoolctl import threadpool_limits

from benchmarks.forecasting import COHORT
from benchmarks.memory import peak_mb
from benchmarks.peers import BUILD, peer_python
from benchmarks.rig import CELLS_PER_PACK, QUIX, START_S, TimedIngestor, produce, timed_ingestor
from kneecast.model import train
from kneecast.simulation import simulate_fleet
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.accumulator import REORDER_ALLOWANCE_S
from kneecast.telemetry.packs import pack_cell_ids
from kneecast_services.forecaster import Forecaster
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis, Server

PACKS_PER_INGESTOR = 1042
INGESTORS_AT_ONCE = 2
FORECAST_SHARE = 0.1
EARLIER_WINDOWS = 30
"""The cells that are forecast get the capacity readings of a simulated cell of this age, so that they can get dates."""
TABLES = ("cells", "windows", "readings", "forecasts", "forecast_history", "roll_ups")


def _cpu_s(server: Server) -> float:
    """The CPU time of a server with all of its processes, living or ended."""
    parent, total_s = psutil.Process(server.process.process.pid), 0.0
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            used = process.cpu_times()
            total_s += used.user + used.system + used.children_user + used.children_system
    return total_s


def _feed(
    deployment: Deployment, ingestor: TimedIngestor, packs: range, spacing_s: int, rounds: range
) -> dict[str, float]:
    """Send one message of each pack in each round, and return what the ingestor used to take them in."""
    before, from_s = ingestor.used(), START_S + rounds.start * spacing_s
    produce(deployment, len(packs), from_s, spacing_s, len(rounds), 1, CELLS_PER_PACK, packs.start)
    ingestor.consume(rounds.stop * len(packs) * CELLS_PER_PACK, checkpoint=True)
    after = ingestor.used()
    return {key: after[key] - before[key] for key in ("samples", "windows", "own_cpu_s")}


class Burst(ExitStack):
    """The servers, and what each phase has cost so far."""

    def __init__(self) -> None:
        super().__init__()
        self.kafka, self.redis = self.enter_context(Kafka()), self.enter_context(Redis())
        self.postgres = self.enter_context(Postgres("-c", "fsync=on"))
        self._store_url, self._folder = self.postgres.new_database(), self.enter_context(tempfile.TemporaryDirectory())
        self.phases: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.ingestor_peak_mb = 0.0
        self._first = self.deployment()

    def deployment(self) -> Deployment:
        """New topics, on the one store and the one Redis."""
        limits = {"KNEECAST_TOPICS__PARTITIONS": "8", "KNEECAST_INGEST__MOST_UNREGISTERED_CELLS": str(10**8)}
        servers = self.kafka.address, self._store_url, self.redis.url
        return self.enter_context(Deployment(Path(self._folder), *servers, defaults=limits))

    def ask_postgres(self, query: str) -> float:
        with self._first.store.database.reading() as connection:
            return float(connection.scalar(text(query)))

    @contextmanager
    def phase(self, name: str) -> Iterator[Counter[str]]:
        """Add what the servers use meanwhile to the phase's costs, to which the caller adds the worker's."""
        before = self._used()
        yield self.phases[name]
        self.phases[name].update({key: value - before[key] for key, value in self._used().items()})

    def _used(self) -> dict[str, float]:
        logs = (self.kafka.folder / "data").rglob("*.log")
        return {
            "elapsed_s": time.monotonic(),
            "kafka_cpu_s": _cpu_s(self.kafka),
            "redis_cpu_s": _cpu_s(self.redis),
            "postgres_cpu_s": _cpu_s(self.postgres),
            "redis_mb": self.redis.call("INFO")["used_memory"] / 1e6,
            "kafka_disk_mb": sum(log.stat().st_size for log in logs) / 1e6,
            "postgres_disk_mb": self.ask_postgres("SELECT pg_database_size(current_database())") / 1e6,
            "postgres_wal_mb": self.ask_postgres("SELECT pg_current_wal_lsn() - '0/0'") / 1e6,
        }

    def ingest(self, shares: list[range], spacing_s: int) -> None:
        """An ingestor for each share of the packs: twelve hours of samples, and then the few that close all windows."""
        closing_rounds, sent = math.ceil(REORDER_ALLOWANCE_S / spacing_s) + 2, 0
        deployments = [self.deployment() for _ in shares]
        with ExitStack() as stack, ThreadPoolExecutor(len(shares)) as threads:
            ingestors = [stack.enter_context(timed_ingestor(each.settings)) for each in deployments]
            for name, rounds in (("ingest", WINDOW_S // spacing_s), ("close_and_store", closing_rounds)):
                with self.phase(name) as costs:
                    feed = partial(_feed, spacing_s=spacing_s, rounds=range(sent, sent + rounds))
                    for used in threads.map(feed, deployments, ingestors, shares):
                        costs.update(used)
                sent += rounds
            self.ingestor_peak_mb = max(self.ingestor_peak_mb, *(each.used()["peak_mb"] for each in ingestors))

    def forecast(self, packs: int) -> None:
        """Give the cells of the first packs a past and a model; then forecast them and their packs, and publish."""
        store, (example, *others) = self._first.store, [cell.history() for cell in simulate_fleet(21)]
        store.models.add(COHORT, train(others), "", activate=True)
        started_at_s = START_S - EARLIER_WINDOWS * WINDOW_S
        readings = example.until(EARLIER_WINDOWS * WINDOW_S).readings.copy()
        readings["time_s"] += started_at_s
        for number in range(packs):
            facts = {"pack_id": f"pack-{number:06}", "started_at_s": started_at_s, "retired_at_s": None}
            cell_ids = pack_cell_ids(facts["pack_id"], range(1, CELLS_PER_PACK + 1))
            with store.writer() as writer:
                writer.put_cells(example.cell.model_copy(update=facts | {"cell_id": cell_id}) for cell_id in cell_ids)
                writer.add_readings(dict.fromkeys(cell_ids, readings))

        with (
            closing(Forecaster(self._first.settings, store, self._first.bus)) as forecaster,
            patch.object(store, "cohorts", lambda: [COHORT]),
            self.phase("forecast") as costs,
        ):
            costs["own_cpu_s"] -= time.process_time()
            while forecaster.step():
                pass
            costs["own_cpu_s"] += time.process_time()
        for _, message in self._first.bus.read(self._first.topics.forecasts, {}):
            costs.update(forecasts=1, with_dates=json.loads(message.value)["eol"]["time_s"] is not None)


def measure(cells: int, spacing_s: int) -> dict[str, object]:
    packs = math.ceil(cells / CELLS_PER_PACK)
    peer_python("quix", QUIX)  # the feeds run in it, and must not each try to make it
    with threadpool_limits(1), Burst() as burst:
        shares = [range(packs)[first : first + PACKS_PER_INGESTOR] for first in range(0, packs, PACKS_PER_INGESTOR)]
        for first in range(0, len(shares), INGESTORS_AT_ONCE):
            burst.ingest(shares[first : first + INGESTORS_AT_ONCE], spacing_s)
            print(f"So far: {json.dumps(burst.phases)}, at most {burst.ingestor_peak_mb:.0f} MB", flush=True)
        stored = burst.ask_postgres(f"SELECT count(*) FROM windows WHERE window_index = {START_S // WINDOW_S}")
        assert stored == packs * CELLS_PER_PACK, f"only {stored:.0f} cells have their window"
        burst.forecast(math.ceil(packs * FORECAST_SHARE))
        row_bytes = "SELECT pg_total_relation_size('{0}') / count(*) FROM {0}"
        return {
            "cells": packs * CELLS_PER_PACK,
            "spacing_s": spacing_s,
            **burst.phases,
            "ingestor_peak_mb": burst.ingestor_peak_mb,
            "forecaster_peak_mb": peak_mb(),
            "window_data_bytes": burst.ask_postgres("SELECT avg(length(data)) FROM windows"),
            "bytes_per_row": {table: burst.ask_postgres(row_bytes.format(table)) for table in TABLES},
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.burst", description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument(
        "--spacing-s", type=int, default=120, choices=[10, 30, 60, 120, 300], help="time between samples"
    )
    arguments = parser.parse_args()
    report = json.dumps(measure(arguments.cells, arguments.spacing_s), indent=2)
    BUILD.mkdir(exist_ok=True)
    (BUILD / "burst.json").write_text(report + "\n")
    print(report)
