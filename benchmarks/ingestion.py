"""Ingestion from a real broker: against Quix Streams, against the bare consumer and decoder, and as the fleet grows."""

import json
import multiprocessing
import resource
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import pairwise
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
from kneecast_services import metrics
from kneecast_services.backends.bus import open_bus
from kneecast_services.backends.store import open_store
from kneecast_services.ingestor import Ingestor
from kneecast_services.ingestor.mapping import Record
from kneecast_services.runner import tune_memory
from kneecast_services.settings import Settings
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis

HERE = Path(__file__).parent
QUIX = ["quixstreams==3.28.1", "numpy"]
START_S = 40_000 * WINDOW_S
CELLS = 10_000
SAMPLES_PER_CELL = {"single": 100, "batch": 1500}
SCALE_SAMPLES = 3_000_000
CHECKED_CELLS = [f"cell-{number:06}" for number in range(0, CELLS, 200)]


class Bench(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.kafka, self.postgres, self.redis = (self.enter_context(server()) for server in (Kafka, Postgres, Redis))
        self.quix = peer_python("quix", QUIX)

    @contextmanager
    def deployment(self) -> Iterator[Deployment]:
        with tempfile.TemporaryDirectory() as folder:
            servers = self.kafka.address, self.postgres.new_database(), self.redis.url
            with Deployment(Path(folder), *servers, defaults={"KNEECAST_TOPICS__PARTITIONS": "6"}) as made:
                yield made
        self.redis.call("FLUSHALL")

    def produce(self, deployment: Deployment, *shape: int) -> None:
        subprocess.run(
            [self.quix, HERE / "streams.py", self.kafka.address, deployment.topics.telemetry, *map(str, shape)],
            check=True,
        )

    def ingest(self, settings: Settings, stages: list[int], *, flush: bool = False) -> dict[str, float]:
        return _in_own_process(partial(_ingest, settings, stages, flush))


def _in_own_process(work: Callable[[], Any]) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work).result()


def _ingest(settings: Settings, stages: list[int], flush: bool) -> dict[str, float]:
    """Consume up to each number of samples in turn, and checkpoint. The last stage is timed, Redis's share too."""
    tune_memory()
    skew_s = [0.0]
    with (
        open_store(settings) as store,
        closing(Ingestor(settings, store, open_bus(settings), lambda: time.time() + skew_s[0])) as ingestor,
        redis.Redis.from_url(settings.redis) as server,
    ):

        def cpu_s() -> float:
            used = server.info("cpu")
            return time.process_time() + used["used_cpu_sys"] + used["used_cpu_user"]

        def consumed() -> float:
            return metrics.REGISTRY.get_sample_value("kneecast_samples_total")

        for samples in stages:
            started_at, before = cpu_s(), consumed()
            while consumed() < samples:
                ingestor.step()
            ingestor.checkpoint()
        result = {"samples_per_cpu_s": (consumed() - before) / (cpu_s() - started_at)}
        result["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        result["redis_mb"] = server.info("memory")["used_memory"] / 1e6
        if flush:
            skew_s[0], started_at = 1.5 * settings.ingest.silence_s, cpu_s()
            before = metrics.REGISTRY.get_sample_value("kneecast_windows_stored_total")
            ingestor.commit()
            stored = metrics.REGISTRY.get_sample_value("kneecast_windows_stored_total") - before
            result["windows_per_cpu_s"] = stored / (cpu_s() - started_at)
    return result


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
        result = bench.ingest(deployment.settings, [samples], flush=True)
        ours = result["samples_per_cpu_s"]
        consuming_s, decoding_s = _in_own_process(partial(_bare, deployment.settings, samples // per_message))
        figures = {
            f"ingest_{name}_samples_per_cpu_s": ours,
            f"ingest_{name}_windows_stored_per_cpu_s": result["windows_per_cpu_s"],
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

    Each size runs twice, in mirrored order, and gives its mean: a shared machine's speed drifts.
    """
    runs = defaultdict(list)
    for cells in (1000, 10_000, 100_000, 100_000, 10_000, 1000):
        with bench.deployment() as deployment:
            bench.produce(deployment, cells, START_S, 200, 200, 100)
            bench.produce(deployment, cells, START_S + 39_810, 10, SCALE_SAMPLES // cells, 1)
            result = bench.ingest(deployment.settings, [(200 + 1) * cells, 200 * cells + SCALE_SAMPLES])
        for name, value in result.items():
            runs[f"ingest_{cells}_cells_{name}"].append(value)
    figures = {key: float(np.mean(values)) for key, values in runs.items()}
    rates = [figures[f"ingest_{cells}_cells_samples_per_cpu_s"] for cells in (1000, 100_000)]
    return figures | {"ingest_slowdown_1000_to_100000_cells": rates[0] / rates[1]}


def measure() -> dict[str, float]:
    with Bench() as bench:
        return against_peers(bench, "single", 1) | against_peers(bench, "batch", 100) | at_scale(bench)


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
