"""A pack's evidence of health, added up from its windows into periods of equal length.

A period starts as one day. Whenever a pack has too many, their length doubles, so that a ten-year-old pack costs no
more than a young one. Periods nest, so the result does not depend on how many windows were added at a time.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.evidence.evidence import EVIDENCE
from kneecast.evidence.mate_periods import MatePeriods
from kneecast.evidence.sums import Sums, as_records, as_table
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.ragged import changes, join

MOST_PERIODS = 128
"""A pack keeps at most this many periods, so that the cost of a forecast does not grow with its age."""


@dataclass(frozen=True, eq=False)
class Periods:
    """The sums of each period in which the pack sent any telemetry. Indexing by a name gives one of the pack's."""

    pack: Records = field(default_factory=lambda: np.empty(0, EVIDENCE))
    length_s: int = 2 * WINDOW_S
    mates: MatePeriods = field(default_factory=MatePeriods)
    """The sums that compare its cells, which have periods of their own."""

    def __len__(self) -> int:
        return len(self.pack)

    def __getitem__(self, name: str) -> Floats:
        return np.asarray(self.pack[name])

    def extended(self, later: Sums) -> "Periods":
        """These periods with the sums of later windows added."""
        if not len(later.pack):
            return self
        later = _rounded(later)
        pack, length_s = join(self.pack, later.pack), self.length_s
        middle_s = pack["middle_s"] / pack["windows"]
        while (opens := changes(middle_s // length_s)).sum() > MOST_PERIODS:
            length_s *= 2
        pack = as_records(np.add.reduceat(as_table(pack), np.flatnonzero(opens)), EVIDENCE)
        return Periods(pack, length_s, self.mates.extended(later))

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
    rounded = sums.changed(single_precision)
    rounded.pack["middle_s"] = sums.pack["middle_s"]
    return rounded
