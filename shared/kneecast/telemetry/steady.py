"""A short cut for steady cells: those whose new samples simply carry on, in order and without a gap, in an open window.

In a large fleet nearly every cell is steady nearly all of the time. A cell is not at a window's edge, while its
gateway sends a backlog, or for two hours after a gap. This module hands cells' states to `steady_loops`.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kneecast.arrays import Ints
from kneecast.errors import BadInput
from kneecast.telemetry import grid, slots
from kneecast.telemetry.ragged import gather_with_edges, split
from kneecast.telemetry.samples import Samples
from kneecast.telemetry.segments import SEGMENT
from kneecast.telemetry.sequencer import CLOCK, PENDING_SAMPLE
from kneecast.telemetry.window import COUNT, WINDOW_MS

_MOST_SLOTS_IN_STEP = 3


def rows_by_cell(cell_index: Ints, cell_count: int) -> tuple[Ints, Ints]:
    """The `rows` and `row_edges` that `advance` takes."""
    from kneecast.telemetry import steady_loops

    if len(cell_index) and not 0 <= cell_index.min() <= cell_index.max() < cell_count:
        raise BadInput("a sample belongs to none of the cells")
    return steady_loops.rows_by_cell(cell_index, cell_count)


def advance(
    clocks: Sequence[bytes],
    pending: Sequence[bytes],
    last_segments: Sequence[bytes],
    window_indexes: Sequence[int],
    samples: Samples,
    rows: Ints,
    row_edges: Ints,
    longest_step_ms: int,
    allowance_ms: int,
) -> Iterator[tuple[bool, bytes, bytes, bytes, bytes, bytes]]:
    """Count the new samples of those cells that are steady.

    Args:
        clocks: Each cell's CLOCK record.
        pending: Each cell's PENDING_SAMPLE records.
        last_segments: The last two segments of each cell's open window. A cell with none is not steady.
        window_indexes: The index of that window.
        samples: The new samples, of these cells and perhaps of others.
        rows: Rows of `samples`. Cell i has those from `row_edges[i]` to `row_edges[i + 1]`.
        row_edges: See `rows`.
        longest_step_ms: A longer step between samples is left to the sequencer.
        allowance_ms: The reorder allowance.

    Returns:
        For each cell: whether it is steady; its new clock, pending samples and last segments; and its further counts
        and integrals.
    """
    from kneecast.telemetry import steady_loops

    cell_count = len(clocks)
    clock_records, clock_edges = gather_with_edges(clocks, CLOCK)
    old_pending = steady_loops.Ragged(*gather_with_edges(pending, PENDING_SAMPLE))
    old_segments = steady_loops.Ragged(*gather_with_edges(last_segments, SEGMENT))
    most_holds = len(old_pending.records) + int(row_edges[-1] - row_edges[0])
    most_slots = min(_MOST_SLOTS_IN_STEP * most_holds, cell_count * WINDOW_MS // slots.SLOT_MS)
    axes = grid.CURRENT.finder, grid.POWER.finder, grid.VOLTAGE.finder, grid.TEMPERATURE.finder

    def room(count: int, dtype: np.dtype[Any]) -> steady_loops.Ragged:
        return steady_loops.Ragged(np.empty(count, dtype), np.zeros(cell_count + 1, np.int64))

    made = steady_loops.Tallies(
        steady=np.zeros(cell_count, bool),
        pending=room(most_holds, PENDING_SAMPLE),
        segments=room(len(old_segments.records) + most_holds, SEGMENT),
        counts=room(len(axes) * most_holds, COUNT),
        integrals=room(len(slots.QUANTITIES) * most_slots, slots.INTEGRAL),
    )
    steady_loops.advance(
        clock_records,
        old_pending,
        old_segments,
        np.array(window_indexes, np.int64),
        tuple(np.ascontiguousarray(column, np.float64) for column in samples.columns()),
        steady_loops.Ragged(rows, row_edges),
        longest_step_ms,
        allowance_ms,
        axes,
        made,
    )
    return zip(
        made.steady.tolist(),
        split(clock_records, clock_edges),
        split(*made.pending),
        split(*made.segments),
        split(*made.counts),
        split(*made.integrals),
        strict=True,
    )
