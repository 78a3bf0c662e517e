"""Fitting the curve of life to a cohort in the field: each pack's record, the prior, and the card's figures."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import evenly_spaced
from kneecast.health.assessment import assess
from kneecast.health.curve import Curve
from kneecast.health.inputs import Observations
from kneecast.health.knees import LIFE
from kneecast.life.calibration import MOST_CHECKED, TrainingPack, fit_and_calibrate, life_interval
from kneecast.life.cohort import Cohort, Prior
from kneecast.life.curve import Record, others_behind
from kneecast.life.futures import Draws
from kneecast.life.records import place_of
from kneecast.model.field import FieldLife
from kneecast.model.missed import Missed
from kneecast.model.parts import Parts
from kneecast.model.track import Track
from kneecast.model.training.survey import Survey
from kneecast.model.young.lab import Lab
from kneecast.paper.features import Meter, Usage
from kneecast.parameters.life import LAB_LIFE_YEARS
from kneecast.units import YEAR_S

_MOST_PACKS, _MOST_COMPARED = 80, 8
"""At most so many packs are fitted, and give the share of ageing that goes with use."""
_WELL_PAST = 0.03
"""A record is cut once it is this far below the lowest level that is forecast."""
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


def fit_field(
    survey: Survey, tracks: Sequence[Track], meter: Meter, first: int, base: Parts | None, seed: int
) -> FieldFit:
    """The meter's ranges from `first` on are the paper's."""
    settings = survey.observations[0].settings
    packs, usages = _packs(survey, tracks, min(settings.eol_soh, settings.knee_soh or 1))
    lab = base.as_lab() if base else None
    borrowed = base.field.as_prior() if base and base.field else _prior_of(lab, seed) if lab else None
    fitted = fit_and_calibrate(packs, borrowed or Prior.published(), settings.eol_soh, seed)
    missed = Missed.fit(fitted.misses, usages, meter, first, settings)
    life = FieldLife(fitted.cohort, len(packs), max(pack.record.last_s for pack in packs), borrowed, lab, missed)
    has_precedent = life.lives or borrowed
    typical_s, share = _typical(packs, life.cohort.without(None), settings.eol_soh) if has_precedent else (None, None)
    return FieldFit(life, typical_s, fitted.median_error, fitted.coverage, share)


def _packs(
    survey: Survey, tracks: Sequence[Track], lowest_level: float
) -> tuple[list[TrainingPack], list[Usage | None]]:
    """Where no log tells a pack's cells apart, each cell is forecast by itself, so a middling one stands for them."""
    cells_of = defaultdict(list)
    for seen, track in zip(survey.observations, tracks, strict=True):
        cells_of[track.pack].append((seen, track))
    groups, packs, usages = list(cells_of.values()), [], []
    for cells in (groups[number] for number in evenly_spaced(len(groups), _MOST_PACKS)):
        cells.sort(key=lambda cell: (cell[1].curve.crossing_s(lowest_level) or np.inf, cell[1].curve.soh[-1]))
        has_first, (middle_seen, _) = bool(cells[0][0].history.log.offsets), cells[len(cells) // 2]
        seen, track = cells[0 if has_first else len(cells) // 2]
        if record := _record(survey, seen):
            life_s = Curve(record.age_s, record.soh).crossing_s(seen.settings.eol_soh)
            is_estimated = life_s and record.error.any() and record.habits
            untested = _record(survey, seen.with_first_test_only()) if is_estimated else None
            has_middle = has_first and len(cells) > 2 and len(middle_seen.checkups) > 1
            if middle := _record(survey, middle_seen) if has_middle else None:
                middle = replace(_cut(middle, lowest_level), behind=others_behind(len(cells)))
            packs.append(TrainingPack(track.fold, _cut(record, lowest_level), life_s, untested, middle))
            usages.append(track.usage)
    return packs, usages


def _cut(record: Record, lowest_level: float) -> Record:
    last = min(int((np.minimum.accumulate(record.soh) > lowest_level - _WELL_PAST).sum()), len(record.soh) - 1)
    return record.until(record.age_s[last])


def _record(survey: Survey, seen: Observations) -> Record | None:
    learnt = survey.health.held_out(seen) if survey.health else None
    place = place_of(seen, assess(seen, learnt), learnt)
    if not place:
        return None
    return replace(place.record, behind=0.0) if place.record.behind else place.record


def _prior_of(lab: Lab, seed: int) -> Prior:
    """What the whole lives of a lab's cells say of the shape of the curve.

    Their clock says nothing, so it is set to one on which the published prior can find their knees.
    """
    kept = evenly_spaced(len(lab.soh), MOST_CHECKED)
    lives_s = lab.lives_s[kept] / np.median(lab.lives_s) * LAB_LIFE_YEARS * YEAR_S
    records = [Record.of(Curve(LIFE * life_s, soh)) for life_s, soh in zip(lives_s, lab.soh[kept], strict=True)]
    return Cohort.fit(records, [0] * len(records), Prior.published(), seed).as_prior()


def _typical(packs: Sequence[TrainingPack], cohort: Cohort, level: float) -> tuple[float, float | None]:
    """The median life, with survivors at their forecasts; and the share of ageing that goes with throughput."""
    lives_s, shares = [], []
    for pack in (packs[number] for number in evenly_spaced(len(packs), MOST_CHECKED)):
        lives_s.append(pack.life_s or life_interval(Draws.of(pack.record, cohort), level)[0])
    logged = [pack.record for pack in packs if pack.record.habits]
    for record in (logged[number] for number in evenly_spaced(len(logged), _MOST_COMPARED)):
        draws = Draws.of(record.until(max(record.last_s / 4, record.age_s[0])), cohort)
        usual_s, longer_s = (
            life_interval(draws, level, factor)[0] - draws.record.last_s + 1 for factor in (1, _A_LITTLE_LESS)
        )
        shares.append((1 - usual_s / longer_s) / (1 - _A_LITTLE_LESS))
    return float(np.median(lives_s)), float(np.clip(np.median(shares), 0, 1)) if len(
        shares
    ) >= _FEWEST_COMPARED else None
