"""A tally: all that is counted of some time within one window."""

from typing import NamedTuple

import numpy as np

from kneecast.arrays import Ints, Records
from kneecast.telemetry import intervals, segments
from kneecast.telemetry.ragged import changes, join
from kneecast.telemetry.slots import Slots

WINDOW_S = 43_200
WINDOW_MS = WINDOW_S * 1000

COUNT = np.dtype([("bin", "<u2"), ("ms", "<u4")])
NO_COUNTS: Records = np.empty(0, COUNT)


class Tally(NamedTuple):
    counts: Records
    """COUNT records of the bins of the grid that have any time, in order."""
    places: Records
    """The same for the places that were named as the lowest cell's and, from `positions.PLACES` on, the highest's."""
    segments: Records
    """Tidy SEGMENT records."""
    slots: Slots

    @property
    def intervals_ms(self) -> Ints:
        return intervals.union(segments.spans(self.segments))

    def plus(self, other: "Tally") -> "Tally":
        """The sum of two tallies of one window that share no time."""
        pieces = join(self.segments, other.segments)
        return Tally(
            summed(self.counts, other.counts),
            summed(self.places, other.places),
            segments.tidy(pieces, np.zeros(len(pieces), np.int64))[0],
            self.slots.plus(other.slots),
        )


def summed(*histograms: Records) -> Records:
    """The sum of some arrays of COUNT records."""
    counts = join(*histograms)
    ms = np.bincount(counts["bin"], counts["ms"])
    total = np.empty(np.count_nonzero(ms), COUNT)
    total["bin"], total["ms"] = np.flatnonzero(ms), ms[ms > 0]
    return total


def sum_counts(counts: Records, lanes: Ints) -> tuple[Records, Ints]:
    """`summed` for many windows at once: one COUNT record for each lane and bin, in order, with its lane."""
    # Sorting values that carry their weight in the low bits is several times faster than an argsort.
    packed = (lanes << 42) | (counts["bin"].astype(np.int64) << 26) | counts["ms"]
    packed.sort()
    keys = packed >> 26
    first = np.flatnonzero(changes(keys))
    total = np.empty(len(first), COUNT)
    keys, total["ms"] = keys[first], np.add.reduceat(packed & ((1 << 26) - 1), first)
    total["bin"] = keys & 0xFFFF
    return total, keys >> 16
