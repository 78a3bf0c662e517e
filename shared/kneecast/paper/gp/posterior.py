"""A fitted Gaussian process's mean as plain arrays, and the steps that make one."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

from kneecast.arrays import Floats, Ints
from kneecast.paper.gp.kernel import correlation, correlation_of_factors, distance_factors, log_marginal_likelihood

_CHUNK_VALUES = 40_000
"""This many kernel values are computed at once, which is few enough to stay in the processor's cache."""
_LOG_BOUNDS, _LARGEST_LOG_NOISE = (-5, 7), 2
"""Wide limits on the logarithms of the hyperparameters, which keep the search from overflowing."""
_FIRST_NOISE = 0.1
"""The noise variance that the search starts from."""
_SIGNAL_PULL = 0.25
"""The prior draws the signal variance towards one with this share of its pull on a length scale."""
_JITTER = 1e-8
"""This is added to the diagonal, so that rows which nearly coincide still give a matrix that can be factored."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The mean of a fitted process, for one or several targets.

    mean(x) = offset + kernel((x − centre) / length_scales, basis) · weights
    """

    centre: Floats
    length_scales: Floats
    basis: Floats
    weights: Floats
    offset: Floats

    def mean(self, x: Floats) -> Floats:
        """The mean at a stack of tables, (cells, rows, inputs). No cell's result depends on the others."""
        scaled = (x - self.centre) / self.length_scales
        chunk = max(_CHUNK_VALUES // max(len(self.basis) * x.shape[1], 1), 1)
        parts = [correlation(scaled[at : at + chunk], self.basis) @ self.weights for at in range(0, len(x), chunk)]
        return np.asarray(np.concatenate(parts) + self.offset)


def fit_theta(x: Floats, y: Floats, *, noise_floor: float, pull: float, iterations: int = 50) -> Floats:
    """Maximise the marginal likelihood of standardised data.

    `pull` is the precision of a normal prior on each log length scale, centred on 2√inputs.
    """
    inputs = x.shape[1]
    start = np.log([1, *[2 * inputs**0.5] * inputs, max(_FIRST_NOISE, noise_floor)])
    precision = pull * np.array([_SIGNAL_PULL, *[1] * inputs, 0])

    def cost(theta: Floats) -> tuple[float, Floats]:
        value, gradient = log_marginal_likelihood(theta, x, y)
        penalty, penalty_gradient = 0.5 * precision @ (theta - start) ** 2, precision * (theta - start)
        return (penalty - value) / len(y), (penalty_gradient - gradient) / len(y)

    bounds = [_LOG_BOUNDS] * (inputs + 1) + [(np.log(noise_floor), _LARGEST_LOG_NOISE)]
    options = {"maxiter": iterations, "ftol": 1e-5}
    return np.asarray(minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def choose_basis(scaled: Floats, size: int) -> Ints:
    """Rows that span the rest well: each is the one that those before it explain least (pivoted Cholesky)."""
    unexplained, factor = np.ones(len(scaled)), np.empty((size, len(scaled)))
    chosen: list[int] = []
    left, right = distance_factors(scaled, scaled)
    while len(chosen) < size and unexplained.max() > 1e-7:
        row, done = int(np.argmax(unexplained)), len(chosen)
        column = correlation_of_factors(left[row], right) - factor[:done, row] @ factor[:done]
        factor[done] = column / np.sqrt(unexplained[row])
        unexplained -= factor[done] ** 2
        chosen.append(row)
    return np.array(chosen)


class Projection:
    """Regression on the kernel's values at a basis: the deterministic training conditional of a sparse process.

    It is exact when the basis holds every row. Once built, new targets cost only a product.
    """

    def __init__(self, scaled: Floats, basis: Floats, noise_ratio: float) -> None:
        self._root = cholesky(correlation(basis, basis) + _JITTER * np.eye(len(basis)), lower=True)
        self._basis, self._noise_ratio = basis, noise_ratio
        self._whitened = self._whiten(scaled)
        self._factor = cho_factor(self._whitened @ self._whitened.T + noise_ratio * np.eye(len(basis)))

    def _whiten(self, scaled: Floats) -> Floats:
        return np.asarray(solve_triangular(self._root, correlation(scaled, self._basis).T, lower=True))

    def weights(self, y: Floats) -> Floats:
        """The weights on the basis that fit the targets `y`."""
        return np.asarray(solve_triangular(self._root.T, cho_solve(self._factor, self._whitened @ y)))

    def variance(self, scaled: Floats) -> Floats:
        """The posterior variance of the function, as a share of the signal variance."""
        whitened = self._whiten(scaled)
        within = self._noise_ratio * (whitened * cho_solve(self._factor, whitened)).sum(axis=0)
        return np.asarray(np.maximum(1 - (whitened * whitened).sum(axis=0), 0) + within)
