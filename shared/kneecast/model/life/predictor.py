"""From states to lives, knees and trajectories, for one kind of evidence. All the constants here are tuned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.health.knees import LIFE, bisector
from kneecast.model.fade import FadeModel
from kneecast.model.life.inputs import PAST
from kneecast.model.life.intervals import LEADS, Calibration
from kneecast.model.life.regressors import LifeRegressor, Lives, balanced_weights
from kneecast.model.life.similar_cells import AHEAD, SimilarCells, share_of_remaining
from kneecast.model.life.state import OWN_INPUTS, Evidence, States
from kneecast.model.track import first_crossing, sample

_FARTHEST_INPUT = 6.0
"""Inputs are cut off at this many standard deviations, so that one wild input cannot drown the rest."""
_LEAST_REMAINING = 0.002
"""A living cell is always given at least this share of its age as remaining life."""
_CLEARLY_PAST_SOH = 0.01
"""Health that was only summed from telemetry must be this far below the end of life for the end to count as passed."""
_EARLIEST_END, _EARLIEST_KNEE = 0.01, 0.05
"""The smallest share of the age at which such an end is placed, and the smallest share of life for a regressed knee."""
_LEAST_CURVE_WEIGHT = 0.5
"""The knee that is read from the forecast curve has at least this weight beside the regressed one."""
_SHAPE_ERROR = 0.1
"""Even with the right end of life, the fade on the way there may be out by this share."""
_FASTEST_RUN = 0.3
"""The lower edge of the band takes at least this share of the remaining life to reach the end."""


@dataclass(frozen=True, eq=False)
class PointForecasts:
    """A forecast without intervals for each state. All times are ages."""

    age_s: Floats
    life_s: Floats
    knee_s: Floats
    has_knee: Floats
    soh: Floats
    """The health at each share `AHEAD` of the remaining life."""
    similar: Ints
    """The positions of the most similar training cells, the nearest first."""
    distance: Floats
    """How far the state lies from the nearest that a training cell passed through."""

    @cached_property
    def stage(self) -> Floats:
        return np.minimum(self.age_s / self.life_s, 1)

    @cached_property
    def remaining_s(self) -> Floats:
        return np.maximum(self.life_s - self.age_s, _LEAST_REMAINING * self.age_s)

    def band(self, lead: Floats, half_width: Floats, calibration: Calibration) -> tuple[Floats, Floats, Floats]:
        """The health at the shares `lead` of the remaining life, and how far below and above it the truth may be.

        The band is the trajectory run faster and slower, so as to end at the two ends of the life's interval.
        """
        soh = sample(self.soh, lead)
        shape_error = _SHAPE_ERROR * (self.soh[:, :1] - soh)
        factor = np.interp(lead, LEADS, calibration.band_factors)

        def distance_to_edge(log_life_ratio: Floats) -> Floats:
            remaining_s = self.life_s * np.exp(log_life_ratio) - self.age_s
            stretch = np.maximum(remaining_s / self.remaining_s, _FASTEST_RUN)[:, None]
            timing_error = sample(self.soh, lead / stretch) - soh
            return np.asarray(factor * np.sqrt(timing_error**2 + shape_error**2 + calibration.present_error_soh**2))

        return soh, distance_to_edge(-half_width), distance_to_edge(half_width)


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that forecasts the fall to one level of health from one kind of evidence."""

    evidence: Evidence
    level: float
    centre: Floats
    spread: Floats
    """With `centre`, the mean and standard deviation of each input over the training states."""
    regressors: tuple[LifeRegressor, ...]
    """The life regressors. There is one for each fold, fitted without that fold's cells, and a new cell gets their
    mean."""
    similar_cells: SimilarCells
    """The training cells among which similar cells are sought."""
    calibration: Calibration

    def predict(self, states: States, fade: FadeModel | None, without_fold: int | None = None) -> PointForecasts:
        """Forecast every state. With `without_fold`, do so as if that fold's cells had never been seen."""
        if len(self.regressors) == 1:
            without_fold = None  # there were too few dead cells to hold any out
        x, age_s = standardise(states.inputs, self.centre, self.spread), states.age_s
        life_s, knee_share, has_knee = self._regress(x, age_s, without_fold)
        weights = balanced_weights(x.shape[1], OWN_INPUTS[self.evidence])
        similar, distance = self.similar_cells.nearest(x * weights, without_fold)

        past_soh = self._steadied_past(states, similar, life_s) if self.evidence == "telemetry" else states.past_soh
        soh = past_soh[:, -1]
        margin_soh = np.maximum(soh - self.level, 1e-4)

        # The similar cells give the shape in which the margin above the end of life is used up.
        shape = _rising_to_one(self.similar_cells.capacity_fade(similar, age_s / life_s))
        if fade and self.evidence != "capacity" and (replay_weight := self.calibration.replay_weight):
            lost = self.similar_cells.feature_fade(similar, states, life_s, fade)
            life_s = life_s + replay_weight * (share_of_remaining(lost, margin_soh) - 1) * (life_s - age_s)
            shape = (shape + _rising_to_one(lost.mean(axis=1)[:, : len(AHEAD)])) / 2
        future_soh = soh[:, None] - margin_soh[:, None] * shape

        if self.evidence == "telemetry":
            # With no reading to show it, the end came when the summed fade reached it.
            crossed = np.maximum(first_crossing(past_soh, self.level), _EARLIEST_END)
            life_s = np.where((soh < self.level - _CLEARLY_PAST_SOH) & np.isfinite(crossed), crossed * age_s, life_s)

        knee_s = _knee_share(past_soh, future_soh, age_s, life_s, knee_share) * life_s
        return PointForecasts(age_s, life_s, knee_s, np.clip(has_knee, 0, 1), future_soh, similar, distance)

    def _regress(self, x: Floats, age_s: Floats, without_fold: int | None) -> Lives:
        """Average the folds' regressors and then their three learners, of which the smooth one counts double."""
        regressors = self.regressors if without_fold is None else [self.regressors[without_fold]]
        learners = np.mean([regressor.predict(x, age_s) for regressor in regressors], axis=0)
        trees, smooth, sharp = learners.swapaxes(0, 1)
        log_life, knee_share, has_knee = (trees + 2 * smooth + sharp).T / 4
        life_s = np.maximum(np.exp(log_life), (1 + _LEAST_REMAINING) * age_s)
        return Lives(life_s, knee_share, has_knee)

    def _steadied_past(self, states: States, similar: Ints, life_s: Floats) -> Floats:
        """The past health, drawn towards what the similar cells lost over the time since the latest reading.

        On its own, the fade model's sum drifts wherever the features show little of the cell's health.
        """
        age_s = states.age_s[:, None]
        since_s = np.maximum(age_s * PAST, states.read_s[:, None])
        expected = self.similar_cells.mean_soh(similar, since_s / life_s[:, None])
        apart = expected - sample(states.past_soh, since_s / age_s)
        return np.asarray(states.past_soh + (1 - self.calibration.summed_weight) * (apart - apart[:, :1]))


def _knee_share(past_soh: Floats, future_soh: Floats, age_s: Floats, life_s: Floats, regressed: Floats) -> Floats:
    """The share of life at which the knee comes: a blend of the whole curve's bisector and the `regressed` share.

    The more of the curve has been measured, the more its own bisector counts.
    """
    share_of_age = life_s[:, None] * LIFE / age_s[:, None]
    lead = (share_of_age - 1) / np.maximum(life_s / age_s - 1, _LEAST_REMAINING)[:, None]
    whole_life = np.where(share_of_age <= 1, sample(past_soh, share_of_age), sample(future_soh, lead))
    curve_weight = np.clip(age_s / life_s, _LEAST_CURVE_WEIGHT, 1)
    return np.asarray(curve_weight * bisector(whole_life) + (1 - curve_weight) * np.clip(regressed, _EARLIEST_KNEE, 1))


def standardise(inputs: Floats, centre: Floats, spread: Floats) -> Floats:
    """Put each input in standard deviations from its training mean. One that was not measured takes that mean."""
    return np.clip(np.nan_to_num((inputs - centre) / spread), -_FARTHEST_INPUT, _FARTHEST_INPUT)


def _rising_to_one(lost: Floats) -> Floats:
    """Scale each row of lost SoH to rise from 0 to 1. One that loses nothing becomes a straight line."""
    rising = np.maximum.accumulate(lost, axis=1) + 1e-5 * AHEAD
    return np.asarray(rising / rising[:, -1:])
