"""Decides which offsets are faults.

Each cause gives every cell a score in every period, and 1 is the level that deserves a visit to the workshop. A fault
stands from when its score reaches 1 until it falls well below, so that findings do not come and go with noise.
"""

from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.findings.offsets import SPREAD_FACTOR, Offsets
from kneecast.findings.sensors import SensorFault
from kneecast.parameters import findings as given
from kneecast.units import DAY_S

WEEK_S = 7 * DAY_S


class Standing(NamedTuple):
    """For each cell, whether it has a fault now, and the period from which it has shown."""

    now: Bools
    since: Ints


def standing(score: Floats) -> Standing:
    """Follow a table of scores to its last period."""
    period = np.arange(len(score))[:, None]
    since = np.where(score < given.ENDS_BELOW, period, -1).max(axis=0) + 1
    return Standing(((score >= 1) & (period >= since)).any(axis=0), np.minimum(since, len(score) - 1))


def apart(values: Floats) -> Bools:
    """In each row, the few cells whose values are well above those of all the rest."""
    few = min(given.FEW, (values.shape[1] - 1) // 2)
    if few < 1:
        return np.asarray(values >= values.max(axis=1, keepdims=True))
    top = -np.sort(-values, axis=1)[:, : few + 1]
    least = np.where((top[:, 1:] < given.APART * top[:, :-1]) & (top[:, :-1] > 0), top[:, :-1], np.inf).min(axis=1)
    return np.asarray(values >= least[:, None])


def _allowance(offsets: Offsets) -> float:
    return 1.0 if offsets.cells else SPREAD_FACTOR


def imbalance(offsets: Offsets) -> Standing:
    """For the pack as a whole, in one column."""
    least = np.maximum(given.LEAST_RECOVERABLE, 2 * offsets.recoverable_error)
    return standing((offsets.recoverable / least)[:, None])


def far_out(offsets: Offsets) -> Standing:
    """Cells whose charge is far off, even if a weaker cell keeps that from costing the pack any capacity."""
    return standing(np.abs(offsets.charge) / np.maximum(given.LEAST_RECOVERABLE, given.SURE * offsets.charge_error))


def low_capacity(offsets: Offsets) -> Standing:
    least = np.maximum(given.LEAST_CAPACITY_LOSS * _allowance(offsets), given.SURE * offsets.capacity_error)
    return standing(-offsets.capacity / least)


def high_resistance(offsets: Offsets) -> Standing:
    excess = np.where(offsets.sensor == SensorFault.NONE, offsets.resistance.excess, 0)
    error = np.hypot(offsets.resistance.error, given.RESISTANCE_ERROR_PER_CHARGE * offsets.charge)
    weeks = (offsets.time_s - offsets.time_s[0])[:, None] / WEEK_S
    usual = np.where(
        bool(offsets.cells) | (weeks >= given.WEEKS_TO_LEARN_DELAY), np.maximum(excess + 2 * error, 0), np.inf
    )
    before = np.minimum.accumulate(usual - given.AGEING_PER_WEEK * weeks) + given.AGEING_PER_WEEK * weeks
    before = np.minimum(before, given.BUS_BAR if offsets.cells else given.BUS_BAR_AND_DELAY)
    least = given.LEAST_RESISTANCE_RISE + given.RESISTANCE_PER_CAPACITY * np.maximum(-offsets.capacity, 0)
    if excess.shape[1] > 2 * given.FEW:
        error = np.maximum(error, 1.5 * np.median(np.abs(excess), axis=1, keepdims=True))
    if not offsets.cells:
        least += np.minimum(before, given.BUS_BAR_AND_DELAY / 2)  # how far the readings lag varies with the driving
    return standing((excess - before) / np.maximum(least, (given.SURE + 1) * error))


def self_discharge(offsets: Offsets) -> Standing:
    """A cumulative sum of how far each cell has sunk beyond drift. `since` is the period before it began to."""
    behind = np.maximum(-offsets.charge, 0)
    weeks = np.diff(offsets.time_s, prepend=offsets.time_s[0])[:, None] / WEEK_S
    lead = np.maximum(offsets.charge.max(axis=1, keepdims=True), 0)
    # Drift spreads all the cells. One that sinks alone must not be excused by its own offset, or a leak would clear.
    next_behind = np.sort(behind, axis=1)[:, -2:-1] if behind.shape[1] > 2 else np.inf
    drifted = np.minimum(behind, given.FURTHEST_DRIFT * np.maximum(lead, next_behind))
    drift = np.cumsum(weeks * (given.DRIFT_PER_WEEK * _allowance(offsets) + given.GROWTH_PER_WEEK * drifted), axis=0)
    start = behind + offsets.charge_noise - drift
    sunk = np.maximum(behind - drift - np.minimum.accumulate(start), 0)
    score = sunk / np.maximum(
        given.LEAST_SINKING * _allowance(offsets) + given.SINKING_PER_SPREAD * lead, 2 * offsets.charge_noise
    )
    # Only a cell that stands apart can begin to be a leak.
    leaks = standing(np.where(apart(sunk), score, np.minimum(score, 0.99)))
    since, cells = start.argmin(axis=0), np.arange(behind.shape[1])
    lost = offsets.capacity[since, cells] - offsets.capacity[-1]
    is_wear = low_capacity(offsets).now & (behind[-1] - behind[since, cells] < given.SINKING_PER_CAPACITY * lost)
    return Standing(leaks.now & ~is_wear, since)


def sensor(offsets: Offsets) -> Standing:
    return standing((offsets.sensor != SensorFault.NONE).astype(np.float64))
