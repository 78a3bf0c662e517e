"""Intervals from out-of-fold errors.

A Gaussian process's own band is far too narrow for a trajectory, because errors along one cell are correlated. Here
the size of the error in log time is modelled from the stage of life, and the conformal quantile of the errors divided
by that size makes the interval.
"""

from dataclasses import dataclass, field

import numpy as np

from kneecast.arrays import Floats

INTERVAL_LEVEL = 0.9
FEWEST_CELLS = 9
"""The fewest cells whose errors can vouch for a 90% interval."""
STAGES = np.linspace(0, 1, 21)
_BANDWIDTH = 0.07
_QUANTILES = np.linspace(0, 1, 101)
_SMALLEST_ERROR = 0.001
_UNSEEN_SHARE = 0.4
"""How much of a forecast's excess over the longest known life, in log time, is in doubt."""


def conformal_level(cells: int) -> float:
    """The quantile of the errors of so many cells that holds a new cell's as often as promised."""
    return min(INTERVAL_LEVEL * (cells + 1) / cells, 1)


@dataclass(frozen=True, eq=False)
class Spread:
    """How far the log of a true time lies from the log of its forecast."""

    sizes: Floats
    """The interval's half-width at each of `STAGES`."""
    scores: Floats
    """Quantiles of the absolute error, in half-widths."""

    @classmethod
    def assumed(cls) -> "Spread":
        """For too few cells to measure it: a life may be half or double at first, less so as it is spent."""
        return cls(np.interp(STAGES, [0, 1], [0.7, 0.15]), -np.log(1.001 - _QUANTILES).clip(max=0) / np.log(10))

    @classmethod
    def fit(cls, errors: Floats, stage: Floats, error_scale: Floats, cells: int) -> "Spread":
        if not len(errors):
            return cls.assumed()
        size = np.abs(errors) / error_scale
        weights = np.exp(-0.5 * ((STAGES[:, None] - stage) / _BANDWIDTH) ** 2) + 1e-9
        sizes = np.maximum(weights @ size / weights.sum(axis=1), _SMALLEST_ERROR)
        scores = size / np.interp(stage, STAGES, sizes)
        edge = max(float(np.quantile(scores, conformal_level(cells))), 1)
        if cells < FEWEST_CELLS:
            return cls(np.maximum(sizes * edge, cls.assumed().sizes), cls.assumed().scores)
        return cls(sizes * edge, np.quantile(scores, _QUANTILES) / edge)

    def half_width(self, stage: Floats) -> Floats:
        return np.interp(stage, STAGES, self.sizes)

    def probability_below(self, half_widths: Floats) -> Floats:
        """That the error is at most so many half-widths. Its distribution is taken to be symmetric."""
        return np.asarray(0.5 + 0.5 * np.sign(half_widths) * np.interp(np.abs(half_widths), self.scores, _QUANTILES))


LEADS = np.array([0, 0.1, 0.25, 0.5, 0.75, 1.0])
"""The shares of remaining life at which the trajectory's band is calibrated."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What held-out cells showed of one predictor. The defaults serve where none could be held out."""

    cells: int = 0
    """How many lone cells the held-out ones are worth. The cells of a pack err together, and count for less."""
    life: Spread = field(default_factory=Spread.assumed)
    knee: Spread = field(default_factory=Spread.assumed)
    present_error_soh: float = 0.01
    band_factors: Floats = field(default_factory=lambda: np.ones(len(LEADS)))
    """What the band that the life's interval implies must be multiplied by, at each of `LEADS`."""
    summed_weight: float = 0.5
    """Since the last reading: how much the fade model's sum counts, against the fade of similar cells."""
    usual_distance: float = np.inf
    """How far from the nearest donor nine in ten held-out states lay."""
    strange_distance: float = np.inf
    median_error: float | None = None
    """Of held-out lives, as a share of the true life."""
    coverage: float | None = None
    """The share of each fold's lives that intervals calibrated on the other folds held."""
    longest_life_s: float = np.inf
    replay_weight: float = 0.05
    """The say that replays through the paper's model of fade have in the life, beside the regressors."""
    widest: float = np.inf
    """The half-width that knowing nothing of a cell would leave. No familiar cell's interval need be wider."""

    def half_widths(self, life_s: Floats, stage: Floats, error_scale: Floats) -> tuple[Floats, Floats]:
        """Of life and knee. Held-out errors say nothing of lives longer than any yet seen, so those get more."""
        unseen = _UNSEEN_SHARE * np.log(np.maximum(life_s / self.longest_life_s, 1))
        life = np.minimum(error_scale * self.life.half_width(stage), self.widest * np.maximum(error_scale, 1))
        life, knee = np.hypot(life, unseen), np.hypot(error_scale * self.knee.half_width(stage), unseen)
        return life, knee

    def error_scale(self, distance: Floats) -> Floats:
        """How the error grows with the distance from any state that a donor passed through."""
        nearest = 0.4 if self.cells >= FEWEST_CELLS else 1
        return np.asarray(np.clip(distance / self.usual_distance, nearest, 6) ** 0.6)
