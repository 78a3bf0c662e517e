"""The fixed grid on which time is counted.

Bounds change at every refit, so counters cannot depend on them: any time in range is a sum of these bins. Steps grow
with magnitude, so that 50 µA cells and 800 V packs need no settings. Bins are centred on round decimal values, so a
set point such as 3.6 V sits in the middle of a bin and its jitter stays there.

The grid is part of the stored window format. An axis may be added at its end; any other change needs a new version.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kneecast.arrays import Floats
from kneecast.compiling import compilable

DROPPED_BITS = 12
_INFINITY_BITS = 0x7F800000


class BinFinder(NamedTuple):
    """An axis in a form that compiled code can read."""

    lowest: float
    highest: float
    lowest_bins: NDArray[np.uint16]
    upper_edges: Floats
    offset: int


@dataclass(frozen=True, eq=False)
class Axis:
    """The bins of one measured quantity. Bin i holds [edges[i], edges[i + 1]); the outer edges are infinite."""

    centres: Floats
    edges: Floats
    offset: int
    """Where this axis starts among the bins of all axes."""

    @classmethod
    def around(cls, centres: Floats, offset: int) -> "Axis":
        return cls(centres, np.r_[-np.inf, (centres[:-1] + centres[1:]) / 2, np.inf], offset)

    @property
    def span(self) -> slice:
        """This axis's part of a dense histogram."""
        return slice(self.offset, self.offset + len(self.centres))

    @property
    def finder(self) -> BinFinder:
        return BinFinder(self.centres[0], self.centres[-1], self._lowest_bins, self.edges[1:], self.offset)

    @cached_property
    def _lowest_bins(self) -> NDArray[np.uint16]:
        """For each pattern of leading bits, the lowest bin of any value that rounds to a float32 beginning so."""
        # With their signs left off, the patterns rise with their values. So each edge falls between two of them, and
        # the bins lie in runs. Those of infinity and NaN, which come last, are never looked up.
        count = 1 << (31 - DROPPED_BITS)
        patterns = np.arange(_INFINITY_BITS >> DROPPED_BITS, dtype=np.uint32) << DROPPED_BITS
        below_positive = (np.maximum(patterns, 1) - 1).view(np.float32).astype(np.float64)
        below_positive[0] = -np.finfo(np.float32).smallest_subnormal
        below_negative_size = (patterns + (1 << DROPPED_BITS)).view(np.float32).astype(np.float64)
        edges, bins = self.edges[1:-1], np.arange(len(self.centres), dtype=np.uint16)
        rising_at = np.searchsorted(below_positive, edges, side="left")
        falling_at = np.searchsorted(below_negative_size, -edges[::-1], side="right")
        runs = np.diff(np.concatenate([[0], rising_at, [count], count + falling_at, [2 * count]]))
        return np.repeat(np.concatenate([bins, bins[::-1]]), runs)


def _signed_decades(first: int, last: int, steps: tuple[int, int, int]) -> Floats:
    """Zero, and ±10^first up to ±10^last in `steps` thousandths from 1, from 2 and from 5 of each decade."""
    decade = np.r_[np.arange(1000, 2000, steps[0]), np.arange(2000, 5000, steps[1]), np.arange(5000, 10000, steps[2])]
    positive = np.array([float(f"{digits}e{power - 3}") for power in range(first, last) for digits in decade])
    return np.concatenate([-positive[::-1], [0.0], positive])


CURRENT = Axis.around(_signed_decades(-7, 5, (50, 100, 250)), 0)
POWER = Axis.around(_signed_decades(-7, 8, (50, 100, 250)), CURRENT.span.stop)
TEMPERATURE = Axis.around(np.arange(-200, 401) / 2, POWER.span.stop)
VOLTAGE = Axis.around(_signed_decades(-1, 4, (2, 5, 10)), TEMPERATURE.span.stop)
SOC = Axis.around(np.arange(-5.0, 111), VOLTAGE.span.stop)
MIN_CELL = Axis.around(np.r_[np.arange(500) / 100, np.arange(100, 401) / 20], SOC.span.stop)
MAX_CELL = Axis.around(MIN_CELL.centres, MIN_CELL.span.stop)
COLDEST = Axis.around(TEMPERATURE.centres, MAX_CELL.span.stop)
HOTTEST = Axis.around(TEMPERATURE.centres, COLDEST.span.stop)
BIN_COUNT = HOTTEST.span.stop


@cache
def finders() -> tuple[BinFinder, ...]:
    """Of the axes of a sample's columns from its current to its hottest probe, and then of its power."""
    return tuple(
        axis.finder for axis in (CURRENT, VOLTAGE, TEMPERATURE, SOC, MIN_CELL, MAX_CELL, COLDEST, HOTTEST, POWER)
    )


@compilable
def bin_of(value: float, axis: BinFinder) -> int:
    """The bin of a finite value, counted over all axes.

    >>> float(VOLTAGE.centres[bin_of(3.6012, VOLTAGE.finder) - VOLTAGE.offset])
    3.6
    """
    # A value's leading bits name a range so narrow that it holds at most one edge: a look-up and one comparison then do
    # the work of a binary search, four times as fast.
    rough = np.float32(min(max(value, axis.lowest), axis.highest))
    lowest = int(axis.lowest_bins[rough.view(np.uint32) >> DROPPED_BITS])
    return lowest + int(value >= axis.upper_edges[lowest]) + axis.offset
