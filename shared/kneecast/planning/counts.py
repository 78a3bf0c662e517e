"""The range of the number of events that will happen, when their errors have a part in common."""

from itertools import product

import numpy as np
from scipy.special import betainc, ndtri

from kneecast.arrays import Floats, Ints
from kneecast.planning.dates import TAIL, chances_given

_SHARED_SCORES = ndtri((np.arange(50) + 0.5) / 50)
"""Equally likely values of the shared part. Two are its 5% and 95% points, which set a large fleet's range."""
_TINY = 1e-9
_AT_ONCE = 2000
"""The chances of so many events fit in a processor's cache."""


def count_ranges(scores: Floats, shares: Floats) -> tuple[Ints, Ints]:
    """The 90% ranges of the count in each period, and of the running total. Each has a row for either end.

    `scores` has a row for each event and a column for the start and then for the end of each period. `shares` holds,
    for each event, the share of its error's variance that all have in common.
    """
    periods = scores.shape[1] - 1
    cumulants = np.zeros((3, len(_SHARED_SCORES), 2 * periods))
    for first, (position, shared_score) in product(range(0, len(scores), _AT_ONCE), enumerate(_SHARED_SCORES)):
        some = slice(first, first + _AT_ONCE)
        by_end = chances_given(scores[some], shares[some, None], shared_score)
        chances = np.hstack([np.diff(by_end, axis=1), by_end[:, 1:] - by_end[:, :1]])
        sums, squares = chances.sum(axis=0), np.einsum("ij,ij->j", chances, chances)
        cubes = np.einsum("ij,ij,ij->j", chances, chances, chances)
        cumulants[:, position] += sums, sums - squares, sums - 3 * squares + 2 * cubes
    ends = np.array([_quantile(cumulants, level, len(scores)) for level in (TAIL, 1 - TAIL)])
    return ends[:, :periods], ends[:, periods:]


def _quantile(cumulants: Floats, level: float, most: int) -> Ints:
    """For each column, the least count that is not exceeded with a chance of `level`, found by bisection."""
    low, high = np.zeros(cumulants.shape[-1], np.int64), np.full(cumulants.shape[-1], most)
    while (low < high).any():
        middle = (low + high) // 2
        enough = _chance_of_at_most(middle, *cumulants).mean(axis=0) >= level
        low, high = np.where(enough, low, np.minimum(middle + 1, high)), np.where(enough, middle, high)
    return low


def _chance_of_at_most(count: Ints, mean: Floats, variance: Floats, third_cumulant: Floats) -> Floats:
    """A sum of independent events, taken as a sure part plus a binomial with the same first three cumulants.

    This is exact for events that are alike or sure, and costs the same for any number of them.
    """
    variance = np.maximum(variance, _TINY)
    miss_chance = np.clip((1 + third_cumulant / variance) / 2, _TINY, 1)
    sure = np.maximum(np.floor(mean - variance / miss_chance + 1e-3), 0)
    unsure_mean = np.maximum(mean - sure, _TINY)
    chance = np.clip(1 - variance / unsure_mean, _TINY, 1 - _TINY)
    trials, hits = unsure_mean / chance, count - sure
    within = betainc(np.maximum(trials - hits, _TINY), np.maximum(hits, 0) + 1, 1 - chance)
    return np.where(hits < 0, 0, np.where(hits >= trials, 1, within))
