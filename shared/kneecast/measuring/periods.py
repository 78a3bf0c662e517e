"""A cell's evidence of health, added up from its windows into periods of equal length.

A period starts as one day. Whenever a cell has too many, their length doubles, so that a ten-year-old cell costs no
more than a young one. Periods nest, so the result does not depend on how many windows were added at a time.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.measuring.evidence import EVIDENCE
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.ragged import changes, join

MOST_PERIODS = 128
"""A cell keeps at most this many periods, so that the cost of a forecast does not grow with its age."""


@dataclass(frozen=True, eq=False)
class Periods:
    """One EVIDENCE record for each period in which the cell sent any telemetry."""

    sums: Records = field(default_factory=lambda: np.empty(0, EVIDENCE))
    length_s: int = 2 * WINDOW_S

    def __len__(self) -> int:
        return len(self.sums)

    def __getitem__(self, name: str) -> Floats:
        return np.asarray(self.sums[name])

    def extended(self, evidence: Records) -> "Periods":
        """These periods with the evidence of later windows added."""
        if not len(evidence):
            return self
        records = join(self.sums, _rounded(evidence))
        middle_s, length_s = records["middle_s"] / records["windows"], self.length_s
        while (opens := changes(middle_s // length_s)).sum() > MOST_PERIODS:
            length_s *= 2
        sums = np.add.reduceat(_as_table(records), np.flatnonzero(opens))
        return Periods(sums.view(EVIDENCE)[:, 0], length_s)

    @cached_property
    def end_s(self) -> Floats:
        """When each period ends, on the cell's clock. The last one may still be going on."""
        return np.asarray((self["middle_s"] / self["windows"] // self.length_s + 1) * self.length_s)

    @cached_property
    def throughput_ah(self) -> Floats:
        """The charge that the cell had cycled by the end of each period. A charger's log shows only the charging."""
        return np.asarray(np.maximum(self["charged_ah"].cumsum(), self["discharged_ah"].cumsum()))

    def mean(self, total: str, weight: str) -> Floats:
        """One sum over another, for each period; NaN where the second is zero."""
        return self[total] / np.where(self[weight] > 0, self[weight], np.nan)


def _as_table(records: Records) -> Floats:
    return np.ascontiguousarray(records).view("<f8").reshape(len(records), -1)


def _rounded(evidence: Records) -> Records:
    """Values of single precision add up all but exactly in double precision, whatever their order."""
    table = np.nan_to_num(_as_table(evidence)).clip(-1e30, 1e30)
    rounded = table.astype(np.float32).astype(np.float64).view(EVIDENCE)[:, 0]
    rounded["middle_s"] = evidence["middle_s"]
    return rounded
