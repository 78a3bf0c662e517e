"""Small made-up cells whose truth is known."""

import numpy as np
import pandas as pd

from kneecast.frames import histories_from_frames
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell

DAY_S = 86_400


def cell(age_s, soh, cell_id="x", nominal_ah=1.0, start_s=0.0, **record):
    readings = make_readings(start_s + np.asarray(age_s, float), np.asarray(soh, float) * (nominal_ah or 1))
    return CellHistory(Cell(cell_id=cell_id, nominal_capacity_ah=nominal_ah, **record), readings)


def kneeing(stage):
    """SoH at shares of life: a slow line, then a fall that reaches 80% at 1."""
    return 1 - 0.06 * stage - 0.14 * stage**8


def capacity_fleet(cells=20, life_s=40 * DAY_S, readings=80, seed=0, shape=kneeing, prefix="c"):
    random = np.random.default_rng(seed)
    stage = np.linspace(0, 1.06, readings)
    return [
        cell(stage * life_s * random.lognormal(0, 0.2), shape(stage) + random.normal(0, 5e-4, readings), f"{prefix}{n}")
        for n in range(cells)
    ]


def real_fleet(shared_data, name):
    folder = shared_data / "fleets" / name
    telemetry = pd.read_parquet(path) if (path := folder / "telemetry.parquet").exists() else None
    return histories_from_frames(
        pd.read_parquet(folder / "capacity.parquet"), telemetry, pd.read_csv(folder / "cells.csv")
    )
