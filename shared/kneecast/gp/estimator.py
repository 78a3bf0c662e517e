"""The paper's Gaussian process, as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from kneecast.arrays import Floats
from kneecast.gp.kernel import log_marginal_likelihood
from kneecast.gp.posterior import Posterior, Projection, choose_basis, fit_theta

_MOST_CANDIDATES = 4000
"""The inducing rows are chosen among at most this many, which bounds the cost of choosing."""


class GaussianProcess(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Regression with a Matérn 5/2 kernel, one length scale for each input, and noise: the paper's Gaussian process.

    It is a scikit-learn regressor. It standardises its inputs and its target, and finds its hyperparameters by
    maximising the marginal likelihood.

    Args:
        theta: Fixes the hyperparameters instead. It holds the logarithms of the signal variance, each length scale and
            the noise variance, in the order of scikit-learn's `ConstantKernel() * Matern(nu=2.5) + WhiteKernel()`.
        search_rows: The hyperparameters are fitted to at most this many rows, or to all if it is None.
        basis_rows: Up to this many rows the posterior is exact. Beyond it, every row is projected on this many inducing
            rows, so that the cost grows in line with the data. None keeps it exact.
        noise_floor: The least noise variance that may be fitted, as a share of the target's variance.
        pull: The precision of a normal prior that draws each log length scale towards that of 2√inputs. Zero gives
            plain maximum likelihood.
        random_state: Seeds the choice of rows.

    >>> x = np.linspace(0, 3, 40)[:, None]
    >>> GaussianProcess().fit(x, np.sin(x[:, 0])).predict([[np.pi / 2]]).round(2).tolist()
    [1.0]
    """

    def __init__(
        self,
        *,
        theta: ArrayLike | None = None,
        search_rows: int | None = 500,
        basis_rows: int | None = 400,
        noise_floor: float = 1e-4,
        pull: float = 0.0,
        random_state: int = 0,
    ) -> None:
        self.theta = theta
        self.search_rows = search_rows
        self.basis_rows = basis_rows
        self.noise_floor = noise_floor
        self.pull = pull
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the process, and return it.

        Args:
            X: The inputs, with a row for each observation.
            y: The target, with a value for each row.
        """
        x, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        centre, spread = x.mean(axis=0), np.where(x.std(axis=0) > 1e-12, x.std(axis=0), 1)
        offset, self._y_spread = target.mean(), float(target.std()) or 1.0
        self._x, self._y = (x - centre) / spread, (target - offset) / self._y_spread
        shuffled = np.random.default_rng(self.random_state).permutation(len(x))
        if self.theta is None:
            rows = shuffled[: self.search_rows]
            self.theta_ = fit_theta(self._x[rows], self._y[rows], noise_floor=self.noise_floor, pull=self.pull)
        else:
            self.theta_ = np.asarray(self.theta, float)
        length_scales = np.exp(self.theta_[1:-1])
        basis = scaled = self._x / length_scales
        if self.basis_rows is not None and len(x) > self.basis_rows:
            candidates = scaled[shuffled[:_MOST_CANDIDATES]]
            basis = candidates[choose_basis(candidates, self.basis_rows)]
        self._projection = Projection(scaled, basis, self.noise_ratio_)
        weights = self._projection.weights(self._y) * self._y_spread
        self.posterior_ = Posterior(centre, spread * length_scales, basis, weights, np.asarray(offset))
        return self

    @property
    def noise_ratio_(self) -> float:
        """The noise variance over the signal variance."""
        return float(np.exp(self.theta_[-1] - self.theta_[0]))

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the posterior mean at each row.

        Args:
            X: The inputs, with the columns that the process was fitted to.
            return_std: Whether to return the standard deviation of a new observation too, as a second array.
        """
        check_is_fitted(self)
        x, posterior = validate_data(self, X, dtype=np.float64, reset=False), self.posterior_
        mean = posterior.mean(x[None])[0]
        if not return_std:
            return mean
        variance = self._projection.variance((x - posterior.centre) / posterior.length_scales) + self.noise_ratio_
        return mean, self._y_spread * np.sqrt(np.exp(self.theta_[0]) * variance)

    def log_marginal_likelihood(self, theta: ArrayLike | None = None) -> tuple[float, Floats]:
        """Return the exact log likelihood of all the standardised training rows, and its gradient.

        Args:
            theta: The hyperparameters to evaluate it at; by default the fitted ones.
        """
        check_is_fitted(self)
        return log_marginal_likelihood(self.theta_ if theta is None else np.asarray(theta, float), self._x, self._y)
