"""A cell's *state*: all that is known of it at one age, as the inputs that its life is regressed on.

This module reads the raw figures from a cell's curve and usage. `inputs.py` turns them into the named inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.health.curve import Curve, fit_lines, running_sums
from kneecast.model.fade import FadeModel
from kneecast.model.life.inputs import PAST, RECENT_SPANS, USE_EDGES, USE_SPANS, capacity_inputs, use_inputs
from kneecast.model.track import Track
from kneecast.paper.features import Meter

Evidence = Literal["capacity", "both", "telemetry"]
"""What a state is made from: capacity readings, telemetry, or both. `telemetry` serves when readings are few or old,
since it needs only a first one."""

_PAST_LINE_REACH = 0.04
"""Health at a past age is read from a line through the readings around it, within this share of the present age."""
_SPANS = np.array(RECENT_SPANS)
_FEWEST_READINGS_IN_SPAN = np.array([2, 2, 3, 4, 5])
"""Where readings are rare, each recent span is stretched back until its line goes through this many."""
OWN_INPUTS: dict[Evidence, int] = {"capacity": 30, "both": 30, "telemetry": 2}
"""How many inputs describe the cell's own age and capacity. They come first, and those that describe its use follow."""
RECENT_USE_FROM = 0.85
"""The inputs call the time after this share of the age "now", so a cell's telemetry must reach into it."""


class Asked(NamedTuple):
    """A request for a track's states: the ages at which they are wanted, and the fade model that may be used on it."""

    track: Track
    age_s: Floats
    fade: FadeModel | None


@dataclass(frozen=True, eq=False)
class States:
    """The states of several cells. Every array has one row for each cell and age."""

    age_s: Floats
    inputs: Floats
    past_soh: Floats
    """The cell's health at each share `PAST` of its age. The last column is the present."""
    read_s: Floats
    """The cell's age at its latest capacity reading. Any health after that was summed from the fade model."""
    shares: Floats
    """The share of the last two steps that the cell spent in each of the fade model's ranges."""

    def __getitem__(self, rows: Bools | Ints) -> "States":
        return States(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class StateBuilder:
    """Turns tracks into states for one model."""

    level: float
    """The SoH at which life ends."""
    meter: Meter
    fingerprint_ranges: int
    """How many of the meter's first ranges describe use to the life regressors. The rest serve the fade model."""
    new_soh: float
    """The SoH of a typical new cell, assumed for one that was never measured."""
    youngest_s: float
    """Before this age a cell's fade says nothing yet."""

    @cached_property
    def has_temperature(self) -> bool:
        return any(one.stream == "T" for one in self.meter.ranges)

    def states(self, evidence: Evidence, asked: Sequence[Asked]) -> States:
        """Build each track's state at each of its ages, from its data until then.

        Unless the evidence is `telemetry`, the ages must be those of capacity readings. Only the reading of a track is
        done one track at a time, because the rest costs far less for all rows at once.
        """
        age_s = read_s = np.concatenate([one.age_s for one in asked])
        if evidence == "telemetry":
            first_soh, read_s, past_soh = _stacked([self._summed_fade(*one) for one in asked])
            inputs = np.column_stack([np.log(age_s), first_soh])
        else:
            past_soh, fall = _stacked([_trends(one.track.curve, one.age_s) for one in asked])
            inputs = np.column_stack(list(capacity_inputs(age_s, past_soh, fall, self.level).values()))
        if evidence == "capacity":
            return States(age_s, inputs, past_soh, read_s, np.empty((len(age_s), 0)))
        assert asked[0].fade
        use, recent = self._use(np.concatenate([self._time_used(one) for one in asked]))
        return States(age_s, np.concatenate([inputs, use], axis=1), past_soh, read_s, recent[:, asked[0].fade.columns])

    def as_new(self, track: Track) -> Asked:
        """A request that stands for a cell too young to have a state. It has its first reading, and has not faded."""
        age_s = np.array([self.youngest_s])
        return Asked(Track(track.cell_id, Curve(age_s, track.curve.soh[:1])), age_s, None)

    def _summed_fade(self, track: Track, age_s: Floats, fade: FadeModel | None) -> tuple[Floats, Floats, Floats]:
        """The health at the first reading, the age at the latest, and the past health, for a cell known by telemetry.

        After the latest reading, health follows the sum of the fade model's changes.
        """
        assert track.usage
        assert fade
        known = track.curve if len(track.curve) else Curve(np.zeros(1), np.array([self.new_soh]))
        past_s = age_s[:, None] * PAST
        since = np.interp(past_s, *fade.summed(track.usage, known.age_s[-1]))
        past_soh = np.interp(past_s, known.age_s, known.smooth) + since
        return np.full(len(age_s), known.soh[0]), np.minimum(known.age_s[-1], age_s), past_soh

    def _time_used(self, asked: Asked) -> Floats:
        """The milliseconds spent in each range up to each of `USE_EDGES`, and lastly up to two steps before the age."""
        assert asked.track.usage
        edges_s = np.column_stack([asked.age_s[:, None] * USE_EDGES, asked.age_s - 2 * self.meter.step_s])
        return asked.track.usage.until(edges_s)

    def _use(self, ms: Floats) -> tuple[Floats, Floats]:
        """The inputs that describe use, and every range's share of the last two steps."""
        until = dict(zip(USE_EDGES, ms.swapaxes(0, 1), strict=False))
        spans_ms = [until[end] - until[start] for start, end in USE_SPANS]
        shares = self.meter.shares(np.array([*spans_ms, until[1.0] - ms[:, -1]]))
        # A span without telemetry is taken to be like the cell's life as a whole.
        *in_spans, last_steps = np.where(np.isnan(shares), shares[0], shares)
        by_span = {span: one[:, : self.fingerprint_ranges] for span, one in zip(USE_SPANS, in_spans, strict=True)}
        return np.concatenate(list(use_inputs(by_span).values()), axis=1), last_steps


def _stacked(parts: Sequence[tuple[Floats, ...]]) -> list[Floats]:
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _trends(curve: Curve, age_s: Floats) -> tuple[Floats, Floats]:
    """The health at each share `PAST` of each age, and the fall over each of `RECENT_SPANS`.

    Both are read from least-squares lines, and no line uses a reading from after the age that was asked for. A fall is
    the health that its line would lose in as long again as the cell has lived, so it suits lives of any length.
    """
    x = curve.age_s / curve.age_s[-1]
    known = curve.age_s.searchsorted(age_s, side="right")[:, None]  # how many readings there were by each age
    now = x[known - 1]

    # The line around each point of the past takes in at least the readings on either side of it.
    points, reach = np.maximum(now * PAST, x[0]), now * _PAST_LINE_REACH
    next_reading = np.minimum(np.maximum(x.searchsorted(points), 1), known - 1)
    past_first = np.minimum(x.searchsorted(points - reach), next_reading - 1)
    past_stop = np.minimum(np.maximum(x.searchsorted(points + reach), next_reading + 1), known)

    # The line over each recent span ends with the latest reading.
    span_first = np.minimum(x.searchsorted(now * (1 - _SPANS)), known - _FEWEST_READINGS_IN_SPAN)
    span_stop = known.repeat(len(_SPANS), axis=1)

    first = np.maximum(np.concatenate([past_first, span_first], axis=1), 0)
    stop = np.concatenate([past_stop, span_stop], axis=1)
    sums = running_sums(x, curve.soh)
    mean_x, mean_soh, slope = fit_lines(sums.take(stop, axis=1) - sums.take(first, axis=1))
    past_soh = mean_soh[:, : len(PAST)] + slope[:, : len(PAST)] * (points - mean_x[:, : len(PAST)])
    return past_soh, -slope[:, len(PAST) :] * now
