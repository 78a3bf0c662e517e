"""A pack's windows with what is measured in them. Its cells share one of these, so nothing is measured twice."""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from kneecast.arrays import Floats, Records
from kneecast.findings import Offsets, fit_offsets
from kneecast.measuring.periods import Periods
from kneecast.measuring.sums import Sums
from kneecast.spans import discharges_of, end_s, evidence_of
from kneecast.telemetry import Window
from kneecast.telemetry.window import histogram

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
        return RolledUp(self[0].first_s, self[-1].last_s, self.discharges, self.periods) if self else None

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
