"""Measuring a predictor's errors on the dead cells that each of its parts never saw."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.model.fade import FadeModel
from kneecast.model.life.intervals import FEWEST_CELLS, LEADS, Calibration, Spread, conformal_level
from kneecast.model.life.predictor import PointForecasts, Predictor
from kneecast.model.life.state import States
from kneecast.model.track import Track
from kneecast.model.training.lifetimes import Lifetimes

_SMALLEST_ERROR_SOH = 3e-4
"""The band is never narrower than this, however well the held-out cells' present health was known."""
_USUAL_PACK_SHARE, _PACKS_TO_TRUST = 0.5, 4
"""The correlation that is assumed between the errors of pack-mates, and how many packs' evidence counts as much."""
_MOST_FROM_ONE_PACK = 2
"""However unlike its cells' errors look, a pack vouches for no more than so many lone cells."""
_REPLAY_WEIGHTS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7])
"""The weights that are tried for the replays through the fade model."""
_USUAL_QUANTILE, _FAR_QUANTILE, _LEAST_DISTANCE = 0.9, 0.98, 0.3
"""The quantiles of the held-out states' distances that count as usual and as far, and the least that either may be."""
_STRANGE_OVER_USUAL = 1.4
"""A state is strange only if it is far, and also this many times the usual distance away."""
_SMALLEST_BAND_FACTOR = 0.4
"""Calibration may shrink the trajectory's band to this share. Like the limits on distance, it was tuned on the
laboratory fleets."""


def calibrate(
    predictor: Predictor,
    states: States,
    cells: Ints,
    tracks: Sequence[Track],
    lifetimes: Lifetimes,
    fade: FadeModel | None,
) -> Calibration:
    """Forecast each state without its cell's fold, and learn the weights and the intervals from the errors.

    `cells` gives the position in `tracks` of the dead cell that each state belongs to.
    """
    folds = np.array([tracks[cell].fold for cell in cells])
    order = np.argsort(folds, kind="stable")
    states, cells, folds = states[order], cells[order], folds[order]

    def held_out(calibration: Calibration) -> PointForecasts:
        trial = replace(predictor, calibration=calibration)
        parts = [trial.predict(states[folds == fold], fade and fade.without(fold), fold) for fold in np.unique(folds)]
        parts = [replace(part, similar=part.similar[:, :1]) for part in parts]  # folds may leave unequal numbers
        return PointForecasts(
            *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(PointForecasts))
        )

    def true_soh(age_s: Floats) -> Floats:
        soh = np.empty_like(age_s)
        for cell in np.unique(cells):
            soh[cells == cell] = tracks[cell].curve.at(age_s[cells == cell])
        return soh

    packs = np.unique([tracks[cell].pack or tracks[cell].cell_id for cell in cells], return_inverse=True)[1]
    calibration = replace(predictor.calibration, longest_life_s=float(lifetimes.life_s[cells].max()))
    if predictor.evidence == "telemetry":
        # The weight of the summed fade is the least-squares blend of it with the similar cells' fade.
        borrowed = held_out(replace(calibration, summed_weight=0.0)).soh[:, 0]
        apart, error = states.past_soh[:, -1] - borrowed, true_soh(states.age_s) - borrowed
        calibration = replace(calibration, summed_weight=float(np.clip(apart @ error / (apart @ apart + 1e-12), 0, 1)))
    if fade and predictor.evidence != "capacity":
        without, alone = (held_out(replace(calibration, replay_weight=weight)).life_s for weight in (0.0, 1.0))
        calibration = replace(
            calibration, replay_weight=_best_replay_weight(without, alone, lifetimes.life_s[cells], packs)
        )
    points = held_out(calibration)
    calibration = _with_spreads(calibration, points, cells, packs, folds, lifetimes)
    age_s = points.age_s[:, None] + LEADS * points.remaining_s[:, None]
    return _with_band(calibration, points, np.where(age_s <= lifetimes.life_s[cells, None], true_soh(age_s), np.nan))


def _best_replay_weight(without_s: Floats, alone_s: Floats, true_s: Floats, packs: Ints) -> float:
    """Choose the replays' weight, given the lives that were forecast without them and by them alone.

    It is the smallest weight whose held-out error is within half a standard error of the best, so that luck earns none.
    """
    errors = np.abs(np.log((without_s + _REPLAY_WEIGHTS[:, None] * (alone_s - without_s)) / true_s))
    by_pack = np.array([np.bincount(packs, row) / np.bincount(packs) for row in errors])
    worse = by_pack - by_pack[np.argmin(by_pack.mean(axis=1))]
    return float(_REPLAY_WEIGHTS[np.argmax(worse.mean(axis=1) <= 0.5 * worse.std(axis=1) / np.sqrt(worse.shape[1]))])


def _pack_share(errors: Floats, cells: Ints, packs: Ints) -> float:
    """The correlation between the mean errors of two cells of a pack, drawn to the usual one while pairs are few."""
    _, first, cell_index = np.unique(cells, return_index=True, return_inverse=True)
    by_cell = np.bincount(cell_index, errors) / np.bincount(cell_index)
    sizes, sums, squares = (np.bincount(packs[first], values) for values in (None, by_cell, by_cell**2))
    if not (shared := sizes > 1).any():
        return _USUAL_PACK_SHARE
    product = np.mean((sums**2 - squares)[shared] / (sizes * (sizes - 1))[shared])
    measured = np.clip(product / max(float(np.mean(by_cell**2)), 1e-12), 0, 1)
    trust = shared.sum() / (shared.sum() + _PACKS_TO_TRUST)
    return round(float(trust * measured + (1 - trust) * _USUAL_PACK_SHARE), 3)


def _independent_cells(cells: Ints, packs: Ints, pack_share: float) -> int:
    """How many lone cells these cells are worth, given that part of their error is common to their pack."""
    cell_count, pack_count = len(np.unique(cells)), len(np.unique(packs))
    if not cell_count:
        return 0
    effective = cell_count / (1 + (cell_count / pack_count - 1) * pack_share)
    return min(round(effective), _MOST_FROM_ONE_PACK * pack_count)


def _with_spreads(
    calibration: Calibration, points: PointForecasts, cells: Ints, packs: Ints, folds: Ints, lifetimes: Lifetimes
) -> Calibration:
    """Add the spreads of the errors of life and knee, and the figures for the model's card."""
    life_errors = np.log(lifetimes.life_s[cells] / points.life_s)
    knee_errors = np.log(lifetimes.knee_s[cells] / points.knee_s)
    pack_share = _pack_share(life_errors, cells, packs)
    usual, far = np.quantile(points.distance, [_USUAL_QUANTILE, _FAR_QUANTILE]).clip(_LEAST_DISTANCE).tolist()
    calibration = replace(
        calibration,
        cells=_independent_cells(cells, packs, pack_share),
        usual_distance=usual,
        strange_distance=max(_STRANGE_OVER_USUAL * usual, far),
    )
    error_scale, stage = calibration.error_scale(points.distance), points.stage
    bent, held = np.isfinite(knee_errors), np.empty(len(cells), bool)
    # Coverage is measured fairly: each fold's errors meet an interval that was fitted to the other folds.
    for own in (folds == fold for fold in np.unique(folds)):
        others = Spread.fit(life_errors[~own], stage[~own], error_scale[~own], calibration.cells)
        held[own] = np.abs(life_errors[own]) <= error_scale[own] * others.half_width(stage[own])
    return replace(
        calibration,
        life=Spread.fit(life_errors, stage, error_scale, calibration.cells),
        knee=Spread.fit(
            knee_errors[bent], stage[bent], error_scale[bent], _independent_cells(cells[bent], packs[bent], pack_share)
        ),
        median_error=float(np.median(np.abs(np.expm1(-life_errors)))),
        coverage=round(float(held.mean()), 3),
    )


def _with_band(calibration: Calibration, points: PointForecasts, truth: Floats) -> Calibration:
    """Scale the trajectory's band to hold the `truth`, which is the health at each of `LEADS` and NaN after the end."""
    present = float(np.nanquantile(np.abs(truth[:, 0] - points.soh[:, 0]), 0.9))
    calibration = replace(calibration, present_error_soh=max(present, _SMALLEST_ERROR_SOH))
    half_width = calibration.error_scale(points.distance) * calibration.life.half_width(points.stage)
    soh, below, above = points.band(np.broadcast_to(LEADS, truth.shape), half_width, calibration)
    scores = [score[np.isfinite(score)] for score in np.maximum((soh - truth) / below, (truth - soh) / above).T]
    factors = [np.quantile(score, conformal_level(calibration.cells)) if len(score) else 1 for score in scores]
    smallest = _SMALLEST_BAND_FACTOR if calibration.cells >= FEWEST_CELLS else 1
    return replace(calibration, band_factors=np.maximum(factors, smallest))
