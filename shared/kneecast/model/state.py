"""A cell's state at a moment: what pace is regressed on, and where a replay starts.

Nothing here depends on how much time telemetry covers, on throughput, or on how often capacity is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.features import Meter, Usage
from kneecast.model.curve import Curve, fit_lines, running_sums
from kneecast.model.fade import FadeModel
from kneecast.model.track import Track

Evidence = Literal["capacity", "both", "telemetry"]
"""What a state is made from. `telemetry` stands in when readings are few or old; it needs only a first one."""

PAST = np.linspace(0, 1, 41)
"""The shares of its age at which a cell's past is sampled."""
_SPANS = np.array([0.06, 0.15, 0.3, 0.55, 0.85])
"""Slopes are fitted over these last shares of the age, and over at least the following numbers of readings."""
_FEWEST = np.array([2, 2, 3, 4, 5])
_SMALL_SOH = 0.004
"""Fade counts in proportion below this and by its logarithm above, so that early and late life both register."""
_EDGES = np.array([0, 0.2, 0.25, 0.6, 0.85, 1])
CAPACITY_INPUTS = 19
TELEMETRY_INPUTS = 2
"""How many inputs come before those that describe use."""


@dataclass(frozen=True, eq=False)
class Moments:
    """One row for each cell and moment."""

    age_s: Floats
    inputs: Floats
    past_soh: Floats
    """SoH at each share of `PAST`; the last is the present."""
    shares: Floats
    """Recent time in the fade model's ranges."""

    @classmethod
    def join(cls, parts: Sequence["Moments"]) -> "Moments":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __getitem__(self, rows: Bools | Ints) -> "Moments":
        return Moments(self.age_s[rows], self.inputs[rows], self.past_soh[rows], self.shares[rows])


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns tracks into moments for one model."""

    level: float
    """The SoH at which life ends."""
    meter: Meter
    fingerprint_ranges: int
    """The meter's first ranges describe use to the pace model; the rest serve the fade model."""
    new_soh: float
    """The SoH of a typical new cell, assumed for one that was never measured."""
    youngest_s: float
    """Before this age a cell's fade says nothing yet."""

    @cached_property
    def has_temperature(self) -> bool:
        return any(one.stream == "T" for one in self.meter.ranges)

    def moments(self, evidence: Evidence, track: Track, age_s: Floats, fade: FadeModel | None) -> Moments:
        """The track's state at each age, from its data until then. With capacity, these must be ages of readings."""
        curve, past_s = track.curve, age_s[:, None] * PAST
        if evidence != "telemetry":
            inputs = _capacity_inputs(curve, age_s, self.level)
            past_soh = np.interp(past_s, curve.age_s, curve.smooth)
            past_soh[:, -1] = inputs[:, 1]
            if evidence == "capacity":
                return Moments(age_s, inputs, past_soh, np.empty((len(age_s), 0)))
        assert track.usage
        assert fade
        if evidence == "telemetry":
            known = curve if len(curve) else Curve(np.zeros(1), np.array([self.new_soh]))
            inputs = np.column_stack([np.log(age_s), np.full(len(age_s), known.soh[0])])
            since = np.interp(past_s, *fade.summed(track.usage, known.age_s[-1]))
            past_soh = np.interp(past_s, known.age_s, known.smooth) + since
        use, recent = self._use(track.usage, age_s)
        return Moments(age_s, np.concatenate([inputs, use], axis=1), past_soh, recent[:, fade.columns])

    def as_new(self, track: Track) -> Moments:
        """The state of a cell too young to have one: its first reading, and no fade."""
        age_s = np.array([self.youngest_s])
        return self.moments("capacity", Track(track.cell_id, Curve(age_s, track.curve.soh[:1])), age_s, None)

    def _use(self, usage: Usage, age_s: Floats) -> tuple[Floats, Floats]:
        """The fingerprint's level, drift since new and recent slopes; and every range's share of the last two steps."""
        edges_s = np.column_stack([age_s[:, None] * _EDGES, age_s - 2 * self.meter.step_s])
        ms = usage.until(edges_s)
        spans = self.meter.shares(ms[:, [5, 5, 2, 4, 5, 3, 5]] - ms[:, [0, 4, 0, 3, 3, 1, 6]])
        # A span without telemetry is taken to be like the cell's life as a whole.
        spans = np.where(np.isnan(spans), spans[:, :1], spans)
        whole, now, new, lately, later, earlier = spans[:, :6, : self.fingerprint_ranges].transpose(1, 0, 2)
        return np.concatenate([whole, now, now - new, now - lately, later - earlier], axis=1), spans[:, 6]


def _capacity_inputs(curve: Curve, age_s: Floats, level: float) -> Floats:
    """Age, SoH, fade since the peak, and slopes over several spans. Slopes are per age, so they have no unit."""
    x = curve.age_s / curve.age_s[-1]
    sums = running_sums(x, curve.soh)
    stop = np.searchsorted(curve.age_s, age_s, side="right")[:, None]
    last = x[stop - 1]
    first = np.maximum(np.minimum(np.searchsorted(x, last * (1 - _SPANS)), stop - _FEWEST), 0)
    mean_x, mean_soh, slope = fit_lines(sums[:, stop] - sums[:, first])
    now = mean_soh[:, 0] + slope[:, 0] * (last[:, 0] - mean_x[:, 0])
    peak = np.maximum.accumulate(curve.smooth)[stop[:, 0] - 1]
    fall = -slope * last
    inputs = np.empty((len(age_s), CAPACITY_INPUTS))
    inputs[:, 0], inputs[:, 1], inputs[:, 2] = np.log(age_s), now, peak
    inputs[:, 3], inputs[:, 4], inputs[:, 5:10] = peak - now, peak - curve.soh[0], fall
    inputs[:, 3:10] = np.arcsinh(inputs[:, 3:10] / _SMALL_SOH)
    inputs[:, 10:13] = inputs[:, 5:8] - inputs[:, 7:10]
    inputs[:, 13] = np.log(np.maximum(now - level, _SMALL_SOH) / np.maximum(fall[:, 1], _SMALL_SOH))
    # Trees cannot subtract, so give them rates per second too, and the recent rate against the mean one.
    inputs[:, 14:17] = inputs[:, [3, 6, 9]] - inputs[:, :1]
    inputs[:, 17], inputs[:, 18] = inputs[:, 5] - inputs[:, 3], inputs[:, 13] + inputs[:, 0]
    return inputs
