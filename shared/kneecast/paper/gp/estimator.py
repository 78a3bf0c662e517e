"""The paper's Gaussian process, as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from kneecast.arrays import Floats
from kneecast.paper.gp.kernel import log_marginal_likelihood
from kneecast.paper.gp.process import FittedProcess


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
        options = self.get_params() | {"theta": None if self.theta is None else np.asarray(self.theta, float)}
        self._process = FittedProcess(x, target, **options)
        self.theta_, self.posterior_ = self._process.theta, self._process.posterior
        self.noise_ratio_ = self._process.noise_ratio
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the posterior mean at each row.

        Args:
            X: The inputs, with the columns that the process was fitted to.
            return_std: Whether to return the standard deviation of a new observation too, as a second array.
        """
        check_is_fitted(self)
        x = validate_data(self, X, dtype=np.float64, reset=False)
        mean = self._process.mean(x)
        return (mean, self._process.standard_deviation(x)) if return_std else mean

    def log_marginal_likelihood(self, theta: ArrayLike | None = None) -> tuple[float, Floats]:
        """Return the exact log likelihood of all the standardised training rows, and its gradient.

        Args:
            theta: The hyperparameters to evaluate it at; by default the fitted ones.
        """
        check_is_fitted(self)
        at = self.theta_ if theta is None else np.asarray(theta, float)
        return log_marginal_likelihood(at, self._process.standard_x, self._process.standard_y)
