"""The usual life of a cohort, which steadies the forecast of a cell whose own curve shows little yet.

In the field a knee comes with little warning, the curves are estimates, and a few packs are all that there is to learn
from. Regressors then find patterns in early life that are only chance. Until a cell is well on its way, its life is
therefore drawn towards the usual life of the cells that have survived as long.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri_exp

from kneecast.arrays import Bools, Floats

_STAGES, _WEIGHTS = (0.5, 0.85), (0.55, 0.0)
"""The usual life's weight falls from the first to the second between these stages of life. The values are empirical."""
_LEAST_SPREAD = 0.05
"""A few lives may agree by chance, so the deviation of their logarithm is never taken to be less than this."""


@dataclass(frozen=True)
class UsualLife:
    """A log-normal distribution of lives."""

    log_median: float
    spread: float

    @classmethod
    def fit(cls, life_s: Floats, dead: Bools) -> "UsualLife":
        """Fit by maximum likelihood. A survivor's `life_s` is its age, and shows only that its life is longer."""
        log_life = np.log(life_s)

        def cost(guess: Floats) -> float:
            scores = (log_life - guess[0]) / guess[1]
            return float(np.where(dead, 0.5 * scores**2 + np.log(guess[1]), -log_ndtr(-scores)).sum())

        bounds = [(log_life.min(), log_life.max() + 1), (_LEAST_SPREAD, 1)]
        return cls(*minimize(cost, [log_life[dead].mean(), 0.3], method="L-BFGS-B", bounds=bounds).x.tolist())

    def steadied(self, life_s: Floats, age_s: Floats) -> Floats:
        """Forecast lives, drawn towards the median life of the cells that reach these ages."""
        log_surviving = log_ndtr((self.log_median - np.log(age_s)) / self.spread)
        usual_s = np.exp(self.log_median - self.spread * ndtri_exp(log_surviving - np.log(2)))
        weight = np.interp(age_s / life_s, _STAGES, _WEIGHTS)
        return np.asarray(life_s * (usual_s / life_s) ** weight)
