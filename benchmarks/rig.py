"""Real servers, made-up streams and a timed ingestor, for the benchmarks of ingestion."""

import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from multiprocessing.managers import BaseManager
from pathlib import Path

import redis

from benchmarks.memory import peak_mb
from benchmarks.peers import peer_python
from kneecast.telemetry import WINDOW_S
from kneecast_services.bus import open_bus
from kneecast_services.ingestor import Ingestor
from kneecast_services.runtime import metrics
from kneecast_services.runtime.memory import tune_memory
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis

HERE = Path(__file__).parent
QUIX = ["quixstreams==3.28.1", "numpy"]
START_S = 40_000 * WINDOW_S
CELLS_PER_PACK = 96


def produce(deployment: Deployment, *shape: int) -> None:
    """Fill the telemetry topic. `shape` holds the numbers that streams.py takes."""
    destination = deployment.settings.kafka, deployment.topics.telemetry
    command = [peer_python("quix", QUIX), "-Wignore", HERE / "streams.py"]
    subprocess.run([*command, *destination, *map(str, shape)], check=True)


class Rig(ExitStack):
    """One Kafka and one PostgreSQL for any number of deployments, each with a Redis of its own."""

    def __init__(self) -> None:
        super().__init__()
        self.kafka, self.postgres = self.enter_context(Kafka()), self.enter_context(Postgres())

    @contextmanager
    def deployment(self) -> Iterator[Deployment]:
        with tempfile.TemporaryDirectory() as folder, Redis() as own_redis:
            servers = self.kafka.address, self.postgres.new_database(), own_redis.url
            with Deployment(Path(folder), *servers, defaults={"KNEECAST_TOPICS__PARTITIONS": "6"}) as made:
                yield made


class TimedIngestor(ExitStack):
    """An ingestor whose clock is its own CPU time. Neither waiting for its turn nor other load makes a commit due."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        tune_memory()
        self._settings, self._origin_s = settings, time.time()
        store = self.enter_context(open_store(settings))
        ingestor = Ingestor(settings, store, open_bus(settings), lambda: self._origin_s + time.process_time())
        self._ingestor = self.enter_context(closing(ingestor))
        self._redis = self.enter_context(redis.Redis.from_url(settings.redis))

    def consume(self, samples: int, checkpoint: bool) -> None:
        """Go on until so many samples have been consumed in all."""
        while self.totals()["samples"] < samples:
            self._ingestor.step()
        if checkpoint:
            self._ingestor.checkpoint()

    def close_windows(self) -> None:
        self._origin_s += 1.5 * self._settings.ingest.silence_s
        self._ingestor.commit()

    def totals(self) -> dict[str, float]:
        """Each counter is read by itself. Reading the registry would gather every metric, at a cost to the timing."""
        counters = {"samples": metrics.SAMPLES, "windows": metrics.WINDOWS}
        return {key: counter.collect()[0].samples[0].value for key, counter in counters.items()}

    def used(self) -> dict[str, float]:
        """The totals, the CPU time with Redis's share, and the memory."""
        server = self._redis.info()
        return self.totals() | {
            "own_cpu_s": time.process_time(),
            "cpu_s": time.process_time() + server["used_cpu_sys"] + server["used_cpu_user"],
            "peak_mb": peak_mb(),
            "redis_mb": server["used_memory"] / 1e6,
        }


class _Host(BaseManager):
    """A process of its own for one TimedIngestor."""


_Host.register("TimedIngestor", TimedIngestor)


@contextmanager
def timed_ingestor(settings: Settings) -> Iterator[TimedIngestor]:
    with _Host(ctx=multiprocessing.get_context("spawn")) as host, closing(host.TimedIngestor(settings)) as ingestor:
        yield ingestor


def per_cpu_s(name: str, before: dict[str, float], after: dict[str, float]) -> float:
    """The rate of one of the totals, between two results of `TimedIngestor.used`."""
    return (after[name] - before[name]) / (after["cpu_s"] - before["cpu_s"])
