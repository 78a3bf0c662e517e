"""What the accumulator holds of each log, as bytes, so that it is small in memory and quick to put in a checkpoint."""

from collections.abc import Sequence

import msgspec
import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.errors import BadInput
from kneecast.telemetry import earlier_formats, intervals, segments
from kneecast.telemetry.inferred import Inferred
from kneecast.telemetry.positions import Positions, numbered, of_list
from kneecast.telemetry.ragged import gather, gather_with_edges, scatter
from kneecast.telemetry.sequencing import CLOCK_LENGTH, NEWEST, ROW_LENGTH, Line
from kneecast.telemetry.slots import Slots, partial_slot, sum_slots, whole_slot
from kneecast.telemetry.tally import COUNT, Tally, sum_counts, summed
from kneecast.telemetry.window import Window

STATE_VERSION = 3
CLOCK, INTERVAL, ROW = (
    np.dtype((kind, (size,))) for kind, size in (("<i8", CLOCK_LENGTH), ("<i8", 2), ("<f8", ROW_LENGTH))
)


class Part(msgspec.Struct, array_like=True, gc=False):
    """What has been counted of one window and not yet handed over. Records are appended, and summed now and then."""

    stored: bytes = b""
    """The intervals of the window that the store had measured when this part was opened."""
    counts: bytes = b""
    places: bytes = b""
    segments: bytes = b""
    partial_slots: bytes = b""
    inferred_rows: bytes = b""
    inferred_deviations: bytes = b""
    reach_ms: int = 0
    """No segment ends later than this on the log's clock."""
    summed_bytes: int = 0
    """The size of the counts and the segments when they were last summed."""

    def measured_ms(self) -> Ints:
        return intervals.union(segments.spans(np.frombuffer(self.segments, segments.SEGMENT)))


class OpenLog(msgspec.Struct, gc=False):
    cells: Positions = ()
    clock: bytes = bytes(CLOCK.itemsize)
    pending_rows: bytes = b""
    pending_deviations: bytes = b""
    parts: dict[int, Part] = {}
    whole_slots: dict[int, bytes] = {}
    """Of each part. They are most of a pack's state and change only every five minutes, so they are dumped apart."""

    @property
    def newest_ms(self) -> int:
        return int(np.frombuffer(self.clock, np.int64)[NEWEST])

    def hand_over(self, index: int) -> Window | None:
        """Remove a part that has just been summed, and return its window if it has any time."""
        part, whole = self.parts.pop(index), self.whole_slots.pop(index, b"")
        if not (part.segments or part.inferred_rows):
            return None
        cell_count = len(self.cells)
        slots = (
            np.frombuffer(whole, whole_slot(cell_count)),
            np.frombuffer(part.partial_slots, partial_slot(cell_count)),
        )
        places = np.frombuffer(part.places, COUNT)
        counted = np.frombuffer(part.counts, COUNT), summed(places) if len(places) else places
        tally = Tally(*counted, np.frombuffer(part.segments, segments.SEGMENT), Slots(self.cells, *slots))
        inferred = part.inferred_rows and Inferred.from_bytes(self.cells, part.inferred_rows, part.inferred_deviations)
        return Window.made_of(index, tally, inferred or None)

    def dump(self) -> bytes:
        """All but the whole slots. The usual positions are given by their number, which is negative for a list."""
        count = len(self.cells)
        cells = -count if self.cells == of_list(count) else count if self.cells == numbered(count) else self.cells
        return _encode((STATE_VERSION, cells, self.clock, self.pending_rows, self.pending_deviations, self.parts))

    def dump_whole_slots(self) -> bytes:
        return _encode(self.whole_slots) if self.whole_slots else b""

    @classmethod
    def load(cls, state: bytes, whole_slots: bytes) -> tuple["OpenLog", list[Window]]:
        """A log from its two dumps. One of an earlier version gives its open windows apart, to be stored."""
        version = msgspec.msgpack.decode(state, type=_Versioned).version
        if version > STATE_VERSION:
            raise BadInput("a checkpoint was written by a newer Kneecast")
        if version < STATE_VERSION:
            clock, rows, tallies = earlier_formats.read_state(state)
            return cls((), clock, rows.tobytes()), [Window.made_of(index, tally) for index, tally in tallies.items()]
        _, cells, clock, pending_rows, deviations, parts = msgspec.msgpack.decode(state, type=_State)
        whole = msgspec.msgpack.decode(whole_slots) if whole_slots else {}
        positions = cells if isinstance(cells, tuple) else of_list(-cells) if cells < 0 else numbered(cells)
        return cls(positions, clock, pending_rows, deviations, parts, whole), []


class _Versioned(msgspec.Struct, array_like=True):
    version: int


_State = tuple[int, int | Positions, bytes, bytes, bytes, dict[int, Part]]
_encode = msgspec.msgpack.Encoder().encode


def pending_line(logs: Sequence[OpenLog], cell_count: int) -> Line:
    rows: Floats
    rows, edges = gather_with_edges([log.pending_rows for log in logs], ROW)
    deviations = np.frombuffer(bytearray().join([log.pending_deviations for log in logs]), np.int16)
    return Line(rows, deviations.reshape(len(rows), cell_count), edges)


def sum_slots_of(parts: Sequence[Part], cell_count: int) -> list[bytes]:
    """Sum the partial slots of these parts, and return for each those that have become whole."""
    slots = sum_slots(*gather([part.partial_slots for part in parts], partial_slot(cell_count)))
    for part, partial in zip(parts, scatter(slots.partial, slots.partial_windows, len(parts)), strict=True):
        part.partial_slots = partial
    return scatter(slots.whole, slots.whole_windows, len(parts))


def sum_counts_of(parts: Sequence[Part]) -> None:
    """Sum the counts of these parts, and tidy their segments."""
    all_counts = scatter(*sum_counts(*gather([part.counts for part in parts], COUNT)), len(parts))
    all_segments = scatter(*segments.tidy(*gather([part.segments for part in parts], segments.SEGMENT)), len(parts))
    for part, counts, tidy in zip(parts, all_counts, all_segments, strict=True):
        part.counts, part.segments, part.summed_bytes = counts, tidy, len(counts) + len(tidy)
        if part.places:
            part.places = summed(np.frombuffer(part.places, COUNT)).tobytes()
