"""Intervals from the errors that the regressors made on cells which they had not seen.

A Gaussian process's own band is far too narrow for a trajectory, because errors along one cell are correlated. Here the
usual size of the error, in the logarithm of time, is modelled from the stage of life. Each held-out error is divided by
that size, and the quantile of the results that would hold a new cell nine times in ten makes the interval. This is
called conformal prediction.
"""

from dataclasses import dataclass, field

import numpy as np

from kneecast.arrays import Floats
from kneecast.units import INTERVAL_LEVEL

FEWEST_CELLS = 9
"""The fewest cells whose errors can vouch for a 90% interval."""
STAGES = np.linspace(0, 1, 21)
"""The shares of life at which the size of the error is kept."""
_BANDWIDTH = 0.07
"""The size at one stage is a mean of the errors near it, with Gaussian weights of this deviation. It is tuned."""
_QUANTILES = np.linspace(0, 1, 101)
_SMALLEST_ERROR = 0.001
_UNSEEN_SHARE = 0.4
"""If a forecast exceeds the longest known life, this share of the excess, in log time, is added to its error. It is
tuned."""
_ASSUMED_HALF_WIDTHS = (0.7, 0.15)
"""The half-widths for a new and a worn-out cell, where none can be measured. The first allows half or double the
life."""
_SMALLEST_DISTANCE_RATIO, _LARGEST_DISTANCE_RATIO, _DISTANCE_POWER = 0.4, 6, 0.6
"""The error grows with this power of a state's distance over the usual distance, within these limits. They are
tuned."""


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
        """The spread for too few cells to measure one.

        Its errors are exponential, with nine in ten inside the interval.
        """
        return cls(
            np.interp(STAGES, [0, 1], _ASSUMED_HALF_WIDTHS), -np.log(1.001 - _QUANTILES).clip(max=0) / np.log(10)
        )

    @classmethod
    def fit(cls, errors: Floats, stage: Floats, error_scale: Floats, cells: int) -> "Spread":
        """Fit to held-out `errors` in log time, each with its stage and error scale.

        They are worth `cells` lone cells.
        """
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
        """The probability that the signed error is at most so many half-widths. Errors are taken to be symmetric."""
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
    """Nine in ten held-out errors of the present health were no larger than this."""
    band_factors: Floats = field(default_factory=lambda: np.ones(len(LEADS)))
    """What the band that the life's interval implies must be multiplied by, at each of `LEADS`."""
    summed_weight: float = 0.5
    """The weight of the fade model's sum since the last reading. The rest goes to the fade of similar cells."""
    usual_distance: float = np.inf
    """Nine in ten held-out states lay within this distance of a state that a training cell had passed through."""
    strange_distance: float = np.inf
    """A state further away than this gets the status `unfamiliar_use`."""
    median_error: float | None = None
    """The median error of the held-out lives, as a share of the true life."""
    coverage: float | None = None
    """The share of each fold's lives that intervals calibrated on the other folds held."""
    longest_life_s: float = np.inf
    replay_weight: float = 0.05
    """The weight that replays through the paper's model of fade have in the life. The regressors have the rest."""

    def half_widths(self, life_s: Floats, stage: Floats, error_scale: Floats) -> tuple[Floats, Floats]:
        """The half-widths of the intervals of the life and of the knee, in the logarithm of time.

        Held-out errors show nothing about lives longer than any yet seen, so those get wider intervals.
        """
        unseen = _UNSEEN_SHARE * np.log(np.maximum(life_s / self.longest_life_s, 1))
        life = error_scale * self.life.half_width(stage)
        life, knee = np.hypot(life, unseen), np.hypot(error_scale * self.knee.half_width(stage), unseen)
        return life, knee

    def error_scale(self, distance: Floats) -> Floats:
        """The factor by which the error grows with the distance from any state that a training cell passed through."""
        # With few cells, nearness to one of them earns no narrower interval.
        smallest = _SMALLEST_DISTANCE_RATIO if self.cells >= FEWEST_CELLS else 1
        ratio = np.clip(distance / self.usual_distance, smallest, _LARGEST_DISTANCE_RATIO)
        return np.asarray(ratio**_DISTANCE_POWER)
