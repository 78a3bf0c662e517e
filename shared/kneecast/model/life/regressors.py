"""The life regressor, which goes from a cell's state straight to its life.

Three unlike learners are averaged, because which one is best changes from fleet to fleet:

- The *trees* cannot stray outside the lives that they saw.
- The *smooth* learner is a kernel regression over every input, with long, fixed length scales. It extrapolates.
- The *sharp* learner is a Gaussian process that fits its own length scales to a few chosen inputs.

Each also learns where in life the knee falls, and whether there is one. All the constants here are tuned.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.model.life.forest import Forest
from kneecast.paper.gp.posterior import Posterior, Projection, fit_theta

TREES = 16
_BASIS_ROWS = 250
"""Both kernel learners are projected on this many rows, which bounds the cost of a forecast."""
_SEARCH_ROWS = 200
"""The sharp learner's length scales are fitted to this many rows, since that cost grows with their cube."""
_USE_INPUTS = 12
"""How many of the inputs that describe use are chosen for the sharp learner."""
_SMOOTH_LENGTH, _SMOOTH_NOISE = 4.0, 0.01
"""The smooth learner's length scale for an input of weight one, and its noise as a share of the signal's variance."""
_SMOOTH_AGE_WEIGHT = 3.5
"""The weight of the cell's age, which is the first input, in the smooth learner."""
_OWN_TILT, _USE_TILT = 1.0, 2.5
"""An input's weight follows its merit to this power. Few of the inputs that describe use matter, so theirs is
higher."""
_LEAST_MERIT = 0.05
"""This is added to every input's merit, so that none is ignored altogether."""
_LEAST_SPREAD = 0.2
"""An input that varies little among cells of one age gets more weight, but no more than at this deviation."""
_USE_WEIGHT, _FEWEST_OWN_INPUTS = 0.7, 8
"""The inputs that describe use weigh this much together. The cell's own share their weight as if at least so many."""
_SHARP_NOISE_FLOOR, _SHARP_PULL, _SHARP_ITERATIONS = 0.02, 1, 15
"""These restrain the sharp learner. Rows of one cell are not independent, so it would otherwise learn to recognise
cells."""
_SELECTION_RIDGE = 0.05
"""This is added to an input's unexplained variance, so that a near copy of a chosen input is not chosen too."""
_LARGEST_LOG = 40
"""A wild prediction is cut off here, so that its exponential cannot overflow."""


class Lives(NamedTuple):
    """For each row: a life, its knee's share of it, and the probability that it has a knee."""

    life_s: Floats
    knee_share: Floats
    has_knee: Floats


@dataclass(frozen=True)
class _Target:
    """What a learner predicts in place of the life itself: about the logarithm of the life that remains."""

    age_share: float
    """This share of the age is taken from the life. A little under one, it keeps the logarithm finite at the end."""
    in_ages: bool
    """Whether the remainder is counted in units of the cell's age, rather than in seconds."""

    def table(self, age_s: Floats, lives: Lives) -> Floats:
        """The three columns to learn: this target, the knee's share of life, and whether there is a knee."""
        remaining = (np.maximum(lives.life_s, age_s) - self.age_share * age_s) / (age_s if self.in_ages else 1)
        return np.column_stack([np.log(remaining), lives.knee_share, lives.has_knee])

    def life_s(self, age_s: Floats, predicted: Floats) -> Floats:
        """The life that a prediction of the first column stands for."""
        remaining_s = np.exp(np.minimum(predicted, _LARGEST_LOG)) * (age_s if self.in_ages else 1)
        return np.asarray(np.maximum(remaining_s + self.age_share * age_s, age_s))


_TREE_TARGET = _Target(age_share=0.98, in_ages=False)
_KERNEL_TARGET = _Target(age_share=0.95, in_ages=True)


class SmoothFit:
    """The smooth learner. Its kernel is fixed by the inputs' `weights`, so refitting to new lives is nearly free."""

    def __init__(self, x: Floats, age_s: Floats, weights: Floats, random: np.random.Generator) -> None:
        self._age_s, self._length_scales = age_s, _SMOOTH_LENGTH / weights
        scaled = x / self._length_scales
        self._basis = scaled[random.permutation(len(x))[:_BASIS_ROWS]]
        self._projection = Projection(scaled, self._basis, _SMOOTH_NOISE)

    def posterior(self, lives: Lives) -> Posterior:
        y = _KERNEL_TARGET.table(self._age_s, lives)
        weights = self._projection.weights(y - y.mean(axis=0))
        return Posterior(np.zeros(1), self._length_scales, self._basis, weights, y.mean(axis=0))

    def life_s(self, lives: Lives, x: Floats, age_s: Floats) -> Floats:
        return _KERNEL_TARGET.life_s(age_s, self.posterior(lives).mean(x[None])[0, :, 0])


def balanced_weights(inputs: int, own_inputs: int) -> Floats:
    """Weights under which three groups of inputs count about alike: the age, the rest of the cell's own, and use."""
    weights = np.full(inputs, _USE_WEIGHT * max(inputs - own_inputs, 1) ** -0.5)
    weights[:own_inputs] = max(own_inputs, _FEWEST_OWN_INPUTS) ** -0.5
    weights[0] = 1
    return weights


def _weights_by_merit(x: Floats, age_s: Floats, lives: Lives, own_inputs: int) -> Floats:
    """The balanced weights, tilted towards the inputs that tell long lives from short ones among cells of one age.

    An input's *merit* is its correlation with the target, once a cubic in age has been taken out of both.
    """
    table = np.column_stack([x, _KERNEL_TARGET.table(age_s, lives)[:, 0]])
    powers_of_age = np.vander(x[:, 0], 4)
    table -= powers_of_age @ (np.linalg.pinv(powers_of_age) @ table)
    spread = table.std(axis=0) + 1e-6
    merit = np.abs(table[:, :-1].T @ table[:, -1]) / (len(x) * spread[:-1] * spread[-1]) + _LEAST_MERIT
    weights: Floats = balanced_weights(x.shape[1], own_inputs) / np.sqrt(np.maximum(spread[:-1], _LEAST_SPREAD))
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
        """Fit all three to the states `x`, of which the first `own_inputs` columns do not describe use."""
        forest = Forest.grow(x, _TREE_TARGET.table(age_s, lives), TREES, int(random.integers(2**31)))
        smooth = SmoothFit(x, age_s, _weights_by_merit(x, age_s, lives, own_inputs), random).posterior(lives)
        targets = _KERNEL_TARGET.table(age_s, lives)
        sharp_columns = _forward_selection(x, targets[:, 0], own_inputs)
        return cls(forest, smooth, _fit_sharp(x[:, sharp_columns], targets, random), sharp_columns)

    def predict(self, x: Floats, age_s: Floats) -> Floats:
        """Each learner's log life, knee share and probability of a knee, with the shape (rows, learners, 3)."""
        trees = self.forest.predict(x).mean(axis=1)
        smooth = self.smooth.mean(x[:, None])[:, 0]
        sharp = self.sharp.mean(x[:, None, self.sharp_columns])[:, 0]
        for values, target in ((trees, _TREE_TARGET), (smooth, _KERNEL_TARGET), (sharp, _KERNEL_TARGET)):
            values[:, 0] = np.log(target.life_s(age_s, values[:, 0]))
        return np.stack([trees, smooth, sharp], axis=1)


def _fit_sharp(x: Floats, targets: Floats, random: np.random.Generator) -> Posterior:
    """Fit length scales to the first target on a sample of the rows, and then regress all the targets with them."""
    offset, rows = targets.mean(axis=0), random.permutation(len(x))
    standardised = (targets[:, 0] - offset[0]) / (targets[:, 0].std() or 1)
    search = rows[:_SEARCH_ROWS]
    theta = fit_theta(
        np.asfortranarray(x[search]),
        standardised[search],
        noise_floor=_SHARP_NOISE_FLOOR,
        pull=_SHARP_PULL,
        iterations=_SHARP_ITERATIONS,
    )
    length_scales, noise_ratio = np.exp(theta[1:-1]), float(np.exp(theta[-1] - theta[0]))
    scaled = x / length_scales
    basis = scaled[rows[:_BASIS_ROWS]]
    weights = Projection(scaled, basis, noise_ratio).weights(targets - offset)
    return Posterior(np.zeros(1), length_scales, basis, weights, offset)


def _forward_selection(x: Floats, y: Floats, own_inputs: int) -> Ints:
    """Choose the sharp learner's columns: all of the cell's own inputs, and then the best of those that describe use.

    Each new one is the input that best explains what a linear fit on those already chosen leaves over.
    """
    chosen = list(range(own_inputs))
    centred = np.column_stack([x, y]) - np.r_[x.mean(axis=0), y.mean()]
    covariance = centred.T @ centred / len(x)
    for step in range(min(own_inputs + _USE_INPUTS, x.shape[1])):
        if step >= own_inputs:
            merit = np.abs(covariance[-1, :-1]) / np.sqrt(np.abs(np.diag(covariance)[:-1]) + _SELECTION_RIDGE)
            merit[chosen] = -1
            chosen.append(int(np.argmax(merit)))
        # Take out of every covariance the part that the input just chosen explains.
        column = covariance[chosen[step]]
        covariance = covariance - np.outer(column, column) / (column[chosen[step]] + 1e-6)
    return np.array(chosen)
