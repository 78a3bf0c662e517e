"""The sums that are measured in some stretches of a pack's time: its own, and those of each of its cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.evidence.evidence import EVIDENCE, measure_pack
from kneecast.evidence.pack_mates import CELL_EVIDENCE, SERIES_EVIDENCE, measure_mates
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.positions import Positions, in_order
from kneecast.telemetry.ragged import join
from kneecast.telemetry.trace import read_trace

_WINDOWS_AT_ONCE = 256
_CELL_SLOTS_AT_ONCE = 600_000
"""With fewer deviations at once, the calls cost more than the sums."""


class Sums(NamedTuple):
    pack: Records
    """An EVIDENCE record for each stretch."""
    cells: Positions
    of_cells: Records
    """CELL_EVIDENCE records, with a row for each stretch and a column for each of `cells`."""
    series: Records
    """SERIES_EVIDENCE records, with a row for each stretch. They have one column, or none for a lone cell."""

    @classmethod
    def of_pack(cls, pack: Records) -> "Sums":
        """Those of a log that does not tell cells apart."""
        return cls(pack, (), np.empty((len(pack), 0), CELL_EVIDENCE), np.empty((len(pack), 0), SERIES_EVIDENCE))

    @classmethod
    def none(cls) -> "Sums":
        return cls.of_pack(np.empty(0, EVIDENCE))

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        """The stretches of all the parts, in turn. A cell's sums are zero where a part does not have it."""
        if len(parts) < 2:
            return parts[0] if parts else cls.none()
        cells = tuple(sorted(set().union(*{part.cells for part in parts}), key=in_order))
        pack, width = join(*(part.pack for part in parts)), max(part.series.shape[1] for part in parts)
        of_cells = join(*(moved_columns(part.of_cells, part.cells, cells) for part in parts))
        series = join(
            *(one.series if one.series.size else np.zeros((len(one.pack), width), SERIES_EVIDENCE) for one in parts)
        )
        return cls(pack, cells, of_cells.reshape(len(pack), len(cells)), series.reshape(len(pack), width))

    def changed(self, change: Callable[[Floats], Floats]) -> "Sums":
        """The sums with one change made to each kind of record, which is given as by `as_table`."""
        pack, of_cells, series = (
            as_records(change(as_table(one)), one.dtype) for one in (self.pack, self.of_cells, self.series)
        )
        return Sums(pack, self.cells, of_cells, series)

    def rows(self, rows: Ints | slice) -> "Sums":
        return Sums(self.pack[rows], self.cells, self.of_cells[rows], self.series[rows])

    def at(self, cells: Positions) -> "Sums":
        """The sums of these cells, which are zero for one that it does not have."""
        return self._replace(cells=cells, of_cells=moved_columns(self.of_cells, self.cells, cells))


def as_table(records: Records) -> Floats:
    """Records as numbers, with a further axis for their fields."""
    return np.frombuffer(records.tobytes()).reshape(*records.shape, records.itemsize // 8)


def as_records(table: Floats, dtype: np.dtype[np.void]) -> Records:
    """The inverse of `as_table`."""
    return np.ascontiguousarray(table, "<f8").view(dtype)[..., 0]


def moved_columns(of_cells: Records, old: Positions, new: Positions) -> Records:
    """Records that have a column for each of the old positions, with one for each of the new instead."""
    if new == old:
        return of_cells
    columns = {name: column for column, name in enumerate(old)}
    known = [column for column, name in enumerate(new) if name in columns]
    moved = np.zeros((len(of_cells), len(new)), of_cells.dtype)
    moved[:, known] = of_cells[:, [columns[new[column]] for column in known]]
    return moved


def measure_windows(windows: Sequence[Window]) -> Sums:
    """The sums of each window. The windows must be of one log, and in order."""
    parts, first, size = [], 0, 1
    while first < len(windows):
        parts.append(_measure(windows[first : first + size]))
        first, slots_at_once = first + size, _CELL_SLOTS_AT_ONCE // max(len(parts[-1].cells), 1)
        size = min(max(slots_at_once // 144, 1), _WINDOWS_AT_ONCE)
    return Sums.joined(parts)


def _measure(windows: Sequence[Window]) -> Sums:
    indexes = np.array([window.index for window in windows], np.int64)
    evidence, trace = np.zeros(len(windows), EVIDENCE), read_trace(windows)
    evidence["windows"] = 1
    evidence["middle_s"] = (indexes + 0.5) * WINDOW_S
    evidence["charged_ah"] = [window.charged_ah for window in windows]
    evidence["discharged_ah"] = [window.discharged_ah for window in windows]
    if len(trace):
        measure_pack(trace, indexes, evidence)
    if not trace.cells and np.isnan(trace.min_cell_voltage_v + trace.max_cell_voltage_v).all():
        return Sums.of_pack(evidence)
    series, of_cells = measure_mates(windows, trace)
    return Sums(evidence, trace.cells, of_cells, series[:, None])
