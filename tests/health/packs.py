"""A made-up pack whose every capacity is known, driven on a daily route. It is simpler than the simulator's."""

import numpy as np

from kneecast.history import CellHistory, make_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.telemetry import make_windows
from kneecast.telemetry.packs import pack_samples
from kneecast.units import DAY_S

NOMINAL_AH = 100.0
START_S = 20_000 * DAY_S
STEP_S = 300


def route(days, depth=0.5, seed=0):
    """Times and currents: eight hours of driving, and the same charge put back in three hours each night."""
    time_s = np.arange(0, days * DAY_S, STEP_S)
    hour, day = time_s % DAY_S / 3600, time_s // DAY_S
    daily_ah = NOMINAL_AH * np.broadcast_to(depth, days)
    drive = np.random.default_rng(seed).uniform(0.2, 1.8, len(time_s)) * ((hour >= 2) & (hour < 10))
    drive *= (daily_ah / (np.bincount(day, drive) * STEP_S / 3600))[day]
    return START_S + time_s, daily_ah[day] / 3 * ((hour >= 14) & (hour < 17)) - drive


def pack(days, soh, depth=0.5, *, soc="follows", resistance=1.0, offset_v=0.0, checkups=(), pack_id="p"):
    """A history for each cell. `soh` has a value for each cell, or is a function of the day that gives them."""
    time_s, current_a = route(days, depth)
    by_day = np.array([np.atleast_1d(soh(day) if callable(soh) else soh) for day in range(days)], float)
    capacity_ah = NOMINAL_AH * by_day[(time_s - START_S) // DAY_S]
    drawn_ah = -np.cumsum(current_a - current_a / 2 + np.append(0, current_a[:-1]) / 2) * STEP_S / 3600
    state = 0.97 - drawn_ah[:, None] / capacity_ah
    voltage_v = 3.45 + 0.7 * state + current_a[:, None] * 0.001 * np.asarray(resistance) + offset_v
    soc_percent = {"follows": 100 * state.min(axis=1), "nameplate": 97 - drawn_ah, None: None}[soc]
    soc_percent = None if soc is None else soc_percent.round()
    log = Log(make_windows(pack_samples(time_s, current_a, voltage_v.round(3), None, soc_percent)))
    return [
        CellHistory(
            Cell(cell_id=f"{pack_id}-{cell + 1:02}", pack_id=pack_id, nominal_capacity_ah=NOMINAL_AH),
            make_readings([START_S + day * DAY_S for day in checkups], NOMINAL_AH * by_day[list(checkups), cell]),
            log,
            position=str(cell + 1),
        )
        for cell in range(by_day.shape[1])
    ]
