"""The counting loop: from holds to the histograms, the segments and the slots of their windows."""

import math
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.compiling import compilable, compiled
from kneecast.telemetry import grid
from kneecast.telemetry.gaps import MEASURED, PAUSE
from kneecast.telemetry.grid import BinFinder, bin_of
from kneecast.telemetry.positions import PLACES
from kneecast.telemetry.samples import (
    CURRENT,
    MAX_CELL,
    MAX_PLACE,
    MIN_CELL,
    MIN_PLACE,
    NO_DEVIATION,
    TEMPERATURE,
    TIME,
    VOLTAGE,
)
from kneecast.telemetry.segments import CHARGE, DISCHARGE, MIXED, SEGMENT
from kneecast.telemetry.sequencing import Line
from kneecast.telemetry.slots import QUANTITY_COUNT, SLOT_MS, STEPS_PER_UNIT, partial_slot
from kneecast.telemetry.tally import COUNT, WINDOW_MS

_FIRST, _SECOND, _START, _END = range(4)
"""A piece is the part of a hold that is to be counted: the rows at its two ends, and its own times in the window."""
_TURN_SHARE = 1 / 20
"""A hold in which the current turns belongs to the discharge, whose charge is wanted whole, unless that is less than
this share of the charging: it is then only a sensor's offset at rest."""
_NC_PER_A_MS = 1e6


class Ragged(NamedTuple):
    """The records of many runs, one after another. Run i has those from `edges[i]` to `edges[i + 1]`."""

    records: Records
    edges: Ints


class Counted(NamedTuple):
    """What each run adds to its window. Its records are in no order, and may repeat the bins and slots of others."""

    counts: Ragged
    places: Ragged
    segments: Ragged
    slots: Ragged


def count(line: Line, verdicts: Ints, runs: Ints, taken: Ragged) -> Counted:
    """Count the measured holds of each run.

    Args:
        line: The samples.
        verdicts: The verdict on the step that starts at each of them.
        runs: A row for each: the index of a window, and the first and last row whose hold is in it.
        taken: For each run, the intervals of its window that are covered already, in order. They are left out.
    """
    _, first, last = runs.T
    most_pieces = int((last - first + 1).sum()) + len(taken.records)
    length_ms = np.minimum(line.rows[last + 1, TIME] - line.rows[first, TIME], WINDOW_MS)
    most_slots = int((length_ms // SLOT_MS + 2).sum())

    def room(size: int, dtype: np.dtype[np.generic]) -> Ragged:
        return Ragged(np.empty(size, dtype), np.zeros(len(runs) + 1, np.int64))

    axes, slot = grid.finders(), partial_slot(line.deviations.shape[1])
    counts, places = room(len(axes) * most_pieces, COUNT), room(2 * most_pieces, COUNT)
    counted = Counted(counts, places, room(most_pieces, SEGMENT), room(most_slots, slot))
    _count_runs(verdicts, line, runs, taken, axes, np.empty((most_pieces, 4), np.int64), counted)
    return counted


@compiled
def _count_runs(
    verdicts: Ints, line: Line, runs: Ints, taken: Ragged, axes: tuple[BinFinder, ...], room: Ints, counted: Counted
) -> None:
    ms_in_bin = np.zeros(2 * PLACES, np.int64)
    counts, places, segments, slots = counted
    for run in range(len(runs)):
        covered = taken.records[taken.edges[run] : taken.edges[run + 1]]
        pieces = room[: _cut_into_pieces(line.rows, verdicts, runs[run], covered, room)]
        width, first_count, first_place = _width(line.rows, runs[run]), counts.edges[run], places.edges[run]
        counts.edges[run + 1] = _count_in_bins(line.rows, width, pieces, axes, ms_in_bin, counts.records, first_count)
        with_places = pieces[: len(pieces) if width > MIN_PLACE else 0]
        places.edges[run + 1] = _count_places(line.rows, with_places, ms_in_bin, places.records, first_place)
        segments.edges[run + 1] = _find_segments(line, pieces, segments.records, segments.edges[run])
        slots.edges[run + 1] = _integrate(line, width, pieces, slots.records, slots.edges[run])


@compilable
def _width(rows: Floats, run: Ints) -> int:
    """How many of the samples' columns to look at. Most logs leave the later ones empty."""
    filled = 0
    for row in rows[run[1] : run[2] + 2]:
        for column in range(TEMPERATURE, MAX_PLACE + 1):
            filled |= int(not math.isnan(row[column])) << column
    width = TEMPERATURE
    while filled >> width:
        width += 1
    return width


@compilable
def _cut_into_pieces(rows: Floats, verdicts: Ints, run: Ints, covered: Ints, pieces: Ints) -> int:
    """Cut the holds at the window's edges and around the covered time. Returns the number of pieces."""
    origin_ms, used, next_covered = run[0] * WINDOW_MS, 0, 0
    for row in range(run[1], run[2] + 1):
        if verdicts[row] != MEASURED and verdicts[row] != PAUSE:
            continue
        start_ms = max(int(rows[row, TIME]) - origin_ms, 0)
        end_ms = min(int(rows[row + 1, TIME]) - origin_ms, WINDOW_MS)
        while start_ms < end_ms:
            free_until_ms = end_ms if next_covered == len(covered) else min(end_ms, covered[next_covered, 0])
            if start_ms < free_until_ms:
                pieces[used, _FIRST], pieces[used, _SECOND] = row, row if verdicts[row] == PAUSE else row + 1
                pieces[used, _START], pieces[used, _END] = start_ms, free_until_ms
                used += 1
            if free_until_ms == end_ms:
                break
            start_ms = max(start_ms, covered[next_covered, 1])
            if covered[next_covered, 1] <= end_ms:
                next_covered += 1
    return used


@compilable
def _count_in_bins(
    rows: Floats, width: int, pieces: Ints, axes: tuple[BinFinder, ...], ms_in_bin: Ints, counts: Records, start: int
) -> int:
    """A sample's values stand for all of its hold. Writes a COUNT record for each bin, and returns where they end."""
    end = start
    for number in range(len(axes)):
        axis, is_power = axes[number], number == QUANTITY_COUNT
        for piece in range(len(pieces) if is_power or CURRENT + number < width else 0):
            row = np.uint64(pieces[piece, _FIRST])  # an unsigned index spares numba a test of its sign
            value = rows[row, CURRENT] * rows[row, VOLTAGE] if is_power else rows[row, CURRENT + number]
            if not math.isnan(value):
                end = _add_to_bin(
                    bin_of(value, axis), pieces[piece, _END] - pieces[piece, _START], ms_in_bin, counts, end
                )
    _empty_bins(ms_in_bin, counts, start, end)
    return end


@compilable
def _count_places(rows: Floats, pieces: Ints, ms_in_bin: Ints, counts: Records, start: int) -> int:
    end = start
    for piece in range(len(pieces)):
        for column in (MIN_PLACE, MAX_PLACE):
            place = rows[pieces[piece, _FIRST], column]
            if not math.isnan(place):
                ms = pieces[piece, _END] - pieces[piece, _START]
                end = _add_to_bin(int(place) + PLACES * (column - MIN_PLACE), ms, ms_in_bin, counts, end)
    _empty_bins(ms_in_bin, counts, start, end)
    return end


@compilable
def _add_to_bin(number: int, ms: int, ms_in_bin: Ints, counts: Records, end: int) -> int:
    # Writing the bin before knowing whether it is new avoids a branch that the processor cannot predict.
    counts[np.uint64(end)]["bin"] = number
    is_new = ms_in_bin[np.uint64(number)] == 0
    ms_in_bin[np.uint64(number)] += ms
    return end + int(is_new)


@compilable
def _empty_bins(ms_in_bin: Ints, counts: Records, start: int, end: int) -> None:
    for position in range(start, end):
        number = counts[position]["bin"]
        counts[position]["ms"], ms_in_bin[number] = ms_in_bin[number], 0


@compilable
def _find_segments(line: Line, pieces: Ints, segments: Records, start: int) -> int:
    """Join the pieces that touch and are of one kind into SEGMENT records. Returns where those end.

    Each end's current counts for half of the time. Cyclers log a step's end but not its start, and gateways neither,
    so holding the first current would be a per cent out on an hour's discharge sampled every 30 s.
    """
    rows, last = line.rows, start - 1
    # A pack is empty when its lowest cell is, and full when its highest is.
    low, high = (MIN_CELL, MAX_CELL) if line.deviations.shape[1] else (VOLTAGE, VOLTAGE)
    for piece in range(len(pieces)):
        first, second = pieces[piece, _FIRST], pieces[piece, _SECOND]
        first_a, second_a = rows[first, CURRENT], rows[second, CURRENT]
        charging_a = (max(first_a, 0.0) + max(second_a, 0.0)) / 2
        discharging_a = -(min(first_a, 0.0) + min(second_a, 0.0)) / 2
        kind = DISCHARGE if discharging_a > _TURN_SHARE * charging_a else CHARGE if charging_a > 0 else MIXED
        # Only the ends that are of the segment's kind give it their voltage.
        first = first if np.sign(first_a) == kind else second
        second = second if np.sign(second_a) == kind else first
        # Adding zero turns -0.0 into 0.0, which would otherwise depend on the order of the pieces.
        lowest_v = np.float32(min(rows[first, low], rows[second, low]) + 0.0)
        highest_v = np.float32(max(rows[first, high], rows[second, high]) + 0.0)

        if last < start or segments[last]["kind"] != kind or segments[last]["end_ms"] != pieces[piece, _START]:
            last += 1
            opened = segments[last]
            opened["kind"], opened["start_ms"] = kind, pieces[piece, _START]
            opened["charged_nc"], opened["discharged_nc"] = 0, 0
            opened["lowest_v"], opened["highest_v"] = lowest_v, highest_v
        segment, nc_per_a = segments[last], (pieces[piece, _END] - pieces[piece, _START]) * _NC_PER_A_MS
        segment["end_ms"] = pieces[piece, _END]
        segment["charged_nc"] += int(np.rint(charging_a * nc_per_a))
        segment["discharged_nc"] += int(np.rint(discharging_a * nc_per_a))
        segment["lowest_v"] = min(segment["lowest_v"], lowest_v)
        segment["highest_v"] = max(segment["highest_v"], highest_v)
    return last + 1


@compilable
def _integrate(line: Line, width: int, pieces: Ints, slots: Ints, start: int) -> int:
    """Write a partial slot for each slot that the pieces reach into, and return where those end.

    A piece counts at the mean of its two ends. One measured end is enough.
    """
    rows, deviations, last = line.rows, line.deviations, start - 1
    to_integral = slots.shape[1] // 2
    for piece in range(len(pieces)):
        first, second = pieces[piece, _FIRST], pieces[piece, _SECOND]
        start_ms, end_ms = pieces[piece, _START], pieces[piece, _END]
        while start_ms < end_ms:
            slot = start_ms // SLOT_MS
            ms = min(end_ms, (slot + 1) * SLOT_MS) - start_ms
            if last < start or slots[last, 0] != slot:
                last += 1
                for column in range(slots.shape[1]):
                    slots[last, column] = 0
                slots[last, 0] = slot
            for quantity in range(min(QUANTITY_COUNT, width - CURRENT)):
                one, other = rows[first, CURRENT + quantity], rows[second, CURRENT + quantity]
                mean = other if math.isnan(one) else one if math.isnan(other) else (one + other) / 2
                if not math.isnan(mean):
                    slots[last, 1 + quantity] += ms
                    slots[last, 1 + quantity + to_integral] += int(np.rint(mean * STEPS_PER_UNIT)) * ms
            if deviations.shape[1]:
                cells_ms = slots[last, 1 + QUANTITY_COUNT : 1 + to_integral]
                cells_integral = slots[last, 1 + QUANTITY_COUNT + to_integral :]
                _integrate_deviations(deviations[first], deviations[second], ms, cells_ms, cells_integral)
            start_ms += ms
    return last + 1


@compilable
def _integrate_deviations(first: Records, second: Records, ms: int, cells_ms: Ints, integrals: Ints) -> None:
    for cell in range(len(first)):
        one, other = int(first[cell]), int(second[cell])
        one = other if one == NO_DEVIATION else one
        other = one if other == NO_DEVIATION else other
        known_ms = 0 if one == NO_DEVIATION else ms
        cells_ms[cell] += known_ms
        integrals[cell] += (one + other) * known_ms
