"""A cell's dates and its band of health, read from the futures of its pack (12).

The futures are those of the weakest cell. Any other cell lies above that by its present lead, and follows the same
curves with a *lag*: the logarithms of its two times are greater by so many times the spread between cells.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from kneecast.arrays import Floats
from kneecast.health.knees import LIFE, bends, bisector
from kneecast.life.curve import gradual_loss, knee_loss, others_behind
from kneecast.life.futures import DRAWS, PICK, SCATTER, Futures
from kneecast.life.habits import Change
from kneecast.life.records import Place
from kneecast.life.wear import prior_effects
from kneecast.parameters import life as given

_LAGS, _FURTHEST = 8, 3.0
"""So many lags are tried, up to this many spreads beyond the usual one."""
_KNEE_DRAWS = slice(None, None, 2)


def interval(draws: Floats) -> Floats:
    """The median of the draws, which are the first axis, and the lower and upper end of their 90% interval."""
    return np.asarray(np.sort(draws, axis=0)[(np.array([0.5, 0.05, 0.95]) * len(draws)).astype(np.int64)])


def _density(scores: Floats) -> Floats:
    """Student's, up to a factor, with heavier tails than a pack's record has."""
    return np.asarray((1 + scores**2 / given.TAILS) ** -given.LAG_FALL_OFF)


class Lagging(NamedTuple):
    """What may be expected of any cell but the weakest."""

    lags: Floats
    chances: Floats
    """Of each lag in each draw, up to a factor."""
    paths: Floats
    leads: Floats
    """What each lag would have given a cell by now, in each draw."""


@dataclass(frozen=True, eq=False)
class PackOutlook:
    """What is worked out once for all the cells of a pack."""

    futures: Futures
    knee_level: float
    cells: int

    @cached_property
    def lagging(self) -> "Lagging":
        draws, usual = self.futures.draws, others_behind(self.cells)
        expected, wear = usual + draws.weakness[:, None] / draws.cohort.cell_sds[1], 1 + draws.earlier
        furthest = usual + max(_FURTHEST, given.WEAKNESSES.max() / draws.cohort.cell_sds[1])
        lags = np.append(0, (np.arange(_LAGS) + 0.5) / _LAGS * furthest)
        lost = np.hstack([gradual_loss(one, wear) + knee_loss(one, wear) for one in map(draws.shapes_behind, lags)])
        chances = _density((lags - expected) / given.LAG_SD)
        # The cell that is weakest now need not be the first to end, and any other may be.
        chances[:, 0] = chances[:, 1:].sum(axis=1) / max(self.cells - 1, 1)
        return Lagging(lags, chances, np.array([self.futures.paths(lag) for lag in lags.tolist()]), lost[:, :1] - lost)

    @cached_property
    def knees_s(self) -> Floats:
        """The knee of each of some draws, as it would be read from the whole curve; infinite where there is none."""
        futures, record = self.futures, self.futures.draws.record
        paths, shapes = futures.paths()[_KNEE_DRAWS], futures.draws.shapes[_KNEE_DRAWS]
        past_s = np.linspace(0, record.last_s, len(LIFE) // 2, endpoint=False)
        wear = (
            np.append(futures.draws.wear_by(past_s), [[1], [1]], axis=1)[:, None] + futures.draws.earlier[_KNEE_DRAWS]
        )
        lost = gradual_loss(shapes, wear[0]) + knee_loss(shapes, wear[1])
        whole, ages_s = (
            np.hstack([paths[:, :1] + lost[:, -1:] - lost[:, :-1], paths]),
            np.append(past_s, futures.ages_s),
        )
        lives_s = futures.ages_at(paths, self.knee_level)
        curves = np.array([np.interp(LIFE * life_s, ages_s, one) for life_s, one in zip(lives_s, whole, strict=True)])
        return np.where(bends(curves), bisector(curves) * lives_s, np.inf)

    @cached_property
    def unchanged(self) -> "PackOutlook":
        return replace(self, futures=replace(self.futures, change=Change()))

    def evidence(self, level: float) -> float:
        """How far the cohort's packs have narrowed the change's gain: the share of its prior variance that is gone."""
        draws, variances = self.futures.draws, []
        for own in (draws, replace(draws, effects=prior_effects(DRAWS))):
            both = [Futures(own, self.futures.now_s, change) for change in (self.futures.change, Change())]
            changed_s, usual_s = (one.ages_at(one.paths(), level) - draws.record.last_s + 1 for one in both)
            variances.append(np.var(np.log(changed_s / usual_s)))
        return float(np.clip(1 - variances[0] / variances[1], 0, 1)) if variances[1] > 1e-12 else 0.0


@dataclass(frozen=True, eq=False)
class CellOutlook:
    pack: PackOutlook
    paths: Floats
    lags: Floats

    @classmethod
    def of(cls, pack: PackOutlook, place: Place) -> "CellOutlook":
        if place.lead is None or place.is_weakest:
            return cls(pack, pack.futures.paths() + (place.lead or 0), np.zeros(DRAWS))
        lags, chances, paths, leads = pack.lagging
        lead = place.lead / float(place.record.knee_shown[-1])  # the filter is as slow to show a lead
        totals = np.cumsum(chances * _density((lead - leads) / given.OFFSET_NOISE), axis=1)
        chosen = (totals < ndtr(PICK)[:, None] * totals[:, -1:]).sum(axis=1)
        return cls(pack, paths[chosen, np.arange(DRAWS)] + lead, lags[chosen])  # (12)

    def ages_at(self, level: float) -> Floats:
        return self.pack.futures.ages_at(self.paths, level)

    @property
    def knees_s(self) -> Floats:
        _, of_knees = self.pack.futures.draws.cohort.cell_sds
        return np.asarray(self.pack.knees_s * np.exp(of_knees * self.lags[_KNEE_DRAWS]))

    def band(self, age_s: Floats) -> Floats:
        """Rows of the health that a test would show at these ages, and of the two edges of its 90% band."""
        futures = self.pack.futures
        needed = slice(int(futures.ages_s.searchsorted(age_s[-1])) + 1)
        rows = interval(self.paths[:, needed] + futures.draws.noise * SCATTER[:, None])
        rows[0] = np.median(self.paths[:, needed], axis=0).clip(rows[1], rows[2])
        return np.array(
            [np.interp(age_s, futures.ages_s[needed], row) for row in np.minimum.accumulate(rows, axis=1)]
        ).clip(0)
