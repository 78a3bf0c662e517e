"""The steps of training. Everything is fitted to the training cells alone.

1. Read each cell's curve of health, learning from the check-ups where cells are only partly cycled.
2. For a cohort in the field, fit the curve of life to those, and the paper's process to what it misses. Stop.
3. Otherwise choose the paper's bounds and features, and fit its model of fade.
4. Fit the predictors of life, and calibrate their intervals on packs that were held out.
5. Prepare what gives dates while the fleet has few whole lives of its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from kneecast.history import CellHistory
from kneecast.model.fade import FEWEST_ROWS, FadeModel, FadeTable
from kneecast.model.life.state import StateBuilder
from kneecast.model.model import Model
from kneecast.model.parts import Parts
from kneecast.model.peers import KnownUse, Peers
from kneecast.model.track import Track
from kneecast.model.training.card import write_card, write_field_card
from kneecast.model.training.field import fit_field
from kneecast.model.training.fitting import EARLIEST_STAGE, fit_predictors
from kneecast.model.training.lifetimes import Lifetimes
from kneecast.model.training.survey import Progress, Survey
from kneecast.model.training.young_fleet import fit_young_fleet
from kneecast.paper.features import Meter, paper_ranges
from kneecast.paper.features.ranges import fine_ranges
from kneecast.settings import CohortSettings


def train(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    seed: int = 0,
    progress: Progress | None = None,
    base: Model | None = None,
) -> Model:
    """Fit a model to cells of one kind. The same cells, settings and seed give the same model.

    Args:
        histories: The cells. At most 400 evenly spaced ones are used. Each is fetched at most twice and none is kept,
            so the sequence may load them on demand.
        settings: How health and end of life are defined. By default, life ends at 80% of the nominal capacity.
        seed: Chooses the folds and the random parts of the fit.
        progress: Called with a few words at each step.
        base: A model of other cells of the same chemistry, such as lab cells. It is adapted to these cells' size and
            time scale, and gives way to their own lives as those accumulate.

    Raises:
        NotEnoughData: If no cell's health is known at two ages.

    >>> from kneecast.simulation import simulate_fleet
    >>> train([CellHistory(one.cell, one.readings()) for one in simulate_fleet(5)]).card.dead_cells
    5
    """
    # The matrices are small: more threads are slower, and would make the result depend on the machine.
    with threadpool_limits(1):
        return Model(_fit_parts(histories, settings or CohortSettings(), seed, progress or (lambda _: None), base))


def _fit_parts(
    histories: Sequence[CellHistory], settings: CohortSettings, seed: int, progress: Progress, base: Model | None
) -> Parts:
    survey = Survey(histories, settings, progress)
    if survey.in_field:
        progress("learning how the packs age with use")
        return _fit_in_field(survey, settings, seed, base)
    progress("selecting features and fitting the fade model")
    tracks, meter, fingerprint_ranges, fade = _fit_fade(survey, settings, seed)
    known_use = KnownUse.of([track.usage for track in tracks if track.usage], meter, fingerprint_ranges)

    progress("fitting lives and calibrating intervals")
    curves, lifetimes = [track.curve for track in tracks], survey.lifetimes
    youngest_s = EARLIEST_STAGE * lifetimes.typical_life_s
    states = StateBuilder(settings.eol_soh, meter, fingerprint_ranges, survey.new_soh, youngest_s)
    predictors, guessed = fit_predictors(tracks, lifetimes, states, fade, seed)
    if settings.knee_soh and settings.knee_soh != settings.eol_soh:
        to_knee_level, knee_states = Lifetimes.of(curves, settings.knee_soh), replace(states, level=settings.knee_soh)
        predictors += fit_predictors(tracks, to_knee_level, knee_states, fade, seed)[0]
    lab = base.parts.as_lab() if base else None
    young = fit_young_fleet(curves, [track.pack for track in tracks], settings.eol_soh, lab)

    card = write_card(survey, settings, guessed, predictors, fade, young)
    folds, peers = tuple(track.fold for track in tracks), Peers.of(curves, lifetimes.dead)
    return Parts(settings, card, folds, states, fade, peers, known_use, tuple(predictors), young=young)


def _fit_fade(survey: Survey, settings: CohortSettings, seed: int) -> tuple[list[Track], Meter, int, FadeModel | None]:
    """The paper's model, if there is telemetry enough, with a meter and tracks that count only the ranges needed.

    The number returned is how many of the meter's first ranges describe use to the predictors of life.
    """
    fingerprint, candidates = fine_ranges(survey.seconds), paper_ranges(survey.seconds)
    meter = Meter((*fingerprint, *candidates), survey.windows_per_step)
    tracks, lowest_level = survey.metered(meter, seed), min(settings.eol_soh, settings.knee_soh or 1)
    table = FadeTable.of(tracks, meter, range(len(fingerprint), len(meter.ranges)), lowest_level)
    if len(table.values) < FEWEST_ROWS:
        return [replace(track, usage=None) for track in tracks], replace(meter, ranges=()), 0, None
    fade = FadeModel.fit(table, meter, settings, seed)
    kept = [*range(len(fingerprint)), *fade.columns.tolist()]
    tracks = [replace(track, usage=track.usage.keep(kept) if track.usage else None) for track in tracks]
    meter = replace(meter, ranges=tuple(meter.ranges[column] for column in kept))
    return tracks, meter, len(fingerprint), fade.with_columns_from(len(fingerprint))


def _fit_in_field(survey: Survey, settings: CohortSettings, seed: int, base: Model | None) -> Parts:
    """The meter keeps the ranges that tell whether a cell is used unlike these, and then any that were selected."""
    fingerprint = fine_ranges(survey.seconds)
    meter, first = Meter((*fingerprint, *paper_ranges(survey.seconds)), survey.windows_per_step), len(fingerprint)
    tracks = survey.metered(meter, seed)
    known_use = KnownUse.of([track.usage for track in tracks if track.usage], meter, first)
    fit, selected = fit_field(survey, tracks, meter, first, base.parts if base else None, seed), []
    if missed := fit.life.missed:
        selected = [meter.ranges[column] for column in missed.columns]
        fit = replace(fit, life=replace(fit.life, missed=replace(missed, columns=first + np.arange(len(selected)))))
    meter = replace(meter, ranges=(*fingerprint, *selected))

    states = StateBuilder(settings.eol_soh, meter, first, survey.new_soh, 0.0)
    curves, folds = [track.curve for track in tracks], tuple(track.fold for track in tracks)
    peers, health = Peers.of(curves, survey.lifetimes.dead), survey.health.learnt if survey.health else None
    card = write_field_card(survey, settings, fit, [one.description for one in selected if missed and missed.helped])
    return Parts(settings, card, folds, states, None, peers, known_use, (), True, health, field=fit.life)
