"""Unset clocks. A logger that starts without the date counts from its epoch until it learns the time."""

from typing import Any

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.compiling import compilable
from kneecast.units import CALENDAR_FROM_S, DAY_S

EPOCHS_S = (0, 315_532_800, 946_684_800)
"""The first days of 1970, 1980 and 2000, at which Unix clocks, GPS receivers and clock chips start."""
AFTER_EPOCH_S = 30 * DAY_S
"""How long a clock may stay unset."""


@compilable
def near_epoch(time_s: Any) -> Any:
    """Whether a time, or each of an array, is one that an unset clock would give. A day's margin allows for zones."""
    near = time_s < EPOCHS_S[0] + AFTER_EPOCH_S
    for epoch_s in EPOCHS_S:
        near = near | ((time_s >= epoch_s - DAY_S) & (time_s < epoch_s + AFTER_EPOCH_S))
    return near & (time_s >= -DAY_S)


@compilable
def is_dated(time_s: Any) -> Any:
    """Whether a time, or each of an array, is a true date: neither counted from a start, nor from an unset clock."""
    return (time_s >= CALENDAR_FROM_S) & np.logical_not(near_epoch(time_s))


def unset_clock(time_s: Floats, *, cell_is_dated: bool = False) -> Bools:
    """Which of one cell's times come from an unset clock: those near an epoch, if at least as many are dates.

    Args:
        time_s: All the times, in any order.
        cell_is_dated: The cell's other data is known to have dates, so even one date among the times is enough.

    >>> unset_clock(np.array([0, 1.7e9, 1.8e9])).tolist(), unset_clock(np.array([0, 60, 1.7e9])).tolist()
    ([True, False, False], [False, False, False])
    """
    dated = np.count_nonzero(is_dated(time_s))
    if dated and (cell_is_dated or 2 * dated >= len(time_s)):
        return np.asarray(near_epoch(time_s))
    return np.zeros(len(time_s), bool)
