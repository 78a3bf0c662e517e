"""Tells which cells' voltages cannot be believed, so that they are not taken for faults of the cells."""

from enum import IntEnum

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.evidence.pack_mates import BANDS
from kneecast.findings.curve import Response
from kneecast.findings.fit import Bands, Fit
from kneecast.findings.resistance import Resistance


class SensorFault(IntEnum):
    NONE = 0
    OFFSET = 1
    MIRRORED = 2
    ERRATIC = 3
    STUCK = 4
    SILENT = 5


_LEAST_ERROR_V = 0.01
"""Sound sensors agree within a few millivolts."""
_CLEARLY_BETTER = 6.0
"""A constant must beat an offset in charge by this much misfit, which is odds of 20 to 1."""
_FEWEST_BANDS = 3.5
_INNER_BANDS = np.array([0, *[1] * (BANDS - 2), 0])[:, None]
"""At the curve's steep ends, the slightest offset in charge would hide a constant."""
_STEADINESS = 0.2
"""A constant varies from band to band by at most this share of what the slope does."""
_MIRROR_ERROR, _MIRROR_RATIO = 0.2, 4.0
"""Two deviations must cancel to within this share, and be this many times those of other cells."""
_LEAST_JITTER_V, _JITTER_RATIO = 0.005, 3.5
_ERRATIC_PERIODS, _RECENT_PERIODS = 3, 16
"""One glitch is no fault: the jitter must show in this many of this many periods."""


def sensor_faults(
    bands: Bands, response: Response, fit: Fit, resistance: Resistance, own_jitter_v: Floats, seen: Floats
) -> Ints:
    """The SensorFault of each period and cell.

    Args:
        own_jitter_v: The jitter in each period by itself.
        seen: The share of the time for which the cell's voltage was known.
    """
    # The median cell's voltage answers to the current, so a stuck sensor seems to show no resistance at all.
    stuck = (np.abs(resistance.excess + 1) < 0.3) & (resistance.excess + 2 * resistance.error < 0)
    stuck &= bands.scatter_v > _LEAST_ERROR_V
    # A worn cell that is logged slowly can seem to show none either. But its voltage falls as it is drained.
    stuck &= fit.capacity > 0
    silent = (seen < 0.1) & np.logical_or.accumulate(seen > 0.5)
    return np.select(
        [
            silent,
            stuck,
            _mirrored(bands),
            _erratic(bands, resistance.jitter_v, own_jitter_v),
            _constant(bands, response, fit),
        ],
        [SensorFault.SILENT, SensorFault.STUCK, SensorFault.MIRRORED, SensorFault.ERRATIC, SensorFault.OFFSET],
    )


def _erratic(bands: Bands, jitter_v: Floats, own_jitter_v: Floats) -> Bools:
    """A voltage that jumps about, on several days. A cell far out of balance jitters too, where the curve bends."""
    usual_v = np.median(jitter_v, axis=1, keepdims=True)
    least_v = np.maximum(
        np.maximum(_LEAST_JITTER_V, _JITTER_RATIO * usual_v), np.abs(bands.mean(bands.deviation_v)) / 2
    )
    lately = np.tri(len(jitter_v)) - np.tri(len(jitter_v), k=-_RECENT_PERIODS)
    return np.asarray((jitter_v > least_v) & (lately @ (own_jitter_v > least_v) >= _ERRATIC_PERIODS))


def _constant(bands: Bands, response: Response, fit: Fit) -> Bools:
    """A deviation that stays the same where the curve's slope does not. On a straight curve, charge explains it too."""
    bands = bands._replace(weight=bands.weight * _INNER_BANDS)
    mean_v = bands.mean(bands.deviation_v)
    slope_v = response.at(np.zeros((*response.depth.shape, 1)))[1]
    mean_slope_v = bands.mean(slope_v)
    variety = np.sqrt(bands.mean((slope_v - mean_slope_v[:, None]) ** 2)) / (mean_slope_v + 1e-12)
    steady = bands.scatter_v < _STEADINESS * np.minimum(variety, 1) * np.abs(mean_v)
    better = fit.misfit_of_constant + _CLEARLY_BETTER < fit.misfit
    return np.asarray(steady & better & (np.abs(mean_v) > _LEAST_ERROR_V) & (bands.weight.sum(axis=1) > _FEWEST_BANDS))


def _mirrored(bands: Bands) -> Bools:
    """Neighbours share a sense wire. A fault in it adds to the one's voltage what it takes from the other's."""
    size_v = np.sqrt(bands.mean(bands.deviation_v**2))
    mirrored, count = np.zeros(size_v.shape, bool), size_v.shape[1]
    if count > 4:
        pairs = Bands(bands.deviation_v[..., 1:] + bands.deviation_v[..., :-1], bands.weight[..., 1:])
        smaller_v = np.minimum(size_v[:, 1:], size_v[:, :-1])
        others_v = np.sort(size_v, axis=1)[:, [min(count - 3, 2 * count // 3)]]
        cancels = np.sqrt(pairs.mean(pairs.deviation_v**2)) < _MIRROR_ERROR * smaller_v + others_v
        pair = cancels & (smaller_v > np.maximum(_LEAST_ERROR_V, _MIRROR_RATIO * others_v))
        mirrored[:, 1:] |= pair
        mirrored[:, :-1] |= pair
    return mirrored
