"""Writing a new model's card: what it learnt from, how well it did, and what its user should be warned of."""

import math
from collections.abc import Sequence

import numpy as np

from kneecast.model.card import ModelCard
from kneecast.model.fade import FadeModel
from kneecast.model.life.intervals import FEWEST_CELLS, Calibration
from kneecast.model.life.predictor import Predictor
from kneecast.model.training.field import FieldFit
from kneecast.model.training.lifetimes import Lifetimes
from kneecast.model.training.survey import Survey
from kneecast.model.young.fleet import YoungFleet
from kneecast.parameters.life import FEWEST_LIVES
from kneecast.settings import CohortSettings
from kneecast.settings.cohort import HORIZON_OF_LIFE
from kneecast.telemetry import WINDOW_S

_LARGE_ERROR = 0.2
"""The card warns of a median held-out error above this share of life."""
_LARGE_ERRORS = "held-out errors are large: these cells may not be of one kind, or their readings may be unreliable"
_IMPLAUSIBLE_NEW_SOH = 1.3
"""The card warns that the nominal capacity is probably wrong if new cells hold this many times as much."""
_ABOUT_ONE_AGE = 0.8
"""Survivors are of about one age if three quarters of them have reached this share of the oldest one's."""


def write_card(
    survey: Survey,
    settings: CohortSettings,
    guessed: Lifetimes,
    predictors: Sequence[Predictor],
    fade: FadeModel | None,
    young: YoungFleet,
) -> ModelCard:
    """Write the card. `guessed` has a guess for the life of each survivor."""
    lifetimes = survey.lifetimes
    at_end = [one for one in predictors if one.level == settings.eol_soh]
    usual = next((one for kind in ("both", "capacity", "telemetry") for one in at_end if one.evidence == kind), None)
    calibration = usual.calibration if usual else None
    score = calibration.median_error if calibration else None
    typical_s = young.typical_life_s
    if calibration and not typical_s:
        typical_s = float(np.median(guessed.life_s[guessed.dead | (guessed.life_s > lifetimes.life_s)]))
    notes = [*young.notes(), *_notes_on_lives(settings, lifetimes, calibration, young), *_notes_on_data(survey)]
    if not fade:
        notes.append("there is too little telemetry between capacity readings, so capacity alone is used")
    if settings.knee_soh and not any(one.level == settings.knee_soh for one in predictors):
        notes.append(f"no cell has fallen to knee_soh ({settings.knee_soh:.0%}), so knees cannot be forecast")
    return _card(survey, settings, typical_s, score, notes).model_copy(
        update={
            "typical_life_s": None if survey.ages_unknown and not calibration else typical_s,
            "features": fade.descriptions if fade else [],
            "coverage": calibration.coverage if calibration and calibration.cells >= FEWEST_CELLS else None,
            "fade_model_say": usual.calibration.replay_weight if usual and usual.evidence != "capacity" else None,
        }
    )


def write_field_card(survey: Survey, settings: CohortSettings, fit: FieldFit, features: list[str]) -> ModelCard:
    notes, lives = fit.life.notes(), fit.life.lives
    if not lives:
        notes.append(
            f"no pack has reached end of life ({settings.eol_soh:.0%} of {settings.reference} capacity), so dates are "
            "extrapolated from each pack's fade"
        )
    if lives < FEWEST_LIVES:
        notes.append(f"the intervals are untested until {FEWEST_LIVES} packs have reached end of life")
    if (fit.median_error or 0) > _LARGE_ERROR:
        notes.append(_LARGE_ERRORS)
    card = _card(survey, settings, fit.typical_life_s, fit.median_error, notes + _notes_on_data(survey))
    return card.model_copy(
        update={
            "typical_life_s": None if survey.ages_unknown else fit.typical_life_s,
            "features": features,
            "fade_model_say": fit.life.missed and fit.life.missed.weight,
            "coverage": fit.coverage if lives >= FEWEST_LIVES else None,
            "health_error": survey.health and round(100 * survey.health.learnt.median_error, 2),
            "throughput_share": None if fit.throughput_share is None else round(fit.throughput_share, 2),
        }
    )


def _card(
    survey: Survey, settings: CohortSettings, typical_s: float | None, error: float | None, notes: list[str]
) -> ModelCard:
    """What the cards of both kinds of model say."""
    return ModelCard(
        cell_ids=[track.cell_id for track in survey.tracks],
        dead_cells=int(survey.lifetimes.dead.sum()),
        step_s=survey.windows_per_step * WINDOW_S,
        typical_life_s=typical_s,
        alert_horizon_s=settings.alert_horizon_s or (typical_s and math.ceil(HORIZON_OF_LIFE * typical_s)),
        features=[],
        score=None if error is None else round(100 * error, 2),
        coverage=None,
        notes=notes,
        simulated=survey.simulated,
    )


def _notes_on_lives(
    settings: CohortSettings, lifetimes: Lifetimes, calibration: Calibration | None, young: YoungFleet
) -> list[str]:
    dead, age_s = int(lifetimes.dead.sum()), lifetimes.life_s[~lifetimes.dead]
    if not calibration:
        missing = "no cell has reached" if not dead else "no cell has two capacity readings before"
        note = (
            f"{missing} end of life ({settings.eol_soh:.0%} of {settings.reference} capacity), so dates are "
            f"extrapolated from each cell's fade. Calibrated intervals need {FEWEST_CELLS} cells followed "
            "to the end; or import a model trained on cells of the same kind"
        )
        return [] if young.adaptation else [note]
    notes = []
    if calibration.cells < FEWEST_CELLS:
        notes.append(
            f"calibrated intervals need {FEWEST_CELLS} cells past end of life, in five packs or more; "
            "until then they are wide guesses"
        )
    if len(age_s) > dead and np.quantile(age_s, 0.25) > _ABOUT_ONE_AGE * age_s.max():
        notes.append(
            "the survivors are all of about one age and only the shortest lives are known: forecasts may be biased"
        )
    if calibration.median_error is not None and calibration.median_error > _LARGE_ERROR:
        notes.append(_LARGE_ERRORS)
    if not np.nansum(lifetimes.has_knee):
        notes.append("no training cell had a knee before end of life; to look for a later one, lower knee_soh")
    return notes


def _notes_on_data(survey: Survey) -> list[str]:
    notes = []
    if survey.in_field and not survey.health and survey.seconds.any():
        notes.append(
            "too few packs have had a second check-up for health to be learnt from them, so it rests on the BMS: "
            "test three or more packs twice a year"
        )
    if survey.new_soh > _IMPLAUSIBLE_NEW_SOH:
        notes.append(f"new cells hold {survey.new_soh:.0%} of their nominal capacity, which is probably wrong")
    if survey.ages_unknown:
        notes.append("most cells had faded before they were first seen, so their ages are not known: give started_at_s")
    if survey.left_out:
        notes.append(
            f"{survey.left_out} of the cells were left out: under two capacity readings, never above end of life, "
            "in the wrong units, first seen worn with no start date, or with a start far earlier than their data"
        )
    return notes
