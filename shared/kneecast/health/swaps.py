"""Noticing that a new cell has taken over an old one's id: lost capacity does not come back."""

from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.assessment import Health
from kneecast.health.curve import Curve
from kneecast.health.estimate import Fused
from kneecast.health.inputs import Observations
from kneecast.units import Z_90, in_words

SMALLEST_JUMP_SOH = 0.08
"""A rest, a warm season or a recalibrated BMS gives back up to about five points."""
_JUMP_IN_NOISES = 6
"""A jump must also be this many standard deviations of one reading."""
_READINGS_EACH_SIDE = 3
"""The level on each side of a jump is taken from this many readings."""
_FEWEST_AFTER = 2
"""One high reading may be a slip of the pen."""
_ADVICE = "if the cell was replaced, run `kneecast cells replace`"


class Swap(NamedTuple):
    """A jump in health, between two readings."""

    last_old_age_s: float
    first_new_age_s: float
    old_soh: float
    new_soh: float


def find_swap(curve: Curve) -> Swap | None:
    """The latest lasting jump upwards from a level to which the cell had faded, if there is one.

    A spike does not last, and a dip begins as abruptly as it ends, so neither counts.

    >>> find_swap(Curve(np.arange(8.0), np.array([1, 0.95, 0.9, 0.85, 0.8, 0.75, 0.99, 0.98])))
    Swap(last_old_age_s=5.0, first_new_age_s=6.0, old_soh=0.75, new_soh=0.99)
    """
    soh, least = curve.soh, max(SMALLEST_JUMP_SOH, _JUMP_IN_NOISES * curve.noise)
    steps = np.diff(soh)
    for first_new in (np.flatnonzero(steps > least) + 1).tolist()[::-1]:
        before, after = soh[:first_new], soh[first_new:]
        if len(after) < _FEWEST_AFTER or len(before) < 2:
            continue
        old_level, new_level = before[-_READINGS_EACH_SIDE:].min(), after[:_READINGS_EACH_SIDE].min()
        if new_level - old_level <= least or _falls_abruptly_back(after, old_level, least):
            continue
        if not _ends_a_dip(before, new_level, least):
            ages_s = curve.age_s[first_new - 1 : first_new + 1].tolist()
            return Swap(ages_s[0], ages_s[1], float(before[-1]), float(after[0]))
    return None


def _falls_abruptly_back(after: Floats, old_level: float, least: float) -> bool:
    """Whether the high readings were a run of spikes, which ends with one step down to where it began."""
    back = np.flatnonzero(after < old_level + least / 2)
    return bool(len(back) and after[back[0] - 1] - after[back[0]] > least and after[0] - after[back[0] - 1] < least / 2)


def _ends_a_dip(before: Floats, new_level: float, least: float) -> bool:
    """Whether the low readings began with one step down from about the new level, and stayed level from there."""
    high = np.flatnonzero(before > new_level - least / 2)
    if not len(high) or high[-1] == len(before) - 1:
        return bool(len(high))
    first_low = high[-1] + 1
    return bool(before[first_low - 1] - before[first_low] > least and before[first_low] - before[-1] < least / 2)


def swap_doubt(curve: Curve, eol_soh: float) -> str | None:
    """A reason to doubt a forecast made from this curve, if it may be the curve of two cells.

    Besides a swap, that is so of a cell that fell to end of life and now reads far above it, even if only once.
    """
    if swap := find_swap(curve):
        return (
            f"its health jumped from {swap.old_soh:.0%} to {swap.new_soh:.0%} at an age of "
            f"{in_words(swap.first_new_age_s)}, as if it had been swapped; {_ADVICE}"
        )
    if len(curve) and curve.has_reached(eol_soh) and not curve.starts_below(eol_soh):
        latest_soh = max(float(curve.soh[-1]), curve.unconfirmed_soh or 0)
        if latest_soh > eol_soh + max(SMALLEST_JUMP_SOH, _JUMP_IN_NOISES * curve.noise):
            return (
                f"it fell to end of life, but its latest reading is {latest_soh:.0%}; {_ADVICE}, "
                "and if a reading is wrong, `kneecast readings correct`"
            )
    return None


def sign_of_swap(seen: Observations, health: Health) -> str | None:
    """What suggests that the cell was swapped, in its readings or in the health that is estimated from its use."""
    if doubt := swap_doubt(max(seen.measured, seen.pack_tests, key=len), seen.settings.eol_soh):
        return doubt
    # A BMS's own figure leaps up whenever it is reset.
    for step in (one for one in health.steps if one.source in ("full_discharge", "charge_over_soc")):
        if step.size > SMALLEST_JUMP_SOH:
            return (
                f"its capacity seems to have risen by {100 * step.size:.0f} points at an age of "
                f"{in_words(step.age_s)}, as if it had been swapped; {_ADVICE}"
            )
    return None if health.fused is None else _rise_of_estimate(health.fused)


def _rise_of_estimate(fused: Fused) -> str | None:
    """An estimate shows a jump once its interval lies wholly above an earlier one."""
    upper = fused.soh + Z_90 * fused.error_above
    lowest = int(np.argmin(upper))
    old_soh, new_soh = fused.soh[lowest], fused.soh[-1]
    if new_soh - old_soh <= SMALLEST_JUMP_SOH or new_soh - Z_90 * fused.error_below[-1] <= upper[lowest]:
        return None
    return (
        f"its estimated health has risen from {old_soh:.0%} to {new_soh:.0%} since an age of "
        f"{in_words(fused.age_s[lowest])}, as if it had been swapped; {_ADVICE}"
    )
