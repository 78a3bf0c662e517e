"""Several estimates of one cell's health, made into one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.health.estimate import HealthEstimate, Source, readings_within
from kneecast.health.from_bms import STALE_ERROR_PER_YEAR
from kneecast.units import YEAR_S

_ERROR_AT_CHECKUP = 0.008
"""The error of an estimate that has just been tied to a check-up."""
_ERROR_OF_CHANGE = 0.25
"""This share of the estimate's change since that check-up is added to its error."""
_CONFLICT = 2.5
"""An estimate that lies more than so many of its own errors from the result contradicts it."""


@dataclass(frozen=True, eq=False)
class Fused:
    """Health at those ages at which any estimate has one. The errors are standard deviations."""

    age_s: Floats
    soh: Floats
    error_below: Floats
    error_above: Floats
    weights: dict[Source, float]
    """Each estimate's weight at the last of those ages. It is empty if the health there was measured."""


def continued(fused: Fused, later: Curve) -> Fused:
    """The estimate, followed by capacities that were measured after the telemetry had stopped."""
    error = np.full(len(later), _ERROR_AT_CHECKUP)
    return Fused(
        np.append(fused.age_s, later.age_s),
        np.append(fused.soh, later.soh),
        np.append(fused.error_below, error),
        np.append(fused.error_above, error),
        weights={},
    )


def checked(estimate: HealthEstimate, measured: Curve, age_s: Floats) -> HealthEstimate:
    """An estimate from the BMS, tied to the cell's check-ups. A check-up removes its bias, and is slowly outdated."""
    known = np.isfinite(estimate.soh)
    usable = readings_within(measured, age_s[known])
    if not len(usable):
        return estimate
    tested_s = usable.age_s[np.maximum(np.searchsorted(usable.age_s, age_s, side="right") - 1, 0)]
    change = np.abs(estimate.soh - np.interp(tested_s, age_s[known], estimate.soh[known]))
    since = _ERROR_AT_CHECKUP + _ERROR_OF_CHANGE * change + STALE_ERROR_PER_YEAR * np.abs(age_s - tested_s) / YEAR_S
    below, above = np.minimum(estimate.error_below, since), np.minimum(estimate.error_above, since)
    return replace(estimate.tied_to(usable, age_s), error_below=below, error_above=above)


def fuse(estimates: Sequence[HealthEstimate], age_s: Floats) -> Fused | None:
    """Weigh the estimates by the inverse of their variances.

    They all read one telemetry, so their errors are not independent: the result is taken to be no surer than the surest
    of them, and less sure where they contradict each other.
    """
    if not estimates:
        return None
    soh, below, above = (
        np.array([getattr(estimate, name) for estimate in estimates]) for name in ("soh", "error_below", "error_above")
    )
    known = np.isfinite(soh)
    if not (periods := known.any(axis=0)).any():
        return None
    soh, below, above, known = soh[:, periods], below[:, periods], above[:, periods], known[:, periods]
    below, above = np.where(known, below, np.inf), np.where(known, above, np.inf)
    weights = np.maximum(below, above) ** -2.0
    weights /= weights.sum(axis=0)
    fused = (weights * np.nan_to_num(soh)).sum(axis=0)
    apart = np.nan_to_num(soh - fused)
    lower_conflict = np.maximum(-apart - _CONFLICT * above, 0).max(axis=0)
    higher_conflict = np.maximum(apart - _CONFLICT * below, 0).max(axis=0)
    last_weights = {
        estimate.source: float(weight) for estimate, weight in zip(estimates, weights[:, -1], strict=True) if weight > 0
    }
    return Fused(
        age_s[periods], fused, below.min(axis=0) + lower_conflict, above.min(axis=0) + higher_conflict, last_weights
    )
