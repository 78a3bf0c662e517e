"""Runs: the stretches of a cell's rows in which time goes forward, and how they join into one clock.

Time steps back when a step or a test starts again, when a cycler writes a false zero, when daylight saving ends, and
when rows are repeated or unsorted. Each needs another cure, so runs are gathered first and judged with all in view.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.readers.notes import Notes
from kneecast.readers.recording import by_cell
from kneecast.telemetry.ragged import changes
from kneecast.units import DAY_S

HOUR_S = 3600
SMALL_DISORDER_S = 60
SHORTEST_PAUSE_S = 300
_FEW_ROWS = 3
_UNSORTED_SHARE = 0.3


class Run(NamedTuple):
    number: int
    cell_index: int
    rows: int
    first_s: float
    second_s: float
    """The first time later than `first_s`."""
    before_last_s: float
    last_s: float
    first_wall_s: float
    last_wall_s: float
    first_voltage: float
    first_current: float
    last_current: float
    last_voltage: float
    first_stage: float
    last_stage: float
    """A number that changes with the cycle or the step."""


_RUN = np.dtype([(name, "<i8" if index < 3 else "<f8") for index, name in enumerate(Run._fields)])


@dataclass(frozen=True)
class ClockTraits:
    absolute: bool
    """Times are dates, so they cannot start again."""
    per_step: bool
    cycler: bool
    """The order of the rows is more trustworthy than their times."""
    time_of_day: bool
    resolution_s: float
    """How far the wall clock may differ from elapsed time by rounding alone."""


class Runs:
    def __init__(self, traits: ClockTraits) -> None:
        self._traits = traits
        self._runs: Records = np.empty(0, _RUN)
        self._open: Ints = np.empty(0, np.int64)
        self._steps = self._steps_back = 0
        self.spring_forwards = 0
        self.shared_times = self.leaps_at_shared_times = 0
        """Rows with the time of the row before; and those of them whose voltage differs by over 0.1%."""

    @property
    def unsorted(self) -> bool:
        return self._steps_back > max(self._steps * _UNSORTED_SHARE, _FEW_ROWS) and not self._traits.per_step

    def follow(
        self, cell_indexes: Ints, time_s: Floats, wall_s: Floats, current: Floats, voltage: Floats, stage: Floats
    ) -> tuple[Ints, Bools]:
        """Each row's run, and whether it gives a new current for the time of the row before."""
        order = np.argsort(cell_indexes, kind="stable")
        cell_indexes = cell_indexes[order]
        time_s, wall_s, current, voltage, stage = (
            column[order] for column in (time_s, wall_s, current, voltage, stage)
        )
        self._open = np.append(self._open, np.full(max(int(cell_indexes[-1]) + 1 - len(self._open), 0), -1))
        heads = np.flatnonzero(changes(cell_indexes))
        carried = heads[self._open[cell_indexes[heads]] >= 0]

        def before(values: Floats, name: str) -> Floats:
            earlier = np.roll(values, 1)
            earlier[heads], earlier[carried] = np.nan, self._runs[name][self._open[cell_indexes[carried]]]
            return earlier

        earlier_s = before(time_s, "last_s")
        step_s = time_s - earlier_s
        wall_step_s = wall_s - before(wall_s, "last_wall_s")
        self._steps += len(cell_indexes)
        self._steps_back += int(((step_s < 0) & ~(wall_step_s >= 0)).sum())
        self.spring_forwards += int(_springs_forward(earlier_s, time_s).sum())
        slip_s = np.abs(wall_step_s - step_s)
        opens = (step_s < 0) | (slip_s > (self._traits.resolution_s if self._traits.per_step else 90))
        if self._traits.per_step:
            opens |= np.abs(stage - before(stage, "last_stage")) > 0
        if self.unsorted and self._steps > 100_000:
            opens[:] = False  # it will simply be sorted, and a run for every other row would fill memory
        opens |= np.isnan(earlier_s)
        repeats = ~opens & (step_s == 0) & (current != before(current, "last_current"))
        leaps_v = np.abs(voltage - before(voltage, "last_voltage"))[step_s == 0]
        self.shared_times += len(leaps_v)
        self.leaps_at_shared_times += int((leaps_v > 0.001 * np.abs(voltage[step_s == 0])).sum())

        starts = np.flatnonzero(opens | changes(cell_indexes))
        ends = np.append(starts[1:], len(cell_indexes)) - 1
        fresh = opens[starts]
        numbers = np.where(fresh, len(self._runs) + np.cumsum(fresh) - 1, self._open[cell_indexes[starts]])
        made, first = np.zeros(int(fresh.sum()), _RUN), starts[fresh]
        made["number"], made["cell_index"], made["second_s"] = numbers[fresh], cell_indexes[first], np.inf
        made["first_s"], made["first_wall_s"], made["first_stage"] = time_s[first], wall_s[first], stage[first]
        made["first_voltage"], made["first_current"] = voltage[first], current[first]
        runs = self._runs = np.concatenate([self._runs, made])
        row_runs = np.repeat(numbers, ends - starts + 1)
        later_s = np.minimum.reduceat(np.where(time_s > runs["first_s"][row_runs], time_s, np.inf), starts)
        runs["second_s"][numbers] = np.minimum(runs["second_s"][numbers], later_s)
        runs["rows"][numbers] += ends - starts + 1
        for name, values in (
            ("before_last_s", earlier_s),
            ("last_s", time_s),
            ("last_wall_s", wall_s),
            ("last_current", current),
            ("last_voltage", voltage),
            ("last_stage", stage),
        ):
            runs[name][numbers] = values[ends]
        np.maximum.at(self._open, cell_indexes[starts], numbers)
        back = np.argsort(order)
        return row_runs[back], repeats[back]

    def join(self, notes: Notes, *, local: bool) -> "Joined":
        """Decide what to add to each run's times, and which of them to believe. `local` clocks may change."""
        count = len(self._runs)
        joined = Joined(np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf))
        if self.unsorted:
            notes.add("the rows are not in order of time and were sorted")
            return joined
        several = self._runs[np.bincount(self._runs["cell_index"])[self._runs["cell_index"]] > 1]
        for _, runs in by_cell(several, several["cell_index"]):
            _Joiner(self._traits, local, notes, joined, [Run(*run) for run in runs.tolist()]).join()
        return joined


@dataclass
class Joined:
    """For each run: the offset of its times, and the range of them that is kept."""

    offset_s: Floats
    from_s: Floats
    until_s: Floats
    pauses: list[list[float]] = field(default_factory=list)
    """The test time and the length of each pause."""


def _springs_forward(earlier_s: Floats, later_s: Floats) -> Bools:
    """Jumps of an hour from the end of an hour, early on a Sunday (1970 began on a Thursday)."""
    jumped = np.flatnonzero((later_s - earlier_s > HOUR_S) & (later_s - earlier_s <= HOUR_S + SHORTEST_PAUSE_S))
    into_sunday_s = (later_s[jumped] - 3 * DAY_S) % (7 * DAY_S)
    return (into_sunday_s < 4.1 * HOUR_S) & (into_sunday_s % HOUR_S < SHORTEST_PAUSE_S)


class _Joiner:
    """Joins the runs of one cell."""

    def __init__(self, traits: ClockTraits, local: bool, notes: Notes, joined: Joined, runs: list[Run]) -> None:
        self._traits, self._local, self._notes, self._joined, self._runs = traits, local, notes, joined, runs
        self._began = runs[0]
        """The run with which the clock last started."""
        # Some cyclers call the total time "relative".
        self._per_step = traits.per_step and any(run.first_s < previous.last_s for previous, run in pairwise(runs))
        self._offset_s = self._steady_offset_s = 0.0
        slips = np.diff([run.first_wall_s - run.first_s for run in runs if run.rows > _FEW_ROWS])
        self._wall_is_steady = not (slips < -HOUR_S - 120).any()

    def join(self) -> None:
        previous = self._runs[0]
        for run in self._runs[1:]:
            if self._traits.absolute:
                self._by_date(previous, run)
            elif np.isnan(run.first_wall_s - previous.last_wall_s):
                self._by_order(previous, run)
            else:
                self._by_wall(previous, run)
            self._joined.offset_s[run.number] = self._offset_s
            if run.last_s >= self._joined.from_s[run.number]:
                previous = run

    def _by_date(self, previous: Run, run: Run) -> None:
        back_s, into_day_s = previous.last_s - run.first_s, run.first_s % DAY_S
        on_the_hour = into_day_s % HOUR_S <= HOUR_S - back_s + 1
        at_night = into_day_s < 4 * HOUR_S or into_day_s >= 23 * HOUR_S
        if self._local and HOUR_S * 0.7 < back_s <= HOUR_S and on_the_hour and at_night and not self._repeats(run):
            self._offset_s += HOUR_S
            self._notes.add(
                "the clock goes back an hour, as when daylight saving ends, so later rows were moved on by an hour; "
                "give --time-zone to keep them in step with other files"
            )
        elif not self._drop_spike(previous, run) and not self._drop_strays(previous, run, back_s > 365 * DAY_S):
            self._notes.add("some rows repeat or are out of order; they were sorted, and each time counts once")

    def _by_order(self, previous: Run, run: Run) -> None:
        back_s = previous.last_s - run.first_s
        new_stage = abs(run.first_stage - previous.last_stage) > 0
        slack_s = max(SMALL_DISORDER_S, 2 * (run.second_s - run.first_s) if run.second_s < np.inf else 0)
        from_the_top = run.first_s <= self._began.first_s + slack_s and (
            self._traits.cycler or new_stage or self._began.first_s <= slack_s
        )
        trusted = self._traits.cycler or (back_s > SMALL_DISORDER_S and run.first_s <= self._began.first_s)
        if self._per_step:
            self._offset_s += previous.last_s
            self._notes.add("there is no total time, so the times of the steps were added up")
        elif back_s <= 0:
            pass
        elif self._traits.time_of_day and DAY_S / 2 < back_s <= previous.last_s < DAY_S and back_s > DAY_S - HOUR_S:
            self._offset_s += DAY_S
            self._notes.add("the time of day passes midnight, where a day was added")
        elif self._drop_spike(previous, run) or self._drop_strays(previous, run, trusted):
            pass
        elif from_the_top and (new_stage or (back_s > SMALL_DISORDER_S and not self._repeats(run))):
            self._offset_s += previous.last_s + (0.0 if run.first_s > 0 else 0.001)
            self._began = run
            self._notes.add("time starts again within the file; each part was placed after the one before")
        else:
            self._notes.add("some rows repeat or are out of order; they were sorted, and each time counts once")

    def _by_wall(self, previous: Run, run: Run) -> None:
        gap_s, rounding_s = run.first_wall_s - previous.last_wall_s, self._traits.resolution_s
        new_step = run.first_stage != previous.last_stage or abs(gap_s - run.first_s) <= rounding_s
        starts_again = run.first_s < previous.last_s or (self._per_step and new_step)
        own_s = run.first_s if starts_again else run.first_s - previous.last_s
        if self._wraps_at_the_hour(previous, run) and abs(gap_s - (own_s + HOUR_S - previous.last_s)) <= rounding_s:
            own_s += HOUR_S - previous.last_s
        slip_s = gap_s - own_s
        if previous.rows > _FEW_ROWS:
            self._steady_offset_s = self._offset_s
        if self._local and abs(abs(slip_s) - HOUR_S) <= max(rounding_s, 0 if starts_again else 120):
            gap_s, slip_s = own_s, 0.0  # daylight saving
        elif self._local and starts_again and run.first_s < SHORTEST_PAUSE_S and -HOUR_S < gap_s < -HOUR_S * 0.9:
            gap_s += HOUR_S
        if starts_again:
            # Step times are finer than dates, so they are believed where the two agree.
            gap_s = own_s if abs(slip_s) <= rounding_s else gap_s
            self._offset_s += previous.last_s + (gap_s or 0.001) - run.first_s
            self._notes.add("time starts again within the file; the parts were joined by their dates")
        elif previous.rows <= _FEW_ROWS and self._offset_s != self._steady_offset_s and slip_s < 0:
            self._offset_s = self._steady_offset_s  # the rows before had a false time
        elif slip_s < -HOUR_S - 120 and run.rows <= _FEW_ROWS:
            self._joined.from_s[run.number] = np.inf
        elif slip_s > SHORTEST_PAUSE_S and self._wall_is_steady and run.rows > 1 and previous.rows > 1:
            self._offset_s += slip_s
            self._joined.pauses.append([run.first_s, slip_s])
            self._notes.add("test time stands still while the dates go on; those pauses count as gaps")

    def _wraps_at_the_hour(self, previous: Run, run: Run) -> bool:
        """A spreadsheet saves times with a fraction as minutes and seconds, without the hours."""
        passed_s = run.first_s + HOUR_S - previous.last_s
        same_step = run.first_stage == previous.last_stage
        return self._traits.time_of_day and same_step and 0 < passed_s < SHORTEST_PAUSE_S

    def _repeats(self, run: Run) -> bool:
        began = self._began
        return (run.first_s, run.first_voltage, run.first_current) == (
            began.first_s,
            began.first_voltage,
            began.first_current,
        )

    def _drop_spike(self, previous: Run, run: Run) -> bool:
        """One time far ahead, after which the clock carries on from where it was."""
        spike = previous.rows > 1 and 0 <= (run.first_s - previous.before_last_s) < SHORTEST_PAUSE_S * 2
        if spike := spike and previous.last_s - run.first_s > DAY_S:
            self._joined.until_s[previous.number] = previous.before_last_s
        return spike

    def _drop_strays(self, previous: Run, run: Run, surely_false: bool) -> bool:
        """One time far behind, after which the clock carries on from where it was."""
        if stray := surely_false and run.second_s >= previous.last_s:
            self._joined.from_s[run.number] = previous.last_s
        return stray
