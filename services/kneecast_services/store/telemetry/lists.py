"""Which lists of cell voltages fit their pack.

A list names no cells, so one that leaves out a module would shift its voltages to other cells. A list of an unexpected
length is therefore a *stray*: it counts for the pack, but its voltages are kept apart and go to no cell, until

- it fills most of a window and is longer than the pack's, which then gains cells; or
- it fills most of the first hours of the pack's life, or of its life since it was replaced or swapped.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from kneecast.spans import SPAN_WINDOWS
from kneecast.telemetry import Window, intervals
from kneecast.telemetry.positions import module_of, number_of, of_list, of_listed_modules, within_list
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.engines.database import among, chunks
from kneecast_services.store.schema import logs, positions, spans, windows
from kneecast_services.store.telemetry.sources import pack_of_log
from kneecast_services.store.telemetry.windows import read_coverage

_ESTABLISHED_S = 3600
"""Lists that have been sent for this long are the pack's."""
_WINDOWS_ENOUGH = 200
"""So many windows are enough to tell."""


class Stray(NamedTuple):
    pack_id: str
    length: int
    window_index: int

    def __str__(self) -> str:
        return (
            f"pack {self.pack_id} has sent lists of {self.length} voltages, which do not fit its cells, so they count "
            "only for the pack as a whole; send null for a missing cell or, if this is another pack, run "
            "`kneecast cells replace` or `kneecast cells swap`"
        )


class Lists:
    """Of one log, whose pack must be locked."""

    def __init__(
        self, connection: Connection, log_id: str, placed: Collection[str], *, is_established: bool = False
    ) -> None:
        """`placed` are its positions. It `is_established` if it has earlier windows that are not stored yet."""
        self._connection, self._log_id, self._is_established = connection, log_id, is_established
        self._lengths: list[int] = connection.scalar(select(logs.c.list_lengths).where(logs.c.log_id == log_id)) or []
        self._highest = max((number_of(name) or 0 for name in placed), default=0)
        self._highest += sum(module_of(name) is not None for name in placed)
        self.dropped_after: int | None = None
        """If the pack's first list proved to be a stray, the length of its true ones."""

    def fits(self, length: int, highest_heard: int) -> bool:
        """Whether a list of this length is the pack's. A new pack's first list is, and so is one with other padding."""
        if not self._highest and not self._lengths:
            self._put([length])
        return length in self._lengths or highest_heard <= self._highest <= length

    def named(self, window: Window) -> Window:
        """The window, with the voltages of the lists that fit under the plain numbers of their cells."""
        heard_ms = window.heard_ms()
        longest_ms, highest = Counter[int](), Counter[int]()
        for name, ms in heard_ms.items():
            number, length = within_list(name)
            if length:
                longest_ms[length] = max(longest_ms[length], ms)
                # The cells of a list of modules have no one number, and are counted.
                highest[length] = max(highest[length], number_of(number) or highest[length] + 1)
        if not highest:
            return window
        new_names = {name: name for name in heard_ms}
        for length, ms in longest_ms.most_common():
            if not self.fits(length, highest[length]) and ms > intervals.length(window.measured_ms) / 2:
                new_names |= self._adopt(window, length, highest[length], ms)
            if self.fits(length, highest[length]):
                new_names |= {name: within_list(name)[0] for name in heard_ms if within_list(name)[1] == length}
            else:
                self._update(stray_length=length, stray_window=window.index)
        return window.at_positions(new_names)

    def _adopt(self, window: Window, length: int, highest_heard: int, ms: int) -> dict[str, str]:
        """Take the list for the pack's, if the rules allow. Returns the new names of the voltages that it displaces."""
        if self._lengths and not self._is_established and not self._was_established(0, window.index):
            displaced, self._highest, self.dropped_after = self._lengths[0], highest_heard, length
            self._put([length])
            in_modules = of_listed_modules(
                [name for name in window.heard_ms() if module_of(name) is not None], displaced
            )
            return {within_list(name)[0]: name for name in (*of_list(displaced), *in_modules)}
        pack_id = pack_of_log(self._log_id) or ""
        steps = Routes(self._connection, "pack", [pack_id]).steps(pack_id)
        began = -(-max(step.from_ms for step in steps if step.from_ms <= window.index * WINDOW_MS) // WINDOW_MS)
        is_new = began > 0 and not self._was_established(began, window.index)
        if is_new or (highest_heard > self._highest and ms >= _ESTABLISHED_S * 1000):
            self._put([*self._lengths, length])
        return {}

    def _was_established(self, from_window: int, until_window: int) -> bool:
        """Whether lists were sent for long in these windows. A rest that was inferred, as in a workshop, has none."""
        in_spans = spans.c.span_index.between(from_window // SPAN_WINDOWS, until_window // SPAN_WINDOWS)
        merged = select(func.sum(spans.c.covered_s)).where(spans.c.log_id == self._log_id, in_spans)
        in_windows = windows.c.window_index.between(from_window, until_window - 1)
        stored = select(windows.c.window_index).where(windows.c.log_id == self._log_id, in_windows)
        longest = self._connection.scalars(stored.order_by(windows.c.covered_s.desc()).limit(_WINDOWS_ENOUGH))
        measured = read_coverage(self._connection, [(self._log_id, index) for index in longest])
        measured_s = sum(map(intervals.length, measured.values())) / 1000
        return measured_s + (self._connection.scalar(merged) or 0.0) >= _ESTABLISHED_S

    def _put(self, lengths: list[int]) -> None:
        self._lengths = lengths
        self._update(list_lengths=lengths, stray_length=None, stray_window=None)

    def _update(self, **values: object) -> None:
        self._connection.execute(logs.update().where(logs.c.log_id == self._log_id).values(values))


def recent_strays(connection: Connection, log_ids: Collection[str] | None = None) -> dict[str, Stray]:
    """The stray list of each of these logs (or of all) that had one in its latest window."""
    latest = select(func.max(windows.c.window_index)).where(windows.c.log_id == logs.c.log_id).scalar_subquery()
    query = select(logs.c.log_id, logs.c.stray_length, logs.c.stray_window)
    query = query.where(logs.c.stray_window.is_not(None), logs.c.stray_window >= latest)
    queries = (
        [query]
        if log_ids is None
        else [query.where(among(connection, logs.c.log_id, some)) for some in chunks(list(log_ids))]
    )
    rows = (row for each in queries for row in connection.execute(each))
    return {log_id: Stray(pack_of_log(log_id) or log_id, length, index) for log_id, length, index in rows}


def remove_positions(connection: Connection, log_id: str, names: Collection[str]) -> None:
    for some in chunks(list(names)):
        connection.execute(positions.delete().where(positions.c.log_id == log_id, positions.c.position.in_(some)))
