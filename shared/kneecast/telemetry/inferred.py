"""Inferred holds: the rests and steady flows that count only because their two ends are alike.

A gateway may yet send what really happened. Histograms cannot be cut by time, so a window keeps these holds as
samples, beside the tally of its measured time, and counts them anew whenever that changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Ints
from kneecast.telemetry import intervals, segments
from kneecast.telemetry.counting import Ragged, count
from kneecast.telemetry.gaps import GAP, MEASURED, REST
from kneecast.telemetry.positions import Positions, in_order
from kneecast.telemetry.samples import COLUMNS, CURRENT, TIME, Samples
from kneecast.telemetry.sequencing import Line
from kneecast.telemetry.slots import Slots, moved, sum_slots
from kneecast.telemetry.tally import WINDOW_MS, Tally, summed


class Inferred(NamedTuple):
    cells: Positions
    ends: Samples
    """Two rows for each hold, whose times are in milliseconds. It may reach beyond the window."""

    @classmethod
    def at(cls, line: Line, rows: Ints, verdicts: Ints, cells: Positions = ()) -> "Inferred":
        """The holds that start at these rows."""
        is_rest = verdicts[rows] == REST
        ends = np.column_stack([rows, np.where(is_rest, rows, rows + 1)]).ravel()
        table = line.rows[ends, : len(COLUMNS)]
        table[1::2, TIME] = line.rows[rows + 1, TIME]
        table[np.repeat(is_rest, 2), CURRENT] = 0  # what a sensor reads at rest is its offset, which would add up
        return cls(cells, Samples(table, line.deviations[ends]))

    @classmethod
    def from_bytes(cls, cells: Positions, table: bytes, deviations: bytes) -> "Inferred":
        rows = np.frombuffer(table, "<f8").reshape(-1, len(COLUMNS))
        return cls(cells, Samples(rows, np.frombuffer(deviations, "<i2").reshape(len(rows), len(cells))))

    @classmethod
    def joined(cls, parts: Sequence["Inferred"]) -> "Inferred":
        cells = tuple(sorted({name for part in parts for name in part.cells}, key=in_order))
        return cls(cells, Samples.joined([part.at_positions(part.cells, cells).ends for part in parts]))

    def at_positions(self, names: Sequence[str | None], cells: Positions) -> "Inferred":
        return Inferred(cells, Samples(self.ends.table, moved(self.ends.deviations, names, cells)))

    @property
    def times_ms(self) -> Ints:
        """When each hold starts and ends, on the log's clock."""
        return np.asarray(self.ends.time_s.astype(np.int64).reshape(-1, 2))

    def standing(self, index: int, measured_ms: Ints) -> "Inferred":
        """The holds, in order, that nothing in this window disproves: neither measured time, nor a shorter hold."""
        times_ms = self.times_ms - index * WINDOW_MS
        lengths_ms = times_ms[:, 1] - times_ms[:, 0]
        pieces, holds = intervals.subtract(times_ms, measured_ms)
        is_free = np.bincount(holds, pieces[:, 1] - pieces[:, 0], len(times_ms)) == lengths_ms
        order = np.lexsort((times_ms[:, 0], lengths_ms))
        starts, ends = times_ms[order].T
        overlaps = (starts[:, None] < ends) & (starts < ends[:, None])
        kept = order[is_free[order] & ~np.tril(overlaps, -1).any(axis=1)]
        kept = kept[np.argsort(times_ms[kept, 0])]
        return Inferred(self.cells, self.ends[np.column_stack([2 * kept, 2 * kept + 1]).ravel()])

    def tally(self, index: int) -> Tally:
        """What `standing` holds add to a window."""
        size = len(self.ends)
        line = Line(self.ends.table.copy(), self.ends.deviations.copy(), np.array([0, size]))
        nothing_taken = Ragged(np.empty((0, 2), np.int64), np.zeros(2, np.int64))
        counted = count(line, np.resize([MEASURED, GAP], size), np.array([[index, 0, size - 2]]), nothing_taken)
        counts, places, pieces, partial = (records[: edges[1]] for records, edges in counted)
        slots = sum_slots(partial, np.zeros(len(partial), np.int64))
        tidy, _ = segments.tidy(pieces, np.zeros(len(pieces), np.int64))
        return Tally(summed(counts), summed(places), tidy, Slots(self.cells, slots.whole, slots.partial))
