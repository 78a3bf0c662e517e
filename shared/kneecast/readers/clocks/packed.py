"""Times packed into the digits of one number, without a year: 401042900 for 04:29:00 on 1 April."""

import numpy as np

from kneecast.arrays import Floats
from kneecast.units import DAY_S

_DAYS_BEFORE_MONTH = np.cumsum([0, 0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
"""In a leap year. In another, 1 March then comes a day late, which makes a gap rather than an overlap."""


def unpack(numbers: Floats) -> Floats:
    """Seconds from the digits `MMDDhhmmss`, `DDhhmmss` or `hhmmss`. Digits that are no time give NaN.

    >>> unpack(np.array([10130.0, 102000000.0, 10170.0])).tolist()
    [3690.0, 86400.0, nan]
    """
    month, day, hour, minute, second = (numbers // 100**place % 100 for place in (4, 3, 2, 1, 0))
    valid = (numbers >= 0) & (numbers < 1232e6) & (day <= 31) & (hour < 24) & (minute < 60) & (second < 60)
    valid &= (day > 0) | (month == 0)
    days = _DAYS_BEFORE_MONTH[np.where(valid, month, 0).astype(np.int64)] + np.maximum(day - 1, 0)
    return np.where(valid, days * DAY_S + hour * 3600 + minute * 60 + numbers % 100, np.nan)


def looks_packed(numbers: Floats) -> bool:
    """Whether all the numbers are such digits, and their steps are more regular when they are read so."""
    numbers = numbers[~np.isnan(numbers)]
    seconds = unpack(numbers)
    if len(numbers) < 20 or np.isnan(seconds).mean() > 0.002:
        return False
    written, unpacked = np.abs(np.diff(numbers)), np.abs(np.diff(seconds))
    if not (unpacked > 0).any():
        return False
    # Seconds would leap just where a minute or an hour ends only by a chance that does not come twice.
    usual_s = np.median(unpacked[unpacked > 0])
    carries = written > unpacked
    return bool((carries & (unpacked <= 2 * usual_s)).sum() >= 2)
