"""Health from what a BMS reports: its state of charge (SOC), and its own opinion of the state of health.

Both describe the pack, which is to say its weakest cell. Neither needs a model.
"""

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.health.curve import Curve
from kneecast.health.estimate import HealthEstimate, Source
from kneecast.health.indicators import Indicator, Indicators
from kneecast.health.pack_mates import lead_over_weakest
from kneecast.units import DAY_S, YEAR_S

_MEMORY_S = 14 * DAY_S
"""The shortest time over which charges are averaged. The longer means below use multiples of it."""
_SOC_ERROR = 0.02
"""What no number of charges averages away: the current sensor's gain, and the BMS's idea of empty and full. Published
errors of this method on real vehicles are 2.4 to 3.2% in all."""
_USUAL_SCATTER = 0.03
"""The error of one whole charge, until enough charges show the pack's own."""
_LONGEST_MEMORY_S, _USUAL_FADE_PER_S = 60 * DAY_S, 0.04 / YEAR_S
"""The longest time over which charges are averaged, and the rate of fade that is assumed in choosing the time."""
FEWEST_CHARGES = 3
"""No health is estimated from the SOC until this many charges have been seen."""
_FEWEST_FOR_SCATTER = 6
"""The pack's own scatter is measured once so many periods have had a charge."""
_LEAST_RISE = 0.5
"""However little a pack was charged lately, its mean rests on earlier charges worth at least half a full one."""
BMS_ERROR = 0.03
"""The error of the health that a BMS reports itself."""
_PLAUSIBLE = (0.3, 1.3)
"""Shares of the nominal capacity. Outside them a unit or the nominal capacity is wrong."""

_LIKE_THE_NAMEPLATE = 0.045
"""A BMS that counts against the nameplate gives a capacity this near to it, whatever the cell's health."""
_CEILING_ERRORS = 2.0
"""A cell's health is never put higher than an earlier estimate of it plus this many of that estimate's errors."""
_CLEAR_FALL = 0.03
"""A figure that has fallen by this much is following the cell, and is not a constant."""
_STILL_FALL = 0.01
"""A figure that has fallen by less than this is standing still."""
_PATIENCE_S, _LONG_PATIENCE_S = 1.0 * YEAR_S, 2.5 * YEAR_S
"""A figure that has stayed at the nameplate for the first of these, or anywhere for the second, is not following the
cell."""
_FADE_UNSEEN = 0.1
"""The error below a figure that may be only the nameplate."""
_CONSTANT_ERROR_PER_YEAR = 0.025
"""How quickly the error below a figure grows while that figure may be a constant."""
_REPORTS_NEW = 0.005
"""A reported health this near to 100% may be only the nameplate."""
STALE_ERROR_PER_YEAR = 0.06
"""How quickly a figure that is no longer renewed goes out of date."""


def from_soc(indicators: Indicators, reference_ah: float, nominal_ah: float | None) -> HealthEstimate | None:
    """Health from the charge put in over the rise in SOC. It is NaN while the BMS counts against a fixed capacity."""
    capacity = indicators.soc_capacity_ah
    if not capacity.known:
        return None
    age_s, charges = indicators.age_s, indicators.periods["soc_charges"]
    memory_s, scatter = _memory(capacity, reference_ah)
    soh = capacity.recent(memory_s) / reference_ah
    soh[(charges.cumsum() < FEWEST_CHARGES) | ~((soh > _PLAUSIBLE[0]) & (soh < _PLAUSIBLE[1]))] = np.nan
    rises = capacity.weights.cumsum()
    recent_rise = rises - np.interp(age_s - 2 * memory_s, age_s, rises, left=0)
    error = np.hypot(_SOC_ERROR, scatter / np.sqrt(np.maximum(recent_rise, _LEAST_RISE)))

    # What the BMS counts against shows whether it follows the cell. Its corrections may be only a sensor's drift.
    counted = indicators.counting_capacity_ah if indicators.counting_capacity_ah.known else capacity
    counted_now = counted.recent(2 * _MEMORY_S)
    fall = 1 - counted.recent(4 * _MEMORY_S) / counted.early(3 * _MEMORY_S)
    at_nameplate = np.abs(counted_now / (nominal_ah or counted_now) - 1) < _LIKE_THE_NAMEPLATE
    renewed_s = np.maximum.accumulate(np.where(charges > 0, age_s, 0))
    return _as_cell_health("charge_over_soc", indicators, soh, error, fall, at_nameplate, renewed_s)


def _memory(capacity: Indicator, reference_ah: float) -> tuple[float, float]:
    """How long to average over, and the scatter of one whole charge.

    A longer mean is less noisy but lags further behind the fade. This length makes the sum of the two errors least.
    """
    shown = capacity.weights > 0
    soh, rises = capacity.values[shown] / reference_ah, capacity.weights[shown]
    if len(soh) < _FEWEST_FOR_SCATTER:
        return _LONGEST_MEMORY_S, _USUAL_SCATTER
    steps = np.abs(np.diff(soh)) / np.sqrt(1 / rises[1:] + 1 / rises[:-1])
    scatter = float(np.median(steps)) / 0.675  # the median size of a standard normal value
    rise_per_s = rises.sum() / max(float(np.ptp(capacity.age_s)), DAY_S)
    best_s = (scatter**2 / (4 * rise_per_s * _USUAL_FADE_PER_S**2)) ** (1 / 3)
    return float(np.clip(best_s, _MEMORY_S, _LONGEST_MEMORY_S)), scatter


def from_reported_soh(indicators: Indicators, reported: Curve) -> HealthEstimate | None:
    """Health from the BMS's own readings of it. It is NaN while they stand still for longer than a cell would."""
    if not len(reported):
        return None
    age_s = indicators.age_s
    latest = np.searchsorted(reported.age_s, age_s, side="right") - 1
    latest[-1] = len(reported) - 1  # a reading may be newer than the telemetry
    soh = np.where(latest >= 0, reported.smooth[latest], np.nan)
    error, fall = np.full(len(age_s), BMS_ERROR), reported.smooth[0] - soh
    at_nameplate = np.abs(soh - 1) < _REPORTS_NEW
    return _as_cell_health("bms", indicators, soh, error, fall, at_nameplate, reported.age_s[latest])


def stands_still(reported: Curve) -> bool:
    """Whether the BMS's own readings of health have not moved for longer than a cell's health could stay the same."""
    if not len(reported) or np.ptp(reported.smooth) > _STILL_FALL:
        return False
    at_nameplate = abs(reported.smooth[-1] - 1) < _REPORTS_NEW
    return bool(np.ptp(reported.age_s) > (_PATIENCE_S if at_nameplate else _LONG_PATIENCE_S))


def _as_cell_health(
    source: Source,
    indicators: Indicators,
    pack_soh: Floats,
    error: Floats,
    fall: Floats,
    at_nameplate: Bools,
    renewed_s: Floats,
) -> HealthEstimate:
    """Turn a BMS's figure for the pack into an estimate for this cell, with errors for how little it may mean.

    Args:
        source: The name of the estimate.
        indicators: The cell's indicators. The other arrays have a value for each of their periods.
        pack_soh: The health of the pack, which is that of its weakest cell.
        error: The error of that figure if the BMS does follow the cell.
        fall: How far the figure has fallen since it was first seen.
        at_nameplate: Whether it is about the nominal capacity.
        renewed_s: The age at which it was last seen.
    """
    age_s = indicators.age_s
    watched_s = age_s - age_s[np.argmax(np.isfinite(pack_soh))]
    unproven = at_nameplate & ~(fall > _CLEAR_FALL)
    stuck = ~(fall > _STILL_FALL) & (watched_s > np.where(at_nameplate, _PATIENCE_S, _LONG_PATIENCE_S))
    stuck |= unproven & (watched_s > _LONG_PATIENCE_S)
    lead, lead_error = lead_over_weakest(indicators)
    stale_error = STALE_ERROR_PER_YEAR * np.maximum(age_s - renewed_s, 0) / YEAR_S
    # Until a figure has clearly fallen it may be a constant, which goes out of date as the cell fades.
    constant_error = _CONSTANT_ERROR_PER_YEAR * np.maximum(watched_s, 0) / YEAR_S * ~(fall > _CLEAR_FALL)
    above = np.hypot(error, lead_error)
    # However far its weakest pack-mate falls behind, a cell is no healthier than it could be before.
    ceiling = np.fmin.accumulate(pack_soh + lead + _CEILING_ERRORS * above)
    lead = np.clip(ceiling - _CEILING_ERRORS * error - pack_soh, 0, lead)
    above = np.clip((ceiling - pack_soh - lead) / _CEILING_ERRORS, error, above)
    below = np.hypot(error, lead / 2) + stale_error + np.maximum(_FADE_UNSEEN * unproven, constant_error)
    return HealthEstimate(source, np.where(stuck, np.nan, pack_soh + lead), below, above)
