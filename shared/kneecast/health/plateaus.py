"""The capacity of a flat curve (LFP) from both of graphite's steps, where a pack is cycled deeply enough to show them.

An LFP cathode adds nothing to the curve, so each step marks a fixed filling of the graphite, and so does empty. Empty
therefore lies below the upper step by a fixed multiple of the plateau between the two, whether lithium or graphite was
lost. The slopes come from charges and discharges alike, in bins of the BMS's SOC, which only has to count from full.
"""

import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.evidence.mate_periods import MatePeriods
from kneecast.evidence.pack_mates import BINS
from kneecast.health.blocks import steadied

_SPANS = 16
"""The record is divided into so many equal spans of time, each of which gives one curve."""
_DEPTH = (np.arange(BINS) + 0.5) / BINS
_TOP = 0.1
"""The voltage leaps within this depth of full. If it does not do so more steeply than at the upper step, the SOC has
drifted, and no depth is known."""
_DEEPEST_UPPER_STEP, _STEP_REACH, _SHORTEST_PLATEAU = 0.45, 0.1, 0.15
_FLAT, _RISING = 0.3, 0.5
"""Shares of the upper step's slope. The plateau lies below the first, and the lower step begins at the second."""
_BINS_OF_LOWER_STEP = 2
"""The deepest bin alone may be steep from hysteresis, so a step must fill this many."""
_POSSIBLE = (0.5, 1.1)
"""Outside these shares of the first capacity, something else was taken for a step."""


def kept_by_both_steps(periods: MatePeriods, resistance_ohm: Floats, reference_ah: float) -> tuple[Floats, Floats]:
    """The times of the curves that show both steps, and the capacity at each as a share of that at the first."""
    time_s, found = periods.time_s, []
    spans = np.digitize(time_s, np.linspace(time_s[0], time_s[-1], _SPANS, endpoint=False))
    for rows in (spans == span for span in np.unique(spans)):
        if steps := _depths_of_steps(periods.series[rows], resistance_ohm[rows], reference_ah):
            found.append((np.average(time_s[rows], weights=periods.series["moved_ah"][rows].sum(axis=1)), *steps))
    if not found:
        return np.empty(0), np.empty(0)
    at_s, upper, lower = np.array(found).T
    kept = upper + (lower - upper) * (1 - upper[0]) / (lower[0] - upper[0])  # (S2)
    possible = (kept > _POSSIBLE[0]) & (kept < _POSSIBLE[1])
    return at_s[possible], steadied(kept[possible], 3)


def _depths_of_steps(sums: Records, resistance_ohm: Floats, reference_ah: float) -> tuple[float, float] | None:
    """How far below full the upper step lies and the lower one begins, as shares of the reference capacity."""
    moved_ah = sums["moved_ah"].sum(axis=0)[::-1]
    moved_v = (sums["moved_v"] - resistance_ohm[:, None] * sums["moved_a"]).sum(axis=0)[::-1]
    slope = moved_v / np.where(moved_ah > reference_ah / BINS, moved_ah, np.nan)  # crossed at least once
    may_be_upper = (_DEPTH > _TOP) & (_DEPTH < _DEEPEST_UPPER_STEP)
    if np.isnan(slope[may_be_upper]).any() or sums["scale_soc"].sum() <= 0:
        return None
    peak = np.where(may_be_upper, slope, -np.inf).argmax()
    if slope[peak] <= 0 or not (slope[_DEPTH < _TOP] > slope[peak]).any():
        return None
    slope = slope / slope[peak]
    if not (slope[:peak][may_be_upper[:peak]] < _RISING).any():  # it is only the foot of the leap
        return None
    near = may_be_upper & (np.abs(_DEPTH - _DEPTH[peak]) < _STEP_REACH)
    upper = np.average(_DEPTH[near], weights=np.maximum(slope[near] - _FLAT, 0))

    beyond = np.flatnonzero(upper + _SHORTEST_PLATEAU < _DEPTH)
    edge = beyond[np.argmin(slope[beyond] < _RISING)]  # the first bin that is steep, or was not seen
    if not (slope[peak:edge] < _FLAT).any() or edge == beyond[0]:
        return None
    if (slope[edge : edge + _BINS_OF_LOWER_STEP] >= _RISING).sum() < _BINS_OF_LOWER_STEP:
        return None
    lower = np.interp(_RISING, slope[edge - 1 : edge + 1], _DEPTH[edge - 1 : edge + 1])
    full_scale = sums["scale_ah"].sum() / sums["scale_soc"].sum() / reference_ah
    return float(upper * full_scale), float(lower * full_scale)
