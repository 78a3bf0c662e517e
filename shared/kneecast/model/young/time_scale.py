"""How much more slowly a fleet ages than the cells of a lab model did.

Each of the fleet's curves is laid over the beginning of every lab cell's. That shows how far through life it may be,
and so how many of the fleet's seconds one of the lab's may stand for. The time scale is the one that suits all the
curves together.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.model.young.lab import STAGES, Lab

_SCALE_STEP = 0.02
"""The time scales that are tried lie this far apart, in the logarithm."""
_LIFE_SPREAD, _ODD_SPREAD, _ODD_SHARE = 0.08, 0.5, 0.1
"""A cell lives about as long as the lab cell that it is like. The logarithm of the ratio has the first deviation for
most cells, and the second for the share of them that is given third."""
_BLUR_STEPS = 100
"""A vote for one scale also counts, by `nearness`, for this many scales on either side."""
_LEAST_VOTE = 1e-4
"""Every scale gets this share of a curve's best vote, so that no single odd curve can rule one out."""


class TimeScale(NamedTuple):
    """The fields are those of `Adaptation`."""

    scale: float
    scale_error: float
    stage: float
    misfit: float


def fit_time_scale(lab: Lab, curves: list[Curve], weights: Floats, wander_soh: float) -> TimeScale:
    """Estimate the scale from curves that are of the lab's size. Each counts as much as its entry in `weights`."""
    # All ages and scales are logarithms from here on.
    lab_ages = np.log(np.outer(lab.lives_s, STAGES))
    ages = np.log([curve.age_s[-1] for curve in curves])
    scales = np.arange(ages.min() - lab_ages.max() - 1, ages.max() - lab_ages.min() + 1, _SCALE_STEP)

    # Each curve votes for the scales under which some lab cell, at some stage, looked like it.
    likenesses = [lab.likeness(curve, wander_soh) for curve in curves]
    votes = np.empty((len(curves), len(scales)))
    for row, (age, likeness) in enumerate(zip(ages, likenesses, strict=True)):
        implied_scale = np.rint((age - lab_ages.ravel() - scales[0]) / _SCALE_STEP).astype(np.int64)
        votes[row] = np.bincount(implied_scale, likeness.likelihood.ravel(), len(scales))
    reach = _BLUR_STEPS * _SCALE_STEP
    votes = convolve1d(votes, nearness(np.linspace(-reach, reach, 2 * _BLUR_STEPS + 1), 0.0), axis=1, mode="constant")

    evidence = weights @ np.log(votes / votes.max(axis=1, keepdims=True) + _LEAST_VOTE)
    # The lab's cells are a sample too, and no size of fleet makes up for that.
    evidence /= 1 + weights.sum() / len(lab.lives_s)
    posterior = np.exp(evidence - evidence.max())
    posterior /= posterior.sum()
    scale = float(posterior @ scales)
    error = float(np.sqrt(posterior @ (scales - scale) ** 2))

    # Under that scale, find how far through life each cell is, and how its shape departs from the lab's.
    stages, departures = [], []
    for curve, age, likeness in zip(curves, ages, likenesses, strict=True):
        chances = likeness.likelihood * nearness(age - lab_ages - scale, error)
        chances /= chances.sum()
        stages.append(chances.sum(axis=0) @ STAGES)
        departures.append(lab.departure(curve, chances))
    misfit = _common_departure(np.array(departures), weights)
    return TimeScale(float(np.exp(scale)), error, float(np.quantile(stages, 0.75)), misfit)


def nearness(log_ratio: Floats, scale_error: float) -> Floats:
    """How likely a cell is to live so much longer than the lab cell that it is like."""
    usual, odd = np.hypot(_LIFE_SPREAD, scale_error), np.hypot(_ODD_SPREAD, scale_error)
    squared = -0.5 * log_ratio**2
    return np.asarray(
        (1 - _ODD_SHARE) / usual * np.exp(squared / usual**2) + _ODD_SHARE / odd * np.exp(squared / odd**2) + 1e-12
    )


def _common_departure(departures: Floats, weights: Floats) -> float:
    """The size of the mean departure, less what chance explains. A lone cell's departure all counts as common."""
    mean = np.average(departures, axis=0, weights=weights)
    chance = np.average((departures - mean) ** 2, axis=0, weights=weights) / max(weights.sum() - 1, 1)
    return float(np.sqrt(max(np.mean(mean**2) - 2 * np.mean(chance), 0)))
