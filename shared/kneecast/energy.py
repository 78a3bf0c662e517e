"""Packs that are rated and tested in kilowatt-hours. Histories are always in ampere-hours.

A test in kWh is a share of the nominal energy, and so the same share of the nominal capacity. Where only the nominal
energy is known, the nominal capacity is that over the voltage at which the pack was rated.
"""

from collections.abc import Iterable

import numpy as np

from kneecast.messages import Cell
from kneecast.telemetry import Window
from kneecast.telemetry.positions import within_list
from kneecast.telemetry.screening.voltages import HIGHEST_SINGLE_CELL_V
from kneecast.telemetry.trace import Trace, read_trace

SHARE_RANGE = (0.1, 1.5)
"""A test outside these shares of the nominal energy is in another unit, or is of a cell beside its pack's rating."""

_RATED_CELL_V = {(2.0, 2.7): 2.3, (3.1, 3.4): 3.2, (3.5, 4.25): 3.65}
"""The voltage on the data sheet, by where a cell usually works: titanate, iron phosphate, and the layered oxides."""
_HALF_CHARGED_PERCENT = (40, 60)
_FEWEST_SLOTS = 12
"""An hour."""


def in_ampere_hours(energy_kwh: float, cell: Cell) -> float:
    """A test of the cell or its pack as a capacity, or 0 if the record cannot make it one.

    >>> in_ampere_hours(45, Cell(cell_id="van", nominal_energy_kwh=50, nominal_capacity_ah=140))
    126.0
    """
    share = energy_kwh / (cell.nominal_energy_kwh or np.inf)
    return share * (cell.nominal_capacity_ah or 0) if SHARE_RANGE[0] <= share <= SHARE_RANGE[1] else 0.0


def why_unused(energy_kwh: float, cell: Cell) -> str | None:
    """A sentence for the user if `in_ampere_hours` can make nothing of this test."""
    if cell.nominal_energy_kwh is None:
        return "its tests in kWh are not used without a nominal energy; give --nominal-energy"
    if not SHARE_RANGE[0] <= energy_kwh / cell.nominal_energy_kwh <= SHARE_RANGE[1]:
        return (
            f"a test of {energy_kwh:,.4g} kWh is not used beside a nominal energy of {cell.nominal_energy_kwh:,.4g} "
            "kWh; both must be of the whole pack, and in kWh"
        )
    if cell.nominal_capacity_ah is None:
        return "its tests in kWh cannot be set beside those in Ah without a nominal capacity; give --nominal-capacity"
    return None


def how_rated(cell: Cell) -> str | None:
    """A sentence for the user if the nominal capacity was worked out from the nominal energy."""
    if cell.rated_voltage is None:
        return None
    return (
        f"its nominal capacity, {cell.nominal_capacity_ah:,.4g} Ah, is its nominal energy over {cell.rated_voltage}, "
        "and may be a few percent out; give --nominal-capacity if it is known"
    )


def rated_voltage_v(windows: Iterable[Window]) -> float | None:
    """The voltage at which a pack was most likely rated, from the first of its windows that shows it.

    The mean voltage in use would not do, since it is several percent higher in a pack that is kept nearly full.
    """
    for window in windows:
        trace = read_trace([window])
        if len(trace) >= _FEWEST_SLOTS and (voltage_v := _rated_voltage_v(trace)):
            return float(f"{voltage_v:.4g}")
    return None


def _rated_voltage_v(trace: Trace) -> float | None:
    """Makers multiply the cells in series by a cell's rated voltage, which is about that at half charge."""
    voltage_v = float(np.median(trace.voltage_v))
    between_v = (trace.min_cell_voltage_v + trace.max_cell_voltage_v) / 2
    known = ~np.isnan(between_v)
    if trace.cells:
        # Lists of several lengths show the same cells.
        cell_v, count = voltage_v, len({within_list(name)[0] for name in trace.cells})
    elif known.any():
        cell_v = float(np.median(between_v[known]))
        count = round(float(np.median(trace.voltage_v[known] / between_v[known])))
        if count < 2:  # it sends only its extremes, which do not show how many cells it has
            return None
    else:
        cell_v, count = voltage_v, 1
    if cell_v < HIGHEST_SINGLE_CELL_V:
        return next((count * rated_v for (low, high), rated_v in _RATED_CELL_V.items() if low < cell_v < high), None)

    half = (trace.soc_percent >= _HALF_CHARGED_PERCENT[0]) & (trace.soc_percent <= _HALF_CHARGED_PERCENT[1])
    return count * float(np.median(trace.voltage_v[half])) if half.sum() >= _FEWEST_SLOTS / 4 else None
