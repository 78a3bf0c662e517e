"""Runs the named benchmarks, or all, each in a process of its own, and gathers their figures in build/bench.json."""

import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

from benchmarks.peers import BUILD

NAMES = ["ingestion", "model", "forecasting", "reading", "web"]


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}.")
    BUILD.mkdir(exist_ok=True)
    figures: dict[str, float] = {}
    for name in names or NAMES:
        print(f"Measuring {name}", flush=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            measured = pool.submit(import_module(f"benchmarks.{name}").measure).result()
        for key, value in measured.items():
            print(f"  {key}: {value:,.3f}", flush=True)
        figures |= measured
        (BUILD / "bench.json").write_text(json.dumps(figures, indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
