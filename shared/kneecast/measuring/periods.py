"""A pack's evidence of health, added up from its windows into periods of equal length.

A period starts as one day. Whenever a pack has too many, their length doubles, so that a ten-year-old pack costs no
more than a young one. Periods nest, so the result does not depend on how many windows were added at a time.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats
from kneecast.measuring.sums import Sums
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.positions import OWN
from kneecast.telemetry.ragged import changes

MOST_PERIODS = 128
"""A pack keeps at most this many periods, so that the cost of a forecast does not grow with its age."""


@dataclass(frozen=True, eq=False)
class Periods:
    """The sums of each period in which the pack sent any telemetry. Indexing by a name gives one of the pack's."""

    sums: Sums = field(default_factory=Sums.none)
    length_s: int = 2 * WINDOW_S

    def __len__(self) -> int:
        return len(self.sums.pack)

    def __getitem__(self, name: str) -> Floats:
        return np.asarray(self.sums.pack[name])

    def own(self, name: str) -> Floats:
        """One of the sums of the cell that `of_cell` has picked out."""
        return np.asarray(self.sums.at((OWN,)).of_cells[name][:, 0])

    def of_cell(self, position: str) -> "Periods":
        return Periods(self.sums.of_cell(position), self.length_s)

    def extended(self, later: Sums) -> "Periods":
        """These periods with the sums of later windows added."""
        if not len(later.pack):
            return self
        sums = Sums.joined([self.sums, _rounded(later)])
        middle_s, length_s = sums.pack["middle_s"] / sums.pack["windows"], self.length_s
        while (opens := changes(middle_s // length_s)).sum() > MOST_PERIODS:
            length_s *= 2
        pack, of_cells = (np.add.reduceat(table, np.flatnonzero(opens)) for table in sums.tables())
        return Periods(Sums.of_tables(pack, sums.cells, of_cells), length_s)

    @cached_property
    def end_s(self) -> Floats:
        """When each period ends, on the pack's clock. The last one may still be going on."""
        return np.asarray((self["middle_s"] / self["windows"] // self.length_s + 1) * self.length_s)

    @cached_property
    def throughput_ah(self) -> Floats:
        """The charge that the pack had cycled by the end of each period. A charger's log shows only the charging."""
        return np.asarray(np.maximum(self["charged_ah"].cumsum(), self["discharged_ah"].cumsum()))

    def mean(self, total: str, weight: str) -> Floats:
        """One sum over another, for each period; NaN where the second is zero."""
        return self[total] / np.where(self[weight] > 0, self[weight], np.nan)


def single_precision(table: Floats) -> Floats:
    """Values of single precision add up all but exactly in double precision, whatever their order."""
    return np.where(np.isnan(table), 0, table).clip(-1e30, 1e30).astype(np.float32).astype(np.float64)


def _rounded(sums: Sums) -> Sums:
    pack, of_cells = map(single_precision, sums.tables())
    rounded = Sums.of_tables(pack, sums.cells, of_cells)
    rounded.pack["middle_s"] = sums.pack["middle_s"]
    return rounded
