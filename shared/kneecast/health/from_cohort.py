"""Health from what a cohort's check-ups teach.

Where some packs are tested now and then, each test shows what the indicators of a cell look like once it has lost so
much capacity. A ridge regression learns that, and then follows the fade of cells that are never tested. Every input is
a change since the cell was first logged, so cells need not be alike when new.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.health.curve import Curve
from kneecast.health.estimate import readings_within
from kneecast.health.indicators import CALENDAR_DOUBLING_C, Indicator, Indicators
from kneecast.measuring.evidence import ROOM_C

FEWEST_PACKS = 3
FEWEST_CHECKUPS = 12
"""Later check-ups, on so many packs, are needed before anything is learnt from them."""

_QUICK, _SLOW, _WHEN_NEW = 0.025, 0.08, 0.2
"""The memories of the running means, as shares of the cohort's usual length of record. The quick and the slow mean
together let the regression undo their lag."""
_RIDGE = 0.005
"""The regression's penalty on its standardised weights, for each check-up."""
_JUST_AFTER = 1.02
"""A check-up teaches the regression if it came by this multiple of the age at which the log ends."""
_RISEN = 0.2
"""Resistance creeps up in every cell. A rise beyond this goes with a knee, and may cost capacity at another rate."""


def named_inputs(indicators: Indicators, reference_ah: float, record_s: float) -> dict[str, Floats]:
    """The regression's inputs at each period, from what was known by then.

    A stored model has a weight for each, so their number and their order are part of the model's format.
    """

    def change(indicator: Indicator, memory: float = _QUICK) -> Floats:
        since_new = indicator.recent(memory * record_s) - indicator.early(_WHEN_NEW * record_s)
        return np.where(np.isfinite(since_new), since_new, 0)  # several times as fast as `np.nan_to_num`

    # The first period stands for the moment at which logging began, whatever the cell's age was then.
    age = (indicators.age_s - min(indicators.age_s[0], indicators.periods.length_s)) / record_s
    cycles = indicators.periods.throughput_ah / reference_ah
    warmth_c = np.where(indicators.temperature_c.weights > 0, indicators.temperature_c.values - ROOM_C, 0)
    warm_age = np.cumsum(np.diff(age, prepend=0) * 2 ** (warmth_c / CALENDAR_DOUBLING_C))
    resistance, excess_resistance = change(indicators.log_resistance), change(indicators.excess_resistance)
    return {
        "resistance by the age at which logging began": resistance * age[0],
        "age": age,
        "root of age": np.sqrt(age),
        "root of age weighted by heat": np.sqrt(warm_age),
        "cycles": cycles,
        "root of cycles": np.sqrt(cycles),
        "resistance": resistance,
        "resistance, slowly": change(indicators.log_resistance, _SLOW),
        "resistance, squared": resistance**2,
        "resistance beyond a creep": np.maximum(resistance - _RISEN, 0),
        "resistance by age": resistance * age,
        "temperature of the resistance": change(indicators.step_temperature_c),
        "temperature of the resistance, slowly": change(indicators.step_temperature_c, _SLOW),
        "SOC of the resistance": change(indicators.step_soc_percent),
        "SOC of the resistance, slowly": change(indicators.step_soc_percent, _SLOW),
        "resistance against the pack": excess_resistance,
        "resistance against the pack, slowly": change(indicators.excess_resistance, _SLOW),
        "resistance above the pack": np.maximum(excess_resistance, 0),
        "swing against the pack": -change(indicators.excess_capacity),
        "swing of the pack's lowest cell": -change(indicators.lowest_excess_capacity),
        "voltage against the pack": change(indicators.voltage_gap_v),
        "charge over SOC": change(indicators.soc_capacity_ah) / reference_ah,
        "charge over SOC, slowly": change(indicators.soc_capacity_ah, _SLOW) / reference_ah,
        "volts for each ampere-hour": change(indicators.log_slope),
        "voltage of that slope": change(indicators.slope_voltage_v),
    }


def input_table(indicators: Indicators, reference_ah: float, record_s: float) -> Floats:
    """A row for each period, and a column for each of `named_inputs`."""
    return np.column_stack(list(named_inputs(indicators, reference_ah, record_s).values()))


@dataclass(frozen=True, eq=False)
class Lesson:
    """One training cell's inputs at its check-ups, and how far its health had changed by each since the first."""

    inputs: Floats
    change_soh: Floats
    fold: int

    @classmethod
    def of(cls, table: Floats, age_s: Floats, measured: Curve, fold: int) -> "Lesson":
        usable = readings_within(measured, age_s)
        logged = usable.age_s <= age_s[-1] * _JUST_AFTER
        inputs = np.column_stack([np.interp(usable.age_s[logged], age_s, column) for column in table.T])
        soh = usable.smooth[logged]
        return cls(inputs[1:] - inputs[:1], soh[1:] - soh[:1], fold)


@dataclass(frozen=True, eq=False)
class CohortRegression:
    """Fade as a weighted sum of the inputs."""

    record_s: float
    """The cohort's usual length of record, which sets the memories of the inputs."""
    weights: Floats
    held_out_weights: Floats
    """A row for each fold, fitted without that fold's packs."""
    lowest: Floats
    highest: Floats
    """The range of each input's change at the check-ups."""

    @classmethod
    def fit(cls, lessons: Sequence[Lesson], record_s: float, fold_count: int) -> "CohortRegression":
        inputs = np.concatenate([lesson.inputs for lesson in lessons])
        change_soh = np.concatenate([lesson.change_soh for lesson in lessons])
        folds: Ints = np.concatenate([np.full(len(lesson.change_soh), lesson.fold) for lesson in lessons])
        held_out = [_ridge(inputs[folds != fold], change_soh[folds != fold]) for fold in range(fold_count)]
        bounds = np.minimum(inputs.min(axis=0), 0), np.maximum(inputs.max(axis=0), 0)
        return cls(record_s, _ridge(inputs, change_soh), np.array(held_out), *bounds)

    def without(self, fold: int) -> "CohortRegression":
        return replace(self, weights=self.held_out_weights[fold])

    def change_soh(self, table: Floats) -> Floats:
        """How far health has changed by each period since the first."""
        return np.asarray((table - table[0]) @ self.weights)

    def unseen_soh(self, table: Floats) -> Floats:
        """How much of that change rests on inputs beyond any that a check-up has met."""
        changes = table - table[0]
        beyond = np.maximum(np.maximum(changes - self.highest, self.lowest - changes), 0)
        return np.asarray(beyond @ np.abs(self.weights))


def _ridge(inputs: Floats, change_soh: Floats) -> Floats:
    """There is no intercept: a cell whose inputs have not changed has not faded."""
    if not len(inputs):
        return np.zeros(inputs.shape[1])
    spread = inputs.std(axis=0) + 1e-3 * np.abs(inputs).max(axis=0)
    scaled = inputs / np.where(spread > 1e-9, spread, np.inf)
    # With few check-ups the penalty must be heavier, or the regression would learn their noise.
    penalty = _RIDGE * len(inputs) + 1
    weights = np.linalg.solve(scaled.T @ scaled + penalty * np.eye(inputs.shape[1]), scaled.T @ change_soh)
    return np.asarray(weights / np.where(spread > 1e-9, spread, np.inf))
