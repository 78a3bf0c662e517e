"""From samples in any order to holds: the stretch of time for which each sample stands.

A sample holds until the next, unless that is more than the longest gap away; then none of that time is covered. A
hold is settled once the cell's clock has moved a reorder allowance past its end. Until then its sample stays pending,
so within the allowance the holds do not depend on how samples were split, repeated or ordered.

The samples on both sides of recent gaps stay pending too. When a gateway later sends what it buffered, its samples
join up with them exactly, and the place that this backfill has reached gets an allowance of its own.
"""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Bools, Ints, Records
from kneecast.windows.ragged import changes
from kneecast.windows.samples import Samples

PENDING_SAMPLE = np.dtype(
    [
        ("time_ms", "<i8"),
        ("current_a", "<f8"),
        ("voltage_v", "<f8"),
        ("temperature_c", "<f8"),
        ("soc_percent", "<f4"),
        ("pack_median_v", "<f4"),
        ("pack_lowest_v", "<f4"),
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
MOST_PENDING = 4096
"""The allowance covers at most this many samples of a cell."""
GAP_EDGES_KEPT = 32
_TIME_BITS = 43
"""The bits of a sort key that hold the time; the owner takes the other 20."""


@dataclass(frozen=True)
class Holds:
    """Disjoint stretches of time, sorted by owner and start."""

    owners: Ints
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
    pending_owners: Ints
    settled_to_ms: Ints
    """For each owner, the time before which only backfill can still add holds."""
    ignored: int
    """Samples that repeated a time, or fell in time already counted."""


@dataclass(frozen=True)
class Sequencer:
    longest_gap_ms: int
    allowance_ms: int

    def advance(
        self, pending: Records, pending_owners: Ints, clocks: Records, new: Samples, new_owners: Ints, *, final: bool
    ) -> Sequenced:
        """Add usable samples, sorted by owner, to the pending ones, and update `clocks` (one for each owner) in place.

        With `final`, everything is settled that can be.
        """
        new_ms = np.rint(new.time_s * 1000).astype(np.int64)
        self._move_clocks(clocks, new_ms, new_owners)
        samples = Samples.joined([Samples(pending["time_ms"] / 1000, *(pending[name] for name in _VALUES)), new])
        time_ms, owners = np.concatenate([pending["time_ms"], new_ms]), np.concatenate([pending_owners, new_owners])
        order = _in_time_order((owners << _TIME_BITS) + time_ms, pending["settled"])
        start, owners = time_ms[order], owners[order]
        settled = np.concatenate([pending["settled"], np.zeros(len(new), bool)])[order]

        end = np.append(start[1:], 0)[: len(start)]
        last = np.searchsorted(owners, np.arange(len(clocks)), side="right") - 1
        from_last = last[owners] - np.arange(len(owners))
        linked = (from_last > 0) & (end - start <= self.longest_gap_ms) & ~settled
        horizon = clocks["newest_ms"] - self.allowance_ms
        live = ((end > horizon[owners]) | (from_last == 0)) & (from_last < MOST_PENDING)
        waiting = np.zeros_like(live) if final else live | self._near_backfill(clocks, owners, start, end)

        rows = np.flatnonzero(linked & ~waiting)
        holds = Holds(owners[rows], start[rows], end[rows], samples, order[rows], order[rows + 1])
        settled[rows] = True
        unsettled = np.flatnonzero(linked & live)
        np.minimum.at(horizon, owners[unsettled], start[unsettled])

        keep = _worth_keeping(settled, owners, waiting & ~settled)
        pending = np.empty(len(keep), PENDING_SAMPLE)
        pending["time_ms"], pending["settled"] = start[keep], settled[keep]
        with np.errstate(over="ignore"):  # a value too large for single precision counts as missing anyway
            for name in _VALUES:
                pending[name] = getattr(samples, name)[order[keep]]
        return Sequenced(holds, pending, owners[keep], horizon, len(samples) - len(order))

    def _move_clocks(self, clocks: Records, time_ms: Ints, owners: Ints) -> None:
        lanes = owners << _TIME_BITS
        newest = np.maximum(np.maximum.accumulate(lanes + time_ms) - lanes, clocks["newest_ms"][owners])
        last = _last_of_each(owners)
        clocks["newest_ms"][owners[last]] = newest[last]
        late = np.flatnonzero(time_ms < newest - self.allowance_ms)
        oldest = np.minimum.reduceat(time_ms[late], np.flatnonzero(changes(owners[late])))
        late = late[_last_of_each(owners[late])]
        clocks["backfill_ms"][owners[late]] = np.column_stack([oldest, time_ms[late]])  # it may run either way
        clocks["backfill_until_ms"][owners[late]] = newest[late] + BACKFILL_PATIENCE_MS

    def _near_backfill(self, clocks: Records, owners: Ints, start: Ints, end: Ints) -> Bools:
        active = clocks["newest_ms"] < clocks["backfill_until_ms"]
        if not active.any():
            return np.zeros(len(owners), bool)
        near = np.zeros(len(owners), bool)
        for reached in clocks["backfill_ms"][owners].T:
            near |= (end > reached - self.allowance_ms) & (start <= reached + self.allowance_ms)
        near &= active[owners]
        return near


def _last_of_each(owners: Ints) -> Ints:
    return np.flatnonzero(changes(owners[::-1])[::-1])


def _in_time_order(keys: Ints, settled: Bools) -> Ints:
    """Sort the pending samples, which come first, and the new. Of equal keys the first wins; settled time is closed."""
    order = np.argsort(keys, kind="stable")
    order = order[changes(keys[order])]
    was_pending = order < len(settled)
    # An owner's last pending sample is never settled, so this look back cannot cross owners.
    previous = np.maximum.accumulate(np.where(was_pending, order, -1))
    return np.compress(was_pending | ~np.append(settled, False)[previous], order)


def _worth_keeping(settled: Bools, owners: Ints, waiting: Bools) -> Ints:
    """The rows that may still matter: waiting samples and those after them, and the edges of the latest gaps."""
    inside_settled = settled & np.append(False, settled)[:-1]
    rows = np.flatnonzero(~inside_settled)
    needed = (waiting | (np.append(False, waiting)[:-1] & ~changes(owners)))[rows]
    edges_so_far = np.cumsum(~needed)
    last = np.searchsorted(owners[rows], owners[rows], side="right") - 1
    keep = needed | (edges_so_far[last] - edges_so_far < GAP_EDGES_KEPT)
    # A settled sample vouches for the time up to the next one kept, so that one must stay.
    keep[1:] |= keep[:-1] & settled[rows[:-1]]
    return np.compress(keep, rows)
