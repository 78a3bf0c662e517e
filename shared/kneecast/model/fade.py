"""The paper's model of fade: a Gaussian process that maps a few selected features to the change of health in one step.

A *step* is a whole number of 12-hour windows, about a sixtieth of the typical life. Summing the changes step by step
gives a cell's curve from its telemetry alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.health.curve import middle
from kneecast.model.track import Track
from kneecast.paper.features import Feature, Meter, Usage, all_features, feature_values, select_features
from kneecast.paper.gp.posterior import Posterior, Projection
from kneecast.paper.gp.process import FittedProcess
from kneecast.settings import CohortSettings

FOLDS = 5
"""Training deals the packs into this many groups, and fits everything once without each."""
FEWEST_ROWS = 20
"""With fewer training steps than this, a cohort gets no fade model."""
MOST_ROWS = 20_000
"""Steps are thinned to about this many, which bounds the time of a fit."""
BASIS_ROWS, SEARCH_ROWS = 160, 400
"""The process is projected on the first number of rows, and its length scales are fitted to the second."""
_NOISE_FLOOR, _PULL = 0.01, 0.3
"""These restrain that fit, as `GaussianProcess` describes. All four were tuned on the laboratory fleets."""
_BARELY_COVERED = 0.25
"""A step whose telemetry covers less than this share of what is usual for its cell is left out of training."""
_PAST_THE_END_SOH = 0.03
"""Steps a little past the threshold show the process how the end looks; much later ones would only distract it."""


def step_shares(meter: Meter, usage: Usage, ends_s: Floats) -> tuple[Floats, Floats]:
    """Each range's share of the steps that end at these ages, and its change since the step before."""
    ms = usage.until(ends_s - meter.step_s * np.arange(3)[:, None])
    shares, earlier = meter.shares(ms[:2] - ms[1:])
    return shares, np.where(np.isnan(shares - earlier), 0, shares - earlier)


@dataclass(frozen=True, eq=False)
class FadeTable:
    """A row for each training step: every candidate feature, and the change in SoH."""

    features: list[Feature]
    values: Floats
    change_soh: Floats
    folds: Ints

    @classmethod
    def of(cls, tracks: Sequence[Track], meter: Meter, candidates: Sequence[int], floor_soh: float) -> "FadeTable":
        """Make the table from the steps that lie between a cell's capacity readings, down to about `floor_soh`.

        `candidates` are the positions of the meter's ranges that may become features. A value that was not measured
        takes its column's mean.
        """
        features = [
            one for one in all_features(len(meter.ranges)) if not one.has_range or one.range_index in candidates
        ]
        values, changes, folds = [np.empty((0, len(features)))], [np.empty(0)], [np.empty(0, np.int64)]
        for track in tracks:
            usage, curve = track.usage, track.curve
            if not usage or len(curve) < 2:
                continue
            covered, slack_s = usage.ms[:, -2].astype(float), meter.step_s / 4
            starts_s, ends_s = usage.starts_s, usage.starts_s + meter.step_s
            usable = (starts_s >= curve.age_s[0] - slack_s) & (ends_s <= curve.age_s[-1])
            usable &= covered >= _BARELY_COVERED * middle(covered)
            usable &= curve.at(starts_s) > floor_soh - _PAST_THE_END_SOH
            stride = 1 + usable.sum() * len(tracks) // (2 * MOST_ROWS)
            ends_s = ends_s[usable][::stride]
            values.append(feature_values(features, ends_s, *step_shares(meter, usage, ends_s)))
            changes.append(curve.at(ends_s) - curve.at(ends_s - meter.step_s))
            folds.append(np.full(len(ends_s), track.fold))
        table = np.concatenate(values)
        known = np.isfinite(table)
        means = np.where(known, table, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        return cls(features, np.where(known, table, means), np.concatenate(changes), np.concatenate(folds))

    def select(self, settings: CohortSettings) -> list[int]:
        """The columns to use: time, which is always an input, and those that the selection picks."""
        chosen = select_features(
            self.values[:, 1:], self.change_soh, settings.feature_count, settings.correlation_limit
        )
        return [0, *(column + 1 for column in chosen)]

    def fit(self, columns: list[int], seed: int) -> FittedProcess:
        return FittedProcess(
            self.values[:, columns],
            self.change_soh,
            search_rows=SEARCH_ROWS,
            basis_rows=BASIS_ROWS,
            noise_floor=_NOISE_FLOOR,
            pull=_PULL,
            random_state=seed,
        )


@dataclass(frozen=True, eq=False)
class FadeModel:
    """The fitted model of fade, with the features that were selected for it."""

    meter: Meter
    """A meter that counts only the ranges which the features need."""
    features: tuple[Feature, ...]
    columns: Ints
    """Where those ranges are in the usage that this model is given."""
    posterior: Posterior
    held_out_weights: Floats
    """The posterior's weights without each fold's cells."""

    @classmethod
    def fit(cls, table: FadeTable, meter: Meter, settings: CohortSettings, seed: int) -> "FadeModel":
        chosen = table.select(settings)
        x, y = table.values[:, chosen], table.change_soh
        process = table.fit(chosen, seed)
        posterior = process.posterior
        scaled = (x - posterior.centre) / posterior.length_scales
        held_out = [
            Projection(scaled[rows], posterior.basis, process.noise_ratio).weights(y[rows] - posterior.offset)
            if rows.any()
            else posterior.weights
            for rows in (table.folds != fold for fold in range(FOLDS))
        ]
        picked = [table.features[column] for column in chosen]
        columns = sorted({one.range_index for one in picked if one.has_range})
        features = [
            replace(one, range_index=columns.index(one.range_index)) if one.has_range else one for one in picked
        ]
        own_meter = replace(meter, ranges=tuple(meter.ranges[column] for column in columns))
        return cls(own_meter, tuple(features), np.array(columns, np.int64), posterior, np.array(held_out))

    @cached_property
    def descriptions(self) -> list[str]:
        return [feature.description(self.meter.ranges) for feature in self.features]

    def without(self, fold: int) -> "FadeModel":
        """The model as it would be had it never seen that fold's cells.

        Its features and length scales stay the same.
        """
        return replace(self, posterior=replace(self.posterior, weights=self.held_out_weights[fold]))

    def with_columns_from(self, first: int) -> "FadeModel":
        """The same model, for usage in which its ranges stand together from the column `first` on."""
        return replace(self, columns=first + np.arange(len(self.columns)))

    def own(self, usage: Usage) -> Usage:
        """The part of a cell's usage that `meter` describes."""
        return usage.keep(self.columns.tolist())

    def change_soh(self, values: Floats) -> Floats:
        """The change over one step at a stack of feature tables. A feature that was not measured takes its mean."""
        return self.posterior.mean(np.where(np.isnan(values), self.posterior.centre, values))

    def summed(self, usage: Usage, from_s: float = 0.0) -> tuple[Floats, Floats]:
        """The paper's trajectory: ages from `from_s` to the end of the telemetry, and the change in SoH by each.

        A stretch without telemetry fades like the step that follows it.
        """
        ends_s = usage.ends_s[usage.ends_s > from_s]
        age_s = np.concatenate([[from_s], ends_s])
        values = feature_values(self.features, ends_s, *step_shares(self.meter, self.own(usage), ends_s))
        changes = self.change_soh(values[None])[0] * np.diff(age_s) / self.meter.step_s
        return age_s, np.concatenate([[0], np.cumsum(changes)])
