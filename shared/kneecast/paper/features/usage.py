"""Time in range, rolled up from 12-hour windows into a model's steps: the second half of Algorithm 1."""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.errors import BadInput
from kneecast.logs import Log
from kneecast.paper.features.ranges import Range
from kneecast.spans import Span, last_index
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.tally import COUNT

FORMAT_VERSION = 1
_HEADER = struct.Struct("<BIIddd")
_MOST_BYTES = 1 << 26
"""A stored usage may unpack to no more than this, so that a damaged one cannot exhaust the memory."""
_WHOLES = (Range("I", -np.inf, np.inf), Range("T", -np.inf, np.inf))
"""The two totals that a share is a share of: all covered time, and the part of it that has a temperature."""


@dataclass(frozen=True, eq=False)
class Usage:
    """One cell's milliseconds in each of a `Meter`'s ranges, for every step that has any telemetry."""

    steps: Ints
    """The number of each step that has telemetry, counted from the cell's start."""
    ms: Ints
    """The milliseconds, with a row for each step. There is a column for each range, and then the two totals."""
    origin_s: float
    """The cell's age when step 0 began: zero or a little less, since steps begin with a window."""
    step_s: float
    age_s: float
    """The cell's age when its telemetry ended."""

    def __len__(self) -> int:
        return len(self.steps)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Usage) and self.to_bytes() == other.to_bytes()

    @cached_property
    def starts_s(self) -> Floats:
        return self.origin_s + self.steps * self.step_s

    @cached_property
    def ends_s(self) -> Floats:
        return np.minimum(self.starts_s + self.step_s, self.age_s)

    @cached_property
    def _before_ms(self) -> Ints:
        return np.asarray(self.ms.cumsum(axis=0) - self.ms)

    def until(self, age_s: Floats) -> Floats:
        """Milliseconds in each column up to each age, taking use to be even within a step."""
        row = np.maximum(self.starts_s.searchsorted(age_s) - 1, 0)
        start_s = self.starts_s[row]
        part = np.minimum(np.maximum(age_s - start_s, 0) / np.maximum(self.ends_s[row] - start_s, 1e-3), 1)
        return self._before_ms.take(row, axis=0) + part[..., None] * self.ms.take(row, axis=0)

    def keep(self, ranges: Sequence[int]) -> "Usage":
        """The usage that a meter with only these ranges would have counted."""
        return replace(self, ms=self.ms[:, [*ranges, -2, -1]])

    def to_bytes(self) -> bytes:
        table = np.column_stack([self.steps, self.ms]).astype("<i8")
        header = _HEADER.pack(FORMAT_VERSION, *table.shape, self.origin_s, self.step_s, self.age_s)
        # Bytes of equal weight are stored together: most are zero, and pack and unpack quickly.
        return header + zlib.compress(np.frombuffer(table.tobytes(), np.uint8).reshape(-1, 8).T.tobytes(), 1)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Usage":
        try:
            version, rows, columns, *ages_s = _HEADER.unpack_from(data)
            if version != FORMAT_VERSION:
                raise ValueError(f"it has format {version}")
            planes = np.frombuffer(zlib.decompressobj().decompress(data[_HEADER.size :], _MOST_BYTES), np.uint8)
            table = np.frombuffer(planes.reshape(8, rows * columns).T.tobytes(), "<i8").reshape(rows, columns)
            return cls(table[:, 0], table[:, 1:], *ages_s)
        except (struct.error, zlib.error, ValueError, IndexError) as error:
            raise BadInput(f"a stored usage cannot be read: {error}") from None


@dataclass(frozen=True)
class Meter:
    """Counts time in a set of ranges, in steps of a whole number of windows."""

    ranges: tuple[Range, ...]
    windows_per_step: int = 1

    @property
    def step_s(self) -> float:
        return float(self.windows_per_step * WINDOW_S)

    @cached_property
    def _zones(self) -> tuple[Ints, Floats]:
        """The zone of each bin, and the columns that each zone adds to.

        A *zone* is a run of bins that no bound divides. Adding up zones first is far quicker than adding up each range.
        """
        inside = np.array([one.bins for one in (*self.ranges, *_WHOLES)]).T
        first = np.r_[True, (inside[1:] != inside[:-1]).any(axis=1)]
        return np.cumsum(first) - 1, inside[first].astype(float)

    @cached_property
    def _whole_of(self) -> Ints:
        return np.array([-1 if one.stream == "T" else -2 for one in self.ranges], np.int64)

    def count(self, windows: Sequence[Window], start_s: float, earlier: Usage | None = None) -> Usage:
        """Roll up `windows`, adding to the usage of `earlier` ones. However they are split, the result is the same.

        A span's use is shared among its steps by the time that it covered in each.
        """
        if isinstance(windows, Log) and earlier is None:
            return windows.once((self, start_s), lambda: self.count(list(windows), start_s))
        first_index = int(start_s // WINDOW_S)
        windows = [window for window in windows if last_index(window) >= first_index]
        spans = [window for window in windows if isinstance(window, Span)]
        single = [window for window in windows if not isinstance(window, Span)]
        step_of = np.array([(window.index - first_index) // self.windows_per_step for window in single], np.int64)
        parts = [(earlier.steps, earlier.ms)] if earlier else []
        if spans:
            parts.append(self._shared_out(spans, first_index))
        steps = np.unique(np.concatenate([step_of, *(part_steps for part_steps, _ in parts)]))
        ms = self._ms_in_columns(single, np.searchsorted(steps, step_of), len(steps))
        for part_steps, part_ms in parts:
            ms[np.searchsorted(steps, part_steps)] += part_ms
        age_s = max(windows, key=lambda window: window.index).last_s - start_s if windows else 0.0
        if earlier:
            age_s = max(age_s, earlier.age_s)
        return Usage(steps, ms, first_index * WINDOW_S - start_s, self.step_s, max(age_s, 0.0))

    def _ms_in_columns(self, windows: Sequence[Window], row_of_window: Ints, row_count: int) -> Ints:
        """A table of usage, in which each window is added to its row."""
        zone_of_bin, columns_of_zone = self._zones
        counts = np.frombuffer(b"".join(window.counts.tobytes() for window in windows), COUNT)
        rows = np.repeat(row_of_window, [len(window.counts) for window in windows])
        zones = len(columns_of_zone)
        in_zones = np.bincount(rows * zones + zone_of_bin[counts["bin"]], counts["ms"], row_count * zones)
        return np.asarray((in_zones.reshape(-1, zones) @ columns_of_zone).astype(np.int64))

    def _shared_out(self, spans: Sequence[Span], first_index: int) -> tuple[Ints, Ints]:
        """The steps that the spans have time in, and their usage in each."""
        span_ms = self._ms_in_columns(spans, np.arange(len(spans)), len(spans))
        # From here on, arrays have an entry for each window that was merged.
        span_of = np.repeat(np.arange(len(spans)), [len(span.window_indexes) for span in spans])
        step_of = (np.concatenate([span.window_indexes for span in spans]) - first_index) // self.windows_per_step
        covered_ms = np.concatenate([span.window_covered_ms for span in spans])
        # A piece is the part of one span that lies in one step.
        pieces = np.flatnonzero(changes(span_of) | changes(step_of))
        pieces = pieces[step_of[pieces] >= 0]
        shares = np.add.reduceat(covered_ms, pieces) / np.bincount(span_of, covered_ms)[span_of[pieces]]
        piece_ms = np.rint(shares[:, None] * span_ms[span_of[pieces]]).astype(np.int64)
        steps, first_pieces = np.unique(step_of[pieces], return_index=True)
        return steps, np.add.reduceat(piece_ms, first_pieces)

    def shares(self, ms: Floats) -> Floats:
        """The share of covered time in each range, from differences of `Usage.until`; NaN where none was covered."""
        whole = ms.take(self._whole_of, axis=-1)
        return ms[..., :-2] / np.where(whole >= 1, whole, np.nan)
