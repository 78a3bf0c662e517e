"""Fitting a cohort's curve, and checking its intervals on packs that were held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, evenly_spaced
from kneecast.life.cohort import Cohort, Prior
from kneecast.life.curve import Record
from kneecast.life.futures import Draws, Futures
from kneecast.life.habits import Change
from kneecast.life.outlook import interval
from kneecast.parameters import life as given
from kneecast.units import INTERVAL_LEVEL

MOST_CHECKED = 24
"""At most so many dead packs are forecast to check the intervals, and so many survivors."""
_STAGES = (0.25, 0.5, 0.75)


@dataclass(frozen=True, eq=False)
class TrainingPack:
    fold: int
    record: Record
    life_s: float | None = None
    """None while it lives."""
    untested: Record | None = None
    """What its log would have shown with only its first test, if it has ended and has a log."""
    middle: Record | None = None
    """That of its middle cell, if its cells are tested one by one. It shows the effects of use far more clearly."""


class Miss(NamedTuple):
    """How a pack was forecast at one age by the draws that never saw it."""

    pack: int
    age_s: float
    longer: float
    """The logarithm of its remaining life over what was forecast."""


class _Trial(NamedTuple):
    pack: int
    draws: Draws
    life_s: float


@dataclass(frozen=True)
class Calibrated:
    """A cohort, with how well it forecast the lives that it held out. It needs deaths in two folds to tell."""

    cohort: Cohort
    median_error: float | None = None
    coverage: float | None = None
    misses: Sequence[Miss] = ()


def fit_and_calibrate(packs: Sequence[TrainingPack], prior: Prior, level: float, seed: int) -> Calibrated:
    """That extra error is taken with which the intervals of the held-out lives score best."""
    dead = [number for number, pack in enumerate(packs) if pack.life_s]
    rows = [(record, pack.fold) for pack in packs for record in (pack.record, pack.middle) if record]
    cohort = Cohort.fit([record for record, _ in rows], [fold for _, fold in rows], prior, seed, len(dead))
    cohort = replace(cohort, extra_error=given.UNCHECKED_ERROR / (1 + len(dead)))
    if len({packs[number].fold for number in dead}) < 2:
        return Calibrated(cohort)
    if not (trials := _held_out(cohort, packs, dead, MOST_CHECKED, level)):
        return Calibrated(cohort)
    widenings = [replace(cohort, extra_error=max(extra, cohort.extra_error)) for extra in given.EXTRA_ERRORS]
    shares = np.array(
        [[life_interval(replace(one.draws, cohort=own), level) / one.life_s for one in trials] for own in widenings]
    )
    best = int(_interval_scores(np.log(shares)).mean(axis=1).argmin())
    middle, lower, upper = shares[best].T
    widened, coverage = widenings[best], float(np.mean((lower <= 1) & (upper >= 1)))
    # The packs that have ended are the short-lived, so what the curve misses is learnt from survivors too.
    living = [number for number, pack in enumerate(packs) if not pack.life_s]
    trials += _held_out(cohort, packs, living, min(len(living) * MOST_CHECKED // len(dead), MOST_CHECKED), level)
    return Calibrated(widened, float(np.median(abs(middle - 1))), coverage, [_miss(one, level) for one in trials])


def _interval_scores(errors: Floats) -> Floats:
    """The width of each interval plus a penalty for a miss, by which the true 90% interval scores least."""
    lower, upper = errors[..., 1], errors[..., 2]
    return np.asarray(upper - lower + 2 / (1 - INTERVAL_LEVEL) * (lower.clip(0) - upper.clip(max=0)))


def life_interval(draws: Draws, level: float, use_factor: float = 1.0) -> Floats:
    futures = Futures(draws, 0.0, Change(use_factor))
    return interval(futures.ages_at(futures.paths(), level))


def _held_out(
    cohort: Cohort, packs: Sequence[TrainingPack], numbers: Sequence[int], most: int, level: float
) -> list[_Trial]:
    """Some packs as they would have been forecast. A survivor's life is what its whole record now promises."""
    trials = []
    for number in (numbers[place] for place in evenly_spaced(len(numbers), most)):
        pack = packs[number]
        record = pack.untested or pack.record
        life_s = pack.life_s or float(life_interval(Draws.of(pack.record, cohort.without(None)), level)[0])
        for age_s in (stage * life_s for stage in _STAGES):
            if record.age_s[0] <= age_s <= pack.record.last_s:
                trials.append(_Trial(number, Draws.of(record.until(age_s), cohort.without(pack.fold)), life_s))
    return trials


def _miss(trial: _Trial, level: float) -> Miss:
    age_s = trial.draws.record.last_s
    left_s = max(life_interval(trial.draws, level)[0] - age_s, given.LEAST_LEFT * trial.life_s)
    return Miss(trial.pack, age_s, float(np.log((trial.life_s - age_s) / left_s)))
