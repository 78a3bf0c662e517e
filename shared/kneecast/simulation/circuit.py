"""An equivalent circuit (open-circuit voltage behind a resistance) taken through full cycles.

Each cycle is a constant-current, constant-voltage charge, a rest, a constant-current discharge and a rest. It has a
closed form, so any cycle can be computed without those before it.
"""

from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats

FULL_V, EMPTY_V = 4.2, 3.0
DISCHARGE_STARTS = 0.55
DISCHARGE_LASTS = 0.36
"""Shares of a cycle; the second is for a cell that holds its nominal capacity."""
USUAL_CHARGE_LASTS = 0.19
"""The share of a cycle in which the fleet's usual current would deliver the nominal capacity."""
TAPER_SOC = 1.01
"""The hold aims a little past full, so that it ends at a small current instead of never."""

_SOC = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1])
_OPEN_CIRCUIT_V = np.array([3.1, 3.33, 3.47, 3.57, 3.65, 3.73, 3.86, 4.0, 4.09, 4.19])


class Cycles(NamedTuple):
    """One row for each cycle, one column for each sample."""

    current: Floats
    """In nominal capacities per cycle, charge positive: the mean until the next sample, so it integrates exactly."""
    voltage_v: Floats


def run_cycles(soh: Floats, drop_v: Floats, charge_rate: float, steps: int) -> Cycles:
    """Cycles of `steps` samples. `drop_v` is each one's resistive drop at the fleet's usual charging current."""
    soh, drop_v = soh[:, None], drop_v[:, None]
    phase = np.arange(steps + 1) / steps
    soc_rate = charge_rate / USUAL_CHARGE_LASTS / soh
    hold_soc = np.interp(FULL_V - drop_v * charge_rate, _OPEN_CIRCUIT_V, _SOC)
    held = np.maximum(phase - hold_soc / soc_rate, 0)
    tapering = TAPER_SOC - (TAPER_SOC - hold_soc) * np.exp(-held * soc_rate / (TAPER_SOC - hold_soc))
    charged = np.where(held > 0, np.minimum(tapering, 1), phase * soc_rate)

    discharge_phase = np.ceil(DISCHARGE_STARTS * steps) / steps
    soc = np.where(
        phase < discharge_phase, charged, np.maximum(1 - (phase - discharge_phase) / DISCHARGE_LASTS / soh, 0)
    )
    current = np.diff(soc) * soh * steps

    voltage_v = np.interp(soc[:, :-1], _SOC, _OPEN_CIRCUIT_V) + current * USUAL_CHARGE_LASTS * drop_v
    voltage_v[(held[:, :-1] > 0) & (current > 0)] = FULL_V
    # A cycler logs the sample that ends a step, however slowly it logs otherwise.
    voltage_v[(soc[:, 1:] == 0) & (current < 0)] = EMPTY_V
    return Cycles(current, np.clip(voltage_v, EMPTY_V, FULL_V))
