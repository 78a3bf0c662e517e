"""From raw capacity readings to a clean curve of state of health (SoH) against age."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import median_filter

from kneecast.arrays import Bools, Floats, Records, evenly_spaced
from kneecast.history import CellHistory
from kneecast.parameters.health import FACTORY_TEST_S
from kneecast.settings import CohortSettings
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.screening import implausible_capacities

MOST_READINGS = 2000
"""A longer record is thinned evenly to this many readings, which bounds the cost of a forecast."""
NEARLY_THERE_SOH = 0.005
"""Tests are often stopped just above the threshold. A record that ends this close, still falling, is extended."""
_SMALLEST_SPIKE, _SPIKE_IN_NOISES = 0.001, 5
"""A spike lies further from the running median than the first in health, and than the second times the noise."""
_SMALLEST_DIP, _DIP_IN_NOISES = 0.06, 8
"""The same two limits for the depth of a dip."""
_LATEST_SHARE = 0.05
"""A curve that has nearly reached a level is extended at its slope over this last share of its age."""
_WILD_SHARE = 0.3
"""With too few readings for a running median, a spike is a reading that differs from the typical one by this share."""
_MOST_UNCONFIRMED_FALL, _MOST_UNCONFIRMED_START = 0.3, 0.05
"""Limits on the extra room that the last readings get to lie low, and that the first get to lie high."""
_FEWEST_TO_JUDGE, _SHORT_RECORD = 5, 12
"""Noise and a running median need the first number of readings. With fewer than the second, the noise is capped."""
_NOISIEST_CHECK_UP = 0.005
"""That cap on the noise of a short record."""
_SMOOTH_ENOUGH = 0.0005
"""Readings are averaged until their noise has fallen to this."""
_WIDEST_SMOOTHING = 0.04
"""But the average takes in no more than this share of the record on either side, or it would round off the knee."""
_MOST_FOR_CUBIC = 100
"""More readings than this lie close enough together to be joined by straight lines."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A cell's health against its age, with spikes and dips left out. Ages rise strictly, and there may be none."""

    age_s: Floats
    soh: Floats
    noise: float = 0.0
    """The standard deviation of one reading."""
    reference_ah: float | None = None
    """The capacity at which SoH is 1."""
    unconfirmed_soh: float | None = None
    """The latest reading, if it was left out as a spike."""

    @classmethod
    def of(cls, history: CellHistory, settings: CohortSettings) -> "Curve":
        return cls.from_readings(history.best_readings(settings), history, settings)

    @classmethod
    def empty(cls, reference_ah: float | None) -> "Curve":
        return cls(np.empty(0), np.empty(0), 0.0, reference_ah)

    @classmethod
    def from_readings(cls, readings: Records, history: CellHistory, settings: CohortSettings) -> "Curve":
        """The curve of some of a history's READING records."""
        time_s, capacity_ah = readings["time_s"], readings["capacity_ah"]
        usable = (time_s >= history.start_s - FACTORY_TEST_S) & (capacity_ah > 0) & np.isfinite(capacity_ah)
        usable[:-1] &= ~usable[1:] | (time_s[1:] > history.start_s)  # of those from before the start, only the last
        age_s = np.maximum(time_s[usable] - history.start_s, 0).round(3)
        age_s, capacity_ah = age_s[first := changes(age_s)], capacity_ah[usable][first]
        reference_ah = history.cell.nominal_capacity_ah if settings.reference == "nominal" else None
        if not len(age_s):
            return cls(age_s, capacity_ah, 0.0, reference_ah)
        if (other_unit := implausible_capacities(capacity_ah)).any() and not other_unit.all():
            age_s, capacity_ah = age_s[~other_unit], capacity_ah[~other_unit]
        if len(age_s) > MOST_READINGS:
            kept = evenly_spaced(len(age_s), MOST_READINGS)
            age_s, capacity_ah = age_s[kept], capacity_ah[kept]
        typical_ah = middle(capacity_ah)
        noise = _noise(age_s, capacity_ah / typical_ah)
        sound = ~_spikes(age_s, capacity_ah / typical_ah, noise)
        sound[sound] = ~_dips(capacity_ah[sound] / typical_ah, noise)
        reference_ah = reference_ah or float(capacity_ah[sound][0])
        soh = capacity_ah / reference_ah
        unconfirmed = None if sound[-1] else float(soh[-1])
        return cls(age_s[sound], soh[sound], noise * typical_ah / reference_ah, reference_ah, unconfirmed)

    def only(self, kept: Bools) -> "Curve":
        """The curve of the readings that are marked."""
        return self if kept.all() else replace(self, age_s=self.age_s[kept], soh=self.soh[kept])

    def __len__(self) -> int:
        return len(self.age_s)

    @cached_property
    def smooth(self) -> Floats:
        """The health with less noise. Each reading is replaced by the value of a line through its neighbours."""
        half = int(min((self.noise / _SMOOTH_ENOUGH) ** 2 / 2, _WIDEST_SMOOTHING * len(self)))
        if not half:
            return self.soh
        position = np.arange(len(self))
        first, stop = np.maximum(position - half, 0), np.minimum(position + half + 1, len(self))
        x = self.age_s / self.age_s[-1]
        sums = running_sums(x, self.soh)
        mean_x, mean_y, slope = fit_lines(sums[:, stop] - sums[:, first])
        return np.asarray(mean_y + slope * (x - mean_x))

    def at(self, age_s: Floats) -> Floats:
        """The smooth curve at any ages, level beyond its ends. A monotone cubic joins rare check-ups."""
        if not 3 <= len(self) <= _MOST_FOR_CUBIC:
            return np.interp(age_s, self.age_s, self.smooth)
        return np.asarray(self._cubic(np.clip(age_s, self.age_s[0], self.age_s[-1])))

    @cached_property
    def _cubic(self) -> PchipInterpolator:
        return PchipInterpolator(self.age_s, self.smooth)

    def starts_below(self, level: float) -> bool:
        """Whether the cell has readings, and was never seen above `level`."""
        return bool(len(self) and self.smooth.max() <= level)

    def has_reached(self, level: float) -> bool:
        """Whether the curve has crossed `level` by its last reading."""
        crossing_s = self.crossing_s(level)
        return crossing_s is not None and crossing_s <= self.age_s[-1]

    def crossing_s(self, level: float) -> float | None:
        """The age at which the curve first falls to `level`, or None if it has not.

        A curve that ends just above the level and is still falling is extended, so the age may lie after its last
        reading.
        """
        if not len(self) or self.smooth.min() > level + NEARLY_THERE_SOH:
            return None
        if self.starts_below(level):
            return float(self.age_s[0])
        above = self.smooth > level
        falls = np.flatnonzero(above[:-1] & ~above[1:])
        if len(falls):
            age_s = np.linspace(self.age_s[falls[0]], self.age_s[falls[0] + 1], 65)
            return float(np.interp(-level, -self.at(age_s), age_s))
        span_s = _LATEST_SHARE * self.age_s[-1]
        earlier, last = self.at(self.age_s[-1] - np.array([span_s, 0]))
        # A curve that has all but levelled out may never arrive.
        if last - level <= min(NEARLY_THERE_SOH, earlier - last):
            return float(self.age_s[-1] + span_s * (last - level) / (earlier - last))
        return None


def middle(values: Floats) -> float:
    """The upper median: one of the values, and several times faster than `np.median` on short arrays."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def running_sums(x: Floats, y: Floats) -> Floats:
    """Column i holds the count and the sums of x, y, x² and xy over the first i points."""
    sums = np.zeros((5, len(x) + 1))
    sums[0, 1:], sums[1, 1:], sums[2, 1:], sums[3, 1:], sums[4, 1:] = 1, x, y, x * x, x * y
    return sums.cumsum(axis=1, out=sums)


def fit_lines(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Mean x, mean y and least-squares slope from differences of `running_sums`. One point has slope zero."""
    x, y, xx, xy = sums[1:] / np.maximum(sums[0], 1)
    spread = xx - x * x
    return x, y, np.where(spread > 1e-11, (xy - x * y) / np.maximum(spread, 1e-11), 0)


def _noise(age_s: Floats, level: Floats) -> float:
    """The standard deviation of one reading, from how far each lies off the line between its two neighbours."""
    if len(level) < _FEWEST_TO_JUDGE:
        return 0.0
    share = (age_s[1:-1] - age_s[:-2]) / (age_s[2:] - age_s[:-2])
    off_line = np.abs(level[1:-1] - level[:-2] - share * (level[2:] - level[:-2]))
    # Spikes and true bends fill the upper half of a short record; 0.55 is this quantile for normal noise of 1.
    rank = len(off_line) * 35 // 100
    noise = float(np.partition(off_line, rank)[rank]) / 0.55
    # Two spikes put six readings off their lines, which in a very short record is nearly all of them.
    return noise if len(level) >= _SHORT_RECORD else min(noise, _NOISIEST_CHECK_UP)


def _spikes(age_s: Floats, level: Floats, noise: float) -> Bools:
    """Readings far from the running median. A curve that only falls is its own running median, however it bends."""
    count = len(level)
    if count < _FEWEST_TO_JUDGE:
        return np.abs(level - 1) > _WILD_SHARE
    # The median spans about a tenth of the record, but 5 to 15 readings: enough to outvote two spikes, and no more
    # than follows a knee. Between its readings a curve also moves, by up to one and a half of its usual steps.
    half = min(max(count // 20, 2), 7)
    median = median_filter(level, 2 * half + 1, mode="mirror")
    usual_step = middle(np.abs(median[1:] - median[:-1]))
    tolerance = max(_SPIKE_IN_NOISES * noise, _SMALLEST_SPIKE) + 1.5 * usual_step
    low, high = median - tolerance, median + tolerance
    # At the ends nothing confirms a true fall, so allow what the slope nearby and the time since could explain.
    inner, lag = min(2 * half, count - 1), (half + 1) // 2
    waited = (age_s[-1] - age_s[-1 - lag]) / age_s[-1]
    low[-half:] -= min(_MOST_UNCONFIRMED_FALL, 1.5 * waited + abs(median[-1] - median[-1 - inner]))
    high[:half] += min(_MOST_UNCONFIRMED_START, age_s[lag] / age_s[-1]) + abs(median[0] - median[inner])
    return np.asarray((level < low) | (level > high))


def _dips(level: Floats, noise: float) -> Bools:
    """Runs of any length that fall abruptly and come abruptly back, as in a cold week. Lost capacity does not return.

    >>> _dips(np.array([1, 0.99, 0.7, 0.7, 0.7, 0.97, 0.7]), 0).astype(int).tolist()
    [0, 0, 1, 1, 1, 0, 0]
    """
    dips, depth = np.zeros(len(level), bool), max(_SMALLEST_DIP, _DIP_IN_NOISES * noise)
    for back in ((level[1:] - level[:-1] > depth).nonzero()[0] + 1).tolist():
        high = np.flatnonzero(level[:back] > level[back] - depth)
        first = high[-1] + 1 if len(high) else 0
        if first and level[first - 1] - level[first] > depth:
            # The level before must have lasted, or true readings between two high runs would pass for a dip.
            before = level[:first][~dips[:first]][first - back :]
            dips[first:back] = np.median(before) > level[back] - depth / 2
    return dips
