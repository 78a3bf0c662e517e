"""Lone packs in daily use, whose law of ageing is known. They are logged every 15 minutes and tested every 60 days."""

import numpy as np

from kneecast.history import CellHistory, make_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.telemetry import Samples, make_windows
from kneecast.units import DAY_S

START_S = 19_000 * DAY_S
STEP_S = 900


def log(days, celsius=25.0, charge_hours=2, top=95, daily=1.0, lift_v=0.0):
    """On working days, 60 points of SOC are drawn in four hours and put back. `daily` says which days those are."""
    time_s = np.arange(0, days * DAY_S + 1, STEP_S)
    hour, day = time_s % DAY_S / 3600, (time_s // DAY_S).astype(int)
    worked = np.diff(np.floor(np.cumsum(np.append(0, np.resize(daily, days + 1)))))[day] > 0
    drawing, charging = (hour >= 1) & (hour < 5), (hour >= 6) & (hour < 6 + charge_hours)
    current_a = worked * (-15.0 * drawing + 60 / charge_hours * charging)
    soc = top + np.append(0, np.cumsum(current_a[:-1])) * STEP_S / 3600
    return Log(make_windows(Samples.of(START_S + time_s, current_a, 3.2 + lift_v + soc / 120, 0 * soc + celsius, soc)))


def pack(name, life_days, days, site="north", **use):
    """Its health falls with the root of time, and after a knee at 70% of its life, to 80%."""
    age_days = np.arange(0, days + 1, 60)
    stage = age_days / life_days
    soh = 1 - 0.08 * np.sqrt(stage) - 0.4 * np.maximum(stage - 0.7, 0)
    soh += np.random.default_rng(int(life_days)).normal(0, 0.002, len(soh))
    cell = Cell(cell_id=name, nominal_capacity_ah=100, started_at_s=START_S, labels={"site": site})
    return CellHistory(cell, make_readings(START_S + age_days * DAY_S, 100 * soh), log(days, **use))
