"""A forecast date as a probability distribution, and the first of several dates whose errors are correlated.

A date's *score* is a standard normal variable: the date is its median at score 0, and at the ends of its 90% interval
at scores of ∓1.645. Dates are correlated through their scores. Each score is the sum of a part that all share and a
part of its own, so each date keeps exactly the interval that it was given (a one-factor Gaussian copula).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri

from kneecast.arrays import Floats
from kneecast.units import INTERVAL_LEVEL

TAIL = (1 - INTERVAL_LEVEL) / 2
EDGE_SCORE = float(ndtri(1 - TAIL))
SURE_SCORE = 8.0
"""Scores beyond this stand for certainty."""
LEAST_SKEW, MOST_SKEW = 1e-6, 0.8
"""A skew is the spread of a log-normal's logarithm. The limit keeps a lopsided interval from having an endless tail."""
MOST_SHARE = 0.99
"""With more in common, a few points could not resolve the shared part."""
SHARED_SCORES: Floats = np.linspace(-4.5, 4.5, 61)
SHARED_WEIGHTS: Floats = np.exp(-(SHARED_SCORES**2) / 2) / np.exp(-(SHARED_SCORES**2) / 2).sum()
"""The points at which the shared part is integrated out, and their weights."""
_SEARCH_SCORES = np.linspace(-4.2, EDGE_SCORE, 24)
"""The 5% point of the first of even a thousand independent cells lies above the lowest of these."""
_ROUNDING_S = 1.0
_GRID_STEP = 0.04
"""In standard deviations of a date's own part. Interpolating over such a step moves a chance by less than 0.0005."""


@dataclass(frozen=True)
class Dates:
    """Uncertain dates, one to a row. Each is a shifted log-normal through its median and its interval's two ends."""

    median_s: Floats
    early_scale_s: Floats
    late_scale_s: Floats
    skew: Floats
    earliest_s: Floats
    """The date is known not to be before this."""

    @classmethod
    def of(cls, time_s: ArrayLike, lower_s: ArrayLike, upper_s: ArrayLike, as_of_s: ArrayLike) -> "Dates":
        """Dates from their forecasts, each made at `as_of_s`. A missing end mirrors the other; with none it is sure."""
        median, lower, upper, as_of = (np.array(one, float)[:, None] for one in (time_s, lower_s, upper_s, as_of_s))
        early, late = median - lower, upper - median
        early, late = np.where(np.isnan(early), late, early), np.where(np.isnan(late), early, late)
        # An interval that was cut at the present hides how much of the chance lay before it.
        cut = np.abs(lower - as_of) <= _ROUNDING_S
        early = np.where(cut, np.fmax(early, late), early)
        early, late = np.fmax(early, 1e-3), np.fmax(late, 1e-3)
        skew = np.clip(np.log(late / early) / EDGE_SCORE, LEAST_SKEW, MOST_SKEW)
        return cls(
            median_s=median,
            early_scale_s=early / -np.expm1(-skew * EDGE_SCORE),
            late_scale_s=late / np.expm1(skew * EDGE_SCORE),
            skew=skew,
            earliest_s=np.where(lower >= as_of - _ROUNDING_S, np.minimum(as_of, lower), -np.inf),
        )

    def times_s(self, scores: Floats) -> Floats:
        """Each date at each of the scores."""
        scale_s = np.where(scores < 0, self.early_scale_s, self.late_scale_s)
        times_s: Floats = self.median_s + scale_s * np.expm1(self.skew * scores)
        return np.maximum(times_s, self.earliest_s)

    def scores(self, times_s: Floats) -> Floats:
        """The score of each date at each of the times. The chance that it has come by then is the normal's."""
        ahead_s = times_s - self.median_s
        ratio = ahead_s / np.where(ahead_s < 0, self.early_scale_s, self.late_scale_s)
        scores = np.clip(np.log1p(np.maximum(ratio, -1 + 1e-12)) / self.skew, -SURE_SCORE, SURE_SCORE)
        return np.where(times_s < self.earliest_s, -SURE_SCORE, scores)


def chances_given(scores: Floats, share: Floats | float, shared_score: Floats | float) -> Floats:
    """The chances of events with these scores, once the part that they share is known. They are then independent."""
    share = np.clip(share, 0, MOST_SHARE)
    return np.asarray(ndtr((scores - np.sqrt(share) * shared_score) / np.sqrt(1 - share)))


def chance_of_any(scores: Floats, share: float) -> Floats:
    """For each column of `scores`, the chance that at least one row's event happens.

    The scores are shared out between the points of a grid, so hundreds of rows cost little more than a few.

    >>> coins = np.zeros((2, 1))
    >>> chance_of_any(coins, share=0).round(3), chance_of_any(coins, share=0.5).round(3)
    (array([0.75]), array([0.667]))
    """
    if len(scores) == 1 or share >= 1:
        return np.asarray(ndtr(scores.max(axis=0)))
    share = min(max(share, 0), MOST_SHARE)
    step = _GRID_STEP * np.sqrt(1 - share)
    below, way_up = np.divmod(np.clip(scores, -SURE_SCORE, SURE_SCORE) / step, 1)
    points, places = np.unique([below, below + 1], return_inverse=True)
    columns = scores.shape[1]
    bins = places.reshape(-1, columns) + len(points) * np.arange(columns)
    rows_at = np.bincount(bins.ravel(), np.ravel([1 - way_up, way_up]), columns * len(points)).reshape(columns, -1)
    log_chances_against = log_ndtr((np.sqrt(share) * SHARED_SCORES - step * points[:, None]) / np.sqrt(1 - share))
    return np.asarray(np.clip(1 - np.exp(rows_at @ log_chances_against) @ SHARED_WEIGHTS, 0, 1))


def first_of(dates: Dates, share: float) -> list[float]:
    """The median of the earliest of the dates, and the lower and upper end of its interval."""
    times_s = dates.times_s(_SEARCH_SCORES).min(axis=0)
    scores = ndtri(np.clip(chance_of_any(dates.scores(times_s), share), 1e-12, 1 - 1e-12))
    return [float(time_s) for time_s in np.interp([0, -EDGE_SCORE, EDGE_SCORE], scores, times_s)]
