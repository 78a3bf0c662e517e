"""How the throughput of a cohort's packs went on from what was expected of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.life.habits import Habits
from kneecast.parameters import life as given
from kneecast.units import YEAR_S

_MOMENTS_OF_RECORD = (0.3, 0.5, 0.7)
"""The shares of a pack's log from which its later use is forecast."""


@dataclass(frozen=True)
class Throughput:
    """All but the first are in the logarithm of full cycles a year."""

    typical: float
    drift: float
    """What a typical pack went on to do beyond what was expected. A pack that fades moves less charge."""
    pull: float
    """The share of the way back to the typical that packs went, as they do where routes and sites change."""
    error: float

    @classmethod
    def fit(cls, logged: Sequence[Habits]) -> "Throughput":
        """A Bayesian regression on forecasts from a few moments of each log. A pack's forecasts count as one."""
        typical = float(np.median([habits.coming_cycles_per_year for habits in logged])) + 1e-9
        pairs = [
            [shares @ habits.cycles_per_year for shares in (habits.coming_shares(now_s), habits.shares(now_s, end_s))]
            for habits in logged
            if (end_s := habits.age_s) > YEAR_S
            for now_s in np.multiply(_MOMENTS_OF_RECORD, end_s)
        ]
        expected, came = np.maximum(np.reshape(pairs, (-1, 2)), given.LEAST_BUSY * typical).T
        design, misses = _design(expected / typical), np.log(came / expected)
        counts, prior_precision = 1 / len(_MOMENTS_OF_RECORD), np.diag(np.power(given.USE_CHANGE_SDS, -2))
        variance = given.USE_ERROR**2
        for _ in range(3):
            precision = counts / variance * design.T @ design + prior_precision
            changes = np.linalg.solve(precision, counts / variance * design.T @ misses)
            squares = given.USE_PACKS * given.USE_ERROR**2 + counts * ((misses - design @ changes) ** 2).sum()
            variance = squares / (given.USE_PACKS + counts * len(misses))
        return cls(typical, float(changes[0]), float(changes[1]), float(np.sqrt(variance)))

    def busier(self, habits: Habits, scores: Floats) -> Floats:
        """The logarithm of a pack's coming throughput over what its own log suggests, at these normal scores."""
        [design] = _design(np.array([habits.coming_cycles_per_year / self.typical + 1e-9]))
        return np.asarray(design @ [self.drift, self.pull] + self.error * scores)


def _design(beside_typical: Floats) -> Floats:
    """A pack that is used several times as much or as little as the others has another duty, and is not pulled."""
    apart = np.log(beside_typical)
    return np.column_stack([np.ones(len(apart)), -apart * np.exp(-(apart**2))])
