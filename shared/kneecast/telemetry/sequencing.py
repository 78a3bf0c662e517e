"""From samples in any order to holds: the stretch of time for which each sample stands.

A sample holds until the next, unless there is a gap between them (see `gaps`); then none of that time is covered. A
hold is settled once the log's clock has moved a reorder allowance past its end. Until then its sample stays pending,
so within the allowance the holds do not depend on how samples were split, repeated or ordered.

The samples on both sides of recent gaps and inferred steps stay pending too. When a gateway later sends what it
buffered, its samples join up with them exactly, and the place that this backfill has reached gets an allowance of its
own.
"""

from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.compiling import allocating, compilable, compiled
from kneecast.telemetry.gaps import (
    FLOW,
    GAP,
    LONGEST_PLAIN_STEP_MS,
    LONGEST_REST_MS,
    MEASURED,
    REST,
    Step,
    judge_long_step,
)
from kneecast.telemetry.positions import PLACES
from kneecast.telemetry.samples import (
    COLUMNS,
    CURRENT,
    HIGHEST_CELL_V,
    SOC,
    SOC_RANGE_PERCENT,
    TEMPERATURE,
    TEMPERATURE_RANGE_C,
    TIME,
    VOLTAGE,
    Deviations,
)
from kneecast.telemetry.tally import WINDOW_MS

BEFORE_MS, CURRENT_BEFORE, LARGEST, STATE, AFTER_MS, ROW_LENGTH = range(len(COLUMNS), len(COLUMNS) + 6)
"""A row of a line is a sample, with its time in milliseconds, and then these: the length of the step that ends at it,
the current at that step's start, the size of the largest current so far, the state of the step that it starts, and the
length of the step after that one, once it is settled."""
OPEN, SETTLED, INFERRED = 0.0, 1.0, 2.0
"""The time until the next row has not been counted; has been counted; or has been counted until samples show better."""

NEWEST, BACKFILL_OLDEST, BACKFILL_LAST, BACKFILL_UNTIL, CLOCK_LENGTH = range(5)
"""A log's clock holds four times: its newest sample's; of the last batch with samples later than the allowance, their
oldest and their last; and the newest time at which that backfill is taken to be over."""

BACKFILL_PATIENCE_MS = 600_000
BACKLOG_PATIENCE_MS = 2 * 3_600_000
"""A gateway that was offline gets this long to send its backlog, before its window is closed with inferred time."""
MOST_PENDING = 4096
"""The allowance covers at most this many samples of a log."""
GAP_EDGES_KEPT = 32

_CELL_RANGE_V, _PLACE_RANGE = (0.0, HIGHEST_CELL_V), (0.0, PLACES - 1.0)
_RANGES = np.array(
    [TEMPERATURE_RANGE_C, SOC_RANGE_PERCENT, *[_CELL_RANGE_V] * 2, *[TEMPERATURE_RANGE_C] * 2, *[_PLACE_RANGE] * 2]
)
"""For each column from TEMPERATURE on, the values that count as measured."""
_SAMPLE_LENGTH = len(COLUMNS)


class Line(NamedTuple):
    """Rows of several logs, in order of log and time. Log i has those from `edges[i]` to `edges[i + 1]`."""

    rows: Floats
    deviations: Deviations
    edges: Ints


class Limits(NamedTuple):
    longest_gap_ms: int
    """0 leaves long steps to the rules in `gaps`."""
    allowance_ms: int
    final: bool
    """Whether to settle everything that can be, as at the end of a file."""


class Sequenced(NamedTuple):
    line: Line
    """The pending samples and the new ones."""
    verdicts: Ints
    """For each row, the verdict on its step if that is to be counted now, and otherwise GAP."""
    stays: Bools
    """The rows that are still pending."""
    settled_to_ms: Ints
    """For each log, the time before which only backfill can still add holds."""
    runs: list[tuple[int, int, int, int]]
    """For each window that gains measured time: its log, its index, and the first and last row whose hold is in it."""


@compiled
def rows_by_log(log_index: Ints, log_count: int) -> tuple[Ints, Ints]:
    """The positions of the samples, log after log and otherwise in order, and the edges between the logs."""
    edges = np.zeros(log_count + 1, np.int64)
    for log in log_index:
        edges[log + 1] += 1
    for log in range(log_count):
        edges[log + 1] += edges[log]
    order, filled_to = np.empty(len(log_index), np.int64), edges.copy()
    for position in range(len(log_index)):
        log = log_index[position]
        order[filled_to[log]] = position
        filled_to[log] += 1
    return order, edges


@compiled
def move_clocks(order: Ints, edges: Ints, table: Floats, clocks: Ints, allowance_ms: int) -> bool:
    """Update each log's clock from its new samples, in order of arrival. Returns whether they came in order."""
    in_order = True
    for log in range(len(clocks)):
        newest_ms, before_ms, is_first_late = clocks[log, NEWEST], 0, True
        for position in range(edges[log], edges[log + 1]):
            time_ms = int(np.rint(table[order[position], TIME] * 1000))
            in_order, before_ms, newest_ms = in_order and time_ms >= before_ms, time_ms, max(newest_ms, time_ms)
            if time_ms < newest_ms - allowance_ms:
                if is_first_late or time_ms < clocks[log, BACKFILL_OLDEST]:  # a backfill may run either way
                    clocks[log, BACKFILL_OLDEST], is_first_late = time_ms, False
                clocks[log, BACKFILL_LAST], clocks[log, BACKFILL_UNTIL] = time_ms, newest_ms + BACKFILL_PATIENCE_MS
        clocks[log, NEWEST] = newest_ms
    return in_order


@compiled
def sequence(order: Ints, new: Line, pending: Line, clocks: Ints, limits: Limits) -> Sequenced:
    """Line up each log's new samples with its pending ones, and judge the steps between them.

    `new` holds samples as `Samples` does. Its edges are those of `order`, which lists them by log and time.
    """
    size = len(order) + len(pending.rows)
    rows, deviations = np.empty((size, ROW_LENGTH)), np.empty((size, new.deviations.shape[1]), np.int16)
    line = Line(rows, deviations, np.zeros(len(clocks) + 1, np.int64))
    verdicts, waits, stays = np.zeros(size, np.int64), np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    settled_to_ms, runs = np.empty(len(clocks), np.int64), [(0, 0, 0, 0)][:0]
    for log in range(len(clocks)):
        start = line.edges[log]
        end = line.edges[log + 1] = _line_up(order, new, pending, log, line)
        _note_what_came_before(rows, start, end)
        settled_to_ms[log] = _settle(rows, start, end, clocks[log], limits, verdicts, waits)
        _choose_pending(rows, start, end, waits, stays)
        _find_runs(rows, start, end, verdicts, log, runs)
    return Sequenced(line, verdicts, stays, settled_to_ms, runs)


@compilable
def _line_up(order: Ints, new: Line, pending: Line, log: int, line: Line) -> int:
    """Merge one log's samples into the line, and return where they end.

    Of samples at one time the first wins, and settled time takes no more.
    """
    rows, deviations, new_rows, new_deviations = line.rows, line.deviations, new.rows, new.deviations
    start = end = line.edges[log]
    waiting, last_waiting = pending.edges[log], pending.edges[log + 1]
    for position in range(new.edges[log], new.edges[log + 1]):
        sample = order[position]
        time_ms = np.rint(new_rows[sample, TIME] * 1000)
        while waiting < last_waiting and pending.rows[waiting, TIME] <= time_ms:
            _copy_row(pending, waiting, line, end)
            waiting, end = waiting + 1, end + 1
        if end > start:
            if rows[end - 1, TIME] == time_ms or rows[end - 1, STATE] == SETTLED:
                continue
            rows[end - 1, STATE], rows[end - 1, AFTER_MS] = OPEN, 0.0  # real samples replace what was inferred
        rows[end, TIME], rows[end, CURRENT] = time_ms, new_rows[sample, CURRENT]
        rows[end, VOLTAGE], rows[end, LARGEST] = new_rows[sample, VOLTAGE], abs(new_rows[sample, CURRENT])
        rows[end, BEFORE_MS], rows[end, CURRENT_BEFORE], rows[end, STATE], rows[end, AFTER_MS] = 0.0, 0.0, OPEN, 0.0
        for column in range(TEMPERATURE, _SAMPLE_LENGTH):
            value = new_rows[sample, column] if column < new_rows.shape[1] else np.nan
            is_measured = _RANGES[column - TEMPERATURE, 0] <= value <= _RANGES[column - TEMPERATURE, 1]
            rows[end, column] = value if is_measured else np.nan
        for cell in range(deviations.shape[1]):
            deviations[end, cell] = new_deviations[sample, cell]
        end += 1
    for rest in range(waiting, last_waiting):
        _copy_row(pending, rest, line, end)
        end += 1
    return int(end)


@compilable
def _copy_row(source: Line, row: int, line: Line, to_row: int) -> None:
    for column in range(ROW_LENGTH):
        line.rows[to_row, column] = source.rows[row, column]
    for cell in range(line.deviations.shape[1]):
        line.deviations[to_row, cell] = source.deviations[row, cell]


@compilable
def _note_what_came_before(rows: Floats, start: int, end: int) -> None:
    for row in range(start + 1, end):
        rows[row, LARGEST] = max(rows[row, LARGEST], rows[row - 1, LARGEST])
        if rows[row - 1, STATE] != SETTLED:  # settled time keeps only its ends, which are not neighbours
            rows[row, BEFORE_MS] = min(rows[row, TIME] - rows[row - 1, TIME], LONGEST_REST_MS)
            rows[row, CURRENT_BEFORE] = rows[row - 1, CURRENT]


@compilable
def _settle(rows: Floats, start: int, end: int, clock: Ints, limits: Limits, verdicts: Ints, waits: Bools) -> int:
    """Give a verdict on each step that can no longer change, and return the time up to which all have one."""
    newest_ms, allowance_ms = clock[NEWEST], limits.allowance_ms
    in_backfill, oldest_ms, last_ms = newest_ms < clock[BACKFILL_UNTIL], clock[BACKFILL_OLDEST], clock[BACKFILL_LAST]
    longest_plain_ms = min(limits.longest_gap_ms or LONGEST_PLAIN_STEP_MS, LONGEST_PLAIN_STEP_MS)
    settled_to_ms, after_ms = float(newest_ms - allowance_ms), 0.0
    if end > start:
        waits[end - 1] = not limits.final
    for row in range(end - 2, start - 1, -1):  # backwards, since a step's verdict may rest on the one after it
        if rows[row, STATE] != OPEN:
            after_ms = 0.0
            continue
        from_ms, until_ms = rows[row, TIME], rows[row + 1, TIME]
        is_live = until_ms > newest_ms - allowance_ms and end - 1 - row < MOST_PENDING
        near_backfill = in_backfill and (
            from_ms - allowance_ms <= oldest_ms < until_ms + allowance_ms
            or from_ms - allowance_ms <= last_ms < until_ms + allowance_ms
        )
        verdict = MEASURED
        if until_ms - from_ms > longest_plain_ms:
            verdict = judge_long_step(_step_at(rows, row, max(after_ms, rows[row, AFTER_MS])), limits.longest_gap_ms)
        after_ms = until_ms - from_ms if limits.final or not (is_live or near_backfill) else 0.0
        is_inferred = verdict in (REST, FLOW)
        is_live = is_live or (is_inferred and until_ms > newest_ms - BACKLOG_PATIENCE_MS)
        waits[row] = (is_live or near_backfill) and not limits.final
        if verdict != GAP and is_live:
            settled_to_ms = min(settled_to_ms, from_ms)
        if verdict != GAP and not waits[row]:
            verdicts[row], rows[row, STATE] = verdict, INFERRED if is_inferred else SETTLED
            if row > start:
                rows[row - 1, AFTER_MS] = until_ms - from_ms
    return int(settled_to_ms)


@compilable
def _step_at(rows: Floats, row: int, after_ms: float) -> Step:
    return Step(
        rows[row + 1, TIME] - rows[row, TIME],
        rows[row, BEFORE_MS],
        after_ms,
        rows[row, CURRENT_BEFORE],
        rows[row, LARGEST],
        rows[row, CURRENT],
        rows[row + 1, CURRENT],
        rows[row, VOLTAGE],
        rows[row + 1, VOLTAGE],
        rows[row + 1, SOC] - rows[row, SOC],
    )


@compilable
def _choose_pending(rows: Floats, start: int, end: int, waits: Bools, stays: Bools) -> None:
    """Keep the rows that may still matter: both ends of each step that waits, and the edges of the latest gaps."""
    edge_count = 0
    for row in range(end - 1, start - 1, -1):
        if not _is_inside_settled(rows, start, row):
            is_needed = waits[row] or (row > start and waits[row - 1])
            stays[row] = is_needed or edge_count < GAP_EDGES_KEPT
            edge_count += not is_needed
    # A settled row vouches for the time up to the next edge, so that must stay too.
    is_vouched_for = False
    for row in range(start, end):
        if not _is_inside_settled(rows, start, row):
            stays[row] = stays[row] or is_vouched_for
            is_vouched_for = stays[row] and rows[row, STATE] == SETTLED


@compilable
def _is_inside_settled(rows: Floats, start: int, row: int) -> bool:
    return bool(row > start and rows[row, STATE] == SETTLED and rows[row - 1, STATE] == SETTLED)


@allocating
def _find_runs(
    rows: Floats, start: int, end: int, verdicts: Ints, log: int, runs: list[tuple[int, int, int, int]]
) -> None:
    index, first, last, index_end_ms = -1, 0, 0, 0
    for row in range(start, end):
        if verdicts[row] == GAP or rows[row, STATE] != SETTLED:
            continue
        while rows[row + 1, TIME] > index_end_ms:
            is_in_both = rows[row, TIME] < index_end_ms
            if index >= 0:
                runs.append((log, index, first, row if is_in_both else last))
            index, first = index + 1 if is_in_both else int(rows[row, TIME]) // WINDOW_MS, row
            index_end_ms = (index + 1) * WINDOW_MS
        last = row
    if index >= 0:
        runs.append((log, index, first, last))
