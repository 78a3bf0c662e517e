"""Bringing a less trusted source of capacity readings into line with a more trusted one.

A daily cycle at a high rate, in the cold or within a fixed window delivers less than a check-up does, and a BMS has a
bias of its own. Joined as they are, the two would make one curve that zigzags, or dies young.
"""

import numpy as np
from scipy.ndimage import median_filter

from kneecast.arrays import Floats, Records
from kneecast.telemetry import WINDOW_S

_MOST_SCATTER = 0.015
"""A source whose readings scatter by more than this share shows cycles of changing depth, not a changing capacity."""
_FEWEST_FOR_SCATTER = 5
"""The scatter of fewer readings than this is not judged."""
_REACH = 0.05
"""Two readings can be compared if they lie within this share of the record, or within 12 hours."""
_RESEMBLING = 0.1
"""A few readings that cannot be scaled are kept only if they lie within this share of the trusted ones."""
_LEAST_FACTOR = 0.8
"""A trusted reading this far below the other source is more likely a spike."""


def aligned(lesser: Records, trusted: Records) -> Records:
    """Scale the `lesser` source's readings so that they pass through the `trusted` ones. Both are READING records.

    No reading is returned if the source would only add scatter.
    """
    if not len(lesser) or not len(trusted):
        return lesser
    time_s, capacity_ah = lesser["time_s"], lesser["capacity_ah"]
    few = len(lesser) < _FEWEST_FOR_SCATTER
    if not few and _scatter(capacity_ah) > _MOST_SCATTER:
        return lesser[:0]
    at_s = trusted["time_s"]
    reach_s = max(WINDOW_S, _REACH * (max(time_s[-1], at_s[-1]) - min(time_s[0], at_s[0])))
    near = np.searchsorted(time_s, at_s - reach_s) < np.searchsorted(time_s, at_s + reach_s, side="right")
    factors = trusted["capacity_ah"] / np.maximum(np.interp(at_s, time_s, _steadied(capacity_ah)), 1e-12)
    usable = near & (factors > _LEAST_FACTOR)
    if not usable.any():  # a steady series can stand alone; a few readings must resemble the trusted ones
        apart = np.abs(capacity_ah / np.interp(time_s, at_s, trusted["capacity_ah"]) - 1)
        return lesser[apart < _RESEMBLING] if few else lesser
    scaled = lesser.copy()
    scaled["capacity_ah"] *= np.interp(time_s, at_s[usable], _steadied(factors[usable]))
    return scaled


def _scatter(values: Floats) -> float:
    """How far the median reading lies from the mean of its neighbours, as a share. Steady fade adds nothing."""
    return float(np.median(np.abs(np.diff(values, 2))) / 2 / max(np.median(values), 1e-12))


def _steadied(values: Floats) -> Floats:
    """The running median of three, so that no single spike sets a scale. Tukey's rule lets the ends follow a trend.

    >>> _steadied(np.array([9.0, 2, 3, 4, 5, 6])).tolist()
    [3.0, 3.0, 3.0, 4.0, 5.0, 6.0]
    """
    if len(values) < 3:
        return values
    inner = median_filter(values, 3)[1:-1]
    outer, beside = inner[[0, -1]], inner[[1, -2] if len(inner) > 1 else [0, 0]]
    first, last = np.median([values[[0, -1]], outer, 3 * outer - 2 * beside], axis=0)
    return np.concatenate([[first], inner, [last]])
