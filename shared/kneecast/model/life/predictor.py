"""From states to lives, knees and trajectories with their intervals, for one kind of evidence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.health.knees import LIFE, bisector
from kneecast.model.fade import FadeModel
from kneecast.model.life.inputs import PAST
from kneecast.model.life.intervals import LEADS, Calibration
from kneecast.model.life.regressors import LifeRegressor, balance
from kneecast.model.life.similar_cells import AHEAD, SimilarCells, share_of_remaining
from kneecast.model.life.state import OWN_INPUTS, Evidence, States
from kneecast.model.life.usual_life import UsualLife
from kneecast.model.track import first_crossing, sample

_ASTRAY = 0.2
"""A learner further than this from the middle one counts as if it were this far."""
_FARTHEST_INPUT = 6.0
"""In standard deviations. One wild input must not drown the rest."""
_LEAST_REMAINING = 0.002


@dataclass(frozen=True, eq=False)
class PointForecasts:
    """A point forecast for each state. Times are ages."""

    age_s: Floats
    life_s: Floats
    knee_s: Floats
    has_knee: Floats
    soh: Floats
    """At each share `AHEAD` of the remaining life."""
    donors: Ints
    distance: Floats

    @cached_property
    def stage(self) -> Floats:
        return np.minimum(self.age_s / self.life_s, 1)

    @cached_property
    def remaining_s(self) -> Floats:
        return np.maximum(self.life_s - self.age_s, _LEAST_REMAINING * self.age_s)

    def band(self, lead: Floats, half_width: Floats, calibration: Calibration) -> tuple[Floats, Floats, Floats]:
        """SoH at shares `lead` of the remaining life, and how far below and above it the truth may be.

        The band is the trajectory run faster and slower, to end at the two ends of the life's interval.
        """
        soh = sample(self.soh, lead)
        shape = 0.1 * (self.soh[:, :1] - soh)
        factor = np.interp(lead, LEADS, calibration.band_factors)
        below, above = (
            factor
            * np.sqrt((sample(self.soh, lead / stretch) - soh) ** 2 + shape**2 + calibration.present_error_soh**2)
            for side in (-1, 1)
            for remaining_s in [self.life_s * np.exp(side * half_width) - self.age_s]
            for stretch in [np.maximum(remaining_s / self.remaining_s, 0.3)[:, None]]
        )
        return soh, below, above


@dataclass(frozen=True, eq=False)
class Predictor:
    evidence: Evidence
    level: float
    centre: Floats
    spread: Floats
    paces: tuple[LifeRegressor, ...]
    """One for each fold, fitted without that fold's cells. A new cell gets their mean."""
    donors: SimilarCells
    calibration: Calibration
    usual_lives: tuple[UsualLife, ...] = ()
    """In the field, one beside each of `paces`, and fitted to the same cells."""

    def predict(self, states: States, fade: FadeModel | None, without_fold: int | None = None) -> PointForecasts:
        """Forecast every state; with `without_fold`, as if that fold's cells had never been seen."""
        if len(self.paces) == 1:
            without_fold = None
        x, age_s = standardise(states.inputs, self.centre, self.spread), states.age_s
        regressors = self.paces if without_fold is None else [self.paces[without_fold]]
        learners = np.mean([regressor.predict(x, age_s) for regressor in regressors], axis=0)
        median = np.sort(learners, axis=1)[:, 1:2]
        trees, smooth, sharp = np.clip(learners, median - _ASTRAY, median + _ASTRAY).swapaxes(0, 1)
        log_life, knee_share, has_knee = (trees + 2 * smooth + sharp).T / 4
        life_s = np.maximum(np.exp(log_life), (1 + _LEAST_REMAINING) * age_s)
        if self.usual_lives:
            usual = self.usual_lives if without_fold is None else [self.usual_lives[without_fold]]
            life_s = np.mean([one.steadied(life_s, age_s) for one in usual], axis=0)

        donors, distance = self.donors.nearest(x * balance(x.shape[1], OWN_INPUTS[self.evidence]), without_fold)
        past = states.past_soh
        if self.evidence == "telemetry":
            # A sum drifts where the features say little of health. What similar cells lost meanwhile steadies it.
            since_s = np.maximum(age_s[:, None] * PAST, states.read_s[:, None])
            borrowed = self.donors.mean_soh(donors, since_s / life_s[:, None])
            apart = borrowed - sample(past, since_s / age_s[:, None])
            past = past + (1 - self.calibration.summed_weight) * (apart - apart[:, :1])
        soh = past[:, -1]
        margin = np.maximum(soh - self.level, 1e-4)
        shape = _to_one(self.donors.capacity_fade(donors, age_s / life_s))
        if fade and self.evidence != "capacity" and (say := self.calibration.replay_weight):
            lost = self.donors.feature_fade(donors, states, life_s, fade)
            life_s = life_s + say * (share_of_remaining(lost, margin) - 1) * (life_s - age_s)
            shape = (shape + _to_one(lost.mean(axis=1)[:, : len(AHEAD)])) / 2
        future = soh[:, None] - margin[:, None] * shape
        if self.evidence == "telemetry":
            # With no reading to show it, the end has come when the summed fade says so.
            crossed = np.maximum(first_crossing(past, self.level), 0.01)
            life_s = np.where((soh < self.level - 0.01) & np.isfinite(crossed), crossed * age_s, life_s)

        share = life_s[:, None] * LIFE / age_s[:, None]
        lead = (share - 1) / np.maximum(life_s / age_s - 1, _LEAST_REMAINING)[:, None]
        whole = np.where(share <= 1, sample(past, share), sample(future, lead))
        # The more of the curve has been measured, the more its own bisector counts against the regressed share.
        trust = np.clip(age_s / life_s, 0.5, 1)
        knee_share = trust * bisector(whole) + (1 - trust) * np.clip(knee_share, 0.05, 1)
        return PointForecasts(age_s, life_s, knee_share * life_s, np.clip(has_knee, 0, 1), future, donors, distance)


def standardise(inputs: Floats, centre: Floats, spread: Floats) -> Floats:
    """An input that was not measured takes the training mean."""
    return np.clip(np.nan_to_num((inputs - centre) / spread), -_FARTHEST_INPUT, _FARTHEST_INPUT)


def _to_one(lost: Floats) -> Floats:
    """Scale each row of lost SoH to rise from 0 to 1. One that loses nothing becomes a straight line."""
    rising = np.maximum.accumulate(lost, axis=1) + 1e-5 * AHEAD
    return np.asarray(rising / rising[:, -1:])
