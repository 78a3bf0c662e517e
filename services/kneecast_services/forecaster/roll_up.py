"""A bounded summary of a cell's history, so that a forecast reads only what is new since the last one.

Extending a roll-up gives exactly what making it from the whole history gives, so a forecast does not depend on when
the earlier ones were made.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from kneecast.arrays import Records
from kneecast.clocks import SetAside, find_set_aside, may_be_two_clocks
from kneecast.history import READING, CellHistory, RolledUp, with_dated_start
from kneecast.measuring.discharges import DISCHARGE, DischargeFinder
from kneecast.measuring.evidence import EVIDENCE, measure_windows
from kneecast.measuring.periods import Periods
from kneecast.messages import Cell
from kneecast.model import Model, Usage
from kneecast.spans import evidence_of, follow_discharges, last_index
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.ragged import changes, join

FORMAT_VERSION = 3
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


class RollUp(msgspec.Struct):
    model_version: int
    format_version: int = FORMAT_VERSION
    revision: int = -1
    """The cell's revision when this was last extended."""
    start_s: float | None = None
    last_window: int = -1
    windows_span_s: tuple[float, float] | None = None
    finder: DischargeFinder = msgspec.field(default_factory=DischargeFinder)
    discharges: _Series = msgspec.field(default_factory=_Series)
    readings: _Series = msgspec.field(default_factory=_Series)
    first_reading_s: float | None = None
    usage: bytes = b""
    periods: bytes = b""
    period_s: int = Periods().length_s
    nominal_ah: float | None = None
    """Readings that came as percentages are shares of this."""
    set_aside: SetAside | None = None
    stated_start_s: float | None = None
    """The record's `started_at_s`, which has a say in what is set aside."""

    @classmethod
    def load(cls, data: bytes, model_version: int) -> "RollUp | None":
        """Read a stored roll-up. Returns None if it was made for another model or by another release."""
        try:
            roll_up = msgspec.msgpack.decode(data, type=cls)
        except msgspec.DecodeError:
            return None
        return roll_up if (roll_up.format_version, roll_up.model_version) == (FORMAT_VERSION, model_version) else None

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self)

    def can_take(self, cell: Cell, windows: Sequence[Window], readings: Records) -> bool:
        """Whether the new data only adds to the end of the history."""
        if cell.nominal_capacity_ah != self.nominal_ah or (windows and windows[0].index <= self.last_window):
            return False
        known = np.frombuffer(self.readings.data, READING)
        if len(known) and len(readings) and readings["time_s"][0] <= known["time_s"][-1]:
            return False
        if cell.started_at_s != self.stated_start_s or self._changes_clock(windows, readings, known):
            return False
        return self._start_s(cell, windows, readings) == self.start_s

    def _changes_clock(self, windows: Sequence[Window], readings: Records, known: Records) -> bool:
        """Whether the new data, or the old, may have to be set aside."""
        new_s = [*readings["time_s"].tolist(), *(window.first_s for window in windows)]
        old_s = [*(self.windows_span_s or ()), *known["time_s"][:1].tolist(), *known["time_s"][-1:].tolist()]
        if not new_s or not may_be_two_clocks(min(new_s + old_s), max(new_s + old_s)):
            return False
        if not old_s or min(new_s) < min(old_s):
            return True
        return find_set_aside(np.array([max(old_s), *new_s]), self.stated_start_s) is not None

    def extend(
        self,
        cell: Cell,
        revision: int,
        windows: Sequence[Window],
        readings: Records,
        model: Model | None,
        evidence: Records | None = None,
    ) -> tuple[CellHistory, Usage | None]:
        """Add what is new at `revision`, and return what the model needs. `evidence` is the windows', if known."""
        self.revision, self.start_s = revision, self._start_s(cell, windows, readings)
        usage = Usage.from_bytes(self.usage) if self.usage else None
        periods = Periods(np.frombuffer(self.periods, EVIDENCE), self.period_s)
        self.nominal_ah, self.stated_start_s = cell.nominal_capacity_ah, cell.started_at_s
        if len(readings):
            self.readings.extend(readings, "source", best_is_largest=False)
            if self.first_reading_s is None:
                self.first_reading_s = float(readings["time_s"][0])
        if windows:
            first_s = self.windows_span_s[0] if self.windows_span_s else windows[0].first_s
            self.last_window, self.windows_span_s = last_index(windows[-1]), (first_s, windows[-1].last_s)
            self.discharges.extend(follow_discharges(self.finder, windows), "capacity_ah", best_is_largest=True)
            periods = periods.extended(evidence_of(windows) if evidence is None else evidence)
            self.periods, self.period_s = periods.sums.tobytes(), periods.length_s
            if model:
                usage = model.usage(windows, self.start_s or 0.0, usage)
                self.usage = usage.to_bytes()
        discharges = join(np.frombuffer(self.discharges.data, DISCHARGE), self.finder.unfinished())
        rolled_up = self.windows_span_s and RolledUp(*self.windows_span_s, discharges, periods)
        # Thinning may have dropped the first reading, from which age counts.
        started = cell.model_copy(update={"started_at_s": self.start_s})
        return CellHistory(
            started, np.frombuffer(self.readings.data, READING), rolled_up=rolled_up, set_aside=self.set_aside
        ), usage

    def _start_s(self, cell: Cell, windows: Sequence[Window], readings: Records) -> float | None:
        cell = with_dated_start(cell) if self.set_aside else cell
        if cell.started_at_s is not None:
            return cell.started_at_s
        firsts = [*readings["time_s"][:1].tolist(), *(window.first_s for window in windows[:1])]
        firsts += [self.first_reading_s, self.windows_span_s and self.windows_span_s[0]]
        return min((time_s for time_s in firsts if time_s is not None), default=None)


def evidence_of_lone_windows(windows: Mapping[str, Sequence[Window]]) -> dict[str, Records]:
    """`evidence_of` for the cells that have exactly one new window, as nearly all do.

    Each window is measured alone, so they can be lined up as if they were one cell's. That is far quicker.
    """
    lone = {cell_id: own[0] for cell_id, own in windows.items() if len(own) == 1 and type(own[0]) is Window}
    evidence = measure_windows([replace(window, index=place) for place, window in enumerate(lone.values())])
    evidence["middle_s"] = [(window.index + 0.5) * WINDOW_S for window in lone.values()]
    return {cell_id: evidence[place : place + 1] for place, cell_id in enumerate(lone)}
