"""A cell's state at a moment: what pace is regressed on, and where a replay starts.

Nothing here depends on how much time telemetry covers, on throughput, or on how often capacity is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.features import Meter
from kneecast.health.curve import Curve, fit_lines, running_sums
from kneecast.model.fade import FadeModel
from kneecast.model.track import Track

Evidence = Literal["capacity", "both", "telemetry"]
"""What a state is made from. `telemetry` stands in when readings are few or old; it needs only a first one."""

PAST = np.linspace(0, 1, 41)
"""The shares of its age at which a cell's past is sampled."""
_AROUND = 0.04
_SPANS = np.array([0.06, 0.15, 0.3, 0.55, 0.85])
"""Slopes are fitted over these last shares of the age, and over at least the following numbers of readings."""
_FEWEST = np.array([2, 2, 3, 4, 5])
_SMALL_SOH = 0.004
"""Fade counts in proportion below this and by its logarithm above, so that early and late life both register."""
_EDGES = np.array([0, 0.2, 0.25, 0.6, 0.85, 1, 1])
OWN_INPUTS: dict[Evidence, int] = {"capacity": 30, "both": 30, "telemetry": 2}
"""How many inputs come before those that describe use."""


class Asked(NamedTuple):
    """The ages at which a track's state is wanted, and the fade model that may be used on it."""

    track: Track
    age_s: Floats
    fade: FadeModel | None


@dataclass(frozen=True, eq=False)
class States:
    """One row for each cell and moment."""

    age_s: Floats
    inputs: Floats
    past_soh: Floats
    """SoH at each share of `PAST`; the last is the present."""
    read_s: Floats
    """The age of the latest reading. SoH since then is the fade model's sum."""
    shares: Floats
    """Recent time in the fade model's ranges."""

    def __getitem__(self, rows: Bools | Ints) -> "States":
        return States(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class StateBuilder:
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

    def moments(self, evidence: Evidence, asked: Sequence[Asked]) -> States:
        """Each track's state at each of its ages, from its data until then. With capacity, these are ages of readings.

        Only what reads a track is done track by track: the rest costs far less for all rows at once.
        """
        age_s = read_s = np.concatenate([one.age_s for one in asked])
        if evidence == "telemetry":
            first_soh, read_s, past_soh = _stacked([self._summed(*one) for one in asked])
            inputs = np.column_stack([np.log(age_s), first_soh])
        else:
            past_soh, fall = _stacked([_trends(one.track.curve, one.age_s) for one in asked])
            inputs = _capacity_inputs(age_s, past_soh, fall, self.level)
        if evidence == "capacity":
            return States(age_s, inputs, past_soh, read_s, np.empty((len(age_s), 0)))
        assert asked[0].fade
        use, recent = self._use(np.concatenate([self._time_used(one) for one in asked]))
        return States(age_s, np.concatenate([inputs, use], axis=1), past_soh, read_s, recent[:, asked[0].fade.columns])

    def as_new(self, track: Track) -> Asked:
        """Stands for a cell too young to have a state: its first reading, and no fade."""
        age_s = np.array([self.youngest_s])
        return Asked(Track(track.cell_id, Curve(age_s, track.curve.soh[:1])), age_s, None)

    def _summed(self, track: Track, age_s: Floats, fade: FadeModel | None) -> tuple[Floats, Floats, Floats]:
        """The first reading, the age of the latest, and the past SoH: since that reading, the fade model's sum."""
        assert track.usage
        assert fade
        known = track.curve if len(track.curve) else Curve(np.zeros(1), np.array([self.new_soh]))
        past_s = age_s[:, None] * PAST
        since = np.interp(past_s, *fade.summed(track.usage, known.age_s[-1]))
        past_soh = np.interp(past_s, known.age_s, known.smooth) + since
        return np.full(len(age_s), known.soh[0]), np.minimum(known.age_s[-1], age_s), past_soh

    def _time_used(self, asked: Asked) -> Floats:
        """Milliseconds in each range up to each share `_EDGES` of the age, and up to two steps ago."""
        assert asked.track.usage
        edges_s = asked.age_s[:, None] * _EDGES
        edges_s[:, -1] -= 2 * self.meter.step_s
        return asked.track.usage.until(edges_s)

    def _use(self, ms: Floats) -> tuple[Floats, Floats]:
        """The fingerprint's level, drift since new and recent slopes; and every range's share of the last two steps."""
        spans = self.meter.shares(ms[:, [5, 5, 2, 4, 5, 3, 5]] - ms[:, [0, 4, 0, 3, 3, 1, 6]])
        # A span without telemetry is taken to be like the cell's life as a whole.
        spans = np.where(np.isnan(spans), spans[:, :1], spans)
        whole, now, new, lately, later, earlier = spans[:, :6, : self.fingerprint_ranges].transpose(1, 0, 2)
        return np.concatenate([whole, now, now - new, now - lately, later - earlier], axis=1), spans[:, 6]


def _stacked(parts: Sequence[tuple[Floats, ...]]) -> list[Floats]:
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _trends(curve: Curve, age_s: Floats) -> tuple[Floats, Floats]:
    """The past SoH, and its fall over each of `_SPANS`. Falls are per age, so they suit lives of any length."""
    x = curve.age_s / curve.age_s[-1]
    known = curve.age_s.searchsorted(age_s, side="right")[:, None]
    last = x[known - 1]
    # One line is fitted around each point of the past, and one over each span that ends now; none reads ahead.
    points, reach = np.maximum(last * PAST, x[0]), last * _AROUND
    after = np.minimum(np.maximum(x.searchsorted(points), 1), known - 1)
    around = np.minimum(x.searchsorted(points - reach), after - 1)
    beyond = np.minimum(np.maximum(x.searchsorted(points + reach), after + 1), known)
    since = np.minimum(x.searchsorted(last * (1 - _SPANS)), known - _FEWEST)
    first = np.maximum(np.concatenate([around, since], axis=1), 0)
    stop = np.concatenate([beyond, known.repeat(len(_SPANS), axis=1)], axis=1)
    sums = running_sums(x, curve.soh)
    mean_x, mean_soh, slope = fit_lines(sums.take(stop, axis=1) - sums.take(first, axis=1))
    past = mean_soh[:, : len(PAST)] + slope[:, : len(PAST)] * (points - mean_x[:, : len(PAST)])
    return past, -slope[:, len(PAST) :] * last


def _capacity_inputs(age_s: Floats, past: Floats, fall: Floats, level: float) -> Floats:
    now, peak = past[:, -1:], past.max(axis=1, keepdims=True)
    shape = (past[:, None] @ _SHAPE_FILTERS)[:, 0]
    sizes = np.arcsinh(np.hstack([peak - now, peak - past[:, :1], fall, shape[:, :6]]) / _SMALL_SOH)
    faded, falls, earlier = sizes[:, :1], sizes[:, 2:7], sizes[:, 7:11]
    log_age = np.log(age_s)[:, None]
    straight_line = np.log(np.maximum(now - level, _SMALL_SOH) / np.maximum(fall[:, 1:2], _SMALL_SOH))
    bending = np.arcsinh(shape[:, 6:] / np.maximum(np.abs(shape[:, 4:6]), 0.01))
    # Trees cannot subtract, so they are also given the changes of slope, and rates per second.
    speeding = falls[:, :3] - falls[:, 2:], earlier[:, 1:] - earlier[:, :-1], falls[:, :1] - faded
    rates = faded - log_age, falls[:, 1::3] - log_age, straight_line + log_age
    return np.hstack([log_age, now, peak, sizes, straight_line, bending, *speeding, *rates])


def _shape_filters() -> Floats:
    """Weights on the past that give four earlier rates of fade, then two parabolas' rates and half-bends."""
    lines = [(start - 0.01 < PAST) & (end + 0.01 > PAST) for start, end in pairwise([0.1, 0.3, 0.5, 0.7, 0.85])]
    rates = [np.linalg.pinv(np.vander(PAST, 2) * part[:, None])[0] for part in lines]
    parabolas = [np.linalg.pinv(np.vander(PAST - 1, 3) * (start - 0.01 < PAST)[:, None]) for start in (0.8, 0.5)]
    return -np.array([*rates, *(one[1] for one in parabolas), *(one[0] for one in parabolas)]).T


_SHAPE_FILTERS = _shape_filters()
