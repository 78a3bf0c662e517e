"""Bounded summaries of a pack's telemetry and of a cell's readings, so that a forecast reads only what is new.

Extending a roll-up gives exactly what making it from the whole history gives, so a forecast does not depend on when
the earlier ones were made.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self, TypeVar

import msgspec
import numpy as np
import zstandard

from kneecast.arrays import Records
from kneecast.evidence.discharges import DISCHARGE, DischargeFinder
from kneecast.evidence.evidence import EVIDENCE
from kneecast.evidence.mate_periods import MatePeriods
from kneecast.evidence.pack_mates import CELL_EVIDENCE, SERIES_EVIDENCE
from kneecast.evidence.periods import Periods
from kneecast.evidence.sums import Sums, measure_windows
from kneecast.evidence.time_in_range import TimeInRange
from kneecast.history import READING
from kneecast.logs import RolledUp
from kneecast.spans import evidence_of, follow_discharges, last_index
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.ragged import by_plane, changes, from_planes, join
from kneecast.units import YEAR_S

Key = TypeVar("Key")
FORMAT_VERSION = 4
NEWEST_KEPT = OLDER_KEPT = 1000
"""A roll-up keeps this many of the newest records of a kind, and as many older ones, so that its size is bounded."""


class _Series(msgspec.Struct):
    """The newest records, and of the older ones the best in each stretch of `stretch_s`.

    The stretch only ever doubles, so stretches nest and thinning twice equals thinning once.
    """

    data: bytes = b""
    stretch_s: int = 1

    def extend(self, new: Records, field: str, best_is_largest: bool) -> None:
        records = join(np.frombuffer(self.data, new.dtype), new)
        older, newest = records[:-NEWEST_KEPT], records[-NEWEST_KEPT:]
        if len(older):
            while changes(older["time_s"] // self.stretch_s).sum() > OLDER_KEPT:
                self.stretch_s *= 2
            stretches = older["time_s"] // self.stretch_s
            order = np.lexsort((-older[field] if best_is_largest else older[field], stretches))
            records = join(older.take(order[changes(stretches)]), newest)
        self.data = records.tobytes()


class _Mates(msgspec.Struct):
    """`MatePeriods` as they are stored."""

    day: list[int] = []
    series: bytes = b""
    cells: Positions = ()
    of_cells: bytes = b""

    @classmethod
    def of(cls, periods: MatePeriods) -> Self:
        return cls(periods.day.tolist(), by_plane(periods.series), periods.cells, by_plane(periods.of_cells))

    def periods(self) -> MatePeriods:
        of_cells = from_planes(self.of_cells, CELL_EVIDENCE).reshape(len(self.day), len(self.cells))
        return MatePeriods(
            np.array(self.day, np.int64), from_planes(self.series, SERIES_EVIDENCE), self.cells, of_cells
        )


class _RollUp(msgspec.Struct):
    landmarks_s: list[float] = []
    """The first and the last time of its data in each year, which show whether that is on two clocks."""

    @classmethod
    def load(cls, data: bytes | None) -> Self | None:
        """Read a stored roll-up. Returns None if there is none, or if it was made by another release."""
        if not data or data[0] != FORMAT_VERSION:
            return None
        try:
            return msgspec.msgpack.decode(zstandard.decompress(data[1:]), type=cls)
        except (msgspec.DecodeError, zstandard.ZstdError):
            return None

    def to_bytes(self) -> bytes:
        return bytes([FORMAT_VERSION]) + zstandard.compress(msgspec.msgpack.encode(self), 1)

    def _note_times(self, times_s: Sequence[float]) -> None:
        every_s = np.array([*self.landmarks_s, *times_s])
        opens = changes(every_s // YEAR_S)
        self.landmarks_s = every_s[opens | np.roll(opens, -1)].tolist()


class ReadingsRollUp(_RollUp):
    """Of one cell's own readings."""

    revision: int = -1
    """The cell's revision when this was last extended."""
    nominal_ah: float | None = None
    """Readings that came as percentages are shares of this."""
    series: _Series = msgspec.field(default_factory=_Series)

    @property
    def readings(self) -> Records:
        return np.frombuffer(self.series.data, READING)

    def can_take(self, readings: Records, nominal_ah: float | None) -> bool:
        """Whether the new readings only add to the end."""
        is_later = not (self.landmarks_s and len(readings)) or readings["time_s"][0] > self.landmarks_s[-1]
        return bool(is_later and nominal_ah == self.nominal_ah)

    def extend(self, readings: Records) -> Self:
        if len(readings):
            self.series.extend(readings, "source", best_is_largest=False)
            self._note_times(readings["time_s"].tolist())
        return self


class LogRollUp(_RollUp):
    """Of the telemetry that some cells have in common."""

    revisions: dict[str, int] = {}
    """Of each of its logs, when this was last extended."""
    last_window: int = -1
    finder: DischargeFinder = msgspec.field(default_factory=DischargeFinder)
    discharges: _Series = msgspec.field(default_factory=_Series)
    period_s: int = Periods().length_s
    sums: bytes = b""
    mates: _Mates = msgspec.field(default_factory=_Mates)
    in_range: bytes = TimeInRange().to_bytes()
    model_version: int = 0
    usages: dict[float, bytes] = {}
    """That model's `Usage`, for each time at which some of the cells' age was zero."""

    def can_take(self, windows: Sequence[Window]) -> bool:
        """Whether the new windows only add to the end."""
        return not windows or windows[0].index > self.last_window

    def extend(self, windows: Sequence[Window], sums: Sums | None = None) -> RolledUp | None:
        """Add these windows, whose `sums` may be known, and return what a history needs of all so far."""
        periods = Periods(from_planes(self.sums, EVIDENCE), self.period_s, self.mates.periods())
        in_range = TimeInRange.from_bytes(self.in_range).extended(windows)
        if windows:
            self.in_range = in_range.to_bytes()
            self.last_window = last_index(windows[-1])
            self._note_times([time_s for window in windows for time_s in (window.first_s, window.last_s)])
            self.discharges.extend(follow_discharges(self.finder, windows), "capacity_ah", best_is_largest=True)
            periods = periods.extended(sums or evidence_of(windows))
            self.sums, self.period_s, self.mates = by_plane(periods.pack), periods.length_s, _Mates.of(periods.mates)
        if not self.landmarks_s:
            return None
        discharges = join(np.frombuffer(self.discharges.data, DISCHARGE), self.finder.unfinished())
        return RolledUp(self.landmarks_s[0], self.landmarks_s[-1], discharges, periods, in_range)


def sums_of_lone_windows(windows: Mapping[Key, Sequence[Window]]) -> dict[Key, Sums]:
    """`evidence_of` for the packs of one that have exactly one new window, as nearly all do.

    Each window is measured alone, so they can be lined up as if they were one log's. That is far quicker.
    """
    lone = {key: own[0] for key, own in windows.items() if len(own) == 1 and type(own[0]) is Window}
    sums = measure_windows([replace(window, index=place) for place, window in enumerate(lone.values())])
    sums.pack["middle_s"] = [(window.index + 0.5) * WINDOW_S for window in lone.values()]
    return {key: sums.rows(slice(place, place + 1)) for place, key in enumerate(lone)}
