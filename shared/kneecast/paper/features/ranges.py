"""The first half of the paper's Algorithm 1: six streams, their percentile bounds, and the ranges between those.

A *stream* is a quantity that telemetry gives at every moment, such as voltage or the size of the current.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Literal, NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.telemetry.grid import BIN_COUNT, CURRENT, POWER, TEMPERATURE, VOLTAGE, Axis

PERCENTILES = (1, 33, 67, 99)
"""The paper's four bounds."""
FINE_PERCENTILES = (1, 10, 20, 30, 40, 50, 60, 70, 80, 90, 99)
"""The finer bounds with which use is described to the life regressors."""

StreamName = Literal["I", "V", "T", "|I|", "P", "|P|"]


class Stream(NamedTuple):
    axis: Axis
    unit: str
    folded: bool = False
    """Whether the stream is the size of its axis's quantity, whatever the sign."""

    @property
    def values(self) -> Floats:
        """The stream's value in each bin of its axis."""
        return np.abs(self.axis.centres) if self.folded else self.axis.centres


STREAMS: dict[StreamName, Stream] = {
    "I": Stream(CURRENT, "A"),
    "V": Stream(VOLTAGE, "V"),
    "T": Stream(TEMPERATURE, "°C"),
    "|I|": Stream(CURRENT, "A in either direction", folded=True),
    "P": Stream(POWER, "W"),
    "|P|": Stream(POWER, "W in either direction", folded=True),
}


@dataclass(frozen=True)
class Range:
    """The values [low, high) of one stream.

    >>> Range("V", 3.1175, 3.5075, "V2,3").description
    'time between 3.12 and 3.51 V'
    """

    stream: StreamName
    low: float
    high: float
    label: str = ""

    @property
    def bins(self) -> Bools:
        """Which bins of the whole grid lie in the range."""
        stream, inside = STREAMS[self.stream], np.zeros(BIN_COUNT, bool)
        inside[stream.axis.span] = (stream.values >= self.low) & (stream.values < self.high)
        return inside

    @property
    def description(self) -> str:
        for digits in (3, 4, 5):
            low, high = (f"{round(bound, 6) + 0.0:.{digits}g}" for bound in (self.low, self.high))
            if low != high:
                break
        where = f"below {high}" if low == "-inf" else f"above {low}" if high == "inf" else f"between {low} and {high}"
        return f"time {where} {STREAMS[self.stream].unit}"


def percentile_bounds(seconds: Floats, name: StreamName, percentiles: Sequence[float] = PERCENTILES) -> Floats:
    """The lower edges of the bins that hold a stream's time-weighted percentiles; none if it was never measured.

    `seconds` is a histogram over the whole grid, summed over the training cells.
    """
    stream = STREAMS[name]
    weights, edges = seconds[stream.axis.span], stream.axis.edges
    if not weights.any():
        return np.empty(0)
    if stream.folded:
        zero = len(weights) // 2
        weights = np.r_[weights[zero], weights[zero + 1 :] + weights[zero - 1 :: -1]]
        edges = np.r_[0, edges[zero + 1 :]]
    elapsed = np.cumsum(weights)
    return np.asarray(edges[np.searchsorted(elapsed, np.array(percentiles) / 100 * elapsed[-1])])


def paper_ranges(seconds: Floats) -> list[Range]:
    """A range for each pair of each stream's four bounds.

    That makes 36. There are fewer where a set point makes two bounds coincide, or where a stream was never measured.
    """
    ranges: dict[tuple[str, float, float], Range] = {}
    for name in STREAMS:
        for (i, low), (j, high) in combinations(enumerate(percentile_bounds(seconds, name).tolist(), 1), 2):
            if low < high:
                ranges.setdefault((name, low, high), Range(name, low, high, f"{name}{i},{j}"))
    return list(ranges.values())


def fine_ranges(seconds: Floats) -> list[Range]:
    """Current, voltage, temperature and power, each cut at `FINE_PERCENTILES`, with the two tails as ranges too.

    A cell's shares of time in these ranges are called the *fingerprint* of its use.
    """
    ranges = []
    for name in ("I", "V", "T", "P"):
        bounds = np.unique(percentile_bounds(seconds, name, FINE_PERCENTILES)).tolist()
        ranges += [Range(name, low, high) for low, high in pairwise([-np.inf, *bounds, np.inf]) if bounds]
    return ranges
