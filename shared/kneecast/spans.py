"""Spans: the old windows of up to 32 days, merged to save space and time.

A span keeps everything that a cell's health is estimated from: each window's evidence, and every discharge. It keeps
the time that was covered, so that none is counted twice. It has one histogram for all its windows, and no trace or
segments.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import msgspec
import numpy as np

from kneecast.arrays import Ints, Records
from kneecast.errors import BadInput
from kneecast.measuring.discharges import DISCHARGE, DischargeFinder
from kneecast.measuring.evidence import EVIDENCE, measure_windows
from kneecast.telemetry import intervals
from kneecast.telemetry.grid import BIN_COUNT
from kneecast.telemetry.segments import SEGMENT
from kneecast.telemetry.window import COUNT, WINDOW_MS, WINDOW_S, Window

FORMAT_VERSION = 1
SPAN_WINDOWS = 64
"""A span lies within one stretch of so many windows. The milliseconds of twice as many would not fit a COUNT record."""
SPAN_S = SPAN_WINDOWS * WINDOW_S

_EVIDENCE_NAMES = EVIDENCE.names or ()
_WINDOWS, _MIDDLE = _EVIDENCE_NAMES.index("windows"), _EVIDENCE_NAMES.index("middle_s")
_LARGEST_SUM = 1e30
"""Evidence is kept in single precision, to which periods round it anyway."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Span(Window):
    """Several windows as one. It takes their place in a history, and `index` is that of the first.

    Its fields count time from the start of that window, as a window's do.
    """

    segments: Records = field(default_factory=lambda: np.empty(0, SEGMENT))
    covered: Ints
    """The covered intervals in milliseconds, in order. None crosses the edge of a window."""
    sums: np.ndarray[Any, np.dtype[np.float32]]
    """A row for each window that has covered time, and a column for each field of EVIDENCE."""
    ended: Records
    """The DISCHARGE records that its windows brought to an end, with milliseconds in `time_s`."""
    finder: DischargeFinder
    """The search for discharges as its last window left it."""
    continues: bool
    """Whether it takes up a search that the span before it left, with no gap between them."""

    @classmethod
    def of(cls, windows: Sequence[Window], before: "Span | None" = None) -> "Span":
        """Merge windows of one stretch, which must be in order. `before` is the cell's span of the previous stretch."""
        index = windows[0].index
        origin_ms = index * WINDOW_MS
        continues = before is not None and before.last_s == windows[0].first_s
        finder = before.last_finder if before and continues else DischargeFinder()
        ended = _counted_from(finder.follow(windows), origin_ms)
        sums = np.nan_to_num(measure_windows(windows).view("<f8").reshape(len(windows), -1))
        sums[:, [_WINDOWS, _MIDDLE]] = 0  # these follow from the covered time
        return cls(
            index,
            _summed([window.counts for window in windows]),
            covered=np.concatenate([one.intervals_ms + (one.index - index) * WINDOW_MS for one in windows]),
            sums=sums.clip(-_LARGEST_SUM, _LARGEST_SUM).astype(np.float32),
            ended=ended,
            finder=_shifted(finder, -origin_ms),
            continues=continues,
        )

    @cached_property
    def _window_of_interval(self) -> Ints:
        return self.index + self.covered[:, 0] // WINDOW_MS

    @cached_property
    def window_indexes(self) -> Ints:
        """The windows that it holds."""
        return np.unique(self._window_of_interval)

    @property
    def window_covered_ms(self) -> Ints:
        """The covered time of each of those windows."""
        first = self._window_of_interval.searchsorted(self.window_indexes)
        return np.add.reduceat(self.covered[:, 1] - self.covered[:, 0], first)

    def coverage_of(self, window_index: int) -> Ints:
        """The `intervals_ms` that this window had; none if the span does not hold it."""
        own: Ints = self.covered[self._window_of_interval == window_index]
        return intervals.union(own - (window_index - self.index) * WINDOW_MS)

    @cached_property
    def intervals_ms(self) -> Ints:
        return intervals.union(self.covered)

    @property
    def covered_s(self) -> float:
        return intervals.length(self.covered) / 1000

    @property
    def first_s(self) -> float:
        return (self.index * WINDOW_MS + int(self.covered[0, 0])) / 1000

    @property
    def last_s(self) -> float:
        return (self.index * WINDOW_MS + int(self.covered[-1, 1])) / 1000

    @property
    def charged_ah(self) -> float:
        return float(self.evidence["charged_ah"].sum())

    @property
    def discharged_ah(self) -> float:
        return float(self.evidence["discharged_ah"].sum())

    @property
    def evidence(self) -> Records:
        """One EVIDENCE record for each of its windows."""
        table = self.sums.astype("<f8", order="C")
        table[:, _WINDOWS], table[:, _MIDDLE] = 1, (self.window_indexes + 0.5) * WINDOW_S
        return table.view(EVIDENCE)[:, 0]

    @property
    def discharges(self) -> Records:
        """Its DISCHARGE records, on the cell's clock."""
        records = self.ended.copy()
        records["time_s"] = (records["time_s"] + self.index * WINDOW_MS) / 1000
        return records

    @property
    def last_finder(self) -> DischargeFinder:
        """A copy of `finder` on the cell's clock."""
        return _shifted(self.finder, self.index * WINDOW_MS)

    def with_late(self, windows: Sequence[Window]) -> "Span":
        """The span with more windows of its stretch, or parts of windows, in order. They must cover only new time.

        They are measured apart from the time around them, as if a gap lay on either side.
        """
        late = Span.of(windows)
        index = min(self.index, late.index)
        indexes = np.union1d(self.window_indexes, late.window_indexes)
        sums = np.zeros((len(indexes), len(_EVIDENCE_NAMES)), np.float32)
        for part in (self, late):
            sums[indexes.searchsorted(part.window_indexes)] += part.sums
        covered = np.concatenate([part.covered + (part.index - index) * WINDOW_MS for part in (self, late)])
        earlier, later = (late, self) if late.last_s < self.last_s else (self, late)
        discharges = np.concatenate([self.discharges, late.discharges, earlier.last_finder.unfinished()])
        return Span(
            index,
            _summed([self.counts, late.counts]),
            covered=covered[covered[:, 0].argsort()],
            sums=sums,
            ended=_counted_from(discharges[discharges["time_s"].argsort()], index * WINDOW_MS),
            finder=_shifted(later.last_finder, -index * WINDOW_MS),
            continues=self.continues,
        )

    def cut_at(self, window_index: int) -> "tuple[Span | None, Span | None]":
        """What lies before this window, and the rest. The histogram is shared out by covered time."""
        rows = int(self.window_indexes.searchsorted(window_index))
        if rows in (0, len(self.window_indexes)):
            return (self, None) if rows else (None, self)
        second_index = int(self.window_indexes[rows])
        shift_ms = (second_index - self.index) * WINDOW_MS
        is_early, ended_early = self.covered[:, 0] < shift_ms, self.ended["time_s"] <= shift_ms
        early_counts, late_counts = self.counts.copy(), self.counts.copy()
        early_share = intervals.length(self.covered[is_early]) / intervals.length(self.covered)
        early_counts["ms"] = np.rint(self.counts["ms"] * early_share)
        late_counts["ms"] -= early_counts["ms"]
        first = replace(
            self,
            counts=_summed([early_counts]),
            covered=self.covered[is_early],
            sums=self.sums[:rows],
            ended=self.ended[ended_early],
            finder=DischargeFinder(),
        )
        second = Span(
            second_index,
            _summed([late_counts]),
            covered=self.covered[~is_early] - shift_ms,
            sums=self.sums[rows:],
            ended=_counted_from(self.discharges[~ended_early], second_index * WINDOW_MS),
            finder=_shifted(self.finder, -shift_ms),
            continues=False,
        )
        return first, second

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Span) and self.to_bytes() == other.to_bytes()

    def __hash__(self) -> int:
        return hash(self.to_bytes())

    def to_bytes(self) -> bytes:
        counts = self.counts.copy()
        counts["bin"] = np.diff(counts["bin"], prepend=0)
        used = np.flatnonzero(self.sums.any(axis=0))
        stored = _Stored(
            index=self.index,
            counts=_by_plane(counts),
            edges_ms=_by_plane(np.diff(self.covered.ravel(), prepend=0).astype("<u4")),
            evidence_names=[_EVIDENCE_NAMES[column] for column in used],
            evidence=_by_plane(self.sums[:, used].T.ravel().astype("<f4")),
            discharges=_by_plane(self.ended),
            finder=self.finder,
            continues=self.continues,
        )
        return bytes([FORMAT_VERSION]) + zlib.compress(msgspec.msgpack.encode(stored))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Span":
        if data and data[0] != FORMAT_VERSION:
            raise BadInput(f"a stored span has format {data[0]}, which needs a newer Kneecast")
        try:
            stored = msgspec.msgpack.decode(zlib.decompress(data[1:]), type=_Stored)
        except (zlib.error, msgspec.DecodeError) as error:
            raise BadInput(f"a stored span is damaged: {error}") from None
        counts = _from_planes(stored.counts, COUNT)
        counts["bin"] = counts["bin"].cumsum()
        covered = _from_planes(stored.edges_ms, np.dtype("<u4")).cumsum(dtype=np.int64).reshape(-1, 2)
        window_count = 1 + np.count_nonzero(np.diff(covered[:, 0] // WINDOW_MS))
        sums = np.zeros((window_count, len(_EVIDENCE_NAMES)), np.float32)
        used = [_EVIDENCE_NAMES.index(name) for name in stored.evidence_names]
        sums[:, used] = _from_planes(stored.evidence, np.dtype("<f4")).reshape(len(used), window_count).T
        ended = _from_planes(stored.discharges, DISCHARGE)
        return cls(
            stored.index,
            counts,
            covered=covered,
            sums=sums,
            ended=ended,
            finder=stored.finder,
            continues=stored.continues,
        )


class _Stored(msgspec.Struct):
    """Format 1: a byte for the format, then this as MessagePack under zlib. Bins and edges are differences."""

    index: int
    counts: bytes
    edges_ms: bytes
    evidence_names: list[str]
    """The fields that are not zero throughout. Naming them lets EVIDENCE gain fields."""
    evidence: bytes
    discharges: bytes
    finder: DischargeFinder
    continues: bool


def last_index(window: Window) -> int:
    """A window's index, or that of a span's last window."""
    return int(window.window_indexes[-1]) if isinstance(window, Span) else window.index


def end_s(window: Window) -> float:
    """When a window or a span is complete, on the cell's clock."""
    return float((last_index(window) + 1) * WINDOW_S)


def evidence_of(windows: Sequence[Window]) -> Records:
    """`measure_windows` for a history that may hold spans: one record for each window, merged or not."""
    parts = [np.empty(0, EVIDENCE)]
    for kind, run in groupby(windows, type):
        alike = list(run)
        parts += [one.evidence for one in alike if isinstance(one, Span)] if kind is Span else [measure_windows(alike)]
    return _joined(parts)


def follow_discharges(finder: DischargeFinder, windows: Sequence[Window]) -> Records:
    """`finder.follow` for a history that may hold spans."""
    found = [np.empty(0, DISCHARGE)]
    for kind, run in groupby(windows, type):
        if kind is not Span:
            found.append(finder.follow(run))
            continue
        for span in (one for one in run if isinstance(one, Span)):
            if not span.continues:
                found.append(finder.unfinished())
            found.append(span.discharges)
            for name, value in msgspec.structs.asdict(span.last_finder).items():
                setattr(finder, name, value)
    return _joined(found)


def discharges_of(windows: Sequence[Window]) -> Records:
    """`find_discharges` for a history that may hold spans."""
    finder = DischargeFinder()
    return _joined([follow_discharges(finder, windows), finder.unfinished()])


def _joined(parts: list[Records]) -> Records:
    """Much faster than `np.concatenate`, which compares the parts' fields."""
    return np.frombuffer(bytearray().join(part.tobytes() for part in parts), parts[0].dtype)


def _summed(histograms: list[Records]) -> Records:
    counts = _joined(histograms)
    ms = np.bincount(counts["bin"], counts["ms"], BIN_COUNT)
    summed = np.empty(np.count_nonzero(ms), COUNT)
    summed["bin"], summed["ms"] = np.flatnonzero(ms), ms[ms > 0]
    return summed


def _counted_from(discharges: Records, origin_ms: int) -> Records:
    records = discharges.copy()
    records["time_s"] = np.rint(records["time_s"] * 1000) - origin_ms
    return records


def _shifted(finder: DischargeFinder, by_ms: int) -> DischargeFinder:
    end_ms = finder.end_ms + by_ms if finder.discharged_nc else 0
    return msgspec.structs.replace(finder, covered_to_ms=finder.covered_to_ms + by_ms, end_ms=end_ms)


def _by_plane(values: Records) -> bytes:
    """The first byte of every value, then the second, and so on. Bytes of equal weight are alike, and pack well."""
    return np.frombuffer(values.tobytes(), np.uint8).reshape(-1, values.itemsize).T.tobytes()


def _from_planes(data: bytes, dtype: np.dtype[Any]) -> Records:
    return np.frombuffer(data, np.uint8).reshape(dtype.itemsize, -1).T.copy().view(dtype)[:, 0]
