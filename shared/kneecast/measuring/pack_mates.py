"""What each cell's deviation from its pack's median shows of it, measured in each window's trace.

As in `evidence`, every figure is a sum from one window alone. A slot in which a cell gave no voltage adds to none of
that cell's sums.
"""

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.measuring.evidence import FEWEST_CHARGE_SLOTS, RESTING, Charges, Measured, Slots
from kneecast.telemetry.ragged import changes

CELL_EVIDENCE = np.dtype(
    [
        # In abrupt changes of current, how far the pack's median voltage moved, and how much further the cell's did.
        ("median_step_sum", "<f8"),
        ("excess_step_sum", "<f8"),
        # What the cell adds to the pack's `step_log_resistance_sum` and `slope_sum`.
        ("own_log_resistance_sum", "<f8"),
        ("own_slope_sum", "<f8"),
        # While discharging, how the cell's voltage moved with the pack's median.
        ("swing_weight", "<f8"),
        ("own_swing_sum", "<f8"),
        # While discharging, how far the cell's voltage lay from that median. Each slot weighs its current.
        ("gap_weight", "<f8"),
        ("own_gap_sum", "<f8"),
    ]
)
_LARGEST_EXCESS_STEP = 0.002
"""A cell's step differs from its pack's median by at most that step and this share of the voltage. More is a glitch."""
_LEAST_RESISTANCE_SHARE = 0.5
"""No cell is taken to have less than this share of the median's resistance."""


def measure_cells(measured: Measured, evidence: Records, of_cells: Records) -> None:
    """Fill in each window's record for each cell, and the pack's sums that compare its lowest cell with its median."""
    excess = _measure_excess_resistance(measured, of_cells)
    of_cells["own_log_resistance_sum"] = evidence["step_weight"][:, None] * np.log1p(excess)
    _measure_slopes(measured.slots, excess * measured.resistance_ohm[:, None], of_cells)
    _measure_swings(measured.slots, evidence, of_cells)


def _totals(groups: Ints, weights: Floats, values: Floats, group_count: int) -> Floats:
    """Each group's weighted sum of each column, without its NaNs. The groups must be in order."""
    totals, first = np.zeros((group_count, values.shape[1])), np.flatnonzero(changes(groups))
    weighted = weights[:, None] * values
    weighted[np.isnan(weighted)] = 0
    for group, rows in zip(groups[first].tolist(), np.split(weighted, first[1:]), strict=False):
        totals[group] = rows.sum(axis=0)
    return totals


def _measure_excess_resistance(measured: Measured, of_cells: Records) -> Floats:
    """Each cell's steps of voltage beside the median's. Returns the share by which its resistance is higher.

    A step may be no larger than a sensor's noise. So all of them are summed, and only the sums are divided: to choose
    steps by their size, or to divide by a noisy one, would set sound cells above the median.
    """
    slots, steps, median_v = measured.slots, measured.steps, measured.slots.trace.voltage_v
    median_step_v, excess_step_v = steps.of(median_v), steps.of(slots.trace.deviation_v)
    largest_v = (np.abs(median_step_v) + _LARGEST_EXCESS_STEP * np.abs(slots.usual_v[steps.window]))[:, None]
    weight = steps.current_a / steps.blur(median_v)
    median = _totals(steps.window, weight * median_step_v, np.isfinite(excess_step_v), slots.window_count)
    excess = _totals(steps.window, weight, np.clip(excess_step_v, -largest_v, largest_v), slots.window_count)
    of_cells["median_step_sum"], of_cells["excess_step_sum"] = median, excess
    shares = excess / np.where(median > 0, median, np.inf)
    return np.asarray(shares.clip(_LEAST_RESISTANCE_SHARE - 1, 1 / _LEAST_RESISTANCE_SHARE))


def _measure_slopes(slots: Slots, excess_ohm: Floats, of_cells: Records) -> None:
    """How much more steeply than the median's each cell's voltage rose with the charge, less its own resistance."""
    trace, charges = slots.trace, Charges(slots, slots.charging & slots.whole)
    rows, run = charges.rows, charges.run
    resting_v = trace.deviation_v[rows] - trace.current_a[rows, None] * excess_ohm[slots.window[rows]]
    # A charge shows a cell's slope only if it has the cell's voltage throughout.
    moments = _totals(run, charges.charge_ah, resting_v, len(charges.first))
    moments[_totals(run, np.ones(len(rows)), np.isnan(resting_v), len(charges.first)) > 0] = 0
    weights = (charges.slot_counts >= FEWEST_CHARGE_SLOTS) / np.maximum(charges.slot_counts, 1)
    of_cells["own_slope_sum"] = _totals(slots.window[rows[charges.first]], weights, moments, slots.window_count)


def _measure_swings(slots: Slots, evidence: Records, of_cells: Records) -> None:
    """A cell with less capacity or more resistance than its pack-mates swings further than they do, and lies lower."""
    trace = slots.trace
    lowest_gap_v = trace.min_cell_voltage_v - trace.voltage_v
    discharging = slots.whole & slots.below_top & np.isfinite(lowest_gap_v)
    discharging &= trace.current_a < -RESTING * slots.largest_a[slots.window]
    slot_counts = slots.total(np.ones(len(trace)), discharging)
    swing_v = trace.voltage_v - (slots.total(trace.voltage_v, discharging) / np.maximum(slot_counts, 1))[slots.window]
    evidence["swing_weight"] = slots.total(swing_v**2, discharging)
    evidence["lowest_swing_sum"] = slots.total(swing_v * lowest_gap_v, discharging)

    window, swing_v, drawn_a = slots.window[discharging], swing_v[discharging], -trace.current_a[discharging]
    gap_v = trace.deviation_v[discharging]
    known = np.isfinite(gap_v)
    # A cell that is missing from some slots is compared with its own mean over the others.
    counts = np.maximum(_totals(window, np.ones(len(window)), known, slots.window_count), 1)
    mean_gap_v = _totals(window, np.ones(len(window)), gap_v, slots.window_count) / counts
    for name, weights, values in (
        ("swing_weight", swing_v**2, known),
        ("own_swing_sum", swing_v, gap_v - mean_gap_v[window]),
        ("gap_weight", drawn_a, known),
        ("own_gap_sum", drawn_a, gap_v),
    ):
        of_cells[name] = _totals(window, weights, values, slots.window_count)
