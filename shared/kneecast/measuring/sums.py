"""The sums that are measured in some stretches of a pack's time: its own, and those of each of its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.measuring.evidence import EVIDENCE, measure_pack
from kneecast.measuring.pack_mates import CELL_EVIDENCE, measure_cells
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.positions import OWN, Positions, in_order
from kneecast.telemetry.ragged import join
from kneecast.telemetry.trace import read_trace

_WINDOWS_AT_ONCE = 256
_CELL_SLOTS_AT_ONCE = 150_000
"""So many deviations fit the processor's cache."""


class Sums(NamedTuple):
    pack: Records
    """An EVIDENCE record for each stretch."""
    cells: Positions
    of_cells: Records
    """CELL_EVIDENCE records, with a row for each stretch and a column for each of `cells`."""

    @classmethod
    def none(cls) -> "Sums":
        return cls(np.empty(0, EVIDENCE), (), np.empty((0, 0), CELL_EVIDENCE))

    @classmethod
    def of_tables(cls, pack: Floats, cells: Positions, of_cells: Floats) -> "Sums":
        """The inverse of `tables`."""
        records = (
            np.ascontiguousarray(table, "<f8").view(dtype)[..., 0]
            for table, dtype in ((pack, EVIDENCE), (of_cells, CELL_EVIDENCE))
        )
        return cls(next(records), cells, next(records))

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        """The stretches of all the parts, in turn. A cell's sums are zero where a part does not have it."""
        if len(parts) < 2:
            return parts[0] if parts else cls.none()
        cells = tuple(sorted(set().union(*{part.cells for part in parts}), key=in_order))
        pack, of_cells = join(*(part.pack for part in parts)), join(*(part.at(cells).of_cells for part in parts))
        return cls(pack, cells, of_cells.reshape(len(pack), len(cells)))

    def tables(self) -> tuple[Floats, Floats]:
        """Both kinds of record as numbers, with a further axis for their fields."""
        pack, of_cells = (np.frombuffer(each.tobytes()) for each in (self.pack, self.of_cells))
        sizes = len(EVIDENCE), len(CELL_EVIDENCE)
        return pack.reshape(len(self.pack), sizes[0]), of_cells.reshape(*self.of_cells.shape, sizes[1])

    def rows(self, rows: Ints | slice) -> "Sums":
        return Sums(self.pack[rows], self.cells, self.of_cells[rows])

    def at(self, cells: Positions) -> "Sums":
        """The sums of these cells, which are zero for one that it does not have."""
        if cells == self.cells:
            return self
        columns = {name: column for column, name in enumerate(self.cells)}
        known = [column for column, name in enumerate(cells) if name in columns]
        of_cells = np.zeros((len(self.pack), len(cells)), CELL_EVIDENCE)
        of_cells[:, known] = self.of_cells[:, [columns[cells[column]] for column in known]]
        return Sums(self.pack, cells, of_cells)

    def of_cell(self, position: str) -> "Sums":
        """The sums as one cell's own log would have them."""
        return self.at((position,))._replace(cells=(OWN,))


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
    of_cells = np.zeros((len(windows), len(trace.cells)), CELL_EVIDENCE)
    if len(trace):
        measured = measure_pack(trace, indexes, evidence)
        if trace.cells:
            measure_cells(measured, evidence, of_cells)
    return Sums(evidence, trace.cells, of_cells)
