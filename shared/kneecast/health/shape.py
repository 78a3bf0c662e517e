"""What the shape of partial charges shows of the capacity: differential voltage analysis.

Charge between two voltages mostly measures the cathode, and hardly falls as lithium is lost. But graphite fills in
stages, and each stage puts a step into the cell's voltage. Lost lithium slides these steps up the curve, and lost
graphite draws them together. So a later curve less the pack's first one is the difference between two positions of a
known staircase, whatever the cathode is, and the foot of the staircase is where the cell is empty.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.evidence.curves import BINNED, BINS, CURVE_SUMS, DEPTH_STEP, VOLTAGE_STEP
from kneecast.parameters import Normal

DEPTH = np.arange(0, 0.85, 0.025)
"""The depths below the top of the charges, as shares of the reference capacity, at which curves are compared."""
_SLOPED_CELL_V, _FLAT_CELL_V = 3.85, 3.35
_FLAT_BIN = 0.13
"""A curve is flat if one bin of voltage takes this share of the capacity."""
_SHALLOWEST = 0.09
"""The depth at which the grid of a flat curve is taken to begin."""
_LEAST_CROSSINGS, _LEAST_OF_BEST = 0.5, 0.1
"""A bin counts once it has been crossed so often, and by this share of the charges that crossed the best-known one."""
_FIRST_CHARGES = 15
"""The pack's first curve is the mean of at least so many charges."""
_ENOUGH_CHARGES = 5
"""More crossings than this add little, since the errors that are left are common to them all."""
_FEWEST_DEPTHS = 6

_CORRELATION = 0.7
"""That of the errors of a curve at neighbouring depths."""
_LEAST_MISFIT_V, _DEPTHS_PER_ERROR = 0.0002, 3.0
_BLOCKS_AS_ONE = 4.0
"""All blocks share the first curve's errors, so together they say as much of it as this many would."""
_ANODE, _ANODE_SD = 1.15, 0.15
"""The capacity of a new cell's graphite, over that of the cell."""
_BEYOND_RATING = 0.03
"""A cell holds about so much more than its reference capacity at most. A staircase that began far deeper would lie out
of sight, where any loss fits."""
_GRAPHITE_LOST = (0.3, 0.03, 0.6)
"""The share of graphite lost is the first of these times the capacity lost, give or take the second plus the third
times it."""
_NUISANCE_SD = np.array([1.0, 0.05, 0.04])
"""How far a curve may also move up or down in volts, move along in depth, and stretch as the cathode shrinks."""
_TYPICAL_MISFIT_V = 0.001
_FIRST_PLATEAUS = 3
_PLATEAU_ENDS_V, _PLATEAU_ERROR = 0.04, 0.02
"""A plateau ends where the slope, in volts for the whole capacity, lies this far above its least. That end is found to
within the second of these."""


def graphite_v(filled: Floats) -> Floats:
    """Graphite's potential above its last plateau, in round figures: 35 mV below half full, 90 more below a quarter."""
    stages = 0.035 / 2 * np.tanh((0.5 - filled) / 0.035) + 0.09 / 2 * np.tanh((0.19 - filled) / 0.07)
    return np.asarray(stages + 0.4 * np.exp(-np.maximum(filled, 0) / 0.025))


@dataclass(frozen=True, eq=False)
class Curves:
    """A pack's mean charge curve in some blocks of time. The first row is its first curve, and the rest theirs."""

    is_flat: bool
    voltage_v: Floats
    """One cell's voltage at each of `DEPTH`, but for a constant."""
    crossings: Floats
    """How many charges stand behind each of those."""
    in_first: Bools
    """The blocks that make up the first curve."""
    charge_in_bins: Floats
    """For each block, the share of the capacity in each bin of voltage; NaN where too few charges crossed it."""

    @classmethod
    def of(cls, sums: dict[str, Floats], reference_ah: float) -> "Curves | None":
        """None if no charge has left a curve. `sums` has each of CURVE_SUMS for each block."""
        table = np.column_stack([sums[name] for name in CURVE_SUMS])
        usual_weight = np.maximum(table[:, -1] / np.maximum(table[:, -2], 1e-30), 1e-30)
        binned = (table[:, :-2] / usual_weight[:, None]).reshape(len(table), len(BINNED), BINS)
        sloped_ah, sloped, flat_rise, flat = binned.transpose(1, 0, 2)
        crossed = sloped.sum(axis=0)
        fullest_ah = (sloped_ah.sum(axis=0) / np.maximum(crossed, crossed.max() / 5 + 1e-9)).max()
        is_flat = bool(fullest_ah > _FLAT_BIN * reference_ah or flat.max(axis=1).sum() > sloped.max(axis=1).sum())
        if not (flat if is_flat else sloped).any():
            return None
        if is_flat:
            places = int(np.floor(np.log(_SHALLOWEST * reference_ah) / DEPTH_STEP)) + np.arange(BINS + 1)
            totals, crossings, in_first = _running_totals(flat_rise[:, places[:-1] % BINS], flat[:, places[:-1] % BINS])
            depths, volts = np.broadcast_arrays(np.exp(places * DEPTH_STEP) / reference_ah, -_FLAT_CELL_V * totals)
            in_bins = np.full(sloped.shape, np.nan)
        else:
            downwards = (crossed.argmin() - np.arange(BINS)) % BINS  # the emptiest bin lies beyond the curve's top
            totals, crossings, in_first = _running_totals(sloped_ah[:, downwards] / reference_ah, sloped[:, downwards])
            top, anchor = (int(np.argmax(crossings[0] >= share * crossings[0].max())) for share in (0.3, 0.7))
            depths = totals - totals[:, anchor, None] + totals[0, anchor] - totals[0, top]
            volts = np.broadcast_to(-_SLOPED_CELL_V * VOLTAGE_STEP * np.arange(BINS + 1), depths.shape)
            in_bins = sloped_ah / reference_ah / np.where(_counts(sloped), sloped, np.nan)
        voltage_v = np.array([np.interp(DEPTH, *one) for one in zip(depths, volts, strict=True)])
        bins = np.array([np.searchsorted(one, DEPTH) for one in depths])
        return cls(
            is_flat, voltage_v, np.take_along_axis(np.pad(crossings, ((0, 0), (1, 1))), bins, 1), in_first, in_bins
        )


def _counts(crossings: Floats) -> Bools:
    return np.asarray(crossings >= np.maximum(_LEAST_CROSSINGS, _LEAST_OF_BEST * crossings.max(axis=1, keepdims=True)))


def _running_totals(rises: Floats, crossings: Floats) -> tuple[Floats, Floats, Bools]:
    """The first curve and each block's at the edges of the bins, the crossings that count, and the first blocks."""
    charges = crossings.max(axis=1).cumsum()
    in_first = np.arange(len(rises)) <= np.searchsorted(charges, min(_FIRST_CHARGES, charges[-1] / 3))
    rises, crossings = (np.vstack([table[in_first].sum(axis=0), table]) for table in (rises, crossings))
    counts, means = _counts(crossings), rises / np.maximum(crossings, 1e-9)
    usual = np.where(counts[0], means[0], rises.sum(axis=0) / np.maximum(crossings.sum(axis=0), 1e-9))
    totals = np.pad(np.where(counts, means, usual).cumsum(axis=1), ((0, 0), (1, 0)))
    return totals, crossings * counts, in_first


def _whitened(values: Floats) -> Floats:
    return np.asarray(values[..., 1:] - _CORRELATION * values[..., :-1])


class _Staircases:
    """The positions of the graphite that are tried, and those among them that a pack's first curve may have had."""

    def __init__(self) -> None:
        along, shrunk = (grid.ravel() for grid in np.meshgrid(np.arange(48), np.arange(-8, 3)))
        step_depth, anode = 0.015 * along - 0.12, _ANODE * 1.06**shrunk
        empty_depth = step_depth + anode / 2
        self.first = np.flatnonzero((along % 3 == 0) & (along >= 6) & np.isin(shrunk, (-2, 0, 2)))
        self.first_log_prior = -0.5 * ((anode[self.first] - _ANODE) / _ANODE_SD) ** 2
        self.first_empty_depth = empty_depth[self.first]
        self.first_log_prior -= 0.5 * (np.maximum(self.first_empty_depth - 1, 0) / _BEYOND_RATING) ** 2
        self.voltage_v = _whitened(graphite_v((empty_depth[:, None] - DEPTH) / anode[:, None])).astype(np.float32)
        lost, graphite_left = empty_depth[self.first, None] - empty_depth, anode / anode[self.first, None]
        usual, least_sd, sd_per_lost = _GRAPHITE_LOST
        sd = least_sd + sd_per_lost * np.abs(lost)
        log_prior = -0.5 * ((1 - graphite_left - usual * lost) / sd) ** 2 - np.log(sd)
        self.log_prior = np.where((lost > -0.06) & (graphite_left < 1.07), log_prior, -1e3).astype(np.float32)
        self.left = (1 - lost).astype(np.float32)


_STAIRCASES = _Staircases()


class Kept(NamedTuple):
    """Each block's capacity as a share of that of the first curve, and its error. NaN where the block shows nothing."""

    share: Floats
    error: Floats
    first_empty_depth: Normal | None = None
    """How far below the top of the first curve the cell was empty, if the fit shows it."""


def capacity_kept(curves: Curves) -> Kept:
    """Every position of the staircase is weighed by its fit, so a curve that shows no step gets a large error."""
    first_v, tried = curves.voltage_v[0], _STAIRCASES
    slope = np.gradient(first_v, DEPTH)
    nuisances = _whitened(np.array([np.ones_like(slope), slope, slope * DEPTH]))
    crossings = np.maximum(curves.crossings, 1e-9)
    weights = 1 / (1 / crossings[1:] + 1 / crossings[0] + 1 / _ENOUGH_CHARGES)
    weights = np.minimum(weights[:, 1:], weights[:, :-1])
    shown = np.flatnonzero((weights > 1e-3).sum(axis=1) >= _FEWEST_DEPTHS)
    kept, error = np.full((2, len(weights)), np.nan)
    if not len(shown):
        return Kept(kept, error)
    changes_v = _whitened(curves.voltage_v[1:] - first_v)
    fits = np.array([_fit_block(changes_v[block], weights[block], nuisances) for block in shown])
    log_likelihood, mean, mean_square = fits.transpose(1, 0, 2)
    log_chances = _BLOCKS_AS_ONE * log_likelihood.mean(axis=0) + tried.first_log_prior
    chances = np.exp(log_chances - log_chances.max())
    chances /= chances.sum()
    kept[shown] = mean @ chances
    error[shown] = np.sqrt(np.maximum(mean_square @ chances - kept[shown] ** 2, 0))
    depth = float(chances @ tried.first_empty_depth)
    return Kept(kept, error, Normal(depth, float(np.sqrt(chances @ (tried.first_empty_depth - depth) ** 2))))


def _fit_block(change_v: Floats, weights: Floats, nuisances: Floats) -> tuple[Floats, Floats, Floats]:
    """For each first position of the staircase: its log likelihood, and the capacity kept's first two moments."""
    tried, depths = _STAIRCASES, np.count_nonzero(weights > 1e-3)
    weights = weights / weights.max()
    weighted = nuisances * weights
    fitting = np.linalg.solve(weighted @ nuisances.T + np.diag((_TYPICAL_MISFIT_V / _NUISANCE_SD) ** 2), weighted)
    metric, stretching = (np.diag(weights) - weighted.T @ fitting).astype(np.float32), fitting[2].astype(np.float32)

    # The misfit of (S1) is the change, less the staircase as it was, plus the staircase as it is.
    was_v, is_v = change_v.astype(np.float32) - tried.voltage_v[tried.first], tried.voltage_v
    measured = is_v @ metric
    misfit = ((was_v @ metric) * was_v).sum(axis=1)[:, None] + (measured * is_v).sum(axis=1) + 2 * was_v @ measured.T
    variance = _DEPTHS_PER_ERROR * (max(float(misfit.min()), 0) / (depths - 4) + _LEAST_MISFIT_V**2)
    log_chances = tried.log_prior - misfit / (2 * variance)
    best = log_chances.max(axis=1, keepdims=True)
    chances = np.exp(np.maximum(log_chances - best, -30))
    total = chances.sum(axis=1)
    kept = tried.left / np.maximum(1 + (was_v @ stretching)[:, None] + is_v @ stretching, 0.5)
    chances *= kept
    return np.log(total) + best[:, 0], chances.sum(axis=1) / total, (chances * kept).sum(axis=1) / total


def plateau_kept(curves: Curves) -> Kept:
    """`capacity_kept` for a flat curve, from the length of the plateau between its upper step and full.

    There is no cathode to take away here. But at a charger's currents the step is too blurred to fit, so only its edge
    is found, and graphite is taken to be lost at its usual share.
    """
    seen = curves.crossings[1:, 1:] * curves.crossings[1:, :-1] > 0
    slope = np.where(seen, -np.diff(curves.voltage_v[1:]) / np.diff(DEPTH), np.nan)
    excess = slope - np.fmin.accumulate(slope, axis=1) - _PLATEAU_ENDS_V
    rows, end = np.arange(len(slope)), np.argmax(excess > 0, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        beyond = excess[rows, end] / (excess[rows, end] - excess[rows, end - 1])
    length = np.where(end > 0, DEPTH[end] - beyond * DEPTH[1], np.nan)
    first = length[np.isfinite(length)][:_FIRST_PLATEAUS]
    kept = 1 - ((np.median(first) if len(first) else np.nan) - length) / (1 - _GRAPHITE_LOST[0] * _ANODE / 2)
    return Kept(kept, np.where(np.isnan(kept), np.nan, _PLATEAU_ERROR))
