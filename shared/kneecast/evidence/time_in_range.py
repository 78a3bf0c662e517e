"""A pack's time in a few ranges of temperature, SOC and current, month by month. Its wear is worked out from these.

They are sums of the bins of its histograms, in whole numbers. A period is a whole number of spans, so the result is the
same whether or not old windows were merged, and however many were added at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.telemetry import WINDOW_S, Window, grid
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.tally import COUNT

FIRST_PERIOD_WINDOWS, MOST_PERIODS = 64, 64
"""A period starts as 32 days, and doubles whenever there are too many."""
_STEPS = 1000
"""Where a bin lies within its range is counted in so many steps."""
_AMPERES = np.append(0, 2.0 ** np.arange(-12, 13))


class Ranges(NamedTuple):
    axis: grid.Axis
    edges: Floats
    sign: int = 1


RANGES = {
    "temperature_c": Ranges(grid.TEMPERATURE, np.r_[-100.0, -10:51:5, 201]),
    "soc_percent": Ranges(grid.SOC, np.r_[-5.0, 5, 10:91:10, 95, 111]),
    "charge_a": Ranges(grid.CURRENT, np.append(_AMPERES, 1e5)),
    "discharge_a": Ranges(grid.CURRENT, np.append(_AMPERES, 1e5), -1),
}
_FIRST_COLUMNS = np.cumsum([0, *(len(ranges.edges) - 1 for ranges in RANGES.values())])
_COLUMNS = int(_FIRST_COLUMNS[-1]) + 1
"""The last column takes the bins that are in no range."""


class Spread(NamedTuple):
    """The seconds in each range of one quantity, and its mean value there. Each period has a row."""

    seconds: Floats
    values: Floats


@cache
def _places() -> tuple[Ints, Floats]:
    """The column of each bin of the grid, and how many steps into its range it lies."""
    columns, steps = np.full(grid.BIN_COUNT, _COLUMNS - 1), np.zeros(grid.BIN_COUNT)
    for first, (axis, edges, sign) in zip(_FIRST_COLUMNS, RANGES.values(), strict=False):
        place = np.interp(sign * axis.centres, edges, np.arange(len(edges)), left=-1)
        inside = np.flatnonzero(place >= 0)
        own = np.minimum(place[inside].astype(np.int64), len(edges) - 2)
        columns[axis.offset + inside], steps[axis.offset + inside] = (
            first + own,
            np.rint(_STEPS * (place[inside] - own)),
        )
    return columns, steps


@dataclass(frozen=True, eq=False)
class TimeInRange:
    """Only the periods that have telemetry are kept."""

    numbers: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Of the periods, on the pack's clock."""
    sums: Ints = field(default_factory=lambda: np.empty((0, 2, _COLUMNS), np.int64))
    """For each period and range: the milliseconds, and their sum with each weighted by its steps into the range."""
    period_windows: int = FIRST_PERIOD_WINDOWS

    def __len__(self) -> int:
        return len(self.numbers)

    def extended(self, later: Sequence[Window]) -> "TimeInRange":
        """With later windows or spans added."""
        if not later:
            return self
        own, rows = np.unique([window.index // self.period_windows for window in later], return_inverse=True)
        counts, (columns, steps) = np.frombuffer(b"".join(one.counts.tobytes() for one in later), COUNT), _places()
        places = np.repeat(rows * _COLUMNS, [len(window.counts) for window in later]) + columns[counts["bin"]]
        added = [
            np.bincount(places, weights, len(own) * _COLUMNS).reshape(len(own), _COLUMNS)
            for weights in (counts["ms"], counts["ms"] * steps[counts["bin"]])
        ]
        numbers, sums = np.append(self.numbers, own), np.concatenate([self.sums, np.stack(added, 1).astype(np.int64)])
        period_windows = self.period_windows
        while (opens := changes(numbers)).sum() > MOST_PERIODS:
            numbers, period_windows = numbers // 2, 2 * period_windows
        return TimeInRange(numbers[opens], np.add.reduceat(sums, np.flatnonzero(opens)), period_windows)

    @property
    def edges_s(self) -> Floats:
        """When each period starts and ends."""
        return np.asarray((self.numbers[:, None] + [0.0, 1.0]) * self.period_windows * WINDOW_S)

    def spread(self, name: str) -> Spread:
        edges, first = RANGES[name].edges, _FIRST_COLUMNS[list(RANGES).index(name)]
        ms, steps = self.sums[:, :, first : first + len(edges) - 1].swapaxes(0, 1)
        return Spread(ms / 1000, edges[:-1] + np.diff(edges) * steps / _STEPS / np.maximum(ms, 1))

    def to_bytes(self) -> bytes:
        return np.concatenate([[self.period_windows], self.numbers, self.sums.ravel()]).astype("<i8").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> "TimeInRange":
        values = np.frombuffer(data, "<i8")
        count = (len(values) - 1) // (1 + 2 * _COLUMNS)
        return cls(values[1 : 1 + count], values[1 + count :].reshape(count, 2, _COLUMNS), int(values[0]))
