"""What may become of one pack: draws of its curve, given its record and its cohort, run on at its coming use (11)."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri, stdtrit

from kneecast.arrays import Floats
from kneecast.life.cohort import TIMES, Cohort, expected_shapes, past_load
from kneecast.life.curve import Belief, Fit, Record, Records, gradual_loss, knee_loss
from kneecast.life.habits import Change, Habits
from kneecast.life.wear import Load, worn_by
from kneecast.parameters import life as given
from kneecast.parameters.life import KNEE_SCALE, POWER, SCALE
from kneecast.units import YEAR_S

DRAWS, _MOVES = 256, 6
_TRIES = 1024, 8192
"""The second number of curves is tried if the weights of the first count as fewer than DRAWS, as after a knee."""
_STEPS = 96
FARTHEST_S = 100 * YEAR_S
EVEN_SHARES = (np.arange(DRAWS) + 0.5) / DRAWS
_PRESENT, _WANDER, _BUSY, _SEASON, _UNFORESEEN, _TEST, PICK = (
    np.random.default_rng(seed).permutation(ndtri(EVEN_SHARES)) for seed in range(7)
)
"""Every pack gets the same random numbers, so that a forecast repeats, and a what-if differs only by its change."""
SCATTER = stdtrit(given.TEST_TAILS, ndtr(_TEST))
"""Those of a coming test."""


@dataclass(frozen=True, eq=False)
class Draws:
    """One pack's curves. The first axis of each array is the draws."""

    record: Record
    shapes: Floats
    effects: Floats
    earlier: Floats
    soh: Floats
    """The health at the end of the record."""
    noise: float
    """The scatter of its readings."""
    cohort: Cohort
    weakness: Floats
    """How much sooner a weak cell brings each draw's knee, in the logarithm."""
    longer: float = 0.0
    """What is added to the logarithm of its remaining life, for what the law of wear misses."""

    @classmethod
    def of(cls, record: Record, cohort: Cohort) -> "Draws":
        """Many curves are tried and weighed by the record. Those that are kept then take a few steps each."""
        wear = worn_by(record.habits, cohort.effects.mean(axis=0), record.age_s, record.last_s)
        table, random = Records.of([record], [wear], cohort.new_soh), np.random.default_rng(0)
        for tries in _TRIES:
            is_weak = random.random(tries) < cohort.weak_share * (record.behind == 0)
            weakness = is_weak * random.choice(given.WEAKNESSES, tries)
            belief = _expected(record, cohort, weakness, random)
            fit = belief.fit(table, random.standard_normal(belief.mean.shape))
            weights = np.exp(fit.log_weight[:, 0] - fit.log_weight.max())
            if weights.sum() ** 2 > DRAWS * weights @ weights:
                break
        kept = np.searchsorted(np.cumsum(weights), EVEN_SHARES * weights.sum())
        belief, fit = belief.only(kept), Fit(*(one[kept] for one in fit))
        for _ in range(_MOVES):
            fit = belief.moved(table, fit, random)
        noise = float(np.median(belief.noise))
        soh = _present(record, table, fit, belief.earlier, noise, cohort.new_soh)
        scatter = noise * np.sqrt(given.TAILS / (given.TAILS - 2))  # the standard deviation of Student's t
        effects = cohort.effects[kept % len(cohort.means)]
        return cls(record, fit.shapes[:, 0], effects, belief.earlier, soh, scatter, cohort, weakness[kept])

    @cached_property
    def beside_usual(self) -> Floats:
        """Each coming rate of wear over that of a typical pack of its cohort."""
        habits, effects = self.record.habits, self.cohort.effects.mean(axis=0)
        coming = Load.of(habits, habits.coming_shares()) if habits else self.cohort.usual
        return np.asarray(np.exp(coming.log_rates(effects) - self.cohort.usual.log_rates(effects)))

    def shapes_behind(self, lag: float) -> Floats:
        """The shapes of a cell that is behind this one by so many times the spread between cells."""
        shapes = self.shapes.copy()
        shapes[:, TIMES] += lag * self.cohort.cell_sds
        return shapes

    def wear_by(self, age_s: Floats) -> Floats:
        """Both kinds of wear by past ages, as shares of what they are at the end of the record."""
        return worn_by(self.record.habits, self.cohort.effects.mean(axis=0), age_s, self.record.last_s)

    def paces(self, change: Change) -> "Pace":
        habits, warmer_c = self.record.habits, np.zeros((DRAWS, 1))
        if habits:
            past, busier = past_load(self.record, self.cohort.usual), self.cohort.throughput.busier(habits, _BUSY)
            warmer_c = given.SEASON_ERROR_C * max(1 - habits.age_s / YEAR_S, 0) * _SEASON[:, None]
        else:
            habits, busier = Habits.ordinary(), given.UNLOGGED_USE_ERROR * _BUSY
            past = Load.of(habits, np.ones(1))
        coming = Load.of(habits.changed(change), habits.coming_shares())
        speeds = np.exp(coming.log_rates(self.effects, busier[:, None], warmer_c) - past.log_rates(self.effects))
        speeds *= np.exp(self.cohort.extra_error * _UNFORESEEN[:, None] - self.longer)  # (11)
        return Pace(speeds, coming.log_power(self.effects) - past.log_power(self.effects))


class Pace(NamedTuple):
    """Coming use beside that of the record."""

    speeds: Floats
    """How many times as fast each kind of wear grows."""
    log_power: Floats
    """What is added to the logarithm of the power of gradual fade."""


def _expected(record: Record, cohort: Cohort, weakness: Floats, random: np.random.Generator) -> Belief:
    """What the cohort's draws, taken in turn, expect of a record's shape (9) with each of these weaknesses."""
    draws = np.arange(len(weakness)) % len(cohort.means)
    years, load = record.last_s / YEAR_S, past_load(record, cohort.usual)
    oddness = np.sqrt(given.TAILS / random.chisquare(given.TAILS, (len(draws), 1)))
    earlier = record.began_worn * random.lognormal(*given.EARLIER_YEARS, (len(draws), 1)) / years
    means = expected_shapes(cohort.means, cohort.effects, load, np.array([years]))[draws]
    worn = years * np.exp(load.log_rates(cohort.effects)[draws, 1])
    near = np.log(_near_knees(cohort, worn * (1 + earlier[:, 0]), random) / worn)
    means[:, 0, KNEE_SCALE] = np.minimum(means[:, 0, KNEE_SCALE] - weakness, near)
    means[..., TIMES] += (record.behind or 0) * cohort.cell_sds
    return Belief(means, cohort.roots[draws], cohort.noises[draws], earlier, oddness)


def _near_knees(cohort: Cohort, worn: Floats, random: np.random.Generator) -> Floats:
    """The years of wear by which a knee comes that no pack has shown yet (13); infinite where there is none."""
    seen = np.maximum(worn, max(cohort.most_worn, given.SOUND_YEARS))
    beyond = (seen + given.UNSEEN_KNEE_YEARS) * random.lognormal(*given.UNSEEN_KNEE, len(worn))
    is_slow = expit(given.SLOW_FADE_POWER * (cohort.means[:, SCALE].mean() - np.log(given.SLOW_FADE_YEARS)))
    is_near = random.random(len(worn)) < given.UNSEEN_KNEE_CHANCE * is_slow / (1 + cohort.lives) ** 2
    return np.where(is_near, seen + beyond, np.inf)


def _present(record: Record, table: Records, fit: Fit, earlier: Floats, noise: float, new_soh: float) -> Floats:
    """The last point of the record, less its own error as far as the curve and the other points show that."""
    turn, variances = table.turn[0], table.variances[0] + noise**2
    errors = record.covariances(new_soh)[1][-1] + noise**2 * np.eye(len(turn))[-1]
    shared = errors @ turn
    unknown = np.sqrt(max(errors[-1] - (shared**2 / variances).sum(), 0))
    unseen = (1 - record.knee_shown[-1]) * knee_loss(fit.shapes[:, 0], 1 + earlier)[:, 0]
    return np.asarray(record.soh[-1] - unseen + (fit.misses[:, 0] / variances) @ shared + unknown * _PRESENT)


@dataclass(frozen=True, eq=False)
class Futures:
    """The health of a pack's weakest cell from the end of its record on. A change of use begins at `now_s`."""

    draws: Draws
    now_s: float
    change: Change
    _paths: dict[float, Floats] = field(default_factory=dict, init=False)

    @cached_property
    def _paces(self) -> tuple[Pace, Pace]:
        usual = self.draws.paces(Change())
        return usual, self.draws.paces(self.change) if self.change else usual

    def lost(self, age_s: Floats, lag: float = 0.0) -> Floats:
        """The health lost since the end of the record, by a cell that is `lag` spreads behind the weakest."""
        draws, (usual, changed) = self.draws, self._paces
        last_s = draws.record.last_s
        ahead, unchanged = np.maximum(age_s / last_s - 1, 0), max(self.now_s / last_s - 1, 0)
        before, after = np.minimum(ahead, unchanged), np.maximum(ahead - unchanged, 0)
        gradual, knee = (
            usual.speeds[:, kind, None] * before + changed.speeds[:, kind, None] * after for kind in range(2)
        )
        so_far, shapes = 1 + draws.earlier, draws.shapes_behind(lag)
        # Under another power, fade goes on from the wear at which that power gives the same loss.
        shapes[:, POWER] += changed.log_power
        scale = np.exp(shapes[:, SCALE, None])
        alike = scale * (so_far / scale) ** np.exp(-changed.log_power)[:, None]
        lost = gradual_loss(shapes, alike + gradual) - gradual_loss(shapes, alike)
        lost += knee_loss(shapes, so_far + knee) - knee_loss(shapes, so_far)
        lost = np.maximum(lost, 0)
        return np.asarray(np.maximum(lost + given.WANDER * np.sqrt(lost) * _WANDER[:, None], 0))

    @cached_property
    def ages_s(self) -> Floats:
        """The ages at which the futures are worked out."""
        last_s = self.draws.record.last_s
        return np.asarray(last_s + np.append(0, np.geomspace(min(last_s, YEAR_S) / 100, FARTHEST_S, _STEPS)))

    def paths(self, lag: float = 0.0) -> Floats:
        """Each draw's health at those ages."""
        if lag not in self._paths:
            self._paths[lag] = self.draws.soh[:, None] - self.lost(self.ages_s, lag)
        return self._paths[lag]

    def ages_at(self, paths: Floats, level: float) -> Floats:
        """The age at which each path falls to a level, from the end of the record to FARTHEST_S later."""
        after, rows = (paths > level).sum(axis=1).clip(1, _STEPS), np.arange(len(paths))
        high, low = paths[rows, after - 1], paths[rows, after]
        share = ((high - level) / np.maximum(high - low, 1e-12)).clip(0, 1)
        return np.asarray(self.ages_s[after - 1] + share * (self.ages_s[after] - self.ages_s[after - 1]))
