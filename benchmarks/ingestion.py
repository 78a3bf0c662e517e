"""Ingestion from a real broker: against Quix Streams, against the bare consumer and decoder, and as the fleet grows."""

import json
import multiprocessing
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import pairwise
from multiprocessing.managers import BaseManager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import redis
from kafka import KafkaConsumer

from benchmarks.peers import peer_python
from kneecast.features.ranges import STREAMS, Range, percentile_bounds
from kneecast.windows import WINDOW_S
from kneecast.windows.window import histogram
from kneecast_services.bus import open_bus
from kneecast_services.ingestor import Ingestor
from kneecast_services.ingestor.mapping import Record
from kneecast_services.runtime import metrics
from kneecast_services.runtime.runner import tune_memory
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis

HERE = Path(__file__).parent
QUIX = ["quixstreams==3.28.1", "numpy"]
START_S = 40_000 * WINDOW_S
CELLS = 10_000
SAMPLES_PER_CELL = {"single": 100, "batch": 1500}
SCALE_SAMPLES, TURNS = 3_000_000, 30
CHECKED_CELLS = [f"cell-{number:06}" for number in range(0, CELLS, 200)]


class Bench(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.kafka, self.postgres = self.enter_context(Kafka()), self.enter_context(Postgres())
        self.quix = peer_python("quix", QUIX)

    @contextmanager
    def deployment(self) -> Iterator[Deployment]:
        with tempfile.TemporaryDirectory() as folder, Redis() as own_redis:
            servers = self.kafka.address, self.postgres.new_database(), own_redis.url
            with Deployment(Path(folder), *servers, defaults={"KNEECAST_TOPICS__PARTITIONS": "6"}) as made:
                yield made

    def produce(self, deployment: Deployment, *shape: int) -> None:
        subprocess.run(
            [self.quix, HERE / "streams.py", self.kafka.address, deployment.topics.telemetry, *map(str, shape)],
            check=True,
        )


class TimedIngestor(ExitStack):
    """An ingestor whose clock stands still between calls, so that several can take turns."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        tune_memory()
        self._settings, self._skew_s, self._paused_at = settings, 0.0, time.time()
        store = self.enter_context(open_store(settings))
        ingestor = Ingestor(settings, store, open_bus(settings), lambda: time.time() + self._skew_s)
        self._ingestor = self.enter_context(closing(ingestor))
        self._redis = self.enter_context(redis.Redis.from_url(settings.redis))

    def consume(self, samples: int, checkpoint: bool) -> None:
        """Go on until so many samples have been consumed in all."""
        self._skew_s -= time.time() - self._paused_at
        while self.totals()["samples"] < samples:
            self._ingestor.step()
        if checkpoint:
            self._ingestor.checkpoint()
        self._paused_at = time.time()

    def close_windows(self) -> None:
        self._skew_s = 1.5 * self._settings.ingest.silence_s
        self._ingestor.commit()

    def totals(self) -> dict[str, float]:
        names = {"samples": "kneecast_samples_total", "windows": "kneecast_windows_stored_total"}
        return {key: metrics.REGISTRY.get_sample_value(name) for key, name in names.items()}

    def used(self) -> dict[str, float]:
        """The totals, the CPU time with Redis's share, and the memory."""
        server = self._redis.info()
        return self.totals() | {
            "cpu_s": time.process_time() + server["used_cpu_sys"] + server["used_cpu_user"],
            "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000,
            "redis_mb": server["used_memory"] / 1e6,
        }


class _Host(BaseManager):
    """A process of its own for one TimedIngestor."""


_Host.register("TimedIngestor", TimedIngestor)


@contextmanager
def _timed_ingestor(settings: Settings) -> Iterator[TimedIngestor]:
    with _Host(ctx=multiprocessing.get_context("spawn")) as host, closing(host.TimedIngestor(settings)) as ingestor:
        yield ingestor


def _per_cpu_s(name: str, before: dict[str, float], after: dict[str, float]) -> float:
    return (after[name] - before[name]) / (after["cpu_s"] - before["cpu_s"])


def _in_own_process(work: Callable[[], Any]) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work).result()


def _bare(settings: Settings, messages: int) -> tuple[float, float]:
    """The CPU seconds for kafka-python to consume the messages, and for msgspec to decode them."""
    tune_memory()
    decode, decoding_s, started_at = msgspec.json.Decoder(Record).decode, 0.0, time.process_time()
    options = {"auto_offset_reset": "earliest", "max_poll_records": 5000, "metrics_enabled": False}
    with KafkaConsumer(settings.topics.telemetry, bootstrap_servers=settings.kafka, **options) as consumer:
        while messages:
            for polled in consumer.poll(100).values():
                messages -= len(polled)
                decoding_s -= time.thread_time()
                for message in polled:
                    decode(message.value)
                decoding_s += time.thread_time()
    return time.process_time() - started_at - decoding_s, decoding_s


def against_peers(bench: Bench, name: str, per_message: int) -> dict[str, float]:
    samples = CELLS * SAMPLES_PER_CELL[name]
    with bench.deployment() as deployment:
        bench.produce(deployment, CELLS, START_S, 10, SAMPLES_PER_CELL[name], per_message)
        with _timed_ingestor(deployment.settings) as ingestor:
            started = ingestor.used()
            ingestor.consume(samples, checkpoint=True)
            consumed = ingestor.used()
            ingestor.close_windows()
            closed = ingestor.used()
        ours = _per_cpu_s("samples", started, consumed)
        consuming_s, decoding_s = _in_own_process(partial(_bare, deployment.settings, samples // per_message))
        figures = {
            f"ingest_{name}_samples_per_cpu_s": ours,
            f"ingest_{name}_windows_stored_per_cpu_s": _per_cpu_s("windows", consumed, closed),
            f"ingest_{name}_vs_bare_consumer": ours * consuming_s / samples,
            f"ingest_{name}_vs_bare_decoding": ours * decoding_s / samples,
        }

        seconds = {cell_id: histogram(deployment.store.history(cell_id).windows) for cell_id in CHECKED_CELLS}
        bounds = {stream: percentile_bounds(sum(seconds.values()), stream).tolist() for stream in STREAMS}
        ranges = [Range(stream, *pair) for stream in STREAMS for pair in pairwise([-np.inf, *bounds[stream], np.inf])]
        # Folding moves a negative value that is exactly on a bound to its other side, so only these must agree.
        unfolded = [not STREAMS[each.stream].folded for each in ranges]
        for style, key in (("window", "quix"), ("state", "quix_by_hand")):
            arguments = [
                deployment.topics.telemetry,
                str(samples // per_message),
                style,
                json.dumps(list(bounds.values())),
            ]
            peer = json.loads(
                subprocess.check_output(
                    [bench.quix, "-Wignore", HERE / "quix_peer.py", bench.kafka.address, *arguments]
                )
            )
            for cell_id, own in seconds.items():
                difference = np.array([own[each.bins].sum() for each in ranges]) - peer["seconds"][cell_id]
                np.testing.assert_allclose(difference[unfolded], 0, atol=1e-6)
            figures[f"{key}_{name}_samples_per_cpu_s"] = samples / peer["cpu_s"]
            figures[f"ingest_{name}_vs_{key}"] = ours * peer["cpu_s"] / samples
    return figures


def at_scale(bench: Bench) -> dict[str, float]:
    """Single samples on top of open windows that hold eleven hours already.

    The sizes take short turns, since a shared machine's speed drifts.
    """
    figures, ingestors = {}, {}
    with ExitStack() as stack:
        deployments = {cells: stack.enter_context(bench.deployment()) for cells in (1000, 10_000, 100_000)}
        for cells, deployment in deployments.items():
            bench.produce(deployment, cells, START_S, 200, 200, 100)
            bench.produce(deployment, cells, START_S + 39_810, 10, SCALE_SAMPLES // cells, 1)
        for cells, deployment in deployments.items():
            ingestors[cells] = stack.enter_context(_timed_ingestor(deployment.settings))
            ingestors[cells].consume((200 + 1) * cells, checkpoint=True)
        before = {cells: ingestor.used() for cells, ingestor in ingestors.items()}
        for turn in range(1, TURNS + 1):
            for cells, ingestor in ingestors.items():
                ingestor.consume(200 * cells + SCALE_SAMPLES * turn // TURNS, checkpoint=turn == TURNS)
        for cells, ingestor in ingestors.items():
            after = ingestor.used()
            figures[f"ingest_{cells}_cells_samples_per_cpu_s"] = _per_cpu_s("samples", before[cells], after)
            figures |= {f"ingest_{cells}_cells_{name}": after[name] for name in ("peak_mb", "redis_mb")}
    rates = [figures[f"ingest_{cells}_cells_samples_per_cpu_s"] for cells in (1000, 100_000)]
    return figures | {"ingest_slowdown_1000_to_100000_cells": rates[0] / rates[1]}


def measure() -> dict[str, float]:
    with Bench() as bench:
        return against_peers(bench, "single", 1) | against_peers(bench, "batch", 100) | at_scale(bench)


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
