"""How ingestion slows as the fleet grows: single samples, on top of open windows that hold eleven hours already."""

import json
from contextlib import ExitStack

from benchmarks.rig import START_S, Rig, per_cpu_s, produce, timed_ingestor

FLEETS = (1000, 100_000)
EARLIER_SAMPLES = 200
TIMED_SAMPLES = 3_000_000
TURNS = 30
"""The fleets take short turns, since a shared machine's speed drifts."""


def measure() -> dict[str, float]:
    figures, ingestors = {}, {}
    with Rig() as rig, ExitStack() as stack:
        for cells in FLEETS:
            deployment = stack.enter_context(rig.deployment())
            produce(deployment, cells, START_S, 200, EARLIER_SAMPLES, 100)
            ingestors[cells] = stack.enter_context(timed_ingestor(deployment.settings))
            ingestors[cells].consume(EARLIER_SAMPLES * cells, checkpoint=True)
            produce(deployment, cells, START_S + 39_810, 10, TIMED_SAMPLES // cells, 1)
        before = {cells: ingestor.used() for cells, ingestor in ingestors.items()}
        for turn in range(1, TURNS + 1):
            for cells, ingestor in ingestors.items():
                ingestor.consume(EARLIER_SAMPLES * cells + TIMED_SAMPLES * turn // TURNS, checkpoint=turn == TURNS)
        for cells, ingestor in ingestors.items():
            after = ingestor.used()
            figures[f"ingest_{cells}_cells_samples_per_cpu_s"] = per_cpu_s("samples", before[cells], after)
            figures |= {f"ingest_{cells}_cells_{name}": after[name] for name in ("peak_mb", "redis_mb")}
    small, large = (figures[f"ingest_{cells}_cells_samples_per_cpu_s"] for cells in FLEETS)
    return figures | {"ingest_slowdown_1000_to_100000_cells": small / large}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
