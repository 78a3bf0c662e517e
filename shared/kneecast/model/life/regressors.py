"""The life regressor: from a cell's state straight to its life.

Three unlike learners are averaged, because which one is best changes from fleet to fleet. Trees cannot stray outside
what they saw; a smooth kernel over every input extrapolates; a Gaussian process with its own length scales over a few
inputs finds the ones that matter. Each also learns where in life the knee falls, and whether there is one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.gp.posterior import Posterior, Projection, fit_theta
from kneecast.model.life.forest import Forest

TREES = 16
_BASIS_ROWS = 250
_SEARCH_ROWS = 200
_USE_INPUTS = 12
_SMOOTH_LENGTH, _SMOOTH_NOISE = 4.0, 0.01
_SMOOTH_AGE_WEIGHT = 3.5
_OWN_TILT, _USE_TILT = 1.0, 2.5
"""Few of the many inputs that describe use matter, so their weights follow their merit more steeply."""


class Lives(NamedTuple):
    """For each row: a life, its knee's share of it, and the probability that it has a knee."""

    life_s: Floats
    knee_share: Floats
    has_knee: Floats


def _targets(age_s: Floats, lives: Lives, spent: float, relative: bool) -> Floats:
    """log(life − spent × age) is the log of remaining life, kept finite at the end by `spent` below 1."""
    remaining = (np.maximum(lives.life_s, age_s) - spent * age_s) / (age_s if relative else 1)
    return np.column_stack([np.log(remaining), lives.knee_share, lives.has_knee])


def _life_s(age_s: Floats, target: Floats, spent: float, relative: bool) -> Floats:
    return np.asarray(np.maximum(np.exp(np.minimum(target, 40)) * (age_s if relative else 1) + spent * age_s, age_s))


_TREES, _SMOOTH, _SHARP = (0.98, False), (0.95, True), (0.95, True)


class SmoothFit:
    """The smooth learner. Its kernel is fixed by the inputs' `weights`, so refitting to new lives is nearly free."""

    def __init__(self, x: Floats, age_s: Floats, weights: Floats, random: np.random.Generator) -> None:
        self._age_s, self._length_scales = age_s, _SMOOTH_LENGTH / weights
        scaled = x / self._length_scales
        self._basis = scaled[random.permutation(len(x))[:_BASIS_ROWS]]
        self._projection = Projection(scaled, self._basis, _SMOOTH_NOISE)

    def posterior(self, lives: Lives) -> Posterior:
        y = _targets(self._age_s, lives, *_SMOOTH)
        weights = self._projection.weights(y - y.mean(axis=0))
        return Posterior(np.zeros(1), self._length_scales, self._basis, weights, y.mean(axis=0))

    def life_s(self, lives: Lives, x: Floats, age_s: Floats) -> Floats:
        return _life_s(age_s, self.posterior(lives).mean(x[None])[0, :, 0], *_SMOOTH)


def balance(inputs: int, own_inputs: int) -> Floats:
    """Weights under which age, the other first inputs and the many that describe use count alike."""
    weights = np.full(inputs, 0.7 * max(inputs - own_inputs, 1) ** -0.5)
    weights[:own_inputs] = max(own_inputs, 8) ** -0.5
    weights[0] = 1
    return weights


def _relevance(x: Floats, age_s: Floats, lives: Lives, own_inputs: int) -> Floats:
    """`balance`, tilted towards the inputs that tell long lives from short ones among cells of the same age."""
    table, trend = np.column_stack([x, _targets(age_s, lives, *_SMOOTH)[:, 0]]), np.vander(x[:, 0], 4)
    table -= trend @ (np.linalg.pinv(trend) @ table)
    spread = table.std(axis=0) + 1e-6
    merit = np.abs(table[:, :-1].T @ table[:, -1]) / (len(x) * spread[:-1] * spread[-1]) + 0.05
    weights: Floats = balance(x.shape[1], own_inputs) / np.sqrt(np.maximum(spread[:-1], 0.2))
    for group, power in ((slice(1, own_inputs), _OWN_TILT), (slice(own_inputs, None), _USE_TILT)):
        if len(tilt := merit[group] ** power):
            weights[group] *= tilt / np.sqrt(np.mean(tilt**2))
    weights[0] = _SMOOTH_AGE_WEIGHT
    return weights


@dataclass(frozen=True, eq=False)
class LifeRegressor:
    """The three learners, fitted to one set of cells. Inputs are standardised."""

    forest: Forest
    smooth: Posterior
    sharp: Posterior
    sharp_columns: Ints

    @classmethod
    def fit(
        cls, x: Floats, age_s: Floats, lives: Lives, own_inputs: int, random: np.random.Generator
    ) -> "LifeRegressor":
        forest = Forest.grow(x, _targets(age_s, lives, *_TREES), TREES, int(random.integers(2**31)))
        smooth = SmoothFit(x, age_s, _relevance(x, age_s, lives, own_inputs), random).posterior(lives)
        y = _targets(age_s, lives, *_SHARP)
        offset, columns = y.mean(axis=0), _forward_selection(x, y[:, 0], own_inputs)
        rows, standard = random.permutation(len(x)), (y[:, 0] - offset[0]) / (y[:, 0].std() or 1)
        search = rows[:_SEARCH_ROWS]
        # Rows of one cell are not independent. Left to itself, the likelihood would learn to recognise cells.
        theta = fit_theta(x[search][:, columns], standard[search], noise_floor=0.02, pull=1, iterations=15)
        scaled = x[:, columns] / np.exp(theta[1:-1])
        basis = scaled[rows[:_BASIS_ROWS]]
        weights = Projection(scaled, basis, float(np.exp(theta[-1] - theta[0]))).weights(y - offset)
        return cls(forest, smooth, Posterior(np.zeros(1), np.exp(theta[1:-1]), basis, weights, offset), columns)

    def predict(self, x: Floats, age_s: Floats) -> Floats:
        """Each learner's log life, knee share and probability of a knee: (rows, learners, 3)."""
        trees = self.forest.predict(x).mean(axis=1)
        smooth, sharp = self.smooth.mean(x[:, None])[:, 0], self.sharp.mean(x[:, None, self.sharp_columns])[:, 0]
        for values, target in ((trees, _TREES), (smooth, _SMOOTH), (sharp, _SHARP)):
            values[:, 0] = np.log(_life_s(age_s, values[:, 0], *target))
        return np.stack([trees, smooth, sharp], axis=1)


def _forward_selection(x: Floats, y: Floats, own_inputs: int) -> Ints:
    """The first inputs, then one by one those that best explain what a linear fit on the chosen leaves over."""
    chosen = list(range(own_inputs))
    centred = np.column_stack([x, y]) - np.r_[x.mean(axis=0), y.mean()]
    covariance = centred.T @ centred / len(x)
    for step in range(min(own_inputs + _USE_INPUTS, x.shape[1])):
        if step >= own_inputs:
            merit = np.abs(covariance[-1, :-1]) / np.sqrt(np.abs(np.diag(covariance)[:-1]) + 0.05)
            merit[chosen] = -1
            chosen.append(int(np.argmax(merit)))
        column = covariance[chosen[step]]
        covariance = covariance - np.outer(column, column) / (column[chosen[step]] + 1e-6)
    return np.array(chosen)
