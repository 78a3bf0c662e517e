"""What a BMS works out rather than measures: the state of charge (SOC) and the state of health (SoH)."""

import numpy as np

from kneecast.arrays import Floats
from kneecast.messages.inputs import SOH_RANGE_PERCENT
from kneecast.readers.notes import shown
from kneecast.readers.records.scan import Scan
from kneecast.telemetry.samples import SOC_RANGE_PERCENT

_HIGHEST_FRACTION = 1.2
"""A gauge that never reads more than this gives fractions, unless its column says percent."""
_HIGHEST_PERCENT = {"soc": SOC_RANGE_PERCENT[1], "soh": SOH_RANGE_PERCENT[1]}
"""More is a code for "no data", such as 255, or is in tenths of a percent."""


class Gauge:
    """The optional column for the role `soc` or `soh`, in percent or as a fraction."""

    def __init__(self, scan: Scan, role: str) -> None:
        self._scan, self._role = scan, role
        self.column = scan.choose(role)
        self._fractions = self._percentages = self._larger = 0

    def watch(self, values: Floats) -> Floats:
        """Note the size of the values, whose unit is judged once the whole file has been seen, and return them."""
        self._fractions += int(((values > 0) & (values <= _HIGHEST_FRACTION)).sum())
        self._percentages += int(((values > _HIGHEST_FRACTION) & (values <= _HIGHEST_PERCENT[self._role])).sum())
        self._larger += int(((values > _HIGHEST_PERCENT[self._role]) & (values <= 1000) & (values != 255)).sum())
        return values

    def in_percent(self, values: Floats) -> Floats:
        """Values that were watched, in percent, with NaN for those that cannot be."""
        if self.column is None:
            return values
        notes, name, factor = self._scan.notes, shown(self.column.name), self._scan.with_unit(self.column).factor
        if self._larger > self._fractions + self._percentages:
            notes.add(f"column {name} runs up to 1,000, and is read in tenths of a percent")
            percent = values / 10
        elif not self._fractions and not self._percentages:
            notes.add(f"column {name} holds no percentages, and is not used")
            return np.full(len(values), np.nan)
        elif factor == 1 or (factor is None and not self._percentages):
            notes.add(f"column {name} is read as a fraction, so that 1 is 100%")
            percent = np.round(values * 100, 9)
        else:
            percent = values
        impossible = (percent < 0) | (percent > _HIGHEST_PERCENT[self._role])
        notes.count(f"column {name} counts as missing where it is no percentage", int(impossible.sum()))
        return np.where(impossible, np.nan, percent)
