"""Takes a fleet of packs through one whole window on real Kafka, Redis and PostgreSQL: ingest, close, store, forecast.

It is too long for `make bench`. Run it with `python -m benchmarks.burst --cells 1000000`; it writes build/burst.json.
The fleet is shared out among ingestors of about 100,000 cells, which run one after another, each on its own topic.
"""

import argparse
import json
import math
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import psutil
from sqlalchemy import text
from threadpoolctl import threadpool_limits

from benchmarks.forecasting import COHORT
from benchmarks.model_scale import peak_mb
from benchmarks.peers import BUILD
from benchmarks.rig import CELLS_PER_PACK, START_S, produce, timed_ingestor
from kneecast.history import CellHistory
from kneecast.model import train
from kneecast.simulation import simulate_fleet
from kneecast.windows import WINDOW_S
from kneecast.windows.accumulator import REORDER_ALLOWANCE_S
from kneecast.windows.packs import pack_cell_ids
from kneecast_services.forecaster import Forecaster
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis, Server
from tests.support.streams import put_histories

PACKS_PER_INGESTOR = 1042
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
        limits = {"KNEECAST_TOPICS__PARTITIONS": "4", "KNEECAST_INGEST__MOST_UNREGISTERED_CELLS": str(10**8)}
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
            "kafka_disk_mb": sum(log.stat().st_size for log in logs) / 1e6,
            "postgres_disk_mb": self.ask_postgres("SELECT pg_database_size(current_database())") / 1e6,
            "postgres_wal_mb": self.ask_postgres("SELECT pg_current_wal_lsn() - '0/0'") / 1e6,
        }

    def ingest(self, first_pack: int, packs: int, spacing_s: int) -> None:
        """One ingestor's share: twelve hours of samples, and then the few that close every window."""
        deployment, sent = self.deployment(), 0
        closing_rounds = math.ceil(REORDER_ALLOWANCE_S / spacing_s) + 2
        with timed_ingestor(deployment.settings) as ingestor:
            for name, rounds in (("ingest", WINDOW_S // spacing_s), ("close_and_store", closing_rounds)):
                with self.phase(name) as costs:
                    before, from_s = ingestor.used(), START_S + sent * spacing_s
                    produce(deployment, packs, from_s, spacing_s, rounds, 1, CELLS_PER_PACK, first_pack)
                    sent += rounds
                    ingestor.consume(sent * packs * CELLS_PER_PACK, checkpoint=True)
                    after = ingestor.used()
                    costs.update({key: after[key] - before[key] for key in ("samples", "windows", "own_cpu_s")})
                    costs["redis_mb"] += after["redis_mb"] - before["redis_mb"]
            self.ingestor_peak_mb = max(self.ingestor_peak_mb, after["peak_mb"])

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
            records = (example.cell.model_copy(update=facts | {"cell_id": cell_id}) for cell_id in cell_ids)
            put_histories(store, (CellHistory(record, readings) for record in records))

        with (
            closing(Forecaster(self._first.settings, store, self._first.bus)) as forecaster,
            patch.object(store, "cohorts", lambda: [COHORT]),
            self.phase("forecast") as costs,
        ):
            costs["own_cpu_s"] -= time.process_time()
            while forecaster.step():
                pass
            costs["own_cpu_s"] += time.process_time()
        published = self._first.messages(self._first.topics.forecasts)
        costs.update(forecasts=len(published), with_dates=sum(each["eol"]["time_s"] is not None for each in published))


def measure(cells: int, spacing_s: int) -> dict[str, object]:
    packs = math.ceil(cells / CELLS_PER_PACK)
    with threadpool_limits(1), Burst() as burst:
        for first_pack in range(0, packs, PACKS_PER_INGESTOR):
            burst.ingest(first_pack, min(PACKS_PER_INGESTOR, packs - first_pack), spacing_s)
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
    parser.add_argument("--spacing-s", type=int, default=60, choices=[10, 30, 60, 300], help="time between samples")
    arguments = parser.parse_args()
    report = json.dumps(measure(arguments.cells, arguments.spacing_s), indent=2)
    BUILD.mkdir(exist_ok=True)
    (BUILD / "burst.json").write_text(report + "\n")
    print(report)
