"""Counts the samples of steady cells in loops that numba compiles. See `steady` for which cells those are.

The rules are stated in `sequencer`, `segments` and `slots`, which handle every case. These loops do for the commonest
case exactly what those would have done, several times faster, and a test holds the two to the same bytes.

It is only imported for a large, live stream (see `kneecast.compiling`).
"""

from typing import Any, NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.compiling import compiled
from kneecast.telemetry.grid import BIN_COUNT, DROPPED_BITS, BinFinder
from kneecast.telemetry.samples import LARGEST_VOLTAGE_V, SOC_RANGE_PERCENT, TEMPERATURE_RANGE_C
from kneecast.telemetry.segments import CHARGE, DISCHARGE, MIXED, SHORTEST_SEGMENT_MS
from kneecast.telemetry.sequencer import BACKLOG_PATIENCE_MS, MOST_PENDING
from kneecast.telemetry.slots import QUANTITIES, SLOT_BITS, SLOT_MS, STEPS_PER_UNIT
from kneecast.telemetry.window import WINDOW_MS

Record = Any
"""One element of an array of records. Changing it changes the array."""

_QUANTITY_COUNT = len(QUANTITIES)
_VOLTAGE_RANGE_V = (-LARGEST_VOLTAGE_V, LARGEST_VOLTAGE_V)


class Ragged(NamedTuple):
    """The records of many cells, one cell after another. Cell i has those from `edges[i]` to `edges[i + 1]`."""

    records: Records
    edges: Ints


class Tallies(NamedTuple):
    """Room for what `advance` makes of each cell. A cell that is not steady gets no records."""

    steady: Bools
    pending: Ragged
    segments: Ragged
    """These replace the cell's `last_segments`."""
    counts: Ragged
    integrals: Ragged


@compiled
def rows_by_cell(cell_index: Ints, cell_count: int) -> Ragged:
    """The positions of each cell's samples, in order: a counting sort."""
    edges = np.zeros(cell_count + 1, np.int64)
    for cell in cell_index:
        edges[cell + 1] += 1
    edges = np.cumsum(edges)
    rows, filled_to = np.empty(len(cell_index), np.int64), edges.copy()
    for row, cell in enumerate(cell_index):
        rows[filled_to[cell]] = row
        filled_to[cell] += 1
    return Ragged(rows, edges)


@compiled
def advance(
    clocks: Records,
    pending: Ragged,
    last_segments: Ragged,
    window_indexes: Ints,
    columns: tuple[Floats, ...],
    new_rows: Ragged,
    longest_step_ms: int,
    allowance_ms: int,
    axes: tuple[BinFinder, BinFinder, BinFinder, BinFinder],
    made: Tallies,
) -> None:
    """Add each steady cell's `new_rows` of the sample `columns` to its open window, and move its clock."""
    ms_in_bin = np.zeros(BIN_COUNT, np.uint32)
    for cell in range(len(clocks)):
        clock, origin_ms = clocks[cell], window_indexes[cell] * WINDOW_MS
        old = pending.records[pending.edges[cell] : pending.edges[cell + 1]]
        old_segments = last_segments.records[last_segments.edges[cell] : last_segments.edges[cell + 1]]
        rows = new_rows.records[new_rows.edges[cell] : new_rows.edges[cell + 1]]
        pending_count = segment_count = count_count = integral_count = 0

        first = _first_waiting(old)
        steady = len(old_segments) > 0 and len(rows) > 0 and _is_undisturbed(clock, old, first, allowance_ms)
        steady = steady and old[first].time_ms == origin_ms + old_segments[-1].end_ms
        if steady:
            line = made.pending.records[made.pending.edges[cell] :][: len(old) + len(rows)]
            _line_up(old, columns, rows, line)
            steady = line[-1].time_ms < origin_ms + WINDOW_MS and _has_plain_steps(line[first:], longest_step_ms)
        if steady:
            clock.newest_ms = line[-1].time_ms
            last = first
            while last < len(line) - 1 and (
                line[last + 1].time_ms <= clock.newest_ms - allowance_ms or len(line) - 1 - last >= MOST_PENDING
            ):
                last += 1
            settling = line[first : last + 1]
            segments = made.segments.records[made.segments.edges[cell] :]
            segment_count = _extend_segments(old_segments, settling, origin_ms, segments)
            count_count = _count_in_bins(settling, axes, ms_in_bin, made.counts.records[made.counts.edges[cell] :])
            integral_count = _integrate(settling, origin_ms, made.integrals.records[made.integrals.edges[cell] :])
            # The settled sample before `first` vouches for all the time up to `last`, so those between may go.
            for row in range(last, len(line)):
                line[first + row - last] = line[row]
            pending_count = len(line) - (last - first)

        made.steady[cell] = steady
        made.pending.edges[cell + 1] = made.pending.edges[cell] + pending_count
        made.segments.edges[cell + 1] = made.segments.edges[cell] + segment_count
        made.counts.edges[cell + 1] = made.counts.edges[cell] + count_count
        made.integrals.edges[cell + 1] = made.integrals.edges[cell] + integral_count


@compiled
def _first_waiting(pending: Records) -> int:
    """The position after the last settled sample, or 0 if none is settled."""
    first = len(pending)
    while first > 0 and not pending[first - 1].settled:
        first -= 1
    return first


@compiled
def _is_undisturbed(clock: Record, pending: Records, first_waiting: int, allowance_ms: int) -> bool:
    """Whether no backfill is under way, and every earlier gap is too old for its verdict to change."""
    if first_waiting == 0 or clock.newest_ms < clock.backfill_until_ms or clock.newest_ms != pending[-1].time_ms:
        return False
    decided_to_ms = clock.newest_ms - BACKLOG_PATIENCE_MS - allowance_ms
    return bool(first_waiting == 1 or pending[first_waiting - 1].time_ms <= decided_to_ms)


@compiled
def _line_up(pending: Records, columns: tuple[Floats, ...], rows: Ints, line: Records) -> None:
    """Fill `line` with the pending samples and then the new ones."""
    time_s, current_a, voltage_v, temperature_c, soc_percent, pack_median_v, pack_lowest_v = columns
    for position in range(len(pending)):
        line[position] = pending[position]
    for number, row in enumerate(rows):
        before, sample = line[len(pending) + number - 1], line[len(pending) + number]
        sample.time_ms = np.int64(np.rint(time_s[row] * 1000))
        sample.current_a, sample.voltage_v, sample.temperature_c = current_a[row], voltage_v[row], temperature_c[row]
        sample.soc_percent = soc_percent[row]
        sample.pack_median_v, sample.pack_lowest_v = pack_median_v[row], pack_lowest_v[row]
        sample.step_before_ms, sample.current_before_a = sample.time_ms - before.time_ms, before.current_a
        sample.largest_a, sample.settled = max(before.largest_a, np.float32(abs(sample.current_a))), False


@compiled
def _has_plain_steps(line: Records, longest_step_ms: int) -> bool:
    plain = True
    for row in range(1, len(line)):
        plain &= 0 < line[row].time_ms - line[row - 1].time_ms <= longest_step_ms
    return plain


@compiled
def _extend_segments(old: Records, line: Records, origin_ms: int, segments: Records) -> int:
    """`segments.between` and `segments.tidy`, for holds that follow on from `old`. Returns how many there are."""
    for position in range(len(old)):
        segments[position] = old[position]
    last = len(old) - 1
    for row in range(len(line) - 1):
        first, second = line[row], line[row + 1]
        charging_a = max(first.current_a, 0.0) + max(second.current_a, 0.0)
        discharging_a = -(min(first.current_a, 0.0) + min(second.current_a, 0.0))
        kind = DISCHARGE if discharging_a > charging_a / 20 else CHARGE if charging_a > 0 else MIXED
        first_v = first.voltage_v if np.sign(first.current_a) == kind else second.voltage_v
        second_v = second.voltage_v if np.sign(second.current_a) == kind else first_v
        lowest_v, highest_v = np.float32(min(first_v, second_v) + 0.0), np.float32(max(first_v, second_v) + 0.0)

        if kind != segments[last].kind and last > 0:
            last -= _fold_if_short(segments[last - 1], segments[last])
        if kind != segments[last].kind:
            last += 1
            opened = segments[last]
            opened.kind, opened.start_ms = kind, first.time_ms - origin_ms
            opened.charged_nc, opened.discharged_nc, opened.lowest_v, opened.highest_v = 0, 0, lowest_v, highest_v
        segment, nc_per_a = segments[last], (second.time_ms - first.time_ms) * 5e5
        segment.end_ms = second.time_ms - origin_ms
        segment.charged_nc += np.int64(np.rint(charging_a * nc_per_a))
        segment.discharged_nc += np.int64(np.rint(discharging_a * nc_per_a))
        segment.lowest_v, segment.highest_v = min(segment.lowest_v, lowest_v), max(segment.highest_v, highest_v)
    return last + 1


@compiled
def _fold_if_short(before: Record, ended: Record) -> bool:
    """Make a short, enclosed segment MIXED. Returns whether it has become part of the one before."""
    if before.end_ms != ended.start_ms or ended.end_ms - ended.start_ms >= SHORTEST_SEGMENT_MS:
        return False
    ended.kind = MIXED
    if before.kind != MIXED:
        return False
    before.end_ms = ended.end_ms
    before.charged_nc += ended.charged_nc
    before.discharged_nc += ended.discharged_nc
    before.lowest_v, before.highest_v = min(before.lowest_v, ended.lowest_v), max(before.highest_v, ended.highest_v)
    return True


@compiled
def _count_in_bins(line: Records, axes: tuple[BinFinder, ...], ms_in_bin: Records, counts: Records) -> int:
    """One COUNT record for each bin that the holds lie in, and how many that is. `ms_in_bin` is left all zero."""
    used = 0
    for number in range(len(axes)):
        lowest, highest, lowest_bins, upper_edges, offset = axes[number]
        for row in range(len(line) - 1):
            sample = line[row]
            values = sample.current_a, sample.current_a * sample.voltage_v, sample.voltage_v, sample.temperature_c
            value = values[number]
            if number == len(axes) - 1 and not TEMPERATURE_RANGE_C[0] <= value <= TEMPERATURE_RANGE_C[1]:
                continue
            found = lowest_bins[np.float32(min(max(value, lowest), highest)).view(np.uint32) >> DROPPED_BITS]
            found += (value >= upper_edges[found]) + offset
            # Writing the bin before knowing whether it is new avoids a branch that the processor cannot predict.
            counts[used].bin = found
            used += ms_in_bin[found] == 0
            ms_in_bin[found] += line[row + 1].time_ms - sample.time_ms
    for count in counts[:used]:
        count.ms, ms_in_bin[count.bin] = ms_in_bin[count.bin], 0
    return used


@compiled
def _integrate(line: Records, origin_ms: int, integrals: Records) -> int:
    """`slots.integrate`. Returns the number of INTEGRAL records."""
    if len(line) < 2:
        return 0
    used = first_row = 0
    for slot in range((line[0].time_ms - origin_ms) // SLOT_MS, (line[-1].time_ms - 1 - origin_ms) // SLOT_MS + 1):
        slot_start_ms = origin_ms + slot * SLOT_MS
        while line[first_row + 1].time_ms <= slot_start_ms:
            first_row += 1
        of_slot = integrals[used : used + _QUANTITY_COUNT]
        for quantity, integral in enumerate(of_slot):
            integral.key, integral.ms, integral.step_ms = (quantity << SLOT_BITS) + slot, 0, 0
        for row in range(first_row, len(line) - 1):
            first, second = line[row], line[row + 1]
            ms = min(second.time_ms, slot_start_ms + SLOT_MS) - max(first.time_ms, slot_start_ms)
            if ms <= 0:
                break
            _add_mean(of_slot[0], (first.current_a + second.current_a) / 2, ms)
            _add_mean(of_slot[1], (first.voltage_v + second.voltage_v) / 2, ms)
            _add_known_ends(of_slot[2], first.temperature_c, second.temperature_c, TEMPERATURE_RANGE_C, ms)
            _add_known_ends(of_slot[3], first.soc_percent, second.soc_percent, SOC_RANGE_PERCENT, ms)
            _add_known_ends(of_slot[4], first.pack_median_v, second.pack_median_v, _VOLTAGE_RANGE_V, ms)
            _add_known_ends(of_slot[5], first.pack_lowest_v, second.pack_lowest_v, _VOLTAGE_RANGE_V, ms)
        for integral in of_slot:
            if integral.ms:
                integrals[used] = integral
                used += 1
    return used


@compiled
def _add_known_ends(integral: Record, first: float, second: float, limits: tuple[float, float], ms: int) -> None:
    first, second = np.float64(np.float32(first)), np.float64(np.float32(second))
    first_known, second_known = limits[0] <= first <= limits[1], limits[0] <= second <= limits[1]
    if first_known and second_known:
        _add_mean(integral, (first + second) / 2, ms)
    elif first_known or second_known:
        _add_mean(integral, first if first_known else second, ms)


@compiled
def _add_mean(integral: Record, mean: float, ms: int) -> None:
    integral.ms += ms
    integral.step_ms += np.int64(np.rint(mean * STEPS_PER_UNIT)) * ms
