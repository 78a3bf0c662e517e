"""The open windows of many cells, updated for a whole batch of samples at once."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress, pairwise

import msgspec
import numpy as np

from kneecast.arrays import Bools, Ints, Records
from kneecast.compiling import CELLS_WORTH_COMPILING
from kneecast.errors import BadInput
from kneecast.telemetry import grid, intervals, segments, slots, steady
from kneecast.telemetry.gaps import LONGEST_GAP_S as LONGEST_GAP_S
from kneecast.telemetry.gaps import LONGEST_PLAIN_STEP_MS
from kneecast.telemetry.ragged import changes, gather, join, scatter, spread, stable_order
from kneecast.telemetry.samples import TEMPERATURE_RANGE_C, Samples
from kneecast.telemetry.sequencer import CLOCK, PENDING_SAMPLE, Holds, Sequencer
from kneecast.telemetry.window import COUNT, MOST_INTERVALS, WINDOW_MS, Window, sum_counts

REORDER_ALLOWANCE_S = 60.0
STATE_VERSION = 2

WindowKey = tuple[str, int]
"""A cell's id and a window's index."""
Coverage = Callable[[Sequence[WindowKey]], Mapping[WindowKey, Ints]]
"""Gives the `intervals_ms` of those windows that are already stored."""

_INTERVAL = np.dtype([("start_ms", "<i8"), ("end_ms", "<i8")])
_CHUNK_SAMPLES, _CHUNK_CELLS, _CHUNK_STEADY_CELLS = 16_384, 2048, 512
_LOOSE_BYTES = 3000
"""Counts and integrals are appended as they come, and summed once they have grown by this much."""
_MOST_SEGMENT_BYTES = MOST_INTERVALS * segments.SEGMENT.itemsize
_LAST_SEGMENTS = -2 * segments.SEGMENT.itemsize
"""Where a part's last two segments start. Time that is added after them can change no others."""
_PENDING_SAMPLE_1 = np.dtype(
    [("time_ms", "<i8"), ("current_a", "<f8"), ("voltage_v", "<f8"), ("temperature_c", "<f8"), ("settled", "?")]
)
"""A pending sample in a checkpoint of version 1."""


class _Part(msgspec.Struct, array_like=True, gc=False):
    """What has been counted of one window and not yet handed over."""

    counts: bytes = b""
    segments: bytes = b""
    summed_bytes: int = 0
    stored: bytes = b""
    integrals: bytes = b""
    means: bytes = b""

    def window(self, index: int) -> Window:
        """The window that a summed part makes."""
        trace = slots.pack(np.frombuffer(self.means, slots.MEAN), np.frombuffer(self.integrals, slots.INTEGRAL))
        return Window(index, np.frombuffer(self.counts, COUNT), np.frombuffer(self.segments, segments.SEGMENT), trace)


class _Cell(msgspec.Struct, array_like=True, gc=False):
    version: int = STATE_VERSION
    clock: bytes = bytes(CLOCK.itemsize)
    pending: bytes = b""
    parts: dict[int, _Part] = {}


_NO_CELL, _NO_PART = _Cell(), _Part()


@dataclass
class Accumulator:
    """Turns samples into windows. Time is per cell: no cell can make another late.

    Time that `coverage` reports as stored is never counted again, so replays and overlapping files add only what is
    new. Store what `add` and `flush` return before calling either again.

    Args:
        longest_gap_s: Time between samples that are further apart does not count. By default that is 310 s, but the
            longer steps of loggers that are slow, sleep or write on change count too (see `kneecast.telemetry.gaps`).
        reorder_allowance_s: Samples that are this much out of order give exactly the same windows.
        coverage: Tells which time is stored already.
        live: The samples come from many cells, a few minutes' worth at a time. They are then counted by compiled code,
            which gives the same windows several times faster, but takes a second or more to load.

    >>> accumulator = Accumulator()
    >>> accumulator.add_cell("a", Samples.of([0, 10, 20], [1, 1, 1], [3.5, 3.6, 3.6]))
    []
    >>> [(cell_id, window.covered_s) for cell_id, window in accumulator.flush()]
    [('a', 20.0)]
    """

    longest_gap_s: float | None = None
    reorder_allowance_s: float = REORDER_ALLOWANCE_S
    coverage: Coverage = lambda keys: {}
    live: bool = False
    ignored_samples: int = field(default=0, init=False)
    """How many samples repeated a time or fell in time already settled."""
    _cells: dict[str, _Cell] = field(default_factory=dict, init=False, repr=False)

    def add(self, cell_ids: Sequence[str], owners: Ints, samples: Samples) -> list[tuple[str, Window]]:
        """Count usable samples, and return the windows that they close.

        `owners` gives the position of each sample's cell in `cell_ids`, which must not repeat.
        """
        if self.live and len(self._cells) >= CELLS_WORTH_COMPILING:
            order, edges = steady.rows_by_cell(owners, len(cell_ids))
            left, sample_counts = ~self._add_to_steady_cells(cell_ids, samples, order, edges), np.diff(edges)
            cell_ids, order = list(compress(cell_ids, left.tolist())), order[np.repeat(left, sample_counts)]
            owners = np.repeat(np.arange(len(cell_ids)), sample_counts[left])
        else:
            order = stable_order(owners)
            owners = owners[order]
        # Chunks of whole cells that fit the processor's cache take half the time of one large batch.
        cuts = {*owners[_CHUNK_SAMPLES::_CHUNK_SAMPLES].tolist(), *range(0, len(cell_ids), _CHUNK_CELLS), len(cell_ids)}
        closed = []
        for first, last in pairwise(sorted(cuts)):
            rows = slice(*np.searchsorted(owners, [first, last]))
            closed += self._advance(cell_ids[first:last], owners[rows] - first, samples[order[rows]], final=False)
        return closed

    def add_cell(self, cell_id: str, samples: Samples) -> list[tuple[str, Window]]:
        """`add` for the samples of one cell."""
        return self.add([cell_id], np.zeros(len(samples), np.int64), samples)

    def flush(self, cell_ids: Iterable[str] | None = None) -> list[tuple[str, Window]]:
        """Return the open windows of these cells (or of all) as they stand. Later samples still join up."""
        chosen = list(self._cells if cell_ids is None else cell_ids)
        nothing = np.empty(0, np.int64), Samples.of([], [], [])
        chunks = (chosen[first : first + _CHUNK_CELLS] for first in range(0, len(chosen), _CHUNK_CELLS))
        return [closed for chunk in chunks for closed in self._advance(chunk, *nothing, final=True)]

    def forget(self, cell_ids: Sequence[str]) -> list[float]:
        """Free flushed cells' memory, and return the seconds lost by those that carried on elsewhere.

        When a cell moves to another accumulator, nobody counts the hold of its last sample here.
        """
        last_ms = {cell_id: round(self.newest_s(cell_id) * 1000) for cell_id in cell_ids}
        reach_ms = round((self.longest_gap_s or LONGEST_GAP_S) * 1000)
        keys = {(cell_id, (ms + ahead) // WINDOW_MS) for cell_id, ms in last_ms.items() for ahead in (0, reach_ms)}
        lost_ms: dict[str, int] = {}
        for (cell_id, index), stored in sorted(self.coverage(list(keys)).items(), key=lambda item: item[0]):
            ahead = stored + (index * WINDOW_MS - last_ms[cell_id])
            if len(starts := ahead[ahead[:, 1] > 0, 0]):
                lost_ms.setdefault(cell_id, int(starts[0]))
        for cell_id in cell_ids:
            del self._cells[cell_id]
        return [ms / 1000 for ms in lost_ms.values() if 0 < ms <= reach_ms]

    def newest_s(self, cell_id: str) -> float:
        """The time of the cell's newest sample."""
        return int(np.frombuffer(self._cells[cell_id].clock, CLOCK)["newest_ms"][0]) / 1000

    def dump(self, cell_ids: Collection[str] | None = None) -> dict[str, bytes]:
        """The state of these cells (or of all), for `restore`. That of a forgotten cell is empty."""
        cells, encode = self._cells, msgspec.msgpack.Encoder().encode
        chosen = cells if cell_ids is None else cell_ids
        return {cell_id: encode(cells[cell_id]) if cell_id in cells else b"" for cell_id in chosen}

    def restore(self, states: Mapping[str, bytes]) -> None:
        """Take up dumped states. Whatever was stored since the dump is not counted again."""
        cells = {cell_id: _load(state) for cell_id, state in states.items()}
        keys = [(cell_id, index) for cell_id, cell in cells.items() for index in cell.parts]
        for (cell_id, index), stored in self.coverage(keys).items():
            part = cells[cell_id].parts[index]
            part.stored = stored.tobytes()
            # A part only grows until it is handed over, so if that happened the store holds all of it.
            if not len(intervals.subtract(segments.spans(np.frombuffer(part.segments, segments.SEGMENT)), stored)[0]):
                cells[cell_id].parts[index] = _Part(stored=part.stored)
        self._cells.update(cells)

    def _add_to_steady_cells(self, cell_ids: Sequence[str], samples: Samples, order: Ints, edges: Ints) -> Bools:
        """Take the short cut for the cells that allow it, and tell which did. See `steady.advance` for `edges`."""
        longest_step_ms = min(round((self.longest_gap_s or LONGEST_GAP_S) * 1000), LONGEST_PLAIN_STEP_MS)
        are_steady: list[bool] = []
        for first in range(0, len(cell_ids), _CHUNK_STEADY_CELLS):
            cells = [self._cells.get(cell_id, _NO_CELL) for cell_id in cell_ids[first : first + _CHUNK_STEADY_CELLS]]
            indexes, parts = zip(*map(_only_part, cells), strict=True)
            results = steady.advance(
                [cell.clock for cell in cells],
                [cell.pending for cell in cells],
                [part.segments[_LAST_SEGMENTS:] for part in parts],
                indexes,
                samples,
                order,
                edges[first : first + len(cells) + 1],
                longest_step_ms,
                round(self.reorder_allowance_s * 1000),
            )
            for cell, part, result in zip(cells, parts, results, strict=True):
                is_steady, clock, pending, last_segments, more_counts, more_integrals = result
                segment_bytes = part.segments[:_LAST_SEGMENTS] + last_segments
                is_steady = is_steady and len(segment_bytes) <= _MOST_SEGMENT_BYTES
                are_steady.append(is_steady)
                if is_steady:
                    cell.clock, cell.pending, part.segments = clock, pending, segment_bytes
                    part.counts += more_counts
                    part.integrals += more_integrals
            _sum_if_grown(parts)
        return np.array(are_steady, bool)

    def _advance(
        self, cell_ids: Sequence[str], cell_index: Ints, samples: Samples, *, final: bool
    ) -> list[tuple[str, Window]]:
        cells = [self._cells.get(cell_id) or self._cells.setdefault(cell_id, _Cell()) for cell_id in cell_ids]
        clocks, _ = gather([cell.clock for cell in cells], CLOCK)
        pending, pending_cell_index = gather([cell.pending for cell in cells], PENDING_SAMPLE)
        longest_gap_ms = None if self.longest_gap_s is None else round(self.longest_gap_s * 1000)
        sequencer = Sequencer(longest_gap_ms, round(self.reorder_allowance_s * 1000))
        result = sequencer.advance(pending, pending_cell_index, clocks, samples, cell_index, final=final)
        self.ignored_samples += result.ignored
        if len(result.holds.cell_index):
            self._count(cell_ids, cells, result.holds)

        closed: list[tuple[str, int, _Part]] = []
        for cell_id, cell, clock, still_pending, open_index in zip(
            cell_ids,
            cells,
            scatter(clocks, np.arange(len(cells)), len(cells)),
            scatter(result.pending, result.pending_cell_index, len(cells)),
            (result.settled_to_ms // WINDOW_MS).tolist(),
            strict=True,
        ):
            cell.clock, cell.pending = clock, still_pending
            for index, part in cell.parts.items():
                if index < open_index or final or len(part.segments) > _MOST_SEGMENT_BYTES:
                    closed.append((cell_id, index, part))
        for cell_id, index, _ in closed:
            del self._cells[cell_id].parts[index]
        closed = [(cell_id, index, part) for cell_id, index, part in closed if part.segments]
        _sum([part for _, _, part in closed])
        return [(cell_id, part.window(index)) for cell_id, index, part in closed]

    def _count(self, cell_ids: Sequence[str], cells: list[_Cell], holds: Holds) -> None:
        """Cut the holds at window edges, drop time that is already covered, and add the rest to the parts."""
        rows, cell_index, indexes = np.arange(len(holds.cell_index)), holds.cell_index, holds.start_ms // WINDOW_MS
        start_ms, end_ms = holds.start_ms, holds.end_ms
        if (end_ms > (indexes + 1) * WINDOW_MS).any():
            rows, indexes = spread(indexes, (end_ms - 1) // WINDOW_MS - indexes + 1)
            cell_index, start_ms, end_ms = cell_index[rows], start_ms[rows], end_ms[rows]
        opens_part = changes(cell_index) | changes(indexes)
        parts = self._parts(cell_ids, cells, cell_index[opens_part].tolist(), indexes[opens_part].tolist())

        lanes, origin = (np.cumsum(opens_part) - 1) << segments.LANE_BITS, indexes * WINDOW_MS
        start_ms, end_ms = lanes + np.maximum(start_ms - origin, 0), lanes + np.minimum(end_ms - origin, WINDOW_MS)
        touched = _LAST_SEGMENTS  # unless there is backfill, which may touch any
        old_segments, old_lanes = gather([part.segments[touched:] for part in parts], segments.SEGMENT)
        if (start_ms[opens_part][old_lanes] < segments.spans(old_segments, old_lanes)[:, 1]).any():
            touched = 0
            old_segments, old_lanes = gather([part.segments for part in parts], segments.SEGMENT)
        stored, stored_lanes = gather([part.stored for part in parts], _INTERVAL)
        taken = intervals.union(segments.spans(old_segments, old_lanes), segments.spans(stored, stored_lanes))
        if intervals.meet(start_ms, end_ms, taken):
            pieces, kept = intervals.subtract(np.column_stack([start_ms, end_ms]), taken)
            rows, start_ms, end_ms = rows[kept], pieces[:, 0], pieces[:, 1]

        first, second = holds.first[rows], holds.second[rows]
        new_segments, new_lanes = segments.between(holds.samples, first, second, start_ms, end_ms)
        all_segments = segments.tidy(join(old_segments, new_segments), np.concatenate([old_lanes, new_lanes]))
        counts = _counts(holds.samples, first, start_ms >> segments.LANE_BITS, end_ms - start_ms)
        integrals = slots.integrate(holds.samples, first, second, start_ms, end_ms)
        for part, part_segments, more_counts, more_integrals in zip(
            parts, *(scatter(*records, len(parts)) for records in (all_segments, counts, integrals)), strict=True
        ):
            part.segments = part.segments[:touched] + part_segments
            part.counts += more_counts
            part.integrals += more_integrals
        _sum_if_grown(parts)

    def _parts(
        self, cell_ids: Sequence[str], cells: list[_Cell], cell_index: list[int], indexes: list[int]
    ) -> list[_Part]:
        """The part of each of these cells and windows. Those that are not open yet are opened."""
        with suppress(KeyError):
            return [cells[position].parts[index] for position, index in zip(cell_index, indexes, strict=True)]
        keys = list(zip(cell_index, indexes, strict=True))
        opened = [(cell_ids[position], index) for position, index in keys if index not in cells[position].parts]
        stored = self.coverage(opened)
        for key in opened:
            self._cells[key[0]].parts[key[1]] = _Part(stored=stored.get(key, intervals.NONE).tobytes())
        return [cells[position].parts[index] for position, index in keys]


def _counts(samples: Samples, rows: Ints, lanes: Ints, ms: Ints) -> tuple[Records, Ints]:
    current, voltage, temperature = samples.current_a[rows], samples.voltage_v[rows], samples.temperature_c[rows]
    measured = (temperature >= TEMPERATURE_RANGE_C[0]) & (temperature <= TEMPERATURE_RANGE_C[1])
    streams = (grid.CURRENT, current), (grid.POWER, current * voltage), (grid.VOLTAGE, voltage)
    known = slice(None) if measured.all() else measured
    temperatures = lanes[known], grid.TEMPERATURE.bins(temperature[known]), ms[known]
    return sum_counts(*((lanes, axis.bins(values), ms) for axis, values in streams), temperatures)


def _only_part(cell: _Cell) -> tuple[int, _Part]:
    """The cell's open window and its index, if there is just one and the store has none of it; else an empty part."""
    if len(cell.parts) == 1:
        [(index, part)] = cell.parts.items()
        if not part.stored:
            return index, part
    return 0, _NO_PART


def _sum_if_grown(parts: Iterable[_Part]) -> None:
    _sum([part for part in parts if len(part.counts) + len(part.integrals) > part.summed_bytes + _LOOSE_BYTES])


def _sum(parts: list[_Part]) -> None:
    if not parts:
        return
    loose_counts, lanes = gather([part.counts for part in parts], COUNT)
    summed = slots.sum_integrals(*gather([part.integrals for part in parts], slots.INTEGRAL))
    for part, counts, integrals, means in zip(
        parts,
        scatter(*sum_counts((lanes, loose_counts["bin"], loose_counts["ms"])), len(parts)),
        scatter(summed.integrals, summed.integral_windows, len(parts)),
        scatter(summed.means, summed.mean_windows, len(parts)),
        strict=True,
    ):
        part.counts, part.integrals, part.summed_bytes = counts, integrals, len(counts) + len(integrals)
        part.means += means


def _load(state: bytes) -> _Cell:
    """A cell from its dumped state, of this version or an earlier one."""
    cell = msgspec.msgpack.decode(state, type=_Cell)
    if cell.version > STATE_VERSION:
        raise BadInput("a checkpoint was written by a newer Kneecast")
    if cell.version == 1:
        old = np.frombuffer(cell.pending, _PENDING_SAMPLE_1)
        pending = np.zeros(len(old), PENDING_SAMPLE)
        pending["soc_percent"] = pending["pack_median_v"] = pending["pack_lowest_v"] = np.nan
        for name in _PENDING_SAMPLE_1.names or ():
            pending[name] = old[name]
        pending["largest_a"] = np.abs(old["current_a"])
        cell.version, cell.pending = STATE_VERSION, pending.tobytes()
    return cell


def make_windows(samples: Samples, longest_gap_s: float | None = None) -> list[Window]:
    """All the windows of one cell's samples, given in any order. Samples with `faults` are left out."""
    samples = samples[samples.usable()]
    windows = Accumulator(longest_gap_s)._advance([""], np.zeros(len(samples), np.int64), samples, final=True)
    return [window for _, window in windows]
