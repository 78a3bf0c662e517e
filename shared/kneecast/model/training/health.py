"""Learning a cohort's health from its tests, and measuring the errors on packs that were held out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import isotonic_regression, minimize

from kneecast.arrays import Floats, evenly_spaced
from kneecast.health.assessment import assess
from kneecast.health.cohort import INPUT_COUNT, INPUTS, LearntHealth, input_table
from kneecast.health.curve import Curve
from kneecast.health.inputs import Observations
from kneecast.health.mates import SIGNS, USUAL_WEIGHTS, Mates
from kneecast.health.sources import loss_so_far, shape_shown
from kneecast.model.fade import FOLDS
from kneecast.parameters import Normal
from kneecast.parameters import health as given
from kneecast.telemetry.positions import OWN

FEWEST_PACKS = 3
FEWEST_TESTS = 12
"""Later tests, on so many packs, are needed before anything is learnt from them."""
_MOST_TESTS = 16
_JUST_AFTER = 1.02
"""A test teaches the regression if it came by this multiple of the age at which the log ends."""
_GROUPS = np.repeat(np.arange(len(INPUTS) + 1), [*INPUTS.values(), len(SIGNS)])
_IN_ONE_UNIT = np.flatnonzero(np.equal(_GROUPS, list(INPUTS).index("bins")))
_USUAL_WEIGHTS = np.append(np.zeros(INPUT_COUNT), USUAL_WEIGHTS)
_USUAL_EFFECT, _EFFECT_SPREAD = 0.01, 1.5
"""The health that an input's usual change is worth, and the spread of its logarithm between groups of inputs."""
_SIGN_WEIGHT_SDS = np.array([0.2, 0.3, 0.1])
"""How far a cohort may move the weights of a cell's offsets, whose meaning is known beforehand."""
_ROUGH_WANDER, _ROUGH_GAIN = 0.012, 0.05
"""The regression's error for each root of the health lost, as it is assumed in fitting."""
_OUTLIER = 1.5
"""A test that lies more standard deviations off the fit than this is given less weight."""
_WANDERS, _USUAL_WANDER, _WANDER_SPREAD = np.geomspace(0.015, 0.4, 40), 0.06, 0.5
"""The errors for each root of the health lost that are tried, and their prior's median and log spread."""
_TESTS_PER_PACK = 2
"""A pack's errors persist, so all its tests say as much of their size as this many independent ones."""
_CLEAR_FADE = 0.04
_STILL_NEW, _LEAST_NEW_ERROR = 0.05, 0.007
"""The share of its record for which a cell is new, and the least spread of health among new cells."""


@dataclass(frozen=True, eq=False)
class _Lesson:
    """The tests of one cell, or of one whole pack, with the regression's inputs at each."""

    pack: str
    inputs: Floats
    soh: Floats
    """With what imbalance hid added back."""
    noise: Floats
    wear: Floats
    was_new: bool
    age_s: Floats
    plateau: tuple[Floats, Floats, Floats] | None
    """What the plateau of a flat curve showed, as `shape_shown` gives it."""

    @classmethod
    def of(cls, seen: Observations, tests: Curve, position: str | None) -> "_Lesson | None":
        """`position` is None for tests of the whole pack. Returns None unless two tests fall within the log."""
        history = seen.history
        if not (seen.blocks and seen.indicators and seen.shows_wear):
            return None
        first_s, last_s = history.first_logged_s - history.start_s, float(seen.indicators.age_s[-1])
        logged = np.flatnonzero((tests.age_s >= first_s - given.FACTORY_TEST_S) & (tests.age_s <= last_s * _JUST_AFTER))
        if len(logged) < 2:
            return None
        logged = logged[evenly_spaced(len(logged), _MOST_TESTS)]
        age_s, soh, mates = tests.age_s[logged], tests.soh[logged], Mates.of(history, seen.blocks.reference_ah)
        noise = np.full(len(soh), given.CELL_TEST_NOISE)
        if position is None or (position == OWN and history.log.offsets):  # a pack that sends only its extremes
            hidden, hidden_error = mates.hidden_at(age_s)
            soh, noise = soh + hidden, np.hypot(given.PACK_TEST_NOISE, hidden_error / 2)
        inputs = np.column_stack([input_table(seen, age_s), mates.signs_at(age_s, position)])
        shown = shape_shown(seen.blocks) if seen.has_flat_curve else None
        was_new = bool(age_s[0] <= _STILL_NEW * last_s)
        return cls(history.pack, inputs, soh, noise, seen.wear_at(age_s), was_new, age_s, shown)

    def whitened(self, mates: int, weights: Floats | None) -> Floats:
        """The changes of the inputs, and last of the health, made independent and of unit variance.

        The tested cells of one pack err together, so `mates` of them count for less than so many packs.
        `weights` are those of an earlier fit. The errors grow with the loss that it expects, and not with the loss that
        was tested, which would give most weight to the tests that read high.
        """
        noise, expected = self.noise, -given.SETTLING.mean * np.sqrt(self.wear)
        if weights is not None:
            misses, expected = self.misses(weights), self.inputs @ weights
            padded = np.pad(misses, 1, mode="reflect")
            noise = np.maximum(noise, np.abs(misses - np.median([padded[:-2], misses, padded[2:]], axis=0)) / _OUTLIER)
        loss = loss_so_far(expected, self.wear)[1:]
        covariance = _ROUGH_WANDER**2 * np.minimum.outer(loss, loss) + _ROUGH_GAIN**2 * np.outer(loss, loss)
        covariance += np.diag(noise[1:] ** 2) + noise[0] ** 2
        table = np.column_stack([self.inputs, self.soh - self.inputs @ _USUAL_WEIGHTS])
        return np.asarray(
            solve_triangular(np.linalg.cholesky(covariance), table[1:] - table[0], lower=True) / mates**0.25
        )

    def misses(self, weights: Floats) -> Floats:
        """How far each test lies above what the regression gives, but for a constant."""
        return np.asarray(self.soh - self.inputs @ weights)


@dataclass(frozen=True, eq=False)
class HealthTraining:
    learnt: LearntHealth
    folds: dict[str, int]
    """Each pack's fold. All of training uses these, so that no pack is ever seen by a fit that is tested on it."""

    @classmethod
    def of(cls, everyone: Sequence[Observations]) -> "HealthTraining | None":
        """None if the cohort has too few tests beside its telemetry to learn from."""
        lessons = _lessons(everyone)
        packs = {lesson.pack for lesson in lessons}
        if len(packs) < FEWEST_PACKS or sum(len(lesson.soh) - 1 for lesson in lessons) < FEWEST_TESTS:
            return None
        folds = _deal_packs(everyone)
        held_out = np.array([_fit([one for one in lessons if folds[one.pack] != fold]) for fold in range(FOLDS)])
        weights = _fit(lessons)
        wander, median_error = _held_out_errors(lessons, [held_out[folds[one.pack]] for one in lessons])
        new_soh = [one.soh[0] - one.inputs[0, INPUT_COUNT:] @ weights[INPUT_COUNT:] for one in lessons if one.was_new]
        new = given.NEW
        if new_soh:
            spread = np.var(new_soh) - np.mean([one.noise[0] ** 2 for one in lessons if one.was_new])
            new = Normal(float(np.mean(new_soh)), float(np.sqrt(max(spread, _LEAST_NEW_ERROR**2))))
        return cls(LearntHealth(weights, held_out, wander, *new, _plateau_gain(lessons, weights), median_error), folds)

    def held_out(self, seen: Observations) -> LearntHealth:
        return self.learnt.without(self.folds[seen.history.pack])


def _lessons(everyone: Sequence[Observations]) -> list[_Lesson]:
    sound = [seen for seen in everyone if seen.blocks and not seen.doubt_of_units]
    of_packs = {seen.history.pack: seen for seen in sound}.values()
    lessons = [_Lesson.of(seen, seen.pack_tests, None) for seen in of_packs]
    lessons += [_Lesson.of(seen, seen.checkups, seen.history.position) for seen in sound]
    return [lesson for lesson in lessons if lesson]


def _fit(lessons: Sequence[_Lesson]) -> Floats:
    """Bayesian regression, in which each group of inputs gets the say that makes the tests likeliest."""
    if not lessons:
        return _USUAL_WEIGHTS
    mates = Counter(lesson.pack for lesson in lessons)
    changes = np.concatenate([lesson.inputs[1:] - lesson.inputs[0] for lesson in lessons])
    scale = np.sqrt((changes**2).mean(axis=0))
    scale[_IN_ONE_UNIT] = scale[_IN_ONE_UNIT].max()
    scale[INPUT_COUNT:] = _USUAL_EFFECT / _SIGN_WEIGHT_SDS
    scale = np.where(scale > 1e-9, scale, np.inf)

    def refit(earlier: Floats | None) -> Floats:
        table = np.concatenate([lesson.whitened(mates[lesson.pack], earlier) for lesson in lessons])
        return np.asarray(_USUAL_WEIGHTS + _likeliest_weights(table[:, :-1] / scale, table[:, -1]) / scale)

    return refit(refit(None))


def _likeliest_weights(inputs: Floats, target: Floats) -> Floats:
    squares, products = inputs.T @ inputs, inputs.T @ target

    def posterior(log_effects: Floats) -> tuple[float, Floats, Floats]:
        """The negative log posterior of the groups' effects, its gradient, and the weights that they give."""
        variances = (_USUAL_EFFECT * np.exp(log_effects[_GROUPS])) ** 2
        factor = cho_factor(squares + np.diag(1 / variances))
        covariance = cho_solve(factor, np.eye(len(variances)))
        weights = covariance @ products
        cost = np.log(np.diag(factor[0])).sum() + np.log(variances).sum() / 2 - products @ weights / 2
        gradient = np.bincount(_GROUPS, 1 - (weights**2 + np.diag(covariance)) / variances)
        return (
            cost + (log_effects**2).sum() / 2 / _EFFECT_SPREAD**2,
            gradient + log_effects / _EFFECT_SPREAD**2,
            weights,
        )

    start = np.zeros(_GROUPS.max() + 1)
    best = minimize(
        lambda logs: posterior(logs)[:2], start, jac=True, method="L-BFGS-B", bounds=[*[(-5, 3)] * len(INPUTS), (0, 0)]
    )
    return posterior(best.x)[2]


def _held_out_errors(lessons: Sequence[_Lesson], weights: Sequence[Floats]) -> tuple[float, float]:
    """The wander that the held-out errors since each first test show, and their median."""
    tests, columns = Counter(lesson.pack for lesson in lessons for _ in lesson.soh[1:]), []
    for lesson, own in zip(lessons, weights, strict=True):
        misses, loss = lesson.misses(own), loss_so_far(lesson.inputs @ own, lesson.wear)
        say = np.full(len(loss) - 1, min(_TESTS_PER_PACK / tests[lesson.pack], 1))
        columns.append([misses[1:] - misses[0], loss[1:], lesson.noise[1:] ** 2 + lesson.noise[0] ** 2, say])
    errors, loss, of_tests, says = np.concatenate(columns, axis=1)
    variances = _WANDERS[:, None] ** 2 * loss + of_tests
    # Student's t with eight degrees of freedom, so that one faulty pack does not widen every band.
    costs = (np.log(variances) / 2 + 4.5 * np.log1p(errors**2 / variances / 6)) @ says
    costs += (np.log(_WANDERS / _USUAL_WANDER) / _WANDER_SPREAD) ** 2 / 2
    chances = np.exp(costs.min() - costs)
    return float(np.sqrt(chances @ _WANDERS**2 / chances.sum())), float(np.median(np.abs(errors)))


def _plateau_gain(lessons: Sequence[_Lesson], weights: Floats) -> Normal:
    """The fade that the plateau showed over that of the median cell, between packs. The prior counts as one more."""
    gains: dict[str, float] = {}
    for lesson in lessons:
        if lesson.plateau:
            median_soh = lesson.soh - lesson.inputs[:, INPUT_COUNT:] @ weights[INPUT_COUNT:]
            age_s, kept, _ = lesson.plateau
            true = np.interp(age_s, lesson.age_s, median_soh)
            # The median slope between pairs that lie well apart, since a few plateaus are false.
            earlier, later = np.nonzero(true[:, None] - true > _CLEAR_FADE)
            if len(earlier):
                gains[lesson.pack] = float(np.median((kept[earlier] - kept[later]) / (true[earlier] - true[later])))
    prior, found = given.PLATEAU_GAIN, np.array([*gains.values(), given.PLATEAU_GAIN.mean])
    return Normal(float(found.mean()), float(np.sqrt(found.var() + prior.sd**2 / len(found))))


def _deal_packs(everyone: Sequence[Observations]) -> dict[str, int]:
    """Deal the packs out in order of their lowest tested health, so that every fold has some that have faded."""
    lowest: dict[str, tuple[bool, float]] = {}
    for seen in everyone:
        tests = max(seen.checkups, seen.pack_tests, key=len)
        own = len(tests) < 2, float(tests.soh.min(initial=np.inf))
        lowest[seen.history.pack] = min(own, lowest.get(seen.history.pack, own))
    return {pack: place % FOLDS for place, pack in enumerate(sorted(lowest, key=lambda pack: (lowest[pack], pack)))}


def best_curve(seen: Observations, training: HealthTraining | None) -> Curve:
    """A field cell's whole curve of health, as well as it can be known afterwards. Its life is read from this."""
    health = assess(seen, training.held_out(seen) if training else None)
    if not health.fused:
        return health.curve
    return replace(health.curve, soh=isotonic_regression(health.curve.soh, increasing=False).x)
