"""One cell's use over twelve hours, its stored form, and how two parts of it merge."""

import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.errors import BadInput
from kneecast.telemetry import intervals, segments, slots
from kneecast.telemetry.grid import BIN_COUNT
from kneecast.telemetry.ragged import changes, join

WINDOW_S = 43_200
WINDOW_MS = WINDOW_S * 1000
FORMAT_VERSION = 2
"""Format 1 has no trace."""
MOST_INTERVALS = 2048

COUNT = np.dtype([("bin", "<u2"), ("ms", "<u4")])
_HEADER = struct.Struct("<BqI")
"""The format, the window's index and the number of COUNT records."""
_TRACE_LENGTH = struct.Struct("<H")


@dataclass(frozen=True, eq=False)
class Window:
    """Time spent in each bin of the grid during [index × 12 h, (index + 1) × 12 h) of a cell's clock."""

    index: int
    counts: Records
    """COUNT records of the bins with any time, in order."""
    segments: Records
    """Tidy SEGMENT records; never empty."""
    trace: bytes = b""
    """The counters of its five-minute slots, still packed, as most readers do not need them. See `read_trace`."""

    @cached_property
    def intervals_ms(self) -> Ints:
        """The covered intervals, from the window's start."""
        start_ms, end_ms = self.segments["start_ms"], self.segments["end_ms"]
        if start_ms[1:].tobytes() == end_ms[:-1].tobytes():
            return np.array([[start_ms[0], end_ms[-1]]], np.int64)
        return intervals.union(segments.spans(self.segments))

    @property
    def covered_s(self) -> float:
        covered_ms: int = sum(self.segments["end_ms"].tolist()) - sum(self.segments["start_ms"].tolist())
        return covered_ms / 1000

    @property
    def first_s(self) -> float:
        """Where covered time starts, on the cell's clock."""
        return (self.index * WINDOW_MS + int(self.segments["start_ms"][0])) / 1000

    @property
    def last_s(self) -> float:
        """Where covered time ends, on the cell's clock."""
        return (self.index * WINDOW_MS + int(self.segments["end_ms"][-1])) / 1000

    @property
    def charged_ah(self) -> float:
        return int(self.segments["charged_nc"].sum()) / segments.NANOCOULOMBS_PER_AH

    @property
    def discharged_ah(self) -> float:
        return int(self.segments["discharged_nc"].sum()) / segments.NANOCOULOMBS_PER_AH

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> tuple[int, bytes, bytes, tuple[bytes, bytes]]:
        return self.index, self.counts.tobytes(), self.segments.tobytes(), slots.unpack(self.trace)

    def to_bytes(self) -> bytes:
        body = zlib.compress(self.counts.tobytes() + self.segments.tobytes(), 1)
        header = _HEADER.pack(FORMAT_VERSION, self.index, len(self.counts))
        return header + _TRACE_LENGTH.pack(len(self.trace)) + self.trace + body

    @classmethod
    def from_bytes(cls, data: bytes) -> "Window":
        version, index, bins = _HEADER.unpack_from(data)
        if version not in (1, FORMAT_VERSION):
            raise BadInput(f"a stored window has format {version}, which needs a newer Kneecast")
        trace_start = trace_end = _HEADER.size
        if version > 1:
            trace_start += _TRACE_LENGTH.size
            trace_end = trace_start + _TRACE_LENGTH.unpack_from(data, _HEADER.size)[0]
        body = zlib.decompress(data[trace_end:])
        counts = np.frombuffer(body, COUNT, bins)
        all_segments = np.frombuffer(body, segments.SEGMENT, offset=counts.nbytes)
        return cls(index, counts, all_segments, bytes(data[trace_start:trace_end]))


def histogram(windows: Iterable[Window]) -> Floats:
    """Seconds in every bin of the grid, summed over the windows. An axis's `span` picks out its part."""
    counts = np.frombuffer(b"".join(window.counts.tobytes() for window in windows), COUNT)
    return np.bincount(counts["bin"], counts["ms"], BIN_COUNT) / 1000


def sum_counts(*groups: tuple[Ints | int, Records, Records]) -> tuple[Records, Ints]:
    """One COUNT record for each lane and bin in the groups of (lanes, bins, ms), in order, with its lane."""
    # Sorting values that carry their weight in the low bits is several times faster than an argsort.
    packed = np.concatenate(
        [(lanes << 42) | (bins.astype(np.int64, copy=False) << 26) | ms for lanes, bins, ms in groups]
    )
    packed.sort()
    keys = packed >> 26
    first = np.flatnonzero(changes(keys))
    counts = np.empty(len(first), COUNT)
    keys, counts["ms"] = keys[first], np.add.reduceat(packed & ((1 << 26) - 1), first)
    counts["bin"] = keys & 0xFFFF
    return counts, keys >> 16


class Merged(NamedTuple):
    window: Window
    lost_ms: int
    """Time that one of the two covered and the result does not."""


def merge(stored: Window, new: Window) -> Merged:
    """Combine two parts of one window, counting no time twice. Merging a part again changes nothing.

    Disjoint parts add. Histograms cannot be cut by time, so of parts that overlap the one covering more is kept.
    """
    both = intervals.union(stored.intervals_ms, new.intervals_ms)
    stored_ms, new_ms, both_ms = map(intervals.length, (stored.intervals_ms, new.intervals_ms, both))
    if both_ms < stored_ms + new_ms or len(both) > MOST_INTERVALS:
        return Merged(stored if stored_ms >= new_ms else new, both_ms - max(stored_ms, new_ms))
    counts, _ = sum_counts(*((0, part.counts["bin"], part.counts["ms"]) for part in (stored, new)))
    all_segments = join(stored.segments, new.segments)
    all_segments, _ = segments.tidy(all_segments, np.zeros(len(all_segments), np.int64))
    return Merged(Window(stored.index, counts, all_segments, slots.add(stored.trace, new.trace)), 0)
