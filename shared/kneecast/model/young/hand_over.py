"""From borrowed lives to the fleet's own, as those accumulate.

A model of a fleet's first deaths has seen only its short lives. It forecasts those well and the survivors badly, so no
comparison on the dead can tell when to trust it. Its weight is set instead by how many lives it has seen, and by what
share of the fleet they are.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.model.life.intervals import FEWEST_CELLS
from kneecast.model.young.projection import LIKELY_KNEE, Projection

_EVEN_LIVES = 40
"""This many whole lives weigh about as much as a lab model if they are the shorter half of the fleet's. Fewer are
needed as the share of lives that have ended grows."""
_A_LITTLE_LATER = 1.1
"""A survivor is taken to have outlived the cells that died at up to this many times its age at its last reading."""
_BEYOND_ALL = 1.1
"""The odds grow with the share of lives that have ended over what it lacks of this, which keeps them finite."""
_SHORTEST_SHARE, _SHORTEST_SHARE_OF_FEW = 0.2, 0.3
"""Until this share of lives has ended, extrapolation dates survivors better than a model of those lives does."""
_BEYOND_POWER = 8
"""The own model's odds about halve for each tenth by which a life is longer than all that it has seen."""
NEARLY_ALL = 0.95
"""From this weight on, the fleet's own model forecasts alone."""


class OwnForecast(Protocol):
    """A forecast from the fleet's own lives. The fields are those of `Projection`."""

    @property
    def life_s(self) -> list[float]: ...
    @property
    def knee_s(self) -> list[float]: ...
    @property
    def has_knee(self) -> float: ...
    @property
    def trajectory(self) -> Floats: ...


@dataclass(frozen=True)
class OwnLives:
    """What the fleet has seen of its own whole lives."""

    odds: float = 0.0
    """The weight of the fleet's own model, where a lab model's is one."""
    longest_s: float = 0.0
    only_shortest: bool = True
    """Whether they are too few, and too small a share of the fleet, to date survivors as well as extrapolation does."""

    @classmethod
    def of(cls, curves: Sequence[Curve], groups: Sequence[Hashable], level: float) -> "OwnLives":
        ends_s = np.array([curve.crossing_s(level) or np.inf for curve in curves])
        last_s = np.array([curve.age_s[-1] for curve in curves])
        dead = np.isfinite(ends_s)
        if not dead.any():
            return cls()
        # Kaplan and Meier's estimate of the share of lives that are no longer than those seen to their end. A cell
        # that was last read a little before another died is taken to have outlived it. One more survivor is counted
        # than there is, so that a few deaths never stand for the whole fleet.
        order = np.argsort(np.where(dead, np.minimum(ends_s, last_s), _A_LITTLE_LATER * last_s), kind="stable")
        ended = 1 - float(np.prod(1 - dead[order] / np.arange(len(order) + 1, 1, -1)))
        lives = len({group for group, died in zip(groups, dead, strict=True) if died})
        odds = (lives / _EVEN_LIVES * ended / (_BEYOND_ALL - ended)) ** 2
        only_shortest = ended < (_SHORTEST_SHARE_OF_FEW if lives < FEWEST_CELLS else _SHORTEST_SHARE)
        return cls(odds, float(ends_s[dead].max()), only_shortest)

    def weight(self, life_s: float = 0.0) -> float:
        """The own model's weight, from zero to one. It has less for a life longer than any that it has seen."""
        odds = self.odds * (self.longest_s / life_s) ** _BEYOND_POWER if life_s > self.longest_s else self.odds
        return float(odds / (1 + odds))


def blend(borrowed: Projection, own: OwnForecast, lives: OwnLives) -> Projection:
    """Meet between the two forecasts, in the logarithm of age. Where they disagree the interval widens."""
    assert borrowed.life_s
    weight = lives.weight(borrowed.life_s[0])
    life_s = _between(borrowed.life_s, own.life_s, weight)
    has_knee = (1 - weight) * (borrowed.has_knee or 0) + weight * own.has_knee
    knee_s = _between(borrowed.knee_s, own.knee_s, weight) if borrowed.knee_s else own.knee_s
    age_s = (1 - weight) * borrowed.trajectory[0] + weight * _resampled(own.trajectory[0], borrowed.trajectory.shape[1])
    band = [
        (1 - weight) * row + weight * _resampled(own_row, len(row))
        for row, own_row in zip(borrowed.trajectory[1:], own.trajectory[1:], strict=True)
    ]
    return replace(
        borrowed,
        life_s=life_s,
        knee_s=np.minimum(knee_s, life_s).tolist() if has_knee >= LIKELY_KNEE else None,
        has_knee=has_knee,
        trajectory=np.array([age_s, *band]),
        drivers=[*borrowed.drivers, f"the fleet's own whole lives have a weight of {weight:.0%}"],
        extrapolated=borrowed.extrapolated and weight < 0.5,
    )


def with_own_knee(continued: Projection, own: OwnForecast) -> Projection:
    """An extrapolated end of life, with the knee that the fleet's first deaths showed. That knee may raise an alert."""
    assert continued.life_s
    return replace(
        continued,
        knee_s=np.minimum(own.knee_s, continued.life_s).tolist() if own.has_knee >= LIKELY_KNEE else None,
        has_knee=own.has_knee,
        knee_seen=True,
        reason="only the fleet's shortest lives have ended, so its end of life continues its own fade and its peers'",
    )


def _between(borrowed_s: list[float], own_s: list[float], weight: float) -> list[float]:
    """The weighted mean of two intervals in the logarithm, widened by how far apart their middles are."""
    borrowed, own = np.log(borrowed_s), np.log(own_s)
    middle, lower, upper = (1 - weight) * borrowed + weight * own
    apart = np.sqrt(weight * (1 - weight)) * (own[0] - borrowed[0])
    lower = max(middle - np.hypot(middle - lower, apart), min(borrowed[1], own[1]))
    return list(np.exp([middle, lower, middle + np.hypot(upper - middle, apart)]).tolist())


def _resampled(row: Floats, count: int) -> Floats:
    return np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(row)), row)
