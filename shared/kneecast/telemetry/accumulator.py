"""The open windows of many logs, updated for a whole batch of samples at once."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, pairwise

import numpy as np

from kneecast.arrays import Ints
from kneecast.errors import BadInput
from kneecast.telemetry import intervals
from kneecast.telemetry.counting import Ragged, count
from kneecast.telemetry.gaps import LONGEST_GAP_S, REST
from kneecast.telemetry.inferred import Inferred
from kneecast.telemetry.open_logs import (
    CLOCK,
    INTERVAL,
    OpenLog,
    Part,
    pending_line,
    sum_counts_of,
    sum_slots_of,
)
from kneecast.telemetry.positions import MOST_POSITIONS, Positions, numbered
from kneecast.telemetry.ragged import gather_with_edges, split
from kneecast.telemetry.samples import COLUMNS, NO_DEVIATION, TIME, Samples
from kneecast.telemetry.segments import SEGMENT
from kneecast.telemetry.sequencing import SETTLED, STATE, Limits, Line, Sequenced, move_clocks, rows_by_log, sequence
from kneecast.telemetry.slots import moved
from kneecast.telemetry.tally import WINDOW_MS
from kneecast.telemetry.window import MOST_INTERVALS, Window

REORDER_ALLOWANCE_S = 60.0
SLOTS_PREFIX = "\tslots of "
"""Begins the keys under which whole slots are dumped. No log's id begins so."""

WindowKey = tuple[str, int]
"""A log's id and a window's index."""
Coverage = Callable[[Sequence[WindowKey]], Mapping[WindowKey, Ints]]
"""Gives the `measured_ms` of those windows that are already stored."""
Closed = list[tuple[str, Window]]

_CHUNK_SAMPLES, _CHUNK_LOGS = 32_768, 512
"""Chunks of whole logs that fit the processor's cache take half the time of one large batch."""
_LOOSE_BYTES = 3000
"""Counts and segments are summed once they have grown by this much."""
_MOST_SEGMENT_BYTES = MOST_INTERVALS * SEGMENT.itemsize


@dataclass
class Accumulator:
    """Turns samples into windows. Time is per log: no log can make another late.

    Time that `coverage` reports as stored is never counted again, so replays and overlapping files add only what is
    new. Store the windows that a method returns before calling another.

    Args:
        longest_gap_s: Time between samples that are further apart does not count. By default that is 310 s, but the
            longer steps of loggers that are slow, sleep or write on change count too (see `gaps`).
        reorder_allowance_s: Samples that are this much out of order give exactly the same windows.
        coverage: Tells which time is stored already.

    >>> accumulator = Accumulator()
    >>> accumulator.add_one("a", Samples.of([0, 10, 20], [1, 1, 1], [3.5, 3.6, 3.6]))
    []
    >>> [(log_id, window.covered_s) for log_id, window in accumulator.flush()]
    [('a', 20.0)]
    """

    longest_gap_s: float | None = None
    reorder_allowance_s: float = REORDER_ALLOWANCE_S
    coverage: Coverage = lambda keys: {}
    ignored_samples: int = field(default=0, init=False)
    """How many samples repeated a time or fell in time already settled."""
    new_whole_slots: set[str] = field(default_factory=set, init=False)
    """The logs whose whole slots have changed. Whoever dumps only what has changed empties this."""
    _logs: dict[str, OpenLog] = field(default_factory=dict, init=False, repr=False)

    @property
    def cell_count(self) -> int:
        """Of all the logs that it holds."""
        return sum([len(log.cells) or 1 for log in self._logs.values()])

    def add(
        self, log_ids: Sequence[str], log_index: Ints, samples: Samples, cells: Sequence[Positions] | None = None
    ) -> Closed:
        """Count usable samples, and return the windows that they close.

        Args:
            log_ids: The logs' ids, which must not repeat.
            log_index: For each sample, the position of its log in `log_ids`.
            samples: The samples, each log's in order of arrival.
            cells: For each log, the positions of the samples' cells. By default they are numbered from 1.
        """
        if len(log_index) and not 0 <= log_index.min() <= log_index.max() < len(log_ids):
            raise BadInput("a sample belongs to none of the logs")
        samples = Samples(
            np.require(samples.table, requirements=["C", "W"]), np.require(samples.deviations, requirements=["C", "W"])
        )
        order, edges = rows_by_log(np.require(log_index, np.int64, ["C", "W"]), len(log_ids))
        cells = cells or [numbered(samples.cell_count)] * len(log_ids)
        known = self._logs
        logs = [
            known.get(log_id) or known.setdefault(log_id, OpenLog(own))
            for log_id, own in zip(log_ids, cells, strict=True)
        ]
        unlike = [number for number, log in enumerate(logs) if log.cells != cells[number]]

        cuts = {*np.searchsorted(edges, range(0, len(order), _CHUNK_SAMPLES)).tolist(), len(logs)}
        cuts |= {*range(0, len(logs), _CHUNK_LOGS), *unlike, *(number + 1 for number in unlike)}
        closed = []
        for first, last in pairwise(sorted(cuts)):
            rows = order[edges[first] : edges[last]]
            if logs[first].cells != cells[first]:
                closed += self._add_with_other_cells(log_ids[first], samples[rows], cells[first])
            else:
                closed += self._advance(log_ids[first:last], samples, rows, edges[first : last + 1] - edges[first])
        return closed

    def add_one(self, log_id: str, samples: Samples, cells: Positions | None = None) -> Closed:
        """`add` for the samples of one log."""
        return self.add([log_id], np.zeros(len(samples), np.int64), samples, None if cells is None else [cells])

    def flush(self, log_ids: Iterable[str] | None = None) -> Closed:
        """Return the open windows of these logs (or of all) as they stand. Later samples still join up."""
        by_size = defaultdict(list)
        for log_id in self._logs if log_ids is None else filter(self._logs.__contains__, log_ids):
            by_size[len(self._logs[log_id].cells)].append(log_id)
        closed = []
        for cell_count, alike in by_size.items():
            nothing = Samples(np.empty((0, len(COLUMNS))), np.empty((0, cell_count), np.int16)), np.empty(0, np.int64)
            for some in (alike[first : first + _CHUNK_LOGS] for first in range(0, len(alike), _CHUNK_LOGS)):
                closed += self._advance(some, *nothing, np.zeros(len(some) + 1, np.int64), final=True)
        return closed

    def forget(self, log_ids: Sequence[str]) -> list[float]:
        """Free flushed logs' memory, and return the seconds lost by those that carried on elsewhere.

        When a log moves to another accumulator, nobody counts the hold of its last sample here.
        """
        last_ms = {log_id: self._logs.pop(log_id).newest_ms for log_id in log_ids if log_id in self._logs}
        self.new_whole_slots.update(last_ms)
        if not last_ms:
            return []
        reach_ms = round((self.longest_gap_s or LONGEST_GAP_S) * 1000)
        keys = {(log_id, (ms + ahead) // WINDOW_MS) for log_id, ms in last_ms.items() for ahead in (0, reach_ms)}
        lost_ms: dict[str, int] = {}
        for (log_id, index), stored in sorted(self.coverage(list(keys)).items(), key=lambda item: item[0]):
            ahead = stored + (index * WINDOW_MS - last_ms[log_id])
            if len(starts := ahead[ahead[:, 1] > 0, 0]):
                lost_ms.setdefault(log_id, int(starts[0]))
        return [ms / 1000 for ms in lost_ms.values() if 0 < ms <= reach_ms]

    def newest_s(self, log_id: str) -> float:
        """The time of the log's newest sample, or 0."""
        return self._logs.get(log_id, OpenLog()).newest_ms / 1000

    def dump(self, keys: Collection[str] | None = None) -> dict[str, bytes]:
        """The states under these keys (or all), for `restore`. That of a forgotten log is empty.

        Each log has two: one under its id, and its whole slots under SLOTS_PREFIX and its id.
        """
        logs, states = self._logs, {}
        if keys is None:
            keys = [*logs, *(SLOTS_PREFIX + log_id for log_id, log in logs.items() if log.whole_slots)]
        for key in keys:
            if key in logs:
                states[key] = logs[key].dump()
            else:
                log = logs.get(key.removeprefix(SLOTS_PREFIX))
                states[key] = log.dump_whole_slots() if log else b""
        return states

    def restore(self, states: Mapping[str, bytes]) -> Closed:
        """Take up dumped states. Whatever was stored since the dump is not counted again.

        Returns the open windows of states in an earlier format.
        """
        logs, closed = {}, []
        for log_id, state in states.items():
            if state and not log_id.startswith(SLOTS_PREFIX):
                logs[log_id], windows = OpenLog.load(state, states.get(SLOTS_PREFIX + log_id, b""))
                closed += [(log_id, window) for window in windows]
        keys = [(log_id, index) for log_id, log in logs.items() for index in log.parts]
        for (log_id, index), stored in self.coverage(keys).items():
            log, part = logs[log_id], logs[log_id].parts[index]
            part.stored = stored.tobytes()
            # A part only grows until it is handed over, so if that happened the store holds all of it.
            if not len(intervals.subtract(part.measured_ms(), stored)[0]):
                inferred = {name: getattr(part, name) for name in ("inferred_rows", "inferred_deviations")}
                log.parts[index] = Part(part.stored, **inferred)
                log.whole_slots.pop(index, None)
                self.new_whole_slots.add(log_id)
        self._logs.update(logs)
        return closed

    def _add_with_other_cells(self, log_id: str, samples: Samples, cells: Positions) -> Closed:
        """Samples whose cells are not those of the log's open windows. These then keep a column for each of both."""
        log, closed = self._logs[log_id], []
        known = set(log.cells)
        if new := [name for name in cells if name not in known][: MOST_POSITIONS - len(known)]:
            closed += self._change_cells(log_id, (*log.cells, *new))
        samples = Samples(samples.table, moved(samples.deviations, cells, log.cells))
        ended = self._advance([log_id], samples, np.arange(len(samples)), np.array([0, len(samples)]))
        if ended:
            # Once in a window, drop the columns of cells that are no longer sent, unless a sample that waits has one.
            pending = pending_line([log], len(log.cells))
            is_heard = (pending.deviations[pending.rows[:, STATE] != SETTLED] != NO_DEVIATION).any(axis=0)
            if set(compress(log.cells, is_heard)) <= set(cells):
                ended += self._change_cells(log_id, cells)
        return closed + ended

    def _change_cells(self, log_id: str, cells: Positions) -> Closed:
        """Hand over the log's open parts, whose columns cannot change. The store joins them to those that follow."""
        log = self._logs[log_id]
        closed = self._hand_over([(log_id, index) for index in log.parts])
        pending = pending_line([log], len(log.cells))
        log.cells, log.pending_deviations = cells, moved(pending.deviations, log.cells, cells).tobytes()
        return closed

    def _advance(
        self, log_ids: Sequence[str], samples: Samples, order: Ints, edges: Ints, final: bool = False
    ) -> Closed:
        """Count the samples at the positions `order`, of which log i has those from `edges[i]` to `edges[i + 1]`."""
        logs, cell_count = [self._logs[log_id] for log_id in log_ids], samples.cell_count
        clocks, clock_edges = gather_with_edges([log.clock for log in logs], CLOCK)
        limits = Limits(round((self.longest_gap_s or 0) * 1000), round(self.reorder_allowance_s * 1000), final)
        if not move_clocks(order, edges, samples.table, clocks, limits.allowance_ms):
            time_ms = np.rint(samples.table[order, TIME] * 1000)
            order = order[np.lexsort((time_ms, np.repeat(np.arange(len(logs)), np.diff(edges))))]
        pending = pending_line(logs, cell_count)
        sequenced = sequence(order, Line(samples.table, samples.deviations, edges), pending, clocks, limits)
        line = sequenced.line
        self.ignored_samples += len(line.rows) - int(line.edges[-1])

        self._count_measured(log_ids, sequenced)
        self._keep_inferred(log_ids, sequenced)

        staying = np.flatnonzero(sequenced.stays)
        staying_edges = np.searchsorted(staying, line.edges)
        finished = []
        for log_id, log, clock, rows, deviations, open_index in zip(
            log_ids,
            logs,
            split(clocks, clock_edges),
            split(line.rows.take(staying, axis=0), staying_edges),
            split(line.deviations.take(staying, axis=0), staying_edges),
            (sequenced.settled_to_ms // WINDOW_MS).tolist(),
            strict=True,
        ):
            log.clock, log.pending_rows, log.pending_deviations = clock, rows, deviations
            for index, part in log.parts.items():
                if index < open_index or final or len(part.segments) > _MOST_SEGMENT_BYTES:
                    finished.append((log_id, index))
        return self._hand_over(finished)

    def _count_measured(self, log_ids: Sequence[str], sequenced: Sequenced) -> None:
        if not sequenced.runs:
            return
        line, runs = sequenced.line, np.array(sequenced.runs, np.int64)
        keys = [(log_ids[log], index) for log, index, _, _ in sequenced.runs]
        parts = self._parts(keys)
        starts_ms, ends_ms = line.rows[runs[:, 2], TIME].tolist(), line.rows[runs[:, 3] + 1, TIME].astype(int).tolist()
        # Only backfill can meet what a part has counted itself.
        taken = [
            part.stored
            if start_ms >= part.reach_ms
            else intervals.union(np.frombuffer(part.stored, INTERVAL), part.measured_ms()).tobytes()
            for part, start_ms in zip(parts, starts_ms, strict=True)
        ]
        counted = count(line, sequenced.verdicts, runs[:, 1:].copy(), Ragged(*gather_with_edges(taken, INTERVAL)))
        grown = []
        for part, end_ms, counts, places, pieces, slots in zip(
            parts, ends_ms, *(split(*records) for records in counted), strict=True
        ):
            part.counts += counts
            part.places += places
            part.segments += pieces
            part.partial_slots += slots
            if end_ms > part.reach_ms:
                part.reach_ms = end_ms
            if len(part.counts) + len(part.segments) > part.summed_bytes + _LOOSE_BYTES:
                grown.append(part)
        if grown:
            sum_counts_of(grown)
        self._finish_slots(keys, parts, line.deviations.shape[1])

    def _finish_slots(self, keys: Sequence[WindowKey], parts: Sequence[Part], cell_count: int) -> None:
        for (log_id, index), whole in zip(keys, sum_slots_of(parts, cell_count), strict=True):
            if whole:
                whole_slots = self._logs[log_id].whole_slots
                whole_slots[index] = whole_slots.get(index, b"") + whole
                self.new_whole_slots.add(log_id)

    def _keep_inferred(self, log_ids: Sequence[str], sequenced: Sequenced) -> None:
        """Give each inferred hold to every window that it reaches into."""
        rows = np.flatnonzero(sequenced.verdicts >= REST)
        if not len(rows):
            return
        holds, edges = Inferred.at(sequenced.line, rows, sequenced.verdicts), np.arange(len(rows) + 1) * 2
        logs = (np.searchsorted(sequenced.line.edges, rows, side="right") - 1).tolist()
        reached = [
            (hold, (log_ids[log], index))
            for hold, (log, (start_ms, end_ms)) in enumerate(zip(logs, holds.times_ms.tolist(), strict=True))
            for index in range(start_ms // WINDOW_MS, (end_ms - 1) // WINDOW_MS + 1)
        ]
        tables, deviations = split(holds.ends.table, edges), split(holds.ends.deviations, edges)
        for (hold, _), part in zip(reached, self._parts([key for _, key in reached]), strict=True):
            part.inferred_rows += tables[hold]
            part.inferred_deviations += deviations[hold]

    def _parts(self, keys: Sequence[WindowKey]) -> list[Part]:
        """The part of each of these windows. Those that are not open yet are opened."""
        logs = self._logs
        if opened := [key for key in keys if key[1] not in logs[key[0]].parts]:
            stored = self.coverage(opened)
            for log_id, index in opened:
                logs[log_id].parts[index] = Part(stored.get((log_id, index), intervals.NONE).tobytes())
        return [logs[log_id].parts[index] for log_id, index in keys]

    def _hand_over(self, keys: Sequence[WindowKey]) -> Closed:
        if not keys:
            return []
        sum_counts_of(self._parts(keys))
        self.new_whole_slots.update(log_id for log_id, _ in keys)
        return [(log_id, window) for log_id, index in keys if (window := self._logs[log_id].hand_over(index))]


def make_windows(samples: Samples, longest_gap_s: float | None = None, cells: Positions | None = None) -> list[Window]:
    """All the windows of one log's samples, given in any order. Samples with `faults` are left out."""
    samples, accumulator = samples[samples.usable()], Accumulator(longest_gap_s)
    accumulator._logs[""] = OpenLog(numbered(samples.cell_count) if cells is None else cells)
    closed = accumulator._advance([""], samples, np.arange(len(samples)), np.array([0, len(samples)]), final=True)
    return sorted((window for _, window in closed), key=lambda window: window.index)
