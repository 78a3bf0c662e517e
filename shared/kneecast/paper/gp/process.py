"""A fitted Gaussian process. It stands apart from the estimator, since scikit-learn takes a second to load."""

import numpy as np

from kneecast.arrays import Floats
from kneecast.paper.gp.posterior import Posterior, Projection, choose_basis, fit_theta

_MOST_CANDIDATES = 4000
"""The inducing rows are chosen among at most this many, which bounds the cost of choosing."""


class FittedProcess:
    """The process, fitted to rows of inputs and their targets. `GaussianProcess` explains the options."""

    def __init__(
        self,
        x: Floats,
        target: Floats,
        *,
        search_rows: int | None,
        basis_rows: int | None,
        noise_floor: float,
        pull: float,
        random_state: int,
        theta: Floats | None = None,
    ) -> None:
        centre, spread = x.mean(axis=0), np.where(x.std(axis=0) > 1e-12, x.std(axis=0), 1)
        offset, self._y_spread = target.mean(), float(target.std()) or 1.0
        self.standard_x, self.standard_y = (x - centre) / spread, (target - offset) / self._y_spread
        shuffled = np.random.default_rng(random_state).permutation(len(x))
        if theta is None:
            rows = shuffled[:search_rows]
            theta = fit_theta(self.standard_x[rows], self.standard_y[rows], noise_floor=noise_floor, pull=pull)
        self.theta = theta
        length_scales = np.exp(theta[1:-1])
        basis = scaled = self.standard_x / length_scales
        if basis_rows is not None and len(x) > basis_rows:
            candidates = scaled[shuffled[:_MOST_CANDIDATES]]
            basis = candidates[choose_basis(candidates, basis_rows)]
        self._projection = Projection(scaled, basis, self.noise_ratio)
        weights = self._projection.weights(self.standard_y) * self._y_spread
        self.posterior = Posterior(centre, spread * length_scales, basis, weights, np.asarray(offset))

    @property
    def noise_ratio(self) -> float:
        """The noise variance over the signal variance."""
        return float(np.exp(self.theta[-1] - self.theta[0]))

    def mean(self, x: Floats) -> Floats:
        return np.asarray(self.posterior.mean(x[None])[0])

    def standard_deviation(self, x: Floats) -> Floats:
        """Of a new observation at each row."""
        variance = self._projection.variance((x - self.posterior.centre) / self.posterior.length_scales)
        return np.asarray(self._y_spread * np.sqrt(np.exp(self.theta[0]) * (variance + self.noise_ratio)))
