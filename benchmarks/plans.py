"""Back-tests of plans of replacements.

`python -m benchmarks.plans FOLDER` starts real cells at random over two median lives, alone and then as packs of four
neighbours. The folder holds `capacity.parquet` and `cells.csv`. With `buses` or `storage` in place of a folder, it is
80 packs of the product's own simulator, with no telemetry, and with check-ups each quarter and then twice a year.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

import kneecast
from kneecast.evaluation import Report, evaluate_plans
from kneecast.history import CellHistory
from kneecast.simulation import simulate_packs


def of_real_cells(folder: Path) -> Iterator[tuple[str, Report]]:
    cells = pd.read_csv(folder / "cells.csv")[["cell_id", "nominal_capacity_ah"]]
    alone = kneecast.histories_from_frames(pd.read_parquet(folder / "capacity.parquet"), None, cells)
    in_packs = [
        replace(history, cell=history.cell.model_copy(update={"pack_id": f"pack-{number // 4}"}))
        for number, history in enumerate(alone)
    ]
    for name, fleet in {"lone cells": alone, "packs of four": in_packs}.items():
        yield name, evaluate_plans(fleet, stagger_lives=2, dates=4, seeds=3)


def of_simulated_packs(duty: str) -> Iterator[tuple[str, Report]]:
    for days in (91, 182):
        packs = simulate_packs(duty, 80, years=14, stagger_years=8, checked_share=1, checkup_interval_days=days)
        fleet = [CellHistory(*own) for pack in packs for own in zip(pack.cells, pack.readings(), strict=True)]
        yield f"check-ups every {days} days", evaluate_plans(fleet, dates=6)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.plans", description=__doc__)
    parser.add_argument("fleet")
    fleet = parser.parse_args().fleet
    for name, report in of_simulated_packs(fleet) if fleet in ("buses", "storage") else of_real_cells(Path(fleet)):
        totals, lives = report.tables["plans"].iloc[-1], report.tables["packs"].iloc[0]
        print(name, *(f"{key} {value:.1f}" for row in (totals, lives) for key, value in row[1:].items()), sep=", ")
