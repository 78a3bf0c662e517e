"""From a pack's habits to two rates of wear (7): one drives its gradual fade, and the other brings on its knee.

Each is a calendar term plus a cycling term, and is 1 in ordinary service. The *effects* of the stresses are an array
whose last two axes are what they act on, and `STRESSES`. They act on the two rates, and on the power of gradual fade.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from kneecast.arrays import Floats
from kneecast.life.habits import Habits
from kneecast.parameters import life as given

PRIOR_EFFECTS, PRIOR_EFFECT_SDS = np.array(
    [[one.gradual, one.knee, (0, one.power_sd)] for one in given.STRESSES.values()]
).T
_RATES = slice(2)
_OF_CYCLING = np.array([stress.of_cycling for stress in given.STRESSES.values()])
_TERMS = np.column_stack([~_OF_CYCLING, _OF_CYCLING]).astype(float)
"""Which of the two terms each stress acts on."""
_WARMTH = list(given.STRESSES).index("warmth")


def prior_effects(draws: int) -> Floats:
    """The same draws from the published priors every time, in pairs that mirror each other."""
    scores = np.random.default_rng(0).standard_normal((draws // 2, *PRIOR_EFFECTS.shape))
    return np.asarray(PRIOR_EFFECTS + PRIOR_EFFECT_SDS * np.concatenate([scores, -scores]))


def _terms(habits: Habits, effects: Floats) -> Floats:
    """The two terms of (7) for each rate in each period, without their common factor 1 − s."""
    amounts = np.column_stack([np.ones(len(habits.edges_s)), habits.cycles_per_year / given.USUAL_CYCLES_PER_YEAR])
    return np.asarray(amounts[:, None] * np.exp((habits.stresses[:, None] * effects[_RATES]) @ _TERMS))


def worn_by(habits: Habits | None, effects: Floats, age_s: Floats, now_s: float) -> Floats:
    """Both kinds of wear by these ages, as shares of what they are at `now_s`. After its log, use goes on as before."""
    if habits is None:
        return np.array([age_s, age_s]) / now_s
    worn = np.cumsum(_terms(habits, effects).sum(axis=2) * np.diff(habits.edges_s), axis=0)
    ages_s = np.append(age_s, now_s)
    beyond = np.maximum(ages_s / habits.age_s - 1, 0)
    both = np.array([np.interp(ages_s, np.append(0, habits.edges_s[:, 1]), np.append(0, one)) for one in worn.T])
    both += worn[-1, :, None] * beyond
    return np.asarray(both[:, :-1] / both[:, -1:])


@dataclass(frozen=True, eq=False)
class Load:
    """A stretch of use, reduced to what gives its mean rates of wear under any effects near the prior's."""

    log_terms: Floats
    """The mean terms under the prior's effects."""
    stresses: Floats
    """The mean of each stress, in which a period counts by the wear that it caused."""

    @classmethod
    def of(cls, habits: Habits, shares: Floats) -> "Load":
        terms = shares[:, None, None] * (_terms(habits, PRIOR_EFFECTS) + 1e-9)
        weights = (terms / terms.sum(axis=0)) @ _TERMS.T
        return cls(np.log(terms.sum(axis=0)), (weights * habits.stresses[:, None]).sum(axis=0))

    @classmethod
    def stacked(cls, loads: "list[Load]") -> "Load":
        return cls(np.array([load.log_terms for load in loads]), np.array([load.stresses for load in loads]))

    def _log_terms(self, effects: Floats) -> Floats:
        moved = ((effects - PRIOR_EFFECTS)[..., _RATES, :] * self.stresses) @ _TERMS
        return np.asarray(self.log_terms + moved - np.logaddexp(0, effects[..., _RATES, :1]))  # times 1 − s

    def log_rates(self, effects: Floats, busier: Floats | float = 0.0, warmer_c: Floats | float = 0.0) -> Floats:
        """The logarithms of the two rates, had that of throughput been greater by `busier`, and it a little warmer."""
        terms = self._log_terms(effects)
        calendar, cycling = terms[..., 0] + effects[..., _RATES, _WARMTH] * warmer_c / 10, terms[..., 1] + busier
        return np.asarray(np.logaddexp(calendar, cycling))

    def cycling_shares(self, effects: Floats) -> Floats:
        """The share of each kind of wear that goes with throughput."""
        return np.asarray(expit(np.diff(self._log_terms(effects))[..., 0]))

    def slopes(self, effects: Floats) -> Floats:
        """How each of `log_rates` moves with each of its effects."""
        cycling = self.cycling_shares(effects)[..., None]
        slopes = np.where(_OF_CYCLING, cycling, 1 - cycling) * self.stresses
        slopes[..., 0] -= expit(effects[..., _RATES, 0])
        return slopes

    def log_power(self, effects: Floats) -> Floats:
        """What this use adds to the logarithm of the power of gradual fade."""
        return np.asarray((effects[..., 2, :] * self.stresses[..., 0, :]).sum(axis=-1))
