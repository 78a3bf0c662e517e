"""The sums that compare pack-mates, added up into periods that are the longer the further back they lie.

A leak must show within days however old the pack is, yet the cost must not grow with age: ten years make about fifty
periods. They nest, so the result does not depend on how many windows were added at a time.
"""

from dataclasses import dataclass, field

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.evidence.pack_mates import CELL_EVIDENCE, SERIES_EVIDENCE
from kneecast.evidence.sums import Sums, as_records, as_table, moved_columns
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.positions import Positions, in_order
from kneecast.telemetry.ragged import changes
from kneecast.units import DAY_S

_PERIODS_OF_A_LENGTH = 4
"""Two periods merge once this many of their joint length have passed since."""


@dataclass(frozen=True, eq=False)
class MatePeriods:
    """A row for each period in which anything told the pack's cells apart."""

    day: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The day with which the period starts, on the pack's clock."""
    series: Records = field(default_factory=lambda: np.zeros(0, SERIES_EVIDENCE))
    cells: Positions = ()
    of_cells: Records = field(default_factory=lambda: np.zeros((0, 0), CELL_EVIDENCE))

    def __len__(self) -> int:
        return len(self.day)

    @property
    def time_s(self) -> Floats:
        """The mean time of each period's data."""
        return np.asarray(self.day * DAY_S + self.series["time"] / self.series["hours"].sum(axis=1))

    def extended(self, later: Sums) -> "MatePeriods":
        """These periods with the sums of later windows added."""
        rows = np.flatnonzero(later.series["hours"].any(axis=(1, 2)))
        if not len(rows):
            return self
        later = later.rows(rows)
        cells = self.cells if later.cells == self.cells else tuple(sorted({*self.cells, *later.cells}, key=in_order))
        series = np.concatenate([self.series, later.series[:, 0]])
        of_cells = np.concatenate([moved_columns(part.of_cells, part.cells, cells) for part in (self, later)])

        start_s = np.append(self.day * DAY_S, later.pack["middle_s"] - WINDOW_S / 2)
        day, doublings = (start_s // DAY_S).astype(np.int64), np.arange(1, 16)[:, None]
        level = ((day.max() >> doublings) - (day >> doublings) > _PERIODS_OF_A_LENGTH).sum(axis=0)
        day = day >> level << level
        series["time"] += (start_s - day * DAY_S) * series["hours"].sum(axis=1)
        first = np.flatnonzero(changes(day))
        series, of_cells = (as_records(np.add.reduceat(as_table(one), first), one.dtype) for one in (series, of_cells))
        return MatePeriods(day[first], series, cells, of_cells)
