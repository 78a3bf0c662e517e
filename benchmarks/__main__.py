"""Runs the named benchmarks, or all, each in a process of its own, and gathers their figures in build/bench.json."""

import argparse
import json
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

from benchmarks.peers import BUILD

NAMES = [
    "ingestion",
    "sources",
    "whole_pack",
    "fleet_size",
    "model",
    "service",
    "model_scale",
    "forecasting",
    "retention",
    "reading",
    "web",
]


def run(name: str) -> dict[str, float]:
    print(f"Measuring {name}", flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        measured = pool.submit(import_module(f"benchmarks.{name}").measure).result()
    for key, value in measured.items():
        print(f"  {key}: {value:,.3f}", flush=True)
    return measured


def summarise(runs: list[dict[str, float]]) -> dict[str, float]:
    """Each figure's median and, if there were several runs, its range."""
    figures = {}
    for key in runs[0]:
        values = [each[key] for each in runs]
        figures[key] = statistics.median(values)
        if len(values) > 1:
            figures |= {f"{key}_lowest": min(values), f"{key}_highest": max(values)}
    return figures


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--runs", type=int, default=1, help="how many times to run each")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    BUILD.mkdir(exist_ok=True)
    figures: dict[str, float] = {}
    for name in arguments.names or NAMES:
        figures |= summarise([run(name) for _ in range(arguments.runs)])
        (BUILD / "bench.json").write_text(json.dumps(figures, indent=2) + "\n")


if __name__ == "__main__":
    main()
