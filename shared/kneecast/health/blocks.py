"""A pack's periods, gathered into a few blocks that each hold enough use to show something."""

from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from kneecast.arrays import Floats
from kneecast.evidence.curves import CURVE_SUMS
from kneecast.evidence.evidence import ROOM_C
from kneecast.evidence.periods import Periods
from kneecast.health.indicators import CALENDAR_DOUBLING_C
from kneecast.health.shape import Curves, Kept, capacity_kept, plateau_kept
from kneecast.parameters import Normal
from kneecast.parameters.health import CALENDAR_DOUBLING_SOC

MOST_BLOCKS = 32
"""Each source gives the filter at most so many measurements, so that its cost does not grow with a pack's age."""


class Blocks:
    """Indexing by the name of one of the pack's sums gives it for each block. `age_s` is each block's middle."""

    def __init__(self, periods: Periods, start_s: float, last_s: float, reference_ah: float) -> None:
        self.periods, self.reference_ah = periods, reference_ah
        self._first = np.unique(np.arange(MOST_BLOCKS) * len(periods) // MOST_BLOCKS)
        self.age_s: Floats = np.maximum(np.minimum(self.mean("middle_s", "windows"), last_s) - start_s, 0)

    def __getitem__(self, name: str) -> Floats:
        return np.add.reduceat(self.periods[name], self._first)

    def mean(self, total: str, weight: str) -> Floats:
        """One sum over another, for each block; NaN where the second is zero."""
        weights = self[weight]
        return np.asarray(self[total] / np.where(weights > 0, weights, np.nan))

    def at(self, age_s: Floats, values: Floats, otherwise: float = 0.0) -> Floats:
        """The blocks' values at any ages, passing over those that are NaN."""
        known = np.isfinite(values)
        return np.interp(age_s, self.age_s[known], values[known]) if known.any() else np.full(len(age_s), otherwise)

    def counted_ah(self, which: slice = slice(None)) -> Normal | None:
        """The capacity that the BMS counted against in these of the blocks that show it, and its error."""
        counted_ah = self.mean("counting_capacity_sum", "counting_weight")
        if not len(counted_ah := counted_ah[np.isfinite(counted_ah)]):
            return None
        scatter_ah = np.median(np.abs(np.diff(counted_ah))) if len(counted_ah) > 1 else 0.0
        return Normal(float(np.median(counted_ah[which])), float(scatter_ah / np.sqrt(len(counted_ah[which]))))

    @cached_property
    def calendar_speed(self) -> float:
        """How many times as fast as a half-full pack at room temperature this one ages by the calendar."""
        warmth_c = self.at(self.age_s, self.mean("temperature_sum", "temperature_s"), ROOM_C) - ROOM_C
        fullness = np.clip(self.at(self.age_s, self.mean("soc_sum", "soc_s"), 50), 0, 100) - 50
        return float(np.mean(2 ** (warmth_c / CALENDAR_DOUBLING_C + fullness / CALENDAR_DOUBLING_SOC)))

    @cached_property
    def curves(self) -> Curves | None:
        return Curves.of({name: self[name] for name in CURVE_SUMS}, self.reference_ah)

    @cached_property
    def capacity_kept(self) -> Kept:
        """The capacity that the charges' shape shows, over that of the first ones, and its error. NaN where none."""
        if not self.curves:
            return Kept(np.full(len(self.age_s), np.nan), np.full(len(self.age_s), np.nan))
        kept = plateau_kept(self.curves) if self.curves.is_flat else capacity_kept(self.curves)
        return kept._replace(share=steadied(kept.share, 3))  # a block of few charges may fit a false step


def steadied(values: Floats, count: int) -> Floats:
    """The running median of so many values, passing over those that are NaN.

    >>> steadied(np.array([1, 1, 9, np.nan, 1, 1]), 3).tolist()
    [1.0, 1.0, 1.0, nan, 1.0, 1.0]
    """
    steady, known = values.copy(), np.isfinite(values)
    if known.any():
        steady[known] = median_filter(values[known], count, mode="mirror")
    return steady
