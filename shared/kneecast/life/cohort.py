"""What a cohort's packs teach: the effects of the stresses, the usual curve, and how packs differ from it (9).

A Gibbs sampler draws each pack's curve given the cohort, and the cohort given those curves. A pack that is still alive
only rules out the curves that it has not followed, so survivors need no rule. Several chains run side by side, and one
for each fold leaves that fold's packs out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.life.curve import Belief, Fit, Record, Records
from kneecast.life.habits import Habits
from kneecast.life.throughput import Throughput
from kneecast.life.wear import PRIOR_EFFECT_SDS, PRIOR_EFFECTS, Load, worn_by
from kneecast.parameters import life as given
from kneecast.parameters.life import FALL, KNEE_SCALE, POWER, SCALE
from kneecast.units import YEAR_S

TIMES = [SCALE, KNEE_SCALE]
"""The parameters of a shape that the two kinds of wear are measured against."""
_SIZE = len(given.COHORT_MEAN)
_OF_KNEE = ~np.isin(np.arange(_SIZE), [POWER, SCALE])
_CELL_SDS = [-2, -1]
"""Where the spreads of a pack's cells stand among the values that all packs have in common."""
_WHOLE_CHAINS, _MOVES = 12, 2
_KEPT, _MOST_APART = 32, 8
"""Each chain gives so many draws, after half as many that are thrown away. They lie a round apart for each pack, up to
the second of these, since a chain moves more slowly the more packs it has."""
_FIRST_TRIES = 128


@dataclass(frozen=True, eq=False)
class Prior:
    """What is believed of a cohort's curves before its packs are seen."""

    mean: Floats
    sd: Floats
    time_scale_sd: float
    between_packs: Floats

    @classmethod
    def published(cls) -> "Prior":
        correlation = np.eye(_SIZE)
        correlation[TIMES, TIMES[::-1]] = given.PACK_CORRELATION
        return cls(
            given.COHORT_MEAN,
            given.COHORT_SD,
            given.TIME_SCALE_SD,
            correlation * np.outer(given.PACK_SD, given.PACK_SD),
        )

    def with_effects(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of the cohort's mean shape, followed by the effects and the spreads of cells."""
        cell_sds, doubts = np.transpose(given.CELL_SDS)
        covariance = np.diag(np.concatenate([self.sd, PRIOR_EFFECT_SDS.ravel(), doubts]) ** 2)
        covariance[np.ix_(TIMES, TIMES)] += self.time_scale_sd**2
        return np.concatenate([self.mean, PRIOR_EFFECTS.ravel(), cell_sds]), covariance


@dataclass(frozen=True, eq=False)
class Cohort:
    """Draws of all that a cohort's packs have in common. The first axis of the first five arrays is the draws."""

    means: Floats
    roots: Floats
    """The Cholesky factors of the covariance between packs."""
    effects: Floats
    noises: Floats
    without_fold: Ints
    """The fold that each draw never saw, or -1."""
    new_soh: float
    usual: Load
    """The use that is assumed of a pack with no telemetry."""
    lives: int
    """How many of its packs have reached end of life."""
    most_worn: float
    """The years of the knee's kind of wear that its more worn packs have had."""
    throughput: Throughput
    cell_sds: Floats
    """How the cells of one pack differ in the logarithms of the two times."""
    weak_share: float
    """The share of its packs that have a weak cell."""
    extra_error: float = 0.0
    """What must be added to the error of log remaining life for the intervals to hold on packs that were held out."""

    @classmethod
    def fit(cls, records: Sequence[Record], folds: Sequence[int], prior: Prior, seed: int, lives: int = 0) -> "Cohort":
        firsts = [record for record in records if not record.behind]
        first_soh = [record.soh[0] for record in firsts if record.shows_new]
        new_soh = float(np.median(first_soh)) if first_soh else 1.0
        logged = [one.habits for one in firsts if one.habits] or [Habits.ordinary()]
        loads = Load.stacked([Load.of(habits, habits.shares(0, habits.age_s)) for habits in logged])
        usual = Load(np.median(loads.log_terms, axis=0), np.median(loads.stresses, axis=0))

        left_out = np.array([-1] * _WHOLE_CHAINS + sorted(set(folds)) * (len(set(folds)) > 1))
        chains = _Chains(records, np.not_equal.outer(left_out, folds), new_soh, usual, prior, seed)
        kept, of_cells = [], []
        for draw in range(-_KEPT // 2, _KEPT):
            for _ in range(min(len(firsts) + 1, _MOST_APART)):
                chains.step()
            if draw in (-_KEPT // 4, -_KEPT // 8):
                chains.measure_wear()
            if draw >= 0:
                kept.append((chains.means, chains.roots, chains.effects, chains.noises, left_out))
                of_cells.append(np.column_stack([chains.cell_sds, chains.weak_shares])[:_WHOLE_CHAINS])
        means, roots, effects, noises, without_fold = (np.concatenate(column) for column in zip(*kept, strict=True))
        worn = [one.last_s / YEAR_S * np.exp(past_load(one, usual).log_rates(effects.mean(0))[1]) for one in firsts]
        most_worn = float(np.quantile(worn, given.MORE_WORN))
        *cell_sds, weak_share = np.mean(of_cells, axis=(0, 1)).clip(0.01).tolist()
        common = new_soh, usual, lives, most_worn, Throughput.fit(logged), np.array(cell_sds), weak_share
        return cls(means, roots, effects, noises, without_fold, *common)

    def without(self, fold: int | None) -> "Cohort":
        """The draws that never saw a fold, if there are any; or else those that saw every pack."""
        kept = self.without_fold == (fold if fold in self.without_fold else -1)
        names = "means", "roots", "effects", "noises", "without_fold"
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def as_prior(self) -> Prior:
        """What another fleet of the same chemistry may expect."""
        whole = self.without(None)
        shapes = whole.means.copy()
        shapes[:, TIMES] += given.COHORT_MEAN[SCALE] - shapes[:, SCALE, None]
        between_packs = (whole.roots @ whole.roots.swapaxes(1, 2)).mean(axis=0)
        return Prior(
            shapes.mean(axis=0),
            np.hypot(given.BORROWED_SD, shapes.std(axis=0)),
            given.BORROWED_TIME_SCALE_SD,
            between_packs,
        )


def past_load(record: Record, usual: Load) -> Load:
    return Load.of(record.habits, record.habits.shares(0, record.last_s)) if record.habits else usual


def expected_shapes(means: Floats, effects: Floats, loads: Load, years: Floats) -> Floats:
    """The mean shape (9) for each draw and record, in units of the wear that this record has had."""
    shapes = np.repeat(means[:, None], len(years), axis=1)
    shapes[..., TIMES] -= loads.log_rates(effects[:, None]) + np.log(years)[:, None]
    shapes[..., POWER] += loads.log_power(effects[:, None])
    return shapes


class _Chains:
    """The state of the sampler. The first axis of its arrays is the chains, and the second, if any, the packs."""

    def __init__(
        self, records: Sequence[Record], counted: np.ndarray, new_soh: float, usual: Load, prior: Prior, seed: int
    ) -> None:
        self._records, self._counted, self._new_soh, self._prior = records, counted.astype(float), new_soh, prior
        self._random, chains = np.random.default_rng(seed), len(counted)
        self._loads = Load.stacked([past_load(record, usual) for record in records])
        self._years = years = np.array([record.last_s for record in records]) / YEAR_S
        self._earlier = np.tile(
            np.array([record.began_worn for record in records]) * np.exp(given.EARLIER_YEARS.mean) / years, (chains, 1)
        )
        self._prior_mean, covariance = prior.with_effects()
        self._prior_precision = np.tile(np.linalg.inv(covariance), (chains, 1, 1))
        self._knee_steps = np.zeros((2, len(self._prior_mean)))
        """How far the knee's mean shape is shifted at a time, and then the effects on it."""
        self._knee_steps[0, :_SIZE] = prior.sd * _OF_KNEE
        self._knee_steps[1, _SIZE : _CELL_SDS[0]] = (PRIOR_EFFECT_SDS * [[0], [0.3], [0]]).ravel()

        self._common = np.tile(self._prior_mean, (chains, 1))
        self.noises = np.full(chains, np.exp(given.TEST_NOISE.mean))
        self._behind = np.array([record.behind or 0.0 for record in records])
        self._is_first = np.array([record.behind == 0 for record in records])
        self._weakness = np.zeros(counted.shape)
        self.weak_shares = np.full(chains, given.WEAK_PACKS[0] / sum(given.WEAK_PACKS))
        self._usual_oddness = np.where(self._behind, given.MIDDLE_SPREAD, 1)
        self._oddness = np.ones(counted.shape) * self._usual_oddness
        self.measure_wear()
        self._start()

    @property
    def means(self) -> Floats:
        return self._common[:, :_SIZE]

    @property
    def effects(self) -> Floats:
        return _effects(self._common)

    @property
    def cell_sds(self) -> Floats:
        return self._common[:, _CELL_SDS]

    def measure_wear(self) -> None:
        """Spread each pack's wear over its record by the effects as they now stand."""
        effects = self.effects.mean(axis=0)
        wears = [worn_by(record.habits, effects, record.age_s, record.last_s) for record in self._records]
        self._table = Records.of(self._records, wears, self._new_soh)

    def _belief(self, common: Floats) -> Belief:
        means = expected_shapes(common[:, :_SIZE], _effects(common), self._loads, self._years)
        means[..., TIMES] += self._behind[:, None] * common[:, None, _CELL_SDS]
        means[..., KNEE_SCALE] -= self._weakness
        return Belief(means, self.roots, self.noises, self._earlier, self._oddness)

    def _start(self) -> None:
        """Each pack begins with the best of some curves from the prior, as if it were a cohort of its own.

        Only its two times and its fall are free. A high power of gradual fade can mimic a knee, and would trap a chain.
        """
        is_free = np.isin(np.arange(_SIZE), [*TIMES, FALL])
        wide = self._prior.with_effects()[1][:_SIZE, :_SIZE] * np.outer(is_free, is_free) + self._prior.between_packs
        self.roots = np.tile(np.linalg.cholesky(wide), (len(self.noises), 1, 1))
        belief = self._belief(self._common)
        fit = belief.fit(self._table, self._random.standard_normal(belief.mean.shape))
        for _ in range(_FIRST_TRIES):
            fit = belief.moved(self._table, fit, self._random)
        self._shapes = fit.shapes

    def step(self) -> None:
        self._draw_common()
        self._draw_doubts()
        self._draw_weakness()
        belief = self._draw_oddness(self._draw_spread())
        fit = belief.fit(self._table, belief.scores(self._shapes), is_new=False)
        for _ in range(_MOVES):
            fit = belief.moved(self._table, fit, self._random)
        self._shapes = fit.shapes
        self._draw_noise(fit)
        for steps in self._knee_steps:
            fit = self._shift_knees(fit, steps)

    def _draw_common(self) -> None:
        """A Bayesian regression of the packs' shapes on their use, with the rates of wear taken as linear nearby.

        They are convex, so that errs to one side at every step, and would drag an unseen knee ever earlier. The mean
        shape is therefore drawn again given the new effects, which is exact.
        """
        slopes = self._loads.slopes(self.effects[:, None])
        design = np.zeros((*self._counted.shape, _SIZE, len(self._prior_mean)))
        design[..., :_SIZE] = np.eye(_SIZE)
        of_effects = _SIZE + np.arange(PRIOR_EFFECTS.size).reshape(PRIOR_EFFECTS.shape)
        for kind, time in enumerate(TIMES):
            design[:, :, time, of_effects[kind]] = -slopes[:, :, kind]
        design[:, :, POWER, of_effects[2]] = self._loads.stresses[:, 0]
        design[:, :, TIMES, _CELL_SDS] = self._behind[:, None]
        self._regress(design)
        self._regress(design[..., :_SIZE])

    def _regress(self, design: Floats) -> None:
        """Draw as many of the first common values as the design has columns."""
        drawn, weights = slice(design.shape[-1]), (self._counted / self._oddness)[..., None, None]
        table = np.concatenate([design, (self._shapes - self._belief(self._common).mean)[..., None]], axis=-1)
        table = (np.linalg.inv(self.roots)[:, None] @ table * weights).reshape(len(table), -1, table.shape[-1])
        products = table.swapaxes(1, 2) @ table
        root = np.linalg.cholesky(products[:, :-1, :-1] + self._prior_precision[:, drawn, drawn])
        pull = products[:, :-1, -1] + self._pull(self._common)[:, drawn]
        scores = np.linalg.solve(root, pull[..., None]) + self._random.standard_normal((*pull.shape, 1))
        self._common = self._common.copy()
        self._common[:, drawn] += np.linalg.solve(root.swapaxes(1, 2), scores)[..., 0]

    def _pull(self, common: Floats) -> Floats:
        """The slope of the logarithm of the prior."""
        return np.asarray((self._prior_precision @ (self._prior_mean - common)[..., None])[..., 0])

    def _draw_doubts(self) -> None:
        """An effect's prior is Student's t. In any one chemistry most are near it, and a few are far off."""
        tails, places = given.EFFECT_TAILS, _SIZE + np.arange(PRIOR_EFFECTS.size)
        squares = (tails - 2) * PRIOR_EFFECT_SDS.ravel() ** 2 + (self._common - self._prior_mean)[:, places] ** 2
        self._prior_precision[:, places, places] = self._random.chisquare(tails + 1, squares.shape) / squares

    def _draw_weakness(self) -> None:
        """Which packs have a weak cell. They then say little of the cohort's usual knee, or of what use does to it."""
        belief, options = self._belief(self._common), np.append(0, given.WEAKNESSES)
        sooner = (options[:, None, None] - self._weakness)[..., None]
        scores = belief.scores(self._shapes + sooner * (np.arange(_SIZE) == KNEE_SCALE))
        log_odds = self._random.gumbel(size=scores.shape[:-1]) - (scores**2).sum(axis=-1) / 2
        log_odds[1:] += np.log(self.weak_shares / (1 - self.weak_shares) / len(given.WEAKNESSES))[:, None]
        self._weakness = options[log_odds.argmax(axis=0)] * self._is_first
        weak, packs = ((self._counted * which).sum(axis=1) for which in (self._weakness > 0, self._is_first))
        self.weak_shares = self._random.beta(given.WEAK_PACKS[0] + weak, given.WEAK_PACKS[1] + packs - weak)

    def _draw_spread(self) -> Belief:
        """The covariance between packs is inverse Wishart, drawn by Bartlett's decomposition."""
        belief = self._belief(self._common)
        apart = (self._shapes - belief.mean) * (self._counted / self._oddness)[..., None]
        scatter = given.PRIOR_PACKS * self._prior.between_packs + apart.swapaxes(1, 2) @ apart
        freedom = given.PRIOR_PACKS + _SIZE - 1 + self._counted.sum(axis=1, keepdims=True) - np.arange(_SIZE)
        triangle = np.tril(self._random.standard_normal(scatter.shape), -1)
        triangle += np.sqrt(self._random.chisquare(freedom))[..., None] * np.eye(_SIZE)
        half = np.linalg.cholesky(scatter) @ np.linalg.inv(triangle).swapaxes(1, 2)
        self.roots = np.linalg.cholesky(half @ half.swapaxes(1, 2))
        return replace(belief, root=self.roots)

    def _draw_oddness(self, belief: Belief) -> Belief:
        """A pack that is unlike the others, as a faulty one is, then counts for less in what the cohort learns."""
        squares = (belief.scores(self._shapes) ** 2).sum(axis=-1) * (self._oddness / self._usual_oddness) ** 2
        freedom = given.TAILS + _SIZE
        self._oddness = np.sqrt((given.TAILS + squares) / self._random.chisquare(freedom, squares.shape))
        self._oddness *= self._usual_oddness
        return replace(belief, oddness=self._oddness)

    def _log_likelihood(self, fit: Fit, noises: Floats) -> Floats:
        return np.asarray((self._table.log_likelihood(fit.misses, noises) * self._counted).sum(axis=1))

    def _draw_noise(self, fit: Fit) -> None:
        def log_chance(noises: Floats) -> Floats:
            score = (np.log(noises) - given.TEST_NOISE.mean) / given.TEST_NOISE.sd
            return np.asarray(self._log_likelihood(fit, noises) - score**2 / 2)

        new = self.noises * np.exp(self._random.normal(0, 0.25, len(self.noises)))
        self.noises = np.where(self._accepts(log_chance(new) - log_chance(self.noises)), new, self.noises)

    def _shift_knees(self, fit: Fit, steps: Floats) -> Fit:
        """Move the cohort's knee together with every pack's. Until one is seen, each holds the other in place."""
        lengths = np.exp(self._random.uniform(-2.5, 0.5, (len(self.noises), 1)))
        common = self._common + lengths * steps * self._random.standard_normal(self._common.shape)
        shifted = self._belief(common).fit(self._table, self._belief(self._common).scores(fit.shapes), is_new=False)
        new, old = (
            self._log_likelihood(one, self.noises) + (self._pull(own) * (own - self._prior_mean)).sum(axis=1) / 2
            for one, own in ((shifted, common), (fit, self._common))
        )
        taken = self._accepts(new - old)
        self._common = np.where(taken[:, None], common, self._common)
        self._shapes = np.where(taken[:, None, None], shifted.shapes, fit.shapes)
        return fit._replace(shapes=self._shapes, misses=np.where(taken[:, None, None], shifted.misses, fit.misses))

    def _accepts(self, log_odds: Floats) -> np.ndarray:
        return np.asarray(np.log(self._random.random(len(log_odds))) < log_odds)


def _effects(common: Floats) -> Floats:
    return common[:, _SIZE : _CELL_SDS[0]].reshape(-1, *PRIOR_EFFECTS.shape)
