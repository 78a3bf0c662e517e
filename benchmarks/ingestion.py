"""Ingestion from a real broker, against Quix Streams and against bare decoding, for three forms of message."""

import json
import math
import subprocess
import time
from contextlib import ExitStack
from itertools import islice, pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks.peers import peer_python
from benchmarks.rig import CELLS_PER_PACK, HERE, QUIX, START_S, Rig, per_cpu_s, produce, timed_ingestor
from kneecast.paper.features.ranges import STREAMS, Range, percentile_bounds
from kneecast.telemetry import Samples, make_windows
from kneecast.telemetry.window import histogram
from kneecast_services.ingestor.reading.mapping import Record
from kneecast_services.runtime.memory import tune_memory
from tests.support.deployment import Deployment

TURNS = 10
"""The sides take short turns, since a shared machine's speed drifts."""
SPACING_S = 10
COUNTERS = 30
WARM_UP_SAMPLES = 16
"""Of each cell. They come in two batches: one opens its window, and the next loads the compiled code."""


class Stream(NamedTuple):
    """Each sender, a cell or a pack, sends one message in each round."""

    name: str
    senders: int
    rounds: int
    samples_per_message: int = 1
    cells_per_pack: int = 0

    @property
    def samples_per_round(self) -> int:
        return self.senders * self.samples_per_message * max(self.cells_per_pack, 1)

    def send(self, deployment: Deployment, first_round: int, rounds: int) -> None:
        each = self.samples_per_message
        from_s = START_S + first_round * each * SPACING_S
        produce(deployment, self.senders, from_s, SPACING_S, rounds * each, each, self.cells_per_pack)


STREAMS_SENT = (
    Stream("single", senders=10_000, rounds=100),
    Stream("batch", senders=10_000, rounds=20, samples_per_message=100),
    Stream("pack", senders=1000, rounds=360, cells_per_pack=CELLS_PER_PACK),
)


class QuixPeer(ExitStack):
    """quix_peer.py, in a process of its own."""

    def __init__(self, deployment: Deployment, stream: Stream, bounds: dict[str, list[float]]) -> None:
        super().__init__()
        command = [peer_python("quix", QUIX), "-Wignore", HERE / "quix_peer.py", deployment.settings.kafka]
        command += [deployment.topics.telemetry, stream.name, json.dumps(list(bounds.values()))]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = self.enter_context(subprocess.Popen(command, text=True, **pipes))

    def consume(self, messages: int, *, last: bool = False) -> float:
        """Take so many more messages, and return the CPU seconds so far."""
        print(messages, "last" if last else "", file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())

    def states(self) -> dict[str, list[float]]:
        return json.loads(self._process.stdout.readline())


def _bounds() -> dict[str, list[float]]:
    """Bounds that cut the made-up values into five ranges. They lie on our grid, so both sides count exactly."""
    random, count = np.random.default_rng(0), 4000
    current_a = random.choice([-2.2, 2.2], count) + random.normal(0, 0.03, count)
    samples = Samples.of(np.arange(count), current_a, random.uniform(3, 4.2, count), random.uniform(25, 33, count))
    seconds = histogram(make_windows(samples))
    return {name: percentile_bounds(seconds, name).tolist() for name in STREAMS}


def _require_agreement(
    deployment: Deployment, stream: Stream, bounds: dict[str, list[float]], states: dict[str, list[float]]
) -> None:
    """Compare our stored windows with the peer's counters, for one sender in 200.

    A pack's window counts its median cell, where the peer counts each cell. So the current and the temperature, which
    the cells share, must agree exactly, and our time below each bound of voltage or power must lie among the cells'.
    """
    for sender_id in sorted(states)[::200]:
        cells = max(stream.cells_per_pack, 1)
        counters = np.reshape(states[sender_id][: COUNTERS * cells], (len(STREAMS), -1, cells))
        cell_id = f"{sender_id}-01" if stream.cells_per_pack else sender_id
        seconds = histogram(deployment.store.history(cell_id).windows)
        assert seconds.any(), f"nothing was stored for {cell_id}"
        for name, theirs in zip(STREAMS, counters.cumsum(axis=1), strict=True):
            # Folding moves a negative value that is exactly on a bound to its other side, so those need not agree.
            if not STREAMS[name].folded:
                ranges = (Range(name, *pair) for pair in pairwise([-np.inf, *bounds[name], np.inf]))
                ours = np.cumsum([seconds[each.bins].sum() for each in ranges])
                np.testing.assert_allclose(ours, ours.clip(theirs.min(axis=1), theirs.max(axis=1)), atol=1e-6)


def _decoding_s(values: list[bytes]) -> float:
    """The CPU seconds for msgspec to decode one of these messages, and do nothing else."""
    decode, started_at = msgspec.json.Decoder(Record).decode, time.process_time()
    for value in values:
        decode(value)
    return (time.process_time() - started_at) / len(values)


def against_quix(rig: Rig, stream: Stream) -> dict[str, float]:
    """Starting up and meeting every cell are not timed. The final commit is."""
    bounds, decoding_s = _bounds(), []
    messages, samples = stream.rounds * stream.senders, stream.rounds * stream.samples_per_round
    warm_up_rounds = 2 * math.ceil(WARM_UP_SAMPLES / 2 / stream.samples_per_message)
    with rig.deployment() as deployment, timed_ingestor(deployment.settings) as ingestor:
        with QuixPeer(deployment, stream, bounds) as peer:
            for done in (0, warm_up_rounds // 2):
                stream.send(deployment, done, warm_up_rounds // 2)
                ingestor.consume((done + warm_up_rounds // 2) * stream.samples_per_round, checkpoint=True)
            peer_started_s, started = peer.consume(warm_up_rounds * stream.senders), ingestor.used()
            stream.send(deployment, warm_up_rounds, stream.rounds)
            sent = deployment.bus.read(deployment.topics.telemetry, {})
            values = [message.value for _, message in islice(sent, 5000)]
            for turn in range(1, TURNS + 1):
                ingestor.consume(started["samples"] + samples * turn // TURNS, checkpoint=turn == TURNS)
                consumed = ingestor.used()
                peer_s = peer.consume(messages // TURNS, last=turn == TURNS) - peer_started_s
                decoding_s.append(_decoding_s(values))
            states = peer.states()
        ingestor.close_windows()
        _require_agreement(deployment, stream, bounds, states)

    ours = per_cpu_s("samples", started, consumed)
    return {
        f"ingest_{stream.name}_vs_quix": ours * peer_s / samples,
        f"ingest_{stream.name}_samples_per_cpu_s": ours,
        f"quix_{stream.name}_samples_per_cpu_s": samples / peer_s,
        f"ingest_{stream.name}_vs_bare_decoding": ours * float(np.mean(decoding_s)) * messages / samples,
    }


def measure() -> dict[str, float]:
    tune_memory()
    with Rig() as rig:
        return {key: value for stream in STREAMS_SENT for key, value in against_quix(rig, stream).items()}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
