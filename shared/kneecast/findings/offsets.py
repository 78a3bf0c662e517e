"""A pack's cells as offsets from its median cell, in charge, capacity and resistance, through its life."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kneecast.arrays import Floats, Ints, Records
from kneecast.evidence.mate_periods import MatePeriods
from kneecast.evidence.pack_mates import usually_lowest
from kneecast.evidence.sums import as_records, as_table
from kneecast.findings.curve import Response
from kneecast.findings.fit import CAPACITY_SD, CHARGE_SD, Bands, fit, memory
from kneecast.findings.resistance import Resistance
from kneecast.findings.sensors import SensorFault, sensor_faults
from kneecast.telemetry.positions import Positions
from kneecast.units import DAY_S

_MEMORY_S = 4 * DAY_S
"""One day seldom covers enough of the curve, so each period is fitted together with about this much before it."""
_RESISTANCE_MEMORY_S = 10 * DAY_S
"""A pack that is seldom driven gives few steps of current."""
_SCALE_MEMORY_S = 90 * DAY_S
_BIAS_SD_V, _SPREAD_BIAS_SD_V = 0.002, 0.01
"""The error of a sound sensor, and of the gap between the lowest and the highest of many."""
SPREAD_FACTOR = 2.0
"""The lowest and highest of many sound cells differ about this much more than one of them does from the median."""
_LEAST_ERROR = 0.005
"""No share of the capacity is known better than this from voltages."""
_CHARGE_ERROR_SHARE = 0.2
"""An offset in charge is no better known than the slope of the curve."""
_CAPACITY_ERROR_PER_CHARGE = 0.25
"""Where the curve is wrong, part of an offset in charge passes for one in capacity."""


@dataclass(frozen=True, eq=False)
class Offsets:
    """Tables have a row for each period and a column for each cell. Errors are standard deviations.

    If the pack sends only its lowest and highest voltage, `cells` is empty. The one column is then the lowest cell,
    whichever that is at the time, set against the highest.
    """

    cells: Positions
    time_s: Floats
    charge: Floats
    """The cell's SOC less the median cell's, when the pack is full."""
    charge_error: Floats
    charge_noise: Floats
    """The part of that error which changes from period to period."""
    capacity: Floats
    """The cell's capacity over the median cell's, less 1."""
    capacity_error: Floats
    resistance: Resistance
    sensor: Ints
    """A `SensorFault`. A cell that has one is taken to be like the median cell."""
    deviation_v: Floats
    """The mean of the cell's voltage less the median, while the pack was working."""
    full_scale_ah: Floats
    """For each period, the charge that moves the SOC from empty to full. NaN where that is not known."""
    series_voltage_v: float | None
    lowest_position: str | None
    """Where the lowest cell lies, if a pack that sends only its extremes says so, and it is nearly always the same."""

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {position: column for column, position in enumerate(self.cells)}

    def column(self, position: str) -> int | None:
        return self._columns.get(position)

    @cached_property
    def recoverable(self) -> Floats:
        """For each period, the weakest cell's capacity less what the pack delivers, as a share of the SOC's scale.

        This is (F2): charging stops when the first cell is full, and discharging when the first is empty.
        """
        size, charge = (np.pad(one, ((0, 0), (0, 1))) for one in (self.capacity, self.charge))  # with the median cell
        size = size + 1
        delivered = (-charge * size).min(axis=1) + ((1 + charge) * size).min(axis=1)
        return np.asarray(np.maximum(size.min(axis=1) - delivered, 0))

    @cached_property
    def recoverable_error(self) -> Floats:
        rows = np.arange(len(self.time_s))
        low, high = (self.charge_error[rows, one] for one in (self.charge.argmin(axis=1), self.charge.argmax(axis=1)))
        return np.asarray(
            np.sqrt((low**2 + high**2) / 2 + _LEAST_ERROR**2 + (_CHARGE_ERROR_SHARE * self.recoverable) ** 2)
        )

    def recoverable_at(self, time_s: ArrayLike, nominal_ah: float | None) -> tuple[Floats, Floats]:
        """What rebalancing would bring back at these times, and its error, as shares of the nominal capacity."""
        scale = np.clip(np.nan_to_num(self.full_scale_ah / (nominal_ah or np.nan), nan=1), 0.5, 1.05)
        return self.at(time_s, scale * self.recoverable), self.at(time_s, scale * self.recoverable_error)

    def at(self, time_s: ArrayLike, table: Floats) -> Floats:
        """A table's rows, interpolated to these times."""
        place = np.interp(np.asarray(time_s, np.float64), self.time_s, np.arange(len(self.time_s)))
        return np.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(len(self.time_s))), 0) @ table)


def fit_offsets(periods: MatePeriods) -> Offsets | None:
    """The offsets of a pack's cells, or None if nothing has told them apart."""
    if not len(periods):
        return None
    time_s, own = periods.time_s, periods.of_cells
    pack = _recent(periods.series, time_s, _MEMORY_S)
    by_cell = _recent(own, time_s, _MEMORY_S)["hours"][-1].max(initial=0) > pack["spread"]["hours"][-1]
    current, steps = (pack["current"], "step_current_squared") if by_cell else (-pack["load"], "step_load_squared")
    own = own if by_cell else periods.series["spread"][:, None]
    sums = _recent(own, time_s, _MEMORY_S)

    longer = _recent(periods.series, time_s, _RESISTANCE_MEMORY_S)
    resistance = Resistance.of(longer, _recent(own, time_s, _RESISTANCE_MEMORY_S), longer[steps])
    response = Response(pack, time_s, resistance.median_ohm)
    drop_v = resistance.median_ohm[:, None] * current / np.maximum(response.band_hours, 1e-12)
    bands = Bands.of(sums, response.band_hours, drop_v[:, :, None] * resistance.likely_excess[:, None])
    priors = (CAPACITY_SD, _BIAS_SD_V) if by_cell else (SPREAD_FACTOR * CAPACITY_SD, _SPREAD_BIAS_SD_V)
    fitted = fit(bands, response, time_s, *priors)

    sensor = np.zeros(sums.shape, np.int64)
    if by_cell:
        jitter_v = Resistance.of(periods.series, own, periods.series[steps]).jitter_v
        seen = sums["hours"] / np.maximum(sums["hours"].max(axis=1, keepdims=True), 1e-12)
        sensor = sensor_faults(bands, response, fitted, resistance, jitter_v, seen)
    sound = sensor == SensorFault.NONE
    capacity_error = np.hypot(np.hypot(fitted.capacity_error, _LEAST_ERROR), _CAPACITY_ERROR_PER_CHARGE * fitted.charge)

    moved_ah, moved_soc = (memory(time_s, _SCALE_MEMORY_S) @ periods.series[name] for name in ("scale_ah", "scale_soc"))
    series_v = pack["series_voltage"][-1]
    return Offsets(
        cells=periods.cells if by_cell else (),
        time_s=time_s,
        charge=np.where(sound, fitted.charge, 0),
        charge_error=np.where(sound, fitted.charge_error, CHARGE_SD),
        charge_noise=np.where(sound, fitted.charge_noise, CHARGE_SD),
        capacity=np.where(sound, fitted.capacity, 0),
        capacity_error=np.where(sound, capacity_error, CAPACITY_SD),
        resistance=resistance,
        sensor=sensor,
        deviation_v=sums["deviation"].sum(axis=2) / np.maximum(sums["hours"], 1e-12),
        full_scale_ah=moved_ah / np.where(moved_soc > 0.3, moved_soc, np.nan),
        lowest_position=None if by_cell else usually_lowest(pack[-1]),
        series_voltage_v=float(series_v / pack["hours"][-1].sum()) if series_v > 1.5 * pack["voltage"][-1] else None,
    )


def _recent(sums: Records, time_s: Floats, memory_s: float) -> Records:
    """Each period's sums together with the fading sums of those before it."""
    return as_records(np.tensordot(memory(time_s, memory_s), as_table(sums), 1), sums.dtype)
