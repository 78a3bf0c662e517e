"""Spans: the old windows of up to 32 days, merged to save space and time.

A span keeps everything that a pack's health is estimated from: each window's evidence, and every discharge. It keeps
the time that was covered, so that none is counted twice. It has one histogram for all its windows, and no trace or
segments.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import compress, groupby

import msgspec
import numpy as np

from kneecast.arrays import Ints, Records
from kneecast.errors import BadInput
from kneecast.evidence.discharges import DISCHARGE, DischargeFinder
from kneecast.evidence.evidence import EVIDENCE
from kneecast.evidence.pack_mates import CELL_EVIDENCE, SERIES_EVIDENCE
from kneecast.evidence.periods import single_precision
from kneecast.evidence.sums import Sums, as_records, as_table, measure_windows
from kneecast.telemetry import intervals
from kneecast.telemetry.positions import OWN, Positions, in_order
from kneecast.telemetry.ragged import by_plane, changes, from_planes, join
from kneecast.telemetry.segments import SEGMENT
from kneecast.telemetry.tally import COUNT, WINDOW_MS, WINDOW_S, summed
from kneecast.telemetry.window import Window

FORMAT_VERSION = 2
"""Format 1 was of one cell, and kept that cell's sums among the pack's."""
SPAN_WINDOWS = 64
"""A span lies within one stretch of so many windows. The milliseconds of twice as many would not fit a COUNT record."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Span(Window):
    """Several windows as one. It takes their place in a history, and `index` is that of the first.

    Its fields count time from the start of that window, as a window's do.
    """

    segments: Records = field(default_factory=lambda: np.empty(0, SEGMENT))
    covered: Ints
    """The covered intervals in milliseconds, in order. None crosses the edge of a window."""
    sums: Sums
    """Those of each window that has covered time, in single precision, to which periods round them anyway."""
    ended: Records
    """The DISCHARGE records that its windows brought to an end, with milliseconds in `time_s`."""
    finder: DischargeFinder
    """The search for discharges as its last window left it."""
    continues: bool
    """Whether it takes up a search that the span before it left, with no gap between them."""

    @classmethod
    def of(cls, windows: Sequence[Window], before: "Span | None" = None) -> "Span":
        """Merge windows of one stretch, which must be in order. `before` is the log's span of the previous stretch."""
        index = windows[0].index
        origin_ms = index * WINDOW_MS
        continues = before is not None and before.last_s == windows[0].first_s
        finder = before.last_finder if before and continues else DischargeFinder()
        ended = _counted_from(finder.follow(windows), origin_ms)
        return cls(
            index,
            summed(*(window.counts for window in windows)),
            places=summed(*(window.places for window in windows)),
            covered=np.concatenate([one.intervals_ms + (one.index - index) * WINDOW_MS for one in windows]),
            sums=_as_kept(measure_windows(windows)),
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
        return float(self.sums.pack["charged_ah"].sum())

    @property
    def discharged_ah(self) -> float:
        return float(self.sums.pack["discharged_ah"].sum())

    @property
    def evidence(self) -> Sums:
        """The sums of each of its windows."""
        pack = self.sums.pack.copy()
        pack["windows"], pack["middle_s"] = 1, (self.window_indexes + 0.5) * WINDOW_S
        return self.sums._replace(pack=pack)

    @property
    def measured_ms(self) -> Ints:
        return self.intervals_ms

    def heard_ms(self) -> dict[str, int]:
        """A span knows which cells gave a voltage, but not for how long."""
        return dict.fromkeys(self.sums.cells, intervals.length(self.covered))

    def at_positions(self, new_names: Mapping[str, str]) -> "Span":
        cells = tuple(sorted({new_names[name] for name in self.sums.cells if name in new_names}, key=in_order))
        old = as_table(self.sums.of_cells)
        new = np.zeros((len(old), len(cells), old.shape[2]))
        for column, name in enumerate(self.sums.cells):
            if name in new_names:
                new[:, cells.index(new_names[name])] += old[:, column]
        return replace(self, sums=_as_kept(self.sums._replace(cells=cells, of_cells=as_records(new, CELL_EVIDENCE))))

    def with_cells_only_in(self, window_indexes: Mapping[str, Sequence[int]]) -> "Span":
        """The span with the sums of each of these positions erased in all its windows but those given."""
        old = as_table(self.sums.of_cells)
        new = old.copy()
        for column, name in enumerate(self.sums.cells):
            if name in window_indexes:
                new[~np.isin(self.window_indexes, window_indexes[name]), column] = 0
        if np.array_equal(new, old):
            return self
        return replace(self, sums=self.sums._replace(of_cells=as_records(new, CELL_EVIDENCE)))

    @property
    def discharges(self) -> Records:
        """Its DISCHARGE records, on the log's clock."""
        records = self.ended.copy()
        records["time_s"] = (records["time_s"] + self.index * WINDOW_MS) / 1000
        return records

    @property
    def last_finder(self) -> DischargeFinder:
        """A copy of `finder` on the log's clock."""
        return _shifted(self.finder, self.index * WINDOW_MS)

    def with_late(self, windows: Sequence[Window]) -> "Span":
        """The span with more windows of its stretch, or parts of windows, in order. They must cover only new time.

        They are measured apart from the time around them, as if a gap lay on either side.
        """
        late = Span.of(windows)
        index = min(self.index, late.index)
        indexes = np.union1d(self.window_indexes, late.window_indexes)
        both = Sums.joined([self.sums, late.sums])
        rows = indexes.searchsorted(np.append(self.window_indexes, late.window_indexes))
        order = rows.argsort(kind="stable")
        added = both.changed(lambda table: np.add.reduceat(table[order], np.flatnonzero(changes(rows[order]))))
        covered = np.concatenate([part.covered + (part.index - index) * WINDOW_MS for part in (self, late)])
        earlier, later = (late, self) if late.last_s < self.last_s else (self, late)
        discharges = np.concatenate([self.discharges, late.discharges, earlier.last_finder.unfinished()])
        return Span(
            index,
            summed(self.counts, late.counts),
            places=summed(self.places, late.places),
            covered=covered[covered[:, 0].argsort()],
            sums=_as_kept(added),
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
            counts=summed(early_counts),
            places=self.places[:0],
            covered=self.covered[is_early],
            sums=_less_silent_cells(self.sums.rows(slice(rows))),
            ended=self.ended[ended_early],
            finder=DischargeFinder(),
        )
        second = Span(
            second_index,
            summed(late_counts),
            places=self.places,
            covered=self.covered[~is_early] - shift_ms,
            sums=_less_silent_cells(self.sums.rows(slice(rows, None))),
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
        (names, evidence), (cell_names, of_cells) = _by_name(self.sums.pack), _by_name(self.sums.of_cells)
        series_names, series = _by_name(self.sums.series)
        stored = _Stored(
            index=self.index,
            counts=by_plane(counts),
            edges_ms=by_plane(np.diff(self.covered.ravel(), prepend=0).astype("<u4")),
            evidence_names=names,
            evidence=evidence,
            discharges=by_plane(self.ended),
            finder=self.finder,
            continues=self.continues,
            places=self.places.tobytes(),
            cells=self.sums.cells,
            cell_evidence_names=cell_names,
            cell_evidence=of_cells,
            series_evidence_names=series_names,
            series_evidence=series,
        )
        return bytes([FORMAT_VERSION]) + zlib.compress(msgspec.msgpack.encode(stored))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Span":
        if data and data[0] > FORMAT_VERSION:
            raise BadInput(f"a stored span has format {data[0]}, which needs a newer Kneecast")
        try:
            stored = msgspec.msgpack.decode(zlib.decompress(data[1:]), type=_Stored)
        except (zlib.error, msgspec.DecodeError) as error:
            raise BadInput(f"a stored span is damaged: {error}") from None
        counts = from_planes(stored.counts, COUNT)
        counts["bin"] = counts["bin"].cumsum()
        covered = from_planes(stored.edges_ms, np.dtype("<u4")).cumsum(dtype=np.int64).reshape(-1, 2)
        window_count = 1 + np.count_nonzero(np.diff(covered[:, 0] // WINDOW_MS))
        if data[0] == 1 and "gap_weight" in stored.evidence_names:
            stored.cells = (OWN,)
        pack, of_cells = np.zeros(window_count, EVIDENCE), np.zeros((window_count, len(stored.cells)), CELL_EVIDENCE)
        _fill_by_name(pack, stored.evidence_names, stored.evidence)
        _fill_by_name(of_cells, stored.cell_evidence_names, stored.cell_evidence)
        series = np.zeros((window_count, int(bool(stored.series_evidence_names))), SERIES_EVIDENCE)
        _fill_by_name(series, stored.series_evidence_names, stored.series_evidence)
        sums = Sums(pack, stored.cells, of_cells, series)
        ended = from_planes(stored.discharges, DISCHARGE)
        return cls(
            stored.index,
            counts,
            places=np.frombuffer(stored.places, COUNT),
            covered=covered,
            sums=sums,
            ended=ended,
            finder=stored.finder,
            continues=stored.continues,
        )


class _Stored(msgspec.Struct):
    """A byte for the format, then this as MessagePack under zlib. Bins and edges are differences."""

    index: int
    counts: bytes
    edges_ms: bytes
    evidence_names: list[str]
    """The fields that are not zero throughout. Naming them lets EVIDENCE gain fields."""
    evidence: bytes
    discharges: bytes
    finder: DischargeFinder
    continues: bool
    places: bytes = b""
    cells: Positions = ()
    cell_evidence_names: list[str] = []
    cell_evidence: bytes = b""
    series_evidence_names: list[str] = []
    series_evidence: bytes = b""


def last_index(window: Window) -> int:
    """A window's index, or that of a span's last window."""
    return int(window.window_indexes[-1]) if isinstance(window, Span) else window.index


def end_s(window: Window) -> float:
    """When a window or a span is complete, on the log's clock."""
    return float((last_index(window) + 1) * WINDOW_S)


def evidence_of(windows: Sequence[Window]) -> Sums:
    """`measure_windows` for a log that may hold spans: the sums of each window, merged or not."""
    parts = []
    for kind, run in groupby(windows, type):
        alike = list(run)
        parts += [one.evidence for one in alike if isinstance(one, Span)] if kind is Span else [measure_windows(alike)]
    return Sums.joined(parts)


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
    return join(*found)


def discharges_of(windows: Sequence[Window]) -> Records:
    """`find_discharges` for a history that may hold spans."""
    finder = DischargeFinder()
    return join(follow_discharges(finder, windows), finder.unfinished())


def _less_silent_cells(sums: Sums) -> Sums:
    """Without the cells that have no sums where others do. The pack may have had them only at another time."""
    has_sums = np.count_nonzero(as_table(sums.of_cells), axis=(0, 2))
    return sums.at(tuple(compress(sums.cells, has_sums))) if has_sums.any() else sums


def _as_kept(sums: Sums) -> Sums:
    kept = sums.changed(single_precision)
    kept.pack["windows"] = kept.pack["middle_s"] = 0  # these follow from the covered time
    return kept


@cache
def _flat(dtype: np.dtype[np.void]) -> np.dtype[np.void]:
    """The same record with a name for each of its numbers, such as `spread.deviation.3`."""

    def names(path: str, part: np.dtype[np.void]) -> list[str]:
        if part.names:
            return [name for field in part.names for name in names(f"{path}.{field}".lstrip("."), part[field])]
        return [f"{path}.{number}" for number in range(part.shape[0])] if part.shape else [path]

    return np.dtype([(name, "<f8") for name in names("", dtype)])


def _by_name(records: Records) -> tuple[list[str], bytes]:
    """The fields that are not zero throughout, and their values."""
    records = records.view(_flat(records.dtype))
    names = [name for name in records.dtype.names or () if records[name].any()]
    return names, by_plane(np.array([records[name].T for name in names], "<f4"))


def _fill_by_name(records: Records, names: list[str], data: bytes) -> None:
    """The inverse of `_by_name`. A field that the records no longer have is passed over."""
    records = records.view(_flat(records.dtype))
    for name, values in zip(names, from_planes(data, "<f4").reshape(len(names), *records.T.shape), strict=True):
        if name in (records.dtype.names or ()):
            records[name] = values.T


def _counted_from(discharges: Records, origin_ms: int) -> Records:
    records = discharges.copy()
    records["time_s"] = np.rint(records["time_s"] * 1000) - origin_ms
    return records


def _shifted(finder: DischargeFinder, by_ms: int) -> DischargeFinder:
    end_ms = finder.end_ms + by_ms if finder.discharged_nc else 0
    return msgspec.structs.replace(finder, covered_to_ms=finder.covered_to_ms + by_ms, end_ms=end_ms)
