"""Fitting a cohort's curve, and checking its intervals on packs that were held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats, evenly_spaced
from kneecast.life import parameters as given
from kneecast.life.cohort import Cohort, Prior
from kneecast.life.curve import Record
from kneecast.life.futures import Draws, Futures
from kneecast.life.habits import Change
from kneecast.life.outlook import interval

MOST_CHECKED = 24
"""At most so many dead packs are forecast to check the intervals."""
_STAGES = (0.25, 0.5, 0.75)


@dataclass(frozen=True, eq=False)
class TrainingPack:
    fold: int
    record: Record
    life_s: float | None = None
    """None while it lives."""
    untested: Record | None = None
    """What its log would have shown with only its first test, if it has ended and has a log."""


@dataclass(frozen=True)
class Calibrated:
    """A cohort, with how well it forecast the lives that it held out. It needs deaths in two folds to tell."""

    cohort: Cohort
    median_error: float | None = None
    coverage: float | None = None


def fit_and_calibrate(packs: Sequence[TrainingPack], prior: Prior, level: float, seed: int) -> Calibrated:
    """The least extra error is taken with which enough of the held-out lives lie in their intervals."""
    dead = [pack for pack in packs if pack.life_s]
    cohort = Cohort.fit([pack.record for pack in packs], [pack.fold for pack in packs], prior, seed, len(dead))
    cohort = replace(cohort, extra_error=given.UNCHECKED_ERROR / (1 + len(dead)))
    if len({pack.fold for pack in dead}) < 2 or not (trials := _held_out(cohort, dead)):
        return Calibrated(cohort)
    for extra_error in given.EXTRA_ERRORS:
        widened = replace(cohort, extra_error=max(extra_error, cohort.extra_error))
        shares = [life_interval(replace(draws, cohort=widened), level) / life_s for draws, life_s in trials]
        middle, lower, upper = np.transpose(shares)
        if (coverage := float(np.mean((lower <= 1) & (upper >= 1)))) >= given.LEAST_HELD:
            break
    return Calibrated(widened, float(np.median(abs(middle - 1))), coverage)


def life_interval(draws: Draws, level: float, use_factor: float = 1.0) -> Floats:
    futures = Futures(draws, 0.0, Change(use_factor))
    return interval(futures.ages_at(futures.paths(), level))


def _held_out(cohort: Cohort, dead: Sequence[TrainingPack]) -> list[tuple[Draws, float]]:
    """Dead packs as they would have been forecast, and their lives."""
    trials = []
    for pack in (dead[number] for number in evenly_spaced(len(dead), MOST_CHECKED)):
        record, life_s = pack.untested or pack.record, pack.life_s or 0.0
        for age_s in (stage * life_s for stage in _STAGES if stage * life_s >= record.age_s[0]):
            trials.append((Draws.of(record.until(age_s), cohort.without(pack.fold)), life_s))
    return trials
