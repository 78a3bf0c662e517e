"""A pack's windows with what is measured in them. Its cells share one of these, so nothing is measured twice."""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from kneecast.arrays import Floats, Ints, Records
from kneecast.evidence.periods import Periods
from kneecast.evidence.sums import Sums
from kneecast.evidence.time_in_range import TimeInRange
from kneecast.findings import Offsets, fit_offsets
from kneecast.spans import Span, discharges_of, end_s, evidence_of, last_index
from kneecast.telemetry import Window, intervals
from kneecast.telemetry.window import histogram, merge

T = TypeVar("T")
_FEW_WINDOWS = 8
_MOST_REMEMBERED = 16


@dataclass(frozen=True, eq=False)
class RolledUp:
    """What a history needs of windows that were not loaded."""

    first_s: float
    last_s: float
    discharges: Records
    periods: Periods = field(default_factory=Periods)
    in_range: TimeInRange = field(default_factory=TimeInRange)

    @cached_property
    def log(self) -> "Log":
        """A log with no windows, which gives the same measurements."""
        log = Log()
        log.__dict__.update(rolled_up=self, discharges=self.discharges, periods=self.periods)
        return log


class Log(list[Window]):
    """Windows in order of time. Where a store has merged old ones, a `Span` takes their place. Do not change it."""

    def __init__(self, windows: Iterable[Window] = ()) -> None:
        super().__init__(windows)
        self._remembered: dict[Hashable, Any] = {}

    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        """The result of some work on this log, which the first cell to ask does for all its pack-mates."""
        try:
            result: T = self._remembered[key]
        except KeyError:
            if len(self._remembered) >= _MOST_REMEMBERED:
                self._remembered = {}
            result = self._remembered[key] = work()
        return result

    @cached_property
    def discharges(self) -> Records:
        return discharges_of(self)

    @cached_property
    def sums(self) -> Sums:
        """Those of each window."""
        return evidence_of(self)

    @cached_property
    def periods(self) -> Periods:
        return Periods().extended(self.sums)

    @cached_property
    def offsets(self) -> Offsets | None:
        """How the pack's cells differ, if anything shows it."""
        return fit_offsets(self.periods.mates)

    @cached_property
    def rolled_up(self) -> RolledUp | None:
        if not self:
            return None
        return RolledUp(self[0].first_s, self[-1].last_s, self.discharges, self.periods, TimeInRange().extended(self))

    @property
    def seconds(self) -> Floats:
        """The time in every bin of the grid."""
        return self.once("seconds", lambda: histogram(self))

    def until(self, time_s: float) -> "Log":
        """The windows that were complete by then. A span that was not is left out whole."""
        count = bisect_right(self, time_s, key=end_s)
        return self if count == len(self) else self.once(("until", count), lambda: self._first(count))

    def _first(self, count: int) -> "Log":
        cut = Log(self[:count])
        if count > _FEW_WINDOWS:
            # Each window is measured alone, so a long log is measured once however often it is cut.
            measured = int(self.sums.pack["middle_s"].searchsorted(end_s(cut[-1])))
            ended = self.discharges[self.discharges["time_s"] <= cut[-1].last_s]
            cut.__dict__.update(sums=self.sums.rows(slice(measured)), discharges=ended)
        return cut


def within(windows: Sequence[Window], from_index: int, until_index: int) -> list[Window]:
    """The windows from one index to before another. A span that reaches beyond is cut."""
    found: list[Window | None] = []
    for window in windows:
        if not isinstance(window, Span):
            found.append(window if from_index <= window.index < until_index else None)
        elif rest := window.cut_at(from_index)[1]:
            found.append(rest.cut_at(until_index)[0])
    return [window for window in found if window]


def combined(logs: Sequence[Sequence[Window]]) -> Log:
    """One log from several of the same cells, in which no time counts twice. Where they tie, the earlier log wins."""
    if len(logs) == 1:
        return Log(logs[0])
    result: list[Window] = []
    for window in sorted((one for log in logs for one in log), key=lambda one: (one.index, not isinstance(one, Span))):
        if not result or window.index > last_index(result[-1]):
            result.append(window)
        elif isinstance(window, Span):
            result += filter(None, window.cut_at(last_index(result[-1]) + 1)[1:])
        elif not isinstance(last := result[-1], Span):
            result[-1] = merge(last, window).window
        elif _are_apart(last.coverage_of(window.index), window):
            result[-1] = last.with_late([window])
    return Log(result)


def _are_apart(covered_ms: Ints, window: Window) -> bool:
    return intervals.length(intervals.subtract(window.intervals_ms, covered_ms)[0]) == intervals.length(
        window.intervals_ms
    )
