"""The curve that health follows as a pack wears (8), and how well a curve fits a pack's record (10).

A *shape* is the logarithms of a curve's five parameters, in the order of `parameters`. Its two times are in units of
the pack's own wear at the end of its record, so what the record shows of them does not hang on the law of wear.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from kneecast.arrays import Floats, evenly_spaced
from kneecast.health.curve import Curve
from kneecast.life.habits import Habits
from kneecast.parameters import life as given
from kneecast.parameters.life import FALL, KNEE_POWER, KNEE_SCALE, POWER, SCALE

MOST_POINTS = 16


def gradual_loss(shapes: Floats, wear: Floats) -> Floats:
    """The first loss of (8)."""
    power = np.exp(shapes[..., POWER, None])
    return np.asarray(given.LOSS * np.exp(np.minimum(power * (np.log(wear + 1e-12) - shapes[..., SCALE, None]), 9)))


def knee_loss(shapes: Floats, wear: Floats) -> Floats:
    """The second loss of (8)."""
    scale, fall, power = (np.exp(shapes[..., which, None]) for which in (KNEE_SCALE, FALL, KNEE_POWER))
    onset = scale / (1 + fall)
    return np.asarray(given.LOSS * (np.maximum(wear / onset - 1, 0) / fall).clip(max=50) ** np.minimum(power, 8))


def others_behind(cells: int) -> float:
    """How far the others of so many normal scores lie above the least on average, by Blom's approximation."""
    return float(-ndtri(0.625 / (cells + 0.25))) * cells / max(cells - 1, 1)


@dataclass(frozen=True, eq=False)
class Record:
    """What is known of one pack's ageing: the health of its weakest cell at a few ages, and its use."""

    age_s: Floats
    soh: Floats
    error: Floats
    """The filter's error at each age. It is zero for readings, whose scatter is learnt from the cohort."""
    habits: Habits | None = None
    began_worn: bool = False
    behind: float | None = None
    """How far the cell is expected to be behind the first of its pack, in the spread between cells. Zero is for the
    first of several, which may be a weak cell; and None for a cell or a pack whose log shows no others."""

    @classmethod
    def of(
        cls, curve: Curve, error: Floats | None = None, habits: Habits | None = None, began_worn: bool = False
    ) -> "Record":
        """A few points of a curve, which lie closer together towards its end."""
        kept = np.arange(len(curve))
        if len(curve) > MOST_POINTS:
            wanted_s = curve.age_s[0] + np.ptp(curve.age_s) * np.sin(np.linspace(0, 1.2, MOST_POINTS)) / np.sin(1.2)
            kept = np.unique(np.rint(np.interp(wanted_s, curve.age_s, kept)).astype(np.int64))
            kept = kept if len(kept) > MOST_POINTS / 2 else evenly_spaced(len(curve), MOST_POINTS)
        errors = np.zeros(len(kept)) if error is None else error[kept]
        return cls(curve.age_s[kept], curve.smooth[kept], errors, habits, began_worn)

    def until(self, age_s: float) -> "Record":
        """As it was at an age by which it had begun."""
        kept = self.age_s <= age_s
        habits = self.habits and self.habits.until(float(self.age_s[kept][-1]))
        return replace(self, age_s=self.age_s[kept], soh=self.soh[kept], error=self.error[kept], habits=habits)

    @property
    def last_s(self) -> float:
        """Its last age, or a moment after zero if it was only read when new."""
        return max(float(self.age_s[-1]), 1.0)

    @property
    def knee_shown(self) -> Floats:
        """The share of a knee's loss that each point shows. Between tests the filter is slow to believe in one."""
        return np.asarray(1 - given.FILTER_LAG * np.clip(self.error / given.UNTESTED_ERROR - 1, 0, 1))

    @property
    def shows_new(self) -> bool:
        return bool(self.age_s[0] <= given.STILL_NEW * self.last_s) and not self.began_worn

    def covariances(self, new_soh: float) -> tuple[Floats, Floats]:
        """Of its true health about any curve; and of the errors of its points, but for the scatter of readings."""
        lost = np.maximum.accumulate((self.soh[0] if self.shows_new else new_soh) - self.soh).clip(0)
        lost = lost + given.LEAST_LOSS * self.age_s / self.last_s
        at_first = np.hypot(given.SEEN_NEW_SD, self.soh[0] - new_soh) if self.shows_new else given.NEW_SOH_SD
        alike = np.exp(-np.abs(self.age_s - self.age_s[:, None]) / (given.ERROR_MEMORY * self.last_s))
        errors = np.outer(self.error, self.error) * (
            given.LASTING_ERROR * alike + (1 - given.LASTING_ERROR) * np.eye(len(lost))
        )
        return at_first**2 + given.WANDER**2 * np.minimum.outer(lost, lost), errors


@dataclass(frozen=True, eq=False)
class Records:
    """Records side by side, padded to one length, and turned so that their errors are independent."""

    wear: Floats
    """Its first axis is the two kinds of wear."""
    turn: Floats
    lost: Floats
    variances: Floats
    is_point: Floats
    knee_shown: Floats

    @classmethod
    def of(cls, records: Sequence[Record], wears: Sequence[Floats], new_soh: float) -> "Records":
        size = max(len(record.soh) for record in records)
        wear, turn = np.zeros((2, len(records), size)), np.zeros((len(records), size, size))
        lost, variances, is_point, shown = np.zeros((4, len(records), size))
        for row, (record, own) in enumerate(zip(records, wears, strict=True)):
            points = slice(len(record.soh))
            variances[row, points], turn[row, points, points] = np.linalg.eigh(np.add(*record.covariances(new_soh)))
            wear[:, row, points], is_point[row, points] = own, 1
            shown[row, points] = record.knee_shown
            lost[row, points] = (new_soh - record.soh) @ turn[row, points, points]
        return cls(wear, turn, lost, variances.clip(0) + 1e-8 + (1 - is_point), is_point, shown)

    def turned(self, values: Floats) -> Floats:
        """For values whose axes are the draws, the records and their points."""
        return np.asarray((values.swapaxes(0, 1) @ self.turn).swapaxes(0, 1))

    def log_likelihood(self, misses: Floats, noise: Floats) -> Floats:
        """Student's t (10), so that a record which no curve fits is not trusted as if one did."""
        variances = self.variances + noise[:, None, None] ** 2
        squares, counts = (misses**2 / variances).sum(axis=-1), self.is_point.sum(axis=-1)
        spread = (np.log(variances) * self.is_point).sum(axis=-1)
        return np.asarray(-(spread + (given.TAILS + counts) * np.log1p(squares / given.TAILS)) / 2)


class Fit(NamedTuple):
    """Some shapes for each record, with how they miss it. A shape's weight is its posterior over its proposal."""

    shapes: Floats
    misses: Floats
    log_weight: Floats


@dataclass(frozen=True, eq=False)
class Belief:
    """What the cohort expects of each record's shape (9), in many draws. The first axis of each array is the draws."""

    mean: Floats
    root: Floats
    """The Cholesky factor of the covariance."""
    noise: Floats
    earlier: Floats
    """The wear before each record began."""
    oddness: Floats
    """What each record's departure from the mean is multiplied by. It gives the departures Student's tails."""

    def only(self, draws: np.ndarray) -> "Belief":
        return Belief(*(getattr(self, field.name)[draws] for field in fields(self)))

    def scores(self, shapes: Floats) -> Floats:
        """How far the shapes lie from the mean, in independent standard deviations."""
        return np.asarray((shapes - self.mean) @ np.linalg.inv(self.root).swapaxes(1, 2) / self.oddness[..., None])

    def fit(self, records: Records, scores: Floats, *, is_new: bool = True) -> Fit:
        """The shapes with these scores.

        A record pins down the size of its gradual fade far more closely than the cohort does. So for new shapes, the
        last score counts from where the record and the cohort together put that size, given the rest of the shape.
        """
        shapes = self.mean + self.oddness[..., None] * (scores[..., :SCALE] @ self.root[:, :, :SCALE].swapaxes(1, 2))
        scale_sd = self.oddness * self.root[:, SCALE, SCALE, None]
        wear = records.wear[:, None] + self.earlier[..., None]
        gradual = records.turned(gradual_loss(shapes, wear[0]))
        rest = records.lost - records.turned(records.knee_shown * knee_loss(shapes, wear[1]))

        weighted = gradual / (records.variances + self.noise[:, None, None] ** 2)
        information = (weighted * gradual).sum(axis=-1) + 1e-300
        size = np.maximum((weighted * rest).sum(axis=-1) / information, np.minimum(information**-0.5, 1))
        effect = np.exp(shapes[..., POWER]) * scale_sd
        # It is halved, so that the proposal is wide enough.
        precision = np.minimum(np.sqrt(information) * size, 1e3) ** 2 * effect**2 / 2
        centre, spread = -np.log(size) / effect * precision / (1 + precision), (1 + precision) ** -0.5
        score = centre + spread * scores[..., SCALE] if is_new else scores[..., SCALE]

        shapes[..., SCALE] += scale_sd * score
        misses = rest - gradual * np.exp(np.minimum(-effect * score, 20))[..., None]
        against_proposal = (((score - centre) / spread) ** 2 - score**2) / 2 + np.log(spread)
        return Fit(shapes, misses, records.log_likelihood(misses, self.noise) + against_proposal)

    def moved(self, records: Records, fit: Fit, random: np.random.Generator) -> Fit:
        """One step of Metropolis and Hastings for every shape, of a random length, which leaves the prior as it is."""
        scores, length = self.scores(fit.shapes), np.exp(random.uniform(-3, 0.5, fit.shapes.shape)).clip(max=1)
        length[..., SCALE] = 1
        new = self.fit(records, np.sqrt(1 - length**2) * scores + length * random.standard_normal(scores.shape))
        taken = np.log(random.random(fit.log_weight.shape)) < new.log_weight - fit.log_weight
        return Fit(
            np.where(taken[..., None], new.shapes, fit.shapes),
            np.where(taken[..., None], new.misses, fit.misses),
            np.where(taken, new.log_weight, fit.log_weight),
        )
