"""One pack's use over twelve hours, its stored form, and how two parts of it merge."""

import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
import zstandard

from kneecast.arrays import Floats, Ints, Records
from kneecast.errors import BadInput
from kneecast.telemetry import earlier_formats, intervals, segments
from kneecast.telemetry.grid import BIN_COUNT
from kneecast.telemetry.inferred import Inferred
from kneecast.telemetry.positions import Positions, in_order
from kneecast.telemetry.ragged import by_plane, from_planes
from kneecast.telemetry.slots import Slots
from kneecast.telemetry.tally import COUNT, NO_COUNTS, WINDOW_MS, Tally

FORMAT_VERSION = 3
"""After the header come the histograms and segments, the trace, and the layers, each compressed by itself."""
MOST_INTERVALS = 2048

_HEADER = struct.Struct("<BqII")
"""The format, the window's index, and the lengths of the first two of those."""


@dataclass(frozen=True, eq=False)
class Window:
    """What a log shows of [index × 12 h, (index + 1) × 12 h) of its clock. The fields are those of a `Tally`."""

    index: int
    counts: Records
    segments: Records
    """Never empty."""
    trace: bytes = b""
    """Its slots, still packed, as most readers do not need them. See `read_trace`."""
    places: Records = field(default_factory=NO_COUNTS.copy)
    layers: bytes = b""
    """If some of its time is inferred: its measured tally and its inferred holds, packed. Only merging needs them."""

    @classmethod
    def made_of(cls, index: int, measured: Tally, inferred: Inferred | None = None) -> "Window":
        """The window with this measured time, and with those of the inferred holds that it does not disprove."""
        measured = whole = measured._replace(slots=measured.slots.tidied())
        layers = b""
        if inferred and len((inferred := inferred.standing(index, measured.intervals_ms)).ends):
            whole, layers = measured.plus(inferred.tally(index)), _pack_layers(measured, inferred)
        return cls(index, whole.counts, whole.segments, whole.slots.to_bytes(), whole.places, layers)

    @cached_property
    def intervals_ms(self) -> Ints:
        """The covered intervals, from the window's start."""
        start_ms, end_ms = self.segments["start_ms"], self.segments["end_ms"]
        if start_ms[1:].tobytes() == end_ms[:-1].tobytes():
            return np.array([[start_ms[0], end_ms[-1]]], np.int64)
        return intervals.union(segments.spans(self.segments))

    @property
    def measured_ms(self) -> Ints:
        """The covered intervals, less those that are only inferred."""
        if not self.layers:
            return self.intervals_ms
        pieces = _decode_layers(zstandard.decompress(self.layers)).counted[2]
        return intervals.union(segments.spans(from_planes(pieces, segments.SEGMENT)))

    @property
    def covered_s(self) -> float:
        covered_ms: int = sum(self.segments["end_ms"].tolist()) - sum(self.segments["start_ms"].tolist())
        return covered_ms / 1000

    @property
    def first_s(self) -> float:
        """Where covered time starts, on the log's clock."""
        return (self.index * WINDOW_MS + int(self.segments["start_ms"][0])) / 1000

    @property
    def last_s(self) -> float:
        """Where covered time ends, on the log's clock."""
        return (self.index * WINDOW_MS + int(self.segments["end_ms"][-1])) / 1000

    @property
    def charged_ah(self) -> float:
        return int(self.segments["charged_nc"].sum()) / segments.NANOCOULOMBS_PER_AH

    @property
    def discharged_ah(self) -> float:
        return int(self.segments["discharged_nc"].sum()) / segments.NANOCOULOMBS_PER_AH

    def heard_ms(self) -> dict[str, int]:
        """About how long each of the pack's cells gave a voltage, by its position."""
        slots = Slots.from_bytes(self.trace)
        return dict(zip(slots.cells, slots.covered_ms().tolist(), strict=True))

    def at_positions(self, new_names: Mapping[str, str]) -> "Window":
        """The window with its cells under other names. Those that are not given a name are left out."""
        measured, inferred = self.unpacked()
        slots = measured.slots.at_positions([new_names.get(name) for name in measured.slots.cells])
        if inferred:
            cells = tuple(sorted(set(new_names.values()), key=in_order))
            inferred = inferred.at_positions([new_names.get(name) for name in inferred.cells], cells)
        return Window.made_of(self.index, measured._replace(slots=slots), inferred)

    def unpacked(self) -> tuple[Tally, Inferred | None]:
        """The arguments from which `made_of` makes this window."""
        slots = Slots.from_bytes(self.trace)
        if not self.layers:
            return Tally(self.counts, self.places, self.segments, slots), None
        layers = _decode_layers(zstandard.decompress(self.layers))
        partial = Slots.from_bytes(layers.partial_slots)
        whole = slots._replace(whole=slots.whole[np.isin(slots.whole["slot"], list(layers.whole_slots))])
        slots = partial._replace(whole=whole.at_positions(whole.cells, partial.cells).whole)
        return Tally(*_unpack_counted(layers.counted), slots), Inferred.from_bytes(*layers.inferred)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> tuple[object, ...]:
        trace = zstandard.decompress(self.trace) if self.trace else b""
        return self.index, self.counts.tobytes(), self.places.tobytes(), self.segments.tobytes(), trace

    def to_bytes(self) -> bytes:
        body = zstandard.compress(msgspec.msgpack.encode(_pack_counted(self.counts, self.places, self.segments)))
        return _HEADER.pack(FORMAT_VERSION, self.index, len(body), len(self.trace)) + body + self.trace + self.layers

    @classmethod
    def from_bytes(cls, data: bytes) -> "Window":
        if data[0] > FORMAT_VERSION:
            raise BadInput(f"a stored window has format {data[0]}, which needs a newer Kneecast")
        if data[0] < FORMAT_VERSION:
            return cls.made_of(*earlier_formats.read_window(data))
        _, index, body_length, trace_length = _HEADER.unpack_from(data)
        trace_start = _HEADER.size + body_length
        counts, places, pieces = _unpack_counted(
            _decode_counted(zstandard.decompress(data[_HEADER.size : trace_start]))
        )
        trace, layers = data[trace_start : trace_start + trace_length], data[trace_start + trace_length :]
        return cls(index, counts, pieces, bytes(trace), places, bytes(layers))


_Counted = tuple[bytes, bytes, bytes]


class _Layers(msgspec.Struct, array_like=True):
    counted: _Counted
    whole_slots: bytes
    """The numbers of the slots that are wholly measured. The window's own trace has their means."""
    partial_slots: bytes
    inferred: tuple[Positions, bytes, bytes]


_decode_counted, _decode_layers = msgspec.msgpack.Decoder(_Counted).decode, msgspec.msgpack.Decoder(_Layers).decode


def _pack_counted(counts: Records, places: Records, pieces: Records) -> _Counted:
    apart = counts.copy()
    apart["bin"][1:] -= counts["bin"][:-1]
    return by_plane(apart), places.tobytes(), by_plane(pieces)


def _unpack_counted(packed: _Counted) -> tuple[Records, Records, Records]:
    counts = from_planes(packed[0], COUNT)
    counts["bin"] = counts["bin"].cumsum()
    return counts, np.frombuffer(packed[1], COUNT), from_planes(packed[2], segments.SEGMENT)


def _pack_layers(measured: Tally, inferred: Inferred) -> bytes:
    slots, ends = measured.slots, inferred.ends
    layers = _Layers(
        _pack_counted(measured.counts, measured.places, measured.segments),
        slots.whole["slot"].tobytes(),
        slots._replace(whole=slots.whole[:0]).to_bytes(),
        (inferred.cells, ends.table.tobytes(), ends.deviations.tobytes()),
    )
    return zstandard.compress(msgspec.msgpack.encode(layers))


def histogram(windows: Iterable[Window]) -> Floats:
    """Seconds in every bin of the grid, summed over the windows. An axis's `span` picks out its part."""
    counts = np.frombuffer(b"".join(window.counts.tobytes() for window in windows), COUNT)
    return np.bincount(counts["bin"], counts["ms"], BIN_COUNT) / 1000


class Merged(NamedTuple):
    window: Window
    lost_ms: int
    """Time that one of the two measured and the result does not cover."""


def merge(stored: Window, new: Window) -> Merged:
    """Combine two parts of one window, counting no time twice. If that changes nothing, the result is `stored` itself.

    Measured time replaces inferred time, and otherwise disjoint parts add. Histograms cannot be cut by time, so of
    parts whose measured times overlap, the one that measured more is kept.
    """
    (old_tally, old_holds), (new_tally, new_holds) = stored.unpacked(), new.unpacked()
    both = intervals.union(old_tally.intervals_ms, new_tally.intervals_ms)
    old_ms, new_ms, both_ms = map(intervals.length, (old_tally.intervals_ms, new_tally.intervals_ms, both))
    if both_ms < old_ms + new_ms or len(both) > MOST_INTERVALS:
        measured, lost_ms = old_tally if old_ms >= new_ms else new_tally, both_ms - max(old_ms, new_ms)
    else:
        measured, lost_ms = old_tally.plus(new_tally) if new_ms else old_tally, 0
    if measured is old_tally and not new_holds:
        return Merged(stored, lost_ms)
    holds = [one for one in (old_holds, new_holds) if one]
    merged = Window.made_of(stored.index, measured, Inferred.joined(holds) if holds else None)
    return Merged(stored if measured is old_tally and merged == stored else merged, lost_ms)
