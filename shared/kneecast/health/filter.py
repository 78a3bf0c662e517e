"""The filter of one pack's health: a bank of Kalman filters, one for each hypothesis, weighed by their likelihoods.

The state is the health of the pack's median cell, how fast it falls, and all that stands between it and what the
sources show. A hypothesis fixes what a Gaussian cannot express: whether the pack was new, whether its fade may change
pace, and whether each figure of the BMS follows the pack at all. The numbers in comments are those of the equations in
docs/method.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.estimate import Source
from kneecast.parameters import Normal
from kneecast.parameters import health as given
from kneecast.parameters.health import Pace, Role


class State(IntEnum):
    HEALTH = 0
    OFFSET_GAIN = 1
    # The errors of the weakest cell's offset, of the forecast cell's, and of what imbalance hides, in units of their
    # standard deviations.
    WEAKEST_ERROR = 2
    OWN_ERROR = 3
    HIDDEN_ERROR = 4
    SETTLING = 5
    RATE = 6
    COLD_LOSS = 7
    LOAD_LOSS = 8
    UNCOUNTED_SHARE = 9
    SHAPE_GAIN = 10
    SHAPE_WARMTH = 11
    DISCHARGE_BIAS = 12
    SOC_BIAS = 13
    BMS_BIAS = 14
    SHAPE_BIAS = 15
    TAUGHT_BIAS = 16
    LAG = 17
    CONSTANT = 18
    """Always 1, for what is known exactly."""


OF_A_CELL = slice(State.OWN_ERROR + 1)
"""The states that a cell's health is made of."""
_RENEWED = slice(State.WEAKEST_ERROR, State.HIDDEN_ERROR + 1)
_FADE = slice(State.SETTLING, State.RATE + 1)
_UNKNOWN_LEVEL = Normal(0.0, 1.0)
_PRIORS = {
    State.OFFSET_GAIN: given.OFFSET_GAIN,
    State.WEAKEST_ERROR: Normal(0, 1),
    State.OWN_ERROR: Normal(0, 1),
    State.HIDDEN_ERROR: Normal(0, 1),
    State.COLD_LOSS: given.COLD_LOSS,
    State.LOAD_LOSS: given.LOAD_LOSS,
    State.UNCOUNTED_SHARE: given.UNCOUNTED_SHARE,
    State.LAG: given.LAG,
    State.SHAPE_GAIN: Normal(0, 1),
    State.SHAPE_WARMTH: Normal(0, given.SHAPE_WARMTH_ERROR),
    State.DISCHARGE_BIAS: given.DISCHARGE_BIAS,
    State.SHAPE_BIAS: _UNKNOWN_LEVEL,
    State.TAUGHT_BIAS: _UNKNOWN_LEVEL,
    State.CONSTANT: Normal(1, 0),
}
_HEALTH_AGAINST_BIAS = np.outer(*2 * [np.eye(len(State))[State.HEALTH] - np.eye(len(State))[State.TAUGHT_BIAS]])


@dataclass(frozen=True, eq=False)
class Series:
    """One source's measurements: `soh` is `rows` times the state, plus the source's bias, plus noise."""

    source: Source
    age_s: Floats
    soh: Floats
    noise: Floats
    rows: Floats
    bias: State | None = None
    """None for tests, which have none."""
    wander: Floats | None = None
    """The variance that the bias gains before each measurement, beyond any that goes with wear."""
    unseen: Floats | None = None
    """The variance that health gains before each measurement without this source showing it. A regression errs so."""
    roles: Sequence[Role] = ()
    """What the source may be, if it need not follow the pack."""


class Start(NamedTuple):
    """What the pack may have been at age zero."""

    chance: float
    soh: Normal
    wear: float = 0.0


class Step(NamedTuple):
    """A sudden change in a source that was put down to its bias."""

    source: Source
    age_s: float
    size: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the filter has found. The first axis of `means` and `covariances` is `age_s`, and the second the hypotheses.

    Each age has what was known by then, but for `chances`, which are the latest.
    """

    age_s: Floats
    chances: Floats
    means: Floats
    covariances: Floats
    """Both are of the states in `OF_A_CELL`."""
    state: Floats
    """The whole of the latest state, under the likeliest hypothesis."""
    used: Floats
    """1 for each hypothesis in which the pack was not new at age zero."""
    roles: dict[Source, list[Role]] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)

    def follows(self, source: Source) -> Floats:
        """1 for each hypothesis in which this source follows the pack."""
        return np.array([role.follows for role in self.roles[source]], float)

    def role(self, source: Source) -> str:
        """The likeliest thing for this source to be."""
        names = np.array([role.name for role in self.roles[source]])
        return str(max(dict.fromkeys(names), key=lambda name: self.chances[names == name].sum()))


def run_filter(
    sources: Sequence[Series], starts: Sequence[Start], age_s: Floats, wear: Floats, expected: Floats | None = None
) -> Posterior:
    """Take in every measurement in order of age.

    Args:
        sources: The measurements.
        starts: What the pack may have been at age zero.
        age_s: The ages of all the measurements and of the present, rising, in whole seconds.
        wear: The wear by each of those.
        expected: The change of health by each that the cohort's tests expect from use alone, if they have taught any.
    """
    bank = _Bank(sources, starts, given.PACES if expected is None else given.TAUGHT_PACES)
    drift = np.zeros(len(age_s)) if expected is None else np.diff(expected, prepend=0)
    due: list[list[tuple[Series, int]]] = [[] for _ in age_s]
    for series in sources:
        for place, moment in enumerate(np.searchsorted(age_s, series.age_s.round()).tolist()):
            due[moment].append((series, place))
    means, covariances, stepped, before = [], [], [], 0.0
    tested, moved = [], []
    for moment, now in enumerate(wear.tolist()):
        bank.predict(before, now, drift[moment])
        before = now
        for series, place in due[moment]:
            prior_mean = bank.mean[:, OF_A_CELL].copy()
            stepped.append((series, place, bank.update(series, place)))
            if series.bias is None:
                tested.append(moment)
                moved.append(bank.mean[:, OF_A_CELL] - prior_mean)
        means.append(bank.mean[:, OF_A_CELL].copy())
        covariances.append(bank.covariance[:, OF_A_CELL, OF_A_CELL].copy())

    chances = np.exp(bank.log_chance - bank.log_chance.max())
    chances, best = chances / chances.sum(), int(chances.argmax())
    steps = [
        Step(series.source, float(series.age_s[place]), float(sizes[best]))
        for series, place, sizes in stepped
        if series.bias is not None and sizes[best]
    ]
    past = _through_tests(np.array(means), wear, tested, moved)
    return Posterior(age_s, chances, past, np.array(covariances), bank.mean[best], bank.used, bank.roles, steps)


def _through_tests(means: Floats, wear: Floats, tested: list[int], moved: list[Floats]) -> Floats:
    """Spread what each test corrected over the time since the one before, or it would pass for a sudden fade."""
    for last, moment, change in zip([None, *tested], tested, moved, strict=False):
        share = np.ones(moment)
        if last is not None:
            share = np.clip((wear[:moment] - wear[last]) / max(wear[moment] - wear[last], 1e-9), 0, 1)
        means[:moment] += share[:, None, None] * change
    return means


class _Bank:
    """The filters of all the hypotheses, which are the first axis of every array."""

    def __init__(self, sources: Sequence[Series], starts: Sequence[Start], paces: Sequence[Pace]) -> None:
        doubted = [series for series in sources if series.roles]
        casts = list(product(*(series.roles for series in doubted)))
        hypotheses = list(product(starts, paces, casts))
        prior = np.zeros((len(hypotheses), len(State), 2))
        for state, normal in _PRIORS.items():
            prior[:, state] = normal
        speed = np.array([(pace.speed, pace.spread) for _, pace, _ in hypotheses])
        prior[:, State.HEALTH] = [start.soh for start, _, _ in hypotheses]
        prior[:, State.SETTLING], prior[:, State.RATE] = speed * given.SETTLING, speed * given.RATE

        self._wander = np.zeros((len(hypotheses), len(State)))
        self._wander[:, State.HEALTH] = given.HEALTH_WANDER**2
        self._wander[:, State.DISCHARGE_BIAS] = given.BIAS_WANDER**2
        self._rate_wander = np.array([pace.wander**2 for _, pace, _ in hypotheses])
        self.roles: dict[Source, list[Role]] = {}
        self._follows: dict[Source, Floats] = {}
        for column, series in enumerate(doubted):
            roles = self.roles[series.source] = [cast[column] for _, _, cast in hypotheses]
            follows = self._follows[series.source] = np.array([[role.follows] for role in roles], float)
            prior[:, series.bias] = [role.bias for role in roles]
            self._wander[:, series.bias] = np.where(follows[:, 0], given.BIAS_WANDER, given.CONSTANT_WANDER) ** 2

        self._start_wear = np.array([start.wear for start, _, _ in hypotheses])
        self.used = (self._start_wear > 0).astype(float)
        self.log_chance = np.log(
            [start.chance * pace.chance * math.prod(role.chance for role in cast) for start, pace, cast in hypotheses]
        )
        self.mean, self.covariance = prior[..., 0].copy(), prior[..., 1, None] ** 2 * np.eye(len(State))
        self._variance = np.einsum("kii->ki", self.covariance)  # a view, which can be written to
        for series in doubted:  # the figures of a used pack's BMS have drifted already
            self._variance[:, series.bias] += self._start_wear * self._wander[:, series.bias]
        self._is_tested = False

    def predict(self, before: float, now: float, drift: float) -> None:
        """Let the pack fade between two amounts of wear (1)."""
        worn = now - before
        motion = np.zeros_like(self.covariance)
        kept = np.exp(-worn / given.OFFSET_MEMORY)
        diagonal = np.einsum("kii->ki", motion)
        diagonal[:], diagonal[:, _RENEWED] = 1, kept
        motion[:, State.HEALTH, State.SETTLING] = np.sqrt(self._start_wear + before) - np.sqrt(self._start_wear + now)
        motion[:, State.HEALTH, State.RATE] = -worn
        motion[:, State.HEALTH, State.CONSTANT] = drift
        if not drift:
            self.mean[:, _FADE] = np.maximum(self.mean[:, _FADE], 0)  # lost capacity does not come back
        self.mean = (motion @ self.mean[..., None])[..., 0]
        np.matmul(motion @ self.covariance, motion.transpose(0, 2, 1), out=self.covariance)

        self._variance += worn * self._wander
        past_a_knee = np.maximum(np.abs(self.mean[:, State.RATE]) - given.ORDINARY_RATE, 0)
        self._variance[:, State.SHAPE_BIAS] += given.SHAPE_MISS**2 * past_a_knee * worn
        self._variance[:, _RENEWED] += 1 - kept**2
        self._variance[:, State.RATE] += self._rate_wander * worn
        self._variance[:, State.HEALTH] += self._rate_wander * worn**3 / 3
        self.covariance[:, State.HEALTH, State.RATE] -= self._rate_wander * worn**2 / 2
        self.covariance[:, State.RATE, State.HEALTH] = self.covariance[:, State.HEALTH, State.RATE]

    def update(self, series: Series, place: int) -> Floats:
        """Take in one measurement. Returns the size of the step that each hypothesis saw in it, or zero."""
        rows = series.rows[place] * self._follows.get(series.source, np.ones((len(self.mean), 1)))  # f of (2)
        stepping = State.HEALTH if series.bias is None else series.bias
        rows[:, stepping] = 1
        self._variance[:, stepping] += series.wander[place] if series.wander is not None else 0
        if series.unseen is not None:
            unseen = series.unseen[place] * given.UNSEEN_WHEN_USED ** (2 * self.used)
            self.covariance += unseen[:, None, None] * _HEALTH_AGAINST_BIAS
        shared = (self.covariance @ rows[..., None])[..., 0]
        surprise = series.soh[place] - (rows * self.mean).sum(axis=1)
        variance = (rows * shared).sum(axis=1) + series.noise[place] ** 2

        # The measurement is either an ordinary one or follows a step (4). A source's first measurement can be told
        # for a step only from a capacity that was measured before it.
        step_chance = given.STEP_CHANCE if place or self._is_tested else 1e-300
        ordinary = _log_density(surprise, variance)
        after_step = _log_density(surprise, variance + given.STEP_SIZE**2) + np.log(step_chance)
        either = np.logaddexp(ordinary, after_step)
        self.log_chance += either
        self._is_tested |= series.bias in (None, State.DISCHARGE_BIAS)
        stepped = np.exp(after_step - either)
        step_variance = stepped**2 * (given.STEP_SIZE**2 * stepped**2 + surprise**2)
        self._variance[:, stepping] += step_variance
        shared[:, stepping] += step_variance

        gain = shared / (variance + step_variance)[:, None]  # (5)
        self.mean += gain * surprise[:, None]
        self.covariance -= gain[:, :, None] * shared[:, None, :]
        return np.asarray(surprise * (stepped > 0.5))


def _log_density(surprise: Floats, variance: Floats) -> Floats:
    return np.asarray(-0.5 * (surprise**2 / variance + np.log(variance)))
