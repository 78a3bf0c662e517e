"""Explains each cell's deviation from the median cell, in every period at once. docs/method.md has the equations.

deviation = U(soc + charge + capacity × (1 − soc)) − U(soc) + resistance × current + bias
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.evidence.pack_mates import BANDS
from kneecast.findings.curve import SHIFTS, Response
from kneecast.units import DAY_S

CHARGE_SD, CAPACITY_SD = 0.06, 0.025
"""How far cells differ before anything is seen. The priors have heavy tails, since a faulty cell lies far out."""
_CAPACITY_MEMORY_S = 45 * DAY_S
_INDEPENDENT_PERIODS = 2
"""The curve errs in the same way in each period, so many periods say no more of capacity than this many."""
_ENOUGH_HOURS = 10.0
"""A period counts in full towards that once the pack has worked for this long in it."""
_HALF_WEIGHT_HOURS = 0.3
"""A band counts for half with this much time in it."""
_NOISE_V = 0.0007
_SOC_NOISE = 0.003
_CURVE_ERROR = np.array([0.45, *[0.15] * (BANDS - 2), 0.45])[:, None]
"""The share of a deviation that the curve may get wrong in each band. It is least known at its steep ends."""
_OUTLYING = 3.0
"""A band whose residual is this many standard deviations counts for half."""
_ITERATIONS = 5


class Bands(NamedTuple):
    """Mean deviations, less what resistance explains, by period, band and cell."""

    deviation_v: Floats
    weight: Floats
    """From 0, where the cell was not seen in the band, to 1."""

    @classmethod
    def of(cls, cells: Records, band_hours: Floats, drop_v: Floats) -> "Bands":
        seen = (cells["hours"] / band_hours.sum(axis=1, keepdims=True))[:, None]
        hours = band_hours[:, :, None]
        deviation_v = cells["deviation"].swapaxes(1, 2) / np.maximum(hours * seen, 1e-12) - drop_v
        return cls(deviation_v, hours / (hours + _HALF_WEIGHT_HOURS) * (seen > 0.9))

    def mean(self, values: Floats) -> Floats:
        """Each period's and cell's weighted mean over the bands."""
        return np.asarray((self.weight * values).sum(axis=1) / (self.weight.sum(axis=1) + 1e-12))

    @property
    def scatter_v(self) -> Floats:
        """How far each deviation varies from band to band."""
        return np.sqrt(self.mean((self.deviation_v - self.mean(self.deviation_v)[:, None]) ** 2))


@dataclass(frozen=True, eq=False)
class Fit:
    """A row for each period and a column for each cell. Errors are standard deviations."""

    charge: Floats
    """The cell's SOC less the median cell's, when the pack is full."""
    charge_error: Floats
    charge_noise: Floats
    """The part of that error which changes from period to period."""
    capacity: Floats
    """The cell's capacity over the median cell's, less 1."""
    capacity_error: Floats
    misfit: Floats
    """The sum of squared standard residuals."""
    misfit_of_constant: Floats
    """The same, if the deviation is taken for a constant error of the sensor."""


def memory(time_s: Floats, memory_s: float) -> Floats:
    """The weight that each period (row) gives to each (column). It falls by e for each `memory_s` into the past."""
    lag_s = time_s[:, None] - time_s
    return np.asarray(np.exp(-np.abs(lag_s) / memory_s) * (lag_s >= 0))


def fit(bands: Bands, response: Response, time_s: Floats, capacity_sd: float, bias_sd_v: float) -> Fit:
    """Fits (F1) by Gauss-Newton steps from the best tabulated offset.

    Each period has its own charge, and shares the rest.
    """
    observed_v, depth = bands.deviation_v, response.depth[:, :, None]
    usual_v = np.minimum(bands.mean(np.abs(observed_v)), 0.03)[:, None]
    slope_v = response.at(np.zeros_like(depth))[1]
    floor = _NOISE_V**2 + (_SOC_NOISE * slope_v) ** 2 + (_CURVE_ERROR * usual_v) ** 2 / 2

    def precision(expected_v: Floats) -> Floats:
        return np.asarray(bands.weight / (floor + _CURVE_ERROR**2 * np.maximum(observed_v**2, expected_v**2) / 2))

    pooling = memory(time_s, _CAPACITY_MEMORY_S) * np.minimum(response.band_hours.sum(axis=1) / _ENOUGH_HOURS, 30)
    pooling *= np.minimum(1, _INDEPENDENT_PERIODS / pooling.sum(axis=1, keepdims=True))

    charge = _best_shift(observed_v, precision(observed_v), response)
    tilt, bias_v = np.zeros_like(charge), np.zeros_like(charge)
    for _ in range(_ITERATIONS):
        shift = charge[:, None] + tilt[:, None] * depth
        expected_v, slope_v = response.at(shift)
        weight = precision(expected_v)
        squares = weight * (observed_v - expected_v - bias_v[:, None]) ** 2
        weight /= 1 + squares / _OUTLYING**2
        # Linearised, the target is: slope × charge + slope × depth × tilt + bias.
        columns = np.stack([slope_v, slope_v * depth, np.ones_like(slope_v), observed_v - expected_v + slope_v * shift])
        columns = columns.transpose(1, 3, 0, 2)
        normal = (columns * weight.swapaxes(1, 2)[:, :, None]) @ columns.swapaxes(2, 3)
        own = normal[..., 0, 0] + 1 / (CHARGE_SD**2 + charge**2 / 2)
        # With each period's charge eliminated, what is left of the equations adds up over the periods.
        left = normal[..., 1:3, 1:] - normal[..., 1:3, :1] * normal[..., :1, 1:] / own[..., None, None]
        (tt, tb, ty), (_, bb, by) = np.tensordot(pooling, left, 1).transpose(2, 3, 0, 1)
        tt, bb = tt + 1 / (capacity_sd**2 + tilt**2 / 4), bb + 1 / bias_sd_v**2
        determinant = tt * bb - tb**2
        tilt, bias_v = np.clip((ty * bb - by * tb) / determinant, -1, 0.3), (by * tt - ty * tb) / determinant
        charge = (normal[..., 0, 3] - normal[..., 0, 1] * tilt - normal[..., 0, 2] * bias_v) / own
        charge = np.clip(charge, SHIFTS[0], SHIFTS[-1])

    by_tilt, by_bias = normal[..., 0, 1] / own, normal[..., 0, 2] / own
    misfit = squares.sum(axis=1)
    doubt = np.sqrt(np.maximum(misfit / np.maximum(bands.weight.sum(axis=1), 1), 1))  # errors grow with a poor fit
    constant_v = bands.mean(observed_v)[:, None]
    return Fit(
        charge=charge,
        charge_error=np.sqrt(1 / own + (by_tilt**2 * bb - 2 * by_tilt * by_bias * tb + by_bias**2 * tt) / determinant),
        charge_noise=doubt * own**-0.5,
        capacity=1 / (1 - tilt) - 1,
        capacity_error=np.sqrt(bb / determinant) / (1 - tilt) ** 2,
        misfit=misfit,
        misfit_of_constant=(precision(constant_v) * (observed_v - constant_v) ** 2).sum(axis=1),
    )


def _best_shift(observed_v: Floats, weight: Floats, response: Response) -> Floats:
    """A flat curve with a step in it has false minima, so every tabulated shift is tried."""
    table_v = response.table_v
    cost = weight.swapaxes(1, 2) @ table_v**2 - 2 * (weight * observed_v).swapaxes(1, 2) @ table_v
    return np.asarray(SHIFTS[(cost + (SHIFTS / CHARGE_SD) ** 2).argmin(axis=2)])
