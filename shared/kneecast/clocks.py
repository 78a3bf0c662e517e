"""A cell's clock gives dates, or counts from the start of a test. Data from two clocks must not make one life.

An undated test, a logger whose clock was not set and a GPS receiver that is 1,024 weeks behind all leave data long
before the rest. It stays in the store, and is set aside whenever a history is read.
"""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.telemetry.screening.clocks import is_dated, near_epoch
from kneecast.units import YEAR_S

LONGEST_PAUSE_S = 10 * YEAR_S
"""No battery goes unseen for longer than this and is then in use again."""


class SetAside(NamedTuple):
    """The times of a cell's data that is on another clock than its latest."""

    first_s: float
    last_s: float
    resumes_s: float
    """When the data on its present clock begins."""

    def __str__(self) -> str:
        """
        >>> print(SetAside(0, 259200, 1709251200))  # doctest: +ELLIPSIS
        its data is on two clocks: what has no dates, from 0s to 259200s, is set aside, and the dates from 2024-03...
        """
        earlier = "is dated long before the rest" if is_dated(self.last_s) else "has no dates"
        return (
            f"its data is on two clocks: what {earlier}, from {shown_time(self.first_s)} to {shown_time(self.last_s)}, "
            f"is set aside, and the dates from {shown_time(self.resumes_s)} on are used"
        )


def may_be_two_clocks(first_s: float, last_s: float) -> bool:
    """A quick look at a cell's first and last time. If it is False, `find_set_aside` finds nothing."""
    return bool(is_dated(last_s)) and (not is_dated(first_s) or last_s - first_s > LONGEST_PAUSE_S)


def find_set_aside(time_s: Floats, started_at_s: float | None = None) -> SetAside | None:
    """What lies before the last leap to a date, from an epoch or over more than `LONGEST_PAUSE_S`.

    Args:
        time_s: The times of all of a cell's data, in any order.
        started_at_s: If it is a date, it vouches for data since the year before it, however long the pause after that.

    >>> find_set_aside(np.array([1.1e9, 1.7e9, 1.8e9])).resumes_s, find_set_aside(np.array([1.1e9, 1.7e9]), 1.1e9)
    (1700000000.0, None)
    """
    time_s = np.sort(time_s)
    before_s, after_s = time_s[:-1], time_s[1:]
    leaps = is_dated(after_s) & (near_epoch(before_s) | (after_s - before_s > LONGEST_PAUSE_S))
    if started_at_s is not None and is_dated(started_at_s):
        leaps &= before_s < started_at_s - YEAR_S
    if not leaps.any():
        return None
    last = np.flatnonzero(leaps)[-1]
    return SetAside(float(time_s[0]), float(before_s[last]), float(after_s[last]))


def shown_time(time_s: float) -> str:
    """A form that the commands read back to the millisecond.

    >>> shown_time(1709251200), shown_time(90.5)
    ('2024-03-01T00:00:00Z', '90.5s')
    """
    if not is_dated(time_s):
        return f"{time_s:.3f}".rstrip("0").rstrip(".") + "s"
    moment = datetime.fromtimestamp(time_s, UTC)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds").replace("+00:00", "Z")
