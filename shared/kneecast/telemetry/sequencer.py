"""From samples in any order to holds: the stretch of time for which each sample stands.

A sample holds until the next, unless there is a gap between them (see `gaps`); then none of that time is covered. A
hold is settled once the cell's clock has moved a reorder allowance past its end. Until then its sample stays pending,
so within the allowance the holds do not depend on how samples were split, repeated or ordered.

The samples on both sides of recent gaps stay pending too. When a gateway later sends what it buffered, its samples
join up with them exactly, and the place that this backfill has reached gets an allowance of its own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Ints, Records
from kneecast.telemetry import gaps
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.samples import Samples

PENDING_SAMPLE = np.dtype(
    [
        ("time_ms", "<i8"),
        ("current_a", "<f8"),
        ("voltage_v", "<f8"),
        ("temperature_c", "<f8"),
        ("soc_percent", "<f4"),
        ("pack_median_v", "<f4"),
        ("pack_lowest_v", "<f4"),
        ("step_before_ms", "<i4"),  # the length of the step that ends here, or 0
        ("current_before_a", "<f4"),  # the current at that step's start
        ("largest_a", "<f4"),  # the size of the cell's largest current up to here
        ("settled", "?"),  # the time from here to the next pending sample has been counted
    ]
)
_VALUES = ("current_a", "voltage_v", "temperature_c", "soc_percent", "pack_median_v", "pack_lowest_v")
CLOCK = np.dtype(
    [
        ("newest_ms", "<i8"),
        ("backfill_ms", "<i8", 2),  # of the last batch with samples later than the allowance: their oldest and last
        ("backfill_until_ms", "<i8"),  # the `newest_ms` at which that backfill is taken to be over
    ]
)
BACKFILL_PATIENCE_MS = 600_000
BACKLOG_PATIENCE_MS = 2 * 3_600_000
"""A gateway that was offline gets this long to send its backlog, before its silence is taken for a rest or a flow."""
MOST_PENDING = 4096
"""The allowance covers at most this many samples of a cell."""
GAP_EDGES_KEPT = 32
_TIME_BITS = 43
"""The bits of a sort key that hold the time; the cell index takes the other 20."""


@dataclass(frozen=True)
class Holds:
    """Disjoint stretches of time, sorted by cell and start."""

    cell_index: Ints
    start_ms: Ints
    end_ms: Ints
    samples: Samples
    first: Ints
    second: Ints
    """The rows of `samples` at which each hold starts and ends."""


@dataclass(frozen=True)
class Sequenced:
    holds: Holds
    pending: Records
    pending_cell_index: Ints
    settled_to_ms: Ints
    """For each cell, the time before which only backfill can still add holds."""
    ignored: int
    """Samples that repeated a time, or fell in time already counted."""


@dataclass(frozen=True)
class _Line:
    """Pending and new samples in order of cell and time. Each row also stands for the step to the next row."""

    samples: Samples
    order: Ints
    """Each row's position in `samples`."""
    cell_index: Ints
    start_ms: Ints
    end_ms: Ints
    from_last: Ints
    """How many rows of the same cell follow."""
    settled: Bools
    largest_a: Records
    pending: Records
    """The pending records, which are the first of `samples`."""

    def before(self, rows: Ints) -> tuple[Ints, Records]:
        """For these rows, the length of the step before and the current at its start, or zeros if there was none."""
        step_ms, current_a = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.float32)
        was_pending = np.flatnonzero(self.order[rows] < len(self.pending))
        records = self.order[rows[was_pending]]
        step_ms[was_pending] = self.pending["step_before_ms"][records]
        current_a[was_pending] = self.pending["current_before_a"][records]
        # Settled time keeps only its ends, so there the row before is not the sample before.
        adjacent = np.flatnonzero((self.from_last[rows - 1] > 0) & ~self.settled[rows - 1])
        previous = rows[adjacent] - 1
        step_ms[adjacent] = np.minimum(self.end_ms[previous] - self.start_ms[previous], gaps.LONGEST_REST_MS)
        current_a[adjacent] = self.samples.current_a[self.order[previous]]
        return step_ms, current_a

    def steps(self, rows: Ints, may_change: Bools) -> gaps.Steps:
        """The steps that start at these rows. A step that `may_change` is no evidence for the one before it."""
        before_ms, current_before_a = self.before(rows)
        after_ms = self.end_ms[rows + 1] - self.start_ms[rows + 1]
        after_is_known = (self.from_last[rows + 1] > 0) & ~self.settled[rows + 1] & ~may_change[rows + 1]
        return gaps.Steps(
            self.end_ms[rows] - self.start_ms[rows],
            self.samples[self.order[rows]],
            self.samples[self.order[rows + 1]],
            before_ms,
            np.where(after_is_known, after_ms, 0),
            current_before_a.astype(np.float64),
            self.largest_a[rows].astype(np.float64),
        )

    def records(self, rows: Ints, settled: Bools) -> Records:
        """These rows as PENDING_SAMPLE records."""
        records, positions = np.empty(len(rows), PENDING_SAMPLE), self.order[rows]
        records["time_ms"], records["settled"] = self.start_ms[rows], settled[rows]
        records["step_before_ms"], records["current_before_a"] = self.before(rows)
        records["largest_a"] = self.largest_a[rows]
        with np.errstate(over="ignore"):  # a value too large for single precision counts as missing anyway
            for name in _VALUES:
                records[name] = getattr(self.samples, name)[positions]
        return records


class _Links(NamedTuple):
    """For each row of a line, what becomes of the step that starts there."""

    counts: Bools
    inferred: Bools
    """It counts only because its ends are alike. A backlog may yet show what really happened."""
    idle: Bools
    """The battery was idle until the step's end."""


@dataclass(frozen=True)
class Sequencer:
    longest_gap_ms: int | None
    """None leaves long steps to the rules in `gaps`."""
    allowance_ms: int

    def advance(
        self,
        pending: Records,
        pending_cell_index: Ints,
        clocks: Records,
        new: Samples,
        new_cell_index: Ints,
        *,
        final: bool,
    ) -> Sequenced:
        """Add usable samples, sorted by cell, to the pending ones, and update each cell's record in `clocks`.

        With `final`, everything is settled that can be.
        """
        new_ms = np.rint(new.time_s * 1000).astype(np.int64)
        self._move_clocks(clocks, new_ms, new_cell_index)
        line = _line_up(pending, pending_cell_index, new, new_ms, new_cell_index, len(clocks))
        cell_index, start_ms, end_ms = line.cell_index, line.start_ms, line.end_ms

        horizon_ms = clocks["newest_ms"] - self.allowance_ms
        live = ((end_ms > horizon_ms[cell_index]) | (line.from_last == 0)) & (line.from_last < MOST_PENDING)
        near_backfill = self._near_backfill(clocks, cell_index, start_ms, end_ms)
        links = self._link(line, np.zeros_like(live) if final else live | near_backfill)
        inferred = np.flatnonzero(links.inferred)
        live[inferred] |= end_ms[inferred] > clocks["newest_ms"][cell_index[inferred]] - BACKLOG_PATIENCE_MS
        waiting = np.zeros_like(live) if final else live | near_backfill

        rows = np.flatnonzero(links.counts & ~waiting)
        settled = line.settled.copy()
        settled[rows] = True
        unsettled = np.flatnonzero(links.counts & live)
        np.minimum.at(horizon_ms, cell_index[unsettled], start_ms[unsettled])

        keep = _worth_keeping(settled, cell_index, waiting & ~settled)
        ignored = len(line.samples) - len(line.order)
        return Sequenced(
            self._holds(line, rows, links), line.records(keep, settled), cell_index[keep], horizon_ms, ignored
        )

    def _link(self, line: _Line, may_change: Bools) -> _Links:
        length_ms, is_open = line.end_ms - line.start_ms, (line.from_last > 0) & ~line.settled
        counts = is_open & (length_ms <= (self.longest_gap_ms or gaps.LONGEST_PLAIN_STEP_MS))
        links = _Links(counts, np.zeros_like(counts), np.zeros_like(counts))
        long = np.flatnonzero(is_open & (length_ms > gaps.LONGEST_PLAIN_STEP_MS))
        if not len(long):
            return links
        steps = line.steps(long, may_change)
        if self.longest_gap_ms is not None:
            links.idle[long] = gaps.is_idle_pause(steps)
            return links
        paced = gaps.is_paced(steps)
        links.idle[long] = gaps.is_rest(steps) & ~paced
        links.inferred[long] = links.idle[long] | ((gaps.is_skip(steps) | gaps.is_steady_flow(steps)) & ~paced)
        links.counts[long] = paced | links.inferred[long]
        return links

    def _holds(self, line: _Line, rows: Ints, links: _Links) -> Holds:
        samples, first, second = line.samples, line.order[rows], line.order[rows + 1]
        idle = np.flatnonzero(links.idle[rows])
        if len(idle) and self.longest_gap_ms is None:
            # What a sensor reads at rest is its offset, which would add up over a night.
            at_rest = replace(samples[first[idle]], current_a=np.zeros(len(idle)))
            first[idle] = len(samples) + np.arange(len(idle))
            samples = Samples.joined([samples, at_rest])
        second[idle] = first[idle]
        return Holds(line.cell_index[rows], line.start_ms[rows], line.end_ms[rows], samples, first, second)

    def _move_clocks(self, clocks: Records, time_ms: Ints, cell_index: Ints) -> None:
        lanes = cell_index << _TIME_BITS
        newest = np.maximum(np.maximum.accumulate(lanes + time_ms) - lanes, clocks["newest_ms"][cell_index])
        last = _last_of_each(cell_index)
        clocks["newest_ms"][cell_index[last]] = newest[last]
        late = np.flatnonzero(time_ms < newest - self.allowance_ms)
        oldest = np.minimum.reduceat(time_ms[late], np.flatnonzero(changes(cell_index[late])))
        late = late[_last_of_each(cell_index[late])]
        clocks["backfill_ms"][cell_index[late]] = np.column_stack([oldest, time_ms[late]])  # it may run either way
        clocks["backfill_until_ms"][cell_index[late]] = newest[late] + BACKFILL_PATIENCE_MS

    def _near_backfill(self, clocks: Records, cell_index: Ints, start: Ints, end: Ints) -> Bools:
        active = clocks["newest_ms"] < clocks["backfill_until_ms"]
        if not active.any():
            return np.zeros(len(cell_index), bool)
        near = np.zeros(len(cell_index), bool)
        for reached in clocks["backfill_ms"][cell_index].T:
            near |= (end > reached - self.allowance_ms) & (start <= reached + self.allowance_ms)
        near &= active[cell_index]
        return near


def _line_up(
    pending: Records, pending_cell_index: Ints, new: Samples, new_ms: Ints, new_cell_index: Ints, cell_count: int
) -> _Line:
    samples = Samples.joined([Samples(pending["time_ms"] / 1000, *(pending[name] for name in _VALUES)), new])
    time_ms, cell_index = (
        np.concatenate([pending["time_ms"], new_ms]),
        np.concatenate([pending_cell_index, new_cell_index]),
    )
    order = _in_time_order((cell_index << _TIME_BITS) + time_ms, pending["settled"])
    start_ms, cell_index = time_ms[order], cell_index[order]
    end_ms = np.append(start_ms[1:], 0)[: len(start_ms)]
    settled = np.concatenate([pending["settled"], np.zeros(len(new), bool)])[order]
    last = np.searchsorted(cell_index, np.arange(cell_count), side="right") - 1
    from_last = last[cell_index] - np.arange(len(cell_index))

    # The bits of positive floats rise with their values, so one running maximum serves all cells.
    sizes_a = np.concatenate([pending["largest_a"], np.abs(new.current_a).astype(np.float32)])[order]
    largest_a = np.maximum.accumulate((cell_index << 32) + sizes_a.view(np.uint32)).astype(np.uint32).view(np.float32)
    return _Line(samples, order, cell_index, start_ms, end_ms, from_last, settled, largest_a, pending)


def _last_of_each(cell_index: Ints) -> Ints:
    return np.flatnonzero(changes(cell_index[::-1])[::-1])


def _in_time_order(keys: Ints, settled: Bools) -> Ints:
    """Sort the pending samples, which come first, and the new. Of equal keys the first wins; settled time is closed."""
    order = np.argsort(keys, kind="stable")
    order = order[changes(keys[order])]
    was_pending = order < len(settled)
    # A cell's last pending sample is never settled, so this look back cannot cross cells.
    previous = np.maximum.accumulate(np.where(was_pending, order, -1))
    return np.compress(was_pending | ~np.append(settled, False)[previous], order)


def _worth_keeping(settled: Bools, cell_index: Ints, waiting: Bools) -> Ints:
    """The rows that may still matter: waiting samples and those after them, and the edges of the latest gaps."""
    inside_settled = settled & np.append(False, settled)[:-1]
    rows = np.flatnonzero(~inside_settled)
    needed = (waiting | (np.append(False, waiting)[:-1] & ~changes(cell_index)))[rows]
    edges_so_far = np.cumsum(~needed)
    last = np.searchsorted(cell_index[rows], cell_index[rows], side="right") - 1
    keep = needed | (edges_so_far[last] - edges_so_far < GAP_EDGES_KEPT)
    # A settled sample vouches for the time up to the next one kept, so that one must stay.
    keep[1:] |= keep[:-1] & settled[rows[:-1]]
    return np.compress(keep, rows)
