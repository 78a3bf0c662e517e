"""The futures that a trend leaves open when nothing else is known.

In each, fade goes on along a power of age until a knee comes, if one does. They are fixed, evenly spread draws, so a
forecast is repeatable. Nothing here has a unit of time: ages are multiples of the present one.
"""

import numpy as np
from scipy.special import ndtri

from kneecast.arrays import Floats
from kneecast.model.young.trend import Trend

FARTHEST_AGES = 200
"""A future runs to this many times the cell's present age."""
LOG_AHEAD = np.linspace(0, 1, 64) ** 2 * np.log(FARTHEST_AGES)
AHEAD = np.exp(LOG_AHEAD)
"""The multiples of the present age at which a future is sampled: closely at first, then ever more widely."""
FUTURES = 96
"""How many futures are made for each cell."""

_SLOPE_ERROR = 0.35
"""Even a slope that is measured exactly changes with use and season: the deviation of its logarithm."""
_EXPONENT_ERROR, _SPEEDING_ERROR = 0.2, 0.8
"""The exponent's deviation, and what each unit above one adds to it: a knee may be just beginning, or over."""
_EXPONENTS = (0.2, 5.0)
"""No fade slows for long faster than the first of these powers of age, or speeds up faster than the second."""
_SETTLED = 0.6
"""The power of age that fade tends back to, short of a knee."""
_SLOWEST = 0.1
"""Wear from cycling never slows, so fade keeps at least this share of its present rate."""
_KNEE_HAZARDS = {0.5: 0.2, 1.0: 0.35, 2.0: 1.0}
"""The knees to expect while the age grows e-fold, by the present exponent: speeding up is the first sign of one."""
_WORN_SOH = 0.015
"""A cell that has lost less than this is that much less likely to have its knee yet."""
_COLLAPSE_SOH, _COLLAPSE_AGES, _COLLAPSE_ERROR = 0.2, 0.9, 0.9
"""After a knee, the first amount of health is lost in about the second multiple of the age at the knee. The third is
the deviation of that time's logarithm."""

# Multiples of irrational numbers fill the unit cube more evenly than random draws do.
_DRAWS = (np.arange(1, FUTURES + 1) * np.sqrt([[2], [3], [5], [7], [11]]) % 1)[:, :, None]
_SLOPE_CHANGE, _EXPONENT_CHANGE, _COLLAPSE = ndtri(_DRAWS[:3])
_PERSISTENCE, _KNEE_LUCK = np.sqrt(_DRAWS[3]), -np.log(_DRAWS[4])


def open_futures(trend: Trend) -> tuple[Floats, Floats]:
    """The SoH that each of `FUTURES` loses by each of `AHEAD`, and what a typical one loses while no knee comes."""
    # Capacity that is level or rising will still fall, at a pace that the readings were too coarse to show.
    usual = max(trend.fall, _SLOWEST * trend.fade, trend.fall_error / 2)
    fall = usual * np.exp(np.hypot(min(trend.fall_error / usual, 1), _SLOPE_ERROR) * _SLOPE_CHANGE)
    recent = min(max(trend.exponent, _EXPONENTS[0]), _EXPONENTS[1])
    doubt = _EXPONENT_ERROR + _SPEEDING_ERROR * max(recent - 1, 0)
    exponent = np.maximum(_SETTLED + _PERSISTENCE * (recent - _SETTLED) + doubt * _EXPONENT_CHANGE, _EXPONENTS[0])
    lost = fall * _power_of_age(exponent)
    calm = usual * _power_of_age(np.sort(exponent, axis=0)[FUTURES // 2])

    worn = np.minimum((max(trend.fade, 0) + lost[:, :-1]) / _WORN_SOH, 1)
    hazard = worn * np.interp(recent, list(_KNEE_HAZARDS), list(_KNEE_HAZARDS.values()))
    exposure = np.cumsum(hazard * np.diff(LOG_AHEAD), axis=1)
    knee = AHEAD[(exposure < _KNEE_LUCK).sum(axis=1)][:, None]
    collapse = _COLLAPSE_SOH / (_COLLAPSE_AGES * np.exp(_COLLAPSE_ERROR * _COLLAPSE))
    return np.minimum(lost + collapse * np.maximum(AHEAD / knee - 1, 0), 2), np.minimum(calm, 2)


def _power_of_age(exponent: Floats) -> Floats:
    """The fade by each of `AHEAD` that starts at a slope of one."""
    return np.asarray((1 - _SLOWEST) * np.expm1(exponent * LOG_AHEAD) / exponent + _SLOWEST * (AHEAD - 1))
