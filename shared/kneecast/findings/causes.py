"""Decides which offsets are faults.

Each cause gives every cell a score in every period, and 1 is the level that deserves a visit to the workshop. A fault
stands from when its score reaches 1 until it falls well below, so that findings do not come and go with noise.
"""

from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.findings.offsets import SPREAD_FACTOR, Offsets
from kneecast.findings.sensors import SensorFault
from kneecast.units import DAY_S

WEEK_S = 7 * DAY_S
_ENDS_BELOW = 0.6
_SURE = 3.0
"""A fault must be this many standard deviations from nothing."""
FEW = 5
"""Up to this many cells can stand apart from a large pack. More are a general spread."""
_APART = 0.6
"""Cells stand apart if no other lies more than this share as far out as the least of them."""

LEAST_RECOVERABLE = 0.04
_LEAST_CAPACITY_LOSS = 0.055
_LEAST_SINKING, _SINKING_PER_SPREAD = 0.01, 0.3
"""A leak must have lost this much SOC, and this share of the highest cell's lead, which shows how far others wander."""
_DRIFT_PER_WEEK, _GROWTH_PER_WEEK = 0.001, 0.02
"""With no balancer, sound cells drift apart by this much SOC in a week, plus this share of their offset so far."""
_LEAST_RESISTANCE_RISE = 0.22
_BUS_BAR, _BUS_BAR_AND_DELAY = 0.3, 1.2
"""So much excess is no fault if it has always been there. Some cells are measured with a bus bar, and a BMS reads its
cells in turn, so that its lowest and highest part further under a changing load."""
_WEEKS_TO_LEARN_DELAY = 2
_AGEING_PER_WEEK, _RESISTANCE_PER_CAPACITY = 0.003, 3.0
"""An excess that creeps up this slowly, or goes with lost capacity in this ratio, is wear rather than a connection."""
_RESISTANCE_ERROR_PER_CHARGE = 1.5
"""A cell that is out of balance works at another SOC, and has another resistance there."""


class Standing(NamedTuple):
    """For each cell, whether it has a fault now, and the period from which it has shown."""

    now: Bools
    since: Ints


def standing(score: Floats) -> Standing:
    """Follow a table of scores to its last period."""
    period = np.arange(len(score))[:, None]
    since = np.where(score < _ENDS_BELOW, period, -1).max(axis=0) + 1
    return Standing(((score >= 1) & (period >= since)).any(axis=0), np.minimum(since, len(score) - 1))


def apart(values: Floats) -> Bools:
    """In each row, the few cells whose values are well above those of all the rest."""
    few = min(FEW, (values.shape[1] - 1) // 2)
    if few < 1:
        return np.asarray(values >= values.max(axis=1, keepdims=True))
    top = -np.sort(-values, axis=1)[:, : few + 1]
    least = np.where((top[:, 1:] < _APART * top[:, :-1]) & (top[:, :-1] > 0), top[:, :-1], np.inf).min(axis=1)
    return np.asarray(values >= least[:, None])


def _allowance(offsets: Offsets) -> float:
    return 1.0 if offsets.cells else SPREAD_FACTOR


def imbalance(offsets: Offsets) -> Standing:
    """For the pack as a whole, in one column."""
    least = np.maximum(LEAST_RECOVERABLE, 2 * offsets.recoverable_error)
    return standing((offsets.recoverable / least)[:, None])


def far_out(offsets: Offsets) -> Standing:
    """Cells whose charge is far off, even if a weaker cell keeps that from costing the pack any capacity."""
    return standing(np.abs(offsets.charge) / np.maximum(LEAST_RECOVERABLE, _SURE * offsets.charge_error))


def low_capacity(offsets: Offsets) -> Standing:
    least = np.maximum(_LEAST_CAPACITY_LOSS * _allowance(offsets), _SURE * offsets.capacity_error)
    return standing(-offsets.capacity / least)


def high_resistance(offsets: Offsets) -> Standing:
    excess = np.where(offsets.sensor == SensorFault.NONE, offsets.resistance.excess, 0)
    error = np.hypot(offsets.resistance.error, _RESISTANCE_ERROR_PER_CHARGE * offsets.charge)
    weeks = (offsets.time_s - offsets.time_s[0])[:, None] / WEEK_S
    usual = np.where(bool(offsets.cells) | (weeks >= _WEEKS_TO_LEARN_DELAY), np.maximum(excess + 2 * error, 0), np.inf)
    before = np.minimum.accumulate(usual - _AGEING_PER_WEEK * weeks) + _AGEING_PER_WEEK * weeks
    before = np.minimum(before, _BUS_BAR if offsets.cells else _BUS_BAR_AND_DELAY)
    least = _LEAST_RESISTANCE_RISE + _RESISTANCE_PER_CAPACITY * np.maximum(-offsets.capacity, 0)
    if excess.shape[1] > 2 * FEW:
        error = np.maximum(error, 1.5 * np.median(np.abs(excess), axis=1, keepdims=True))
    if not offsets.cells:
        least += np.minimum(before, _BUS_BAR_AND_DELAY / 2)  # how far the readings lag varies with the driving
    return standing((excess - before) / np.maximum(least, (_SURE + 1) * error))


def self_discharge(offsets: Offsets) -> Standing:
    """A cumulative sum of how far each cell has sunk beyond drift. `since` is the period before it began to."""
    behind = np.maximum(-offsets.charge, 0)
    weeks = np.diff(offsets.time_s, prepend=offsets.time_s[0])[:, None] / WEEK_S
    drift = np.cumsum(weeks * (_DRIFT_PER_WEEK * _allowance(offsets) + _GROWTH_PER_WEEK * behind), axis=0)
    start = behind + offsets.charge_noise - drift
    sunk = np.maximum(behind - drift - np.minimum.accumulate(start), 0)
    lead = np.maximum(offsets.charge.max(axis=1, keepdims=True), 0)
    score = sunk / np.maximum(
        _LEAST_SINKING * _allowance(offsets) + _SINKING_PER_SPREAD * lead, 2 * offsets.charge_noise
    )
    # Only a cell that stands apart can begin to be a leak.
    leaks = standing(np.where(apart(sunk), score, np.minimum(score, 0.99)))
    return Standing(leaks.now, start.argmin(axis=0))


def sensor(offsets: Offsets) -> Standing:
    return standing((offsets.sensor != SensorFault.NONE).astype(np.float64))
