"""Fitting the curve of life to a cohort in the field, and checking its intervals on packs that were held out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats, evenly_spaced
from kneecast.health.assessment import assess
from kneecast.health.curve import Curve
from kneecast.health.inputs import Observations
from kneecast.health.knees import LIFE
from kneecast.life.cohort import Cohort, Prior
from kneecast.life.curve import Record
from kneecast.life.futures import Draws, Futures
from kneecast.life.habits import Change
from kneecast.life.outlook import interval
from kneecast.life.records import place_of
from kneecast.model.field import FieldLife
from kneecast.model.parts import Parts
from kneecast.model.track import Track
from kneecast.model.training.survey import Survey
from kneecast.model.young.lab import Lab

_MOST_PACKS, _MOST_CHECKED, _MOST_COMPARED = 80, 24, 8
"""At most so many packs are fitted, are forecast to check the intervals, and give the card's typical figures."""
_WELL_PAST = 0.03
"""A record is cut once it is this far below the lowest level that is forecast."""
_STAGES = (0.25, 0.5, 0.75)
_EXTRA_ERRORS, _HELD = (0.0, 0.1, 0.2, 0.3, 0.5), 0.85
"""The least of these is added with which so many of the held-out lives lie in their intervals."""
_A_LITTLE_LESS, _FEWEST_COMPARED = 0.9, 4
"""The share of ageing that goes with use is read from this much less use, and only if so many packs can show it."""


@dataclass(frozen=True)
class FieldFit:
    """The model, with what its card says of it."""

    life: FieldLife
    typical_life_s: float | None
    median_error: float | None
    coverage: float | None
    throughput_share: float | None


@dataclass(frozen=True, eq=False)
class _Pack:
    """A training pack, by way of the cell that has fallen lowest."""

    seen: Observations
    fold: int
    record: Record
    life_s: float | None


def fit_field(survey: Survey, tracks: Sequence[Track], base: Parts | None, seed: int) -> FieldFit:
    settings = survey.observations[0].settings
    packs = _packs(survey, tracks, min(settings.eol_soh, settings.knee_soh or 1))
    lab = base.as_lab() if base else None
    borrowed = base.field.as_prior() if base and base.field else _prior_of(lab, seed) if lab else None
    records, folds = [pack.record for pack in packs], [pack.fold for pack in packs]
    dead = [pack for pack in packs if pack.life_s]
    cohort = Cohort.fit(records, folds, borrowed or Prior.published(), seed, len(dead))

    median_error = coverage = None
    if len({pack.fold for pack in dead}) > 1 and (trials := _held_out(survey, cohort, dead)):
        for extra_error in _EXTRA_ERRORS:
            ends = [
                _life_s(replace(draws, cohort=replace(cohort, extra_error=extra_error)), settings.eol_soh)
                for draws, _ in trials
            ]
            middle, lower, upper = np.transpose(ends) / [life_s for _, life_s in trials]
            median_error, coverage = float(np.median(abs(middle - 1))), float(np.mean((lower <= 1) & (upper >= 1)))
            if coverage >= _HELD:
                break
        cohort = replace(cohort, extra_error=extra_error)
    life = FieldLife(cohort, len(packs), max(record.last_s for record in records), borrowed, lab)
    typical_s, share = _typical(packs, cohort.without(None), settings.eol_soh) if dead or borrowed else (None, None)
    return FieldFit(life, typical_s, median_error, coverage, share)


def _packs(survey: Survey, tracks: Sequence[Track], lowest_level: float) -> list[_Pack]:
    """Where no log tells a pack's cells apart, each cell is forecast by itself, so a middling one stands for them."""
    cells_of = defaultdict(list)
    for seen, track in zip(survey.observations, tracks, strict=True):
        cells_of[track.pack].append((seen, track))
    groups, packs = list(cells_of.values()), []
    for cells in (groups[number] for number in evenly_spaced(len(groups), _MOST_PACKS)):
        cells.sort(key=lambda cell: (cell[1].curve.crossing_s(lowest_level) or np.inf, cell[1].curve.soh[-1]))
        seen, track = cells[0 if cells[0][0].history.log.offsets else len(cells) // 2]
        if record := _record(survey, seen):
            life_s = Curve(record.age_s, record.soh).crossing_s(seen.settings.eol_soh)
            last = min(int((np.minimum.accumulate(record.soh) > lowest_level - _WELL_PAST).sum()), len(record.soh) - 1)
            packs.append(_Pack(seen, track.fold, record.until(record.age_s[last]), life_s))
    return packs


def _record(survey: Survey, seen: Observations) -> Record | None:
    learnt = survey.health.held_out(seen) if survey.health else None
    place = place_of(seen, assess(seen, learnt), learnt)
    return place.record if place else None


def _prior_of(lab: Lab, seed: int) -> Prior:
    """What the whole lives of a lab's cells say of the shape of the curve."""
    kept = evenly_spaced(len(lab.soh), _MOST_CHECKED)
    records = [
        Record.of(Curve(LIFE * life_s, soh)) for life_s, soh in zip(lab.lives_s[kept], lab.soh[kept], strict=True)
    ]
    return Cohort.fit(records, [0] * len(records), Prior.published(), seed).as_prior()


def _held_out(survey: Survey, cohort: Cohort, dead: Sequence[_Pack]) -> list[tuple[Draws, float]]:
    """Dead packs as they would have been forecast, and their lives. A logged one keeps only its first test."""
    trials = []
    for pack in (dead[number] for number in evenly_spaced(len(dead), _MOST_CHECKED)):
        is_estimated = pack.record.error.any() and pack.record.habits
        live, life_s = is_estimated and _record(survey, pack.seen.with_first_test_only()), pack.life_s or 0.0
        record = live or pack.record
        for age_s in (stage * life_s for stage in _STAGES if stage * life_s >= record.age_s[0]):
            trials.append((Draws.of(record.until(age_s), cohort.without(pack.fold)), life_s))
    return trials


def _life_s(draws: Draws, level: float, use_factor: float = 1.0) -> Floats:
    futures = Futures(draws, 0.0, Change(use_factor))
    return interval(futures.ages_at(futures.paths(), level))


def _typical(packs: Sequence[_Pack], cohort: Cohort, level: float) -> tuple[float, float | None]:
    """The median life, with survivors at their forecasts; and the share of ageing that goes with throughput."""
    lives_s, shares = [], []
    for pack in (packs[number] for number in evenly_spaced(len(packs), _MOST_CHECKED)):
        lives_s.append(pack.life_s or _life_s(Draws.of(pack.record, cohort), level)[0])
    logged = [pack.record for pack in packs if pack.record.habits]
    for record in (logged[number] for number in evenly_spaced(len(logged), _MOST_COMPARED)):
        draws = Draws.of(record.until(max(record.last_s / 4, record.age_s[0])), cohort)
        usual_s, longer_s = (
            _life_s(draws, level, factor)[0] - draws.record.last_s + 1 for factor in (1, _A_LITTLE_LESS)
        )
        shares.append((1 - usual_s / longer_s) / (1 - _A_LITTLE_LESS))
    return float(np.median(lives_s)), float(np.clip(np.median(shares), 0, 1)) if len(
        shares
    ) >= _FEWEST_COMPARED else None
