"""What a cohort's tests teach: how much health goes with each thing that ordinary use shows.

A regression on the tested packs turns age, use, resistance, the spread of the cells and the charge in each bin of
voltage into one more source for the filter. No figure of the BMS is among its inputs, since each pack's filter judges
those for itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.evidence.curves import BINS
from kneecast.evidence.evidence import ROOM_C, charge_behind
from kneecast.health.indicators import CALENDAR_DOUBLING_C, RESISTANCE_FALL_PER_C
from kneecast.health.inputs import Observations
from kneecast.health.mates import SIGNS, fanned_out
from kneecast.parameters import health as given
from kneecast.units import YEAR_S

_BINS_AS_ONE = 2
_OF_SLOPES = "slope_sum", "slope_voltage_sum"
_USUAL_SOC = 70.0
_RISEN = 0.2
"""Resistance creeps up in every cell. A rise beyond this goes with a knee, and may cost capacity at another rate."""
INPUTS = {"use": 5 + len(given.CALENDAR_LAWS), "resistance": 4, "slope": 2, "mates": 1, "bins": BINS // _BINS_AS_ONE}
"""The groups of columns in `input_table`, and their sizes. A stored model has a weight for each column."""
INPUT_COUNT = sum(INPUTS.values())

Reach = tuple[float, float]
"""The most cycles, and the most wear, at which any pack was tested."""


def _use_table(seen: Observations, age_s: Floats, reach: Reach) -> Floats:
    """The ways in which a pack may fade with age and use. Each starts from zero, and only rises."""
    blocks = seen.blocks
    assert blocks
    warmth_c = blocks.at(blocks.age_s, blocks.mean("temperature_sum", "temperature_s"), ROOM_C) - ROOM_C
    fullness = blocks.at(blocks.age_s, blocks.mean("soc_sum", "soc_s").clip(0, 100), _USUAL_SOC) - _USUAL_SOC
    years, cycles, spans_s = age_s / YEAR_S, seen.cycles_at(age_s), np.diff(blocks.age_s, prepend=0) + 1

    def by_calendar(by_warmth: float, by_fullness: float, power: float) -> Floats:
        doublings = by_warmth * warmth_c / CALENDAR_DOUBLING_C + by_fullness * fullness / given.CALENDAR_DOUBLING_SOC
        speed = np.interp(age_s, blocks.age_s, np.cumsum(2**doublings * spans_s) / np.cumsum(spans_s))
        return np.asarray((speed * years) ** power)

    def bending(use: Floats, most: float) -> Floats:
        """A rise that quickens, as fade does at a knee. Beyond the use that was tested it goes on straight."""
        tested = np.minimum(use, most)
        return np.asarray(tested ** (given.BEND - 1) * (tested + given.BEND * (use - tested)))

    steady = [years, cycles, np.sqrt(cycles), *(by_calendar(*law) for law in given.CALENDAR_LAWS)]
    return np.column_stack([*steady, bending(cycles, reach[0]), bending(seen.wear_at(age_s), reach[1])])


def input_table(seen: Observations, age_s: Floats, reach: Reach = (np.inf, np.inf)) -> Floats:
    """The regression's inputs at these ages. Only their changes matter, and one that the pack lacks is zero."""
    blocks = seen.blocks
    assert blocks
    step_c = blocks.mean("step_temperature_sum", "step_weight")
    resistance = blocks.mean("step_log_resistance_sum", "step_weight") + RESISTANCE_FALL_PER_C * step_c
    resistance -= blocks.at(blocks.age_s[:3], resistance).mean()
    is_charged = charge_behind(blocks["slope_weight"]) > given.LEAST_SLOPE_CHARGE * blocks.reference_ah
    slope, at_v = (np.where(is_charged, blocks.mean(name, "slope_weight"), np.nan) for name in _OF_SLOPES)
    measured = [
        resistance,
        np.maximum(resistance - _RISEN, 0),
        step_c,
        blocks.mean("step_soc_sum", "step_weight"),
        np.log(np.where(slope > 0, slope, np.nan)),
        np.log(np.maximum(at_v, 1e-9)),
    ]
    in_bins = np.zeros((len(age_s), INPUTS["bins"]))
    if blocks.curves:
        filled = np.column_stack([blocks.at(age_s, column) for column in blocks.curves.charge_in_bins.T])
        in_bins = filled.reshape(len(age_s), -1, _BINS_AS_ONE).sum(axis=2)
    at_ages = [blocks.at(age_s, column) for column in measured]
    return np.column_stack([_use_table(seen, age_s, reach), *at_ages, fanned_out(seen.history, age_s), in_bins])


@dataclass(frozen=True, eq=False)
class LearntHealth:
    """The part of a model that estimates health."""

    weights: Floats
    """Those of `input_table`, and then those of a cell's `SIGNS`."""
    held_out_weights: Floats
    """A row for each fold, fitted without that fold's packs."""
    wander: float
    """The regression's error for each root of the health lost, as held-out packs showed it."""
    new_soh: float
    new_soh_error: float
    """The health of the cohort's cells when new."""
    plateau_gain: tuple[float, float]
    """The fade that the plateau of a flat curve shows over the tested fade: its mean and spread between packs."""
    median_error: float
    """The median error at the tests of held-out packs, counting from their first."""
    reach: Reach

    def __post_init__(self) -> None:
        if self.weights.shape != (INPUT_COUNT + len(SIGNS),) or self.held_out_weights.shape[1:] != self.weights.shape:
            raise ValueError("its weights of health do not fit their inputs")

    def without(self, fold: int) -> "LearntHealth":
        return replace(self, weights=self.held_out_weights[fold])

    @property
    def sign_weights(self) -> Floats:
        return self.weights[INPUT_COUNT:]

    def health_at(self, seen: Observations, age_s: Floats) -> tuple[Floats, Floats]:
        """The median cell's health at these ages, counting from 1 at the first, and its variance between the folds.

        The folds part where a pack is unlike the tested ones, which their held-out errors cannot show.
        """
        inputs = input_table(seen, age_s, self.reach)
        changes = inputs - inputs[0]
        by_fold = changes @ self.held_out_weights[:, :INPUT_COUNT].T
        return 1 + changes @ self.weights[:INPUT_COUNT], by_fold.var(axis=1)

    def expected_at(self, seen: Observations, age_s: Floats) -> Floats:
        """The part of that which goes with use alone."""
        return np.asarray(_use_table(seen, age_s, self.reach) @ self.weights[: INPUTS["use"]])
