"""Capacity from current: find the discharges among a cell's segments, and keep those that ran from full to empty."""

import math
from collections.abc import Iterable

import msgspec
import numpy as np

from kneecast.arrays import Bools, Records
from kneecast.telemetry import segments
from kneecast.telemetry.tally import WINDOW_MS
from kneecast.telemetry.window import Window

DISCHARGE = np.dtype(
    [
        ("time_s", "<f8"),  # when it ended
        ("capacity_ah", "<f8"),
        ("charged_to_v", "<f4"),  # the top of the charge before it; NaN if a gap hides that
        ("highest_v", "<f4"),
        ("lowest_v", "<f4"),
    ]
)
LEAST_SWING = 0.1
"""No chemistry goes from full to empty while losing less than this share of its voltage."""
NEGLIGIBLE = 0.05
"""Charge moved by pulses, or by a sensor's offset at rest, is ignored up to this share of a discharge."""
FULL_WITHIN, EMPTY_WITHIN, RELAXED_WITHIN = 0.03, 0.05, 0.15
"""Shares of the voltage range: how near the limits a charge, a discharge, and a cell at rest when full must be."""

_SURELY_EMPTY, _PROBABLY_EMPTY = 0.75, 0.8
"""Shares of the full voltage. The usual cut-offs lie below the first: 3.0 of 4.2 V for NMC, 2.5 of 3.65 V for LFP."""
_HIGH_VOLTAGE_CELL_V, _PROBABLY_EMPTY_AT_HIGH_VOLTAGE = (4.6, 5.1), 0.85
"""A cell that is charged to such a voltage has a high-voltage cathode, and a high cut-off too: 3.9 of 4.7 V."""
_LEAST_OF_NOMINAL, _NEARLY_NOMINAL, _MOST_OF_NOMINAL = 0.5, 0.95, 1.15
_AT_CUT_OFF = 0.02
"""A share of the voltage range. Above the steep end of the curve, even a little voltage is a lot of charge."""
_MOSTLY, _FEWEST_EMPTIED = 0.7, 3
_LOW_START = 0.35
"""A share of the voltage range. A higher current or an older cell lowers the start by less than this."""
_SUDDENLY_LOWER, _SUDDENLY_LESS = 0.1, 0.75
"""Shares of the voltage range, and of the capacity, between one full discharge and the next."""

_Row = tuple[float, float, float, float, float]


class DischargeFinder(msgspec.Struct):
    """Follows one cell's windows in order. A discharge may pause for rests and pulses, but never spans a gap."""

    covered_to_ms: int = -1
    charged_to_v: float = math.nan
    end_ms: int = 0
    discharged_nc: int = 0
    mixed_nc: int = 0
    """The net discharge in rests and pulses since the last steady segment."""
    highest_v: float = -math.inf
    lowest_v: float = math.inf

    def follow(self, windows: Iterable[Window]) -> Records:
        """The DISCHARGE records that these windows bring to an end."""
        found: list[_Row] = []
        for window in windows:
            origin = window.index * WINDOW_MS
            for start, end, charged, discharged, lowest_v, highest_v, kind in window.segments.tolist():
                if origin + start != self.covered_to_ms:
                    self._finish(found, math.nan)
                self.covered_to_ms = origin + end
                if kind == segments.DISCHARGE:
                    self._extend(found, discharged, lowest_v, highest_v)
                    continue
                self.mixed_nc += discharged - charged
                if -self.mixed_nc > NEGLIGIBLE * self.discharged_nc and (self.discharged_nc or kind == segments.CHARGE):
                    earlier_v = math.nan if self.discharged_nc else self.charged_to_v
                    self._finish(found, float(np.fmax(highest_v, earlier_v)))
        return np.array(found, DISCHARGE)

    def unfinished(self) -> Records:
        """The discharge that no charge has followed yet, if there is one."""
        return np.array(self._rows(), DISCHARGE)

    def _extend(self, found: list[_Row], discharged_nc: int, lowest_v: float, highest_v: float) -> None:
        swing = self.highest_v - self.lowest_v
        if swing > LEAST_SWING * self.highest_v > 0 and highest_v > self.highest_v - RELAXED_WITHIN * swing:
            self._finish(found, math.nan)  # full again, by a charge that was not logged
        if self.discharged_nc or self.mixed_nc > NEGLIGIBLE * discharged_nc:
            self.discharged_nc += self.mixed_nc
        self.discharged_nc += discharged_nc
        self.mixed_nc, self.end_ms = 0, self.covered_to_ms
        self.lowest_v, self.highest_v = min(self.lowest_v, lowest_v), max(self.highest_v, highest_v)

    def _rows(self) -> list[_Row]:
        if self.discharged_nc <= 0 or self.highest_v - self.lowest_v < LEAST_SWING * self.highest_v:
            return []
        capacity_ah = self.discharged_nc / segments.NANOCOULOMBS_PER_AH
        return [(self.end_ms / 1000, capacity_ah, self.charged_to_v, self.highest_v, self.lowest_v)]

    def _finish(self, found: list[_Row], charged_to_v: float) -> None:
        found.extend(self._rows())
        self.charged_to_v, self.discharged_nc, self.mixed_nc = charged_to_v, 0, 0
        self.lowest_v, self.highest_v = math.inf, -math.inf


def find_discharges(windows: Iterable[Window]) -> Records:
    """Every DISCHARGE in one cell's windows, which must be in order."""
    finder = DischargeFinder()
    return np.concatenate([finder.follow(windows), finder.unfinished()])


def full_discharges(
    discharges: Records,
    *,
    empty_voltage_v: float | None = None,
    full_voltage_v: float | None = None,
    nominal_capacity_ah: float | None = None,
) -> Records:
    """The discharges that ran from full to empty.

    A limit that is not given is that of the deepest discharges, if those can be shown to have emptied the cell. The
    deepest discharges of a bus or a storage rack are partial too, and then none is returned.
    """
    if not len(discharges):
        return discharges
    too_large = discharges["capacity_ah"] > _MOST_OF_NOMINAL * (nominal_capacity_ah or math.inf)
    if too_large.sum() < min(_FEWEST_EMPTIED, len(discharges) / 2):  # a glitch or an overcharge, and no wrong nominal
        discharges = discharges[~too_large]
    capacity = discharges["capacity_ah"]
    # In a long record the very largest may be a glitch.
    deep = discharges[capacity >= 0.9 * np.sort(capacity)[-1 - min(len(capacity) // 10, 2)]]
    if full_voltage_v is None:
        # Fast charges overshoot the voltage that a charge ends at, so the lower of the tops are the true ones.
        full_voltage_v = float(np.percentile(np.fmax(deep["charged_to_v"], deep["highest_v"]), 25, method="lower"))
    empty_within = EMPTY_WITHIN
    if empty_voltage_v is None:
        # Discharges that stop just short of empty are nearly as deep, and end far above the cut-off.
        emptied = deep[deep["lowest_v"] <= _SURELY_EMPTY * full_voltage_v]
        ends_v = (emptied if len(emptied) >= _FEWEST_EMPTIED else deep)["lowest_v"]
        empty_voltage_v = float(np.percentile(ends_v, 80))  # coarse sampling overshoots the cut-off
        share_of_nominal = float(deep["capacity_ah"].max() / nominal_capacity_ah) if nominal_capacity_ah else None
        if share_of_nominal is not None and share_of_nominal < _LEAST_OF_NOMINAL:
            return discharges[:0]
        if empty_voltage_v > _SURELY_EMPTY * full_voltage_v:
            if not _ends_at_a_cut_off(discharges, empty_voltage_v, full_voltage_v, share_of_nominal):
                return discharges[:0]
            empty_within = _AT_CUT_OFF
    span = full_voltage_v - empty_voltage_v
    # Where the charge went unseen, the discharge must start as high as a full one does.
    usual_start_v = max(float(deep["highest_v"].min()), full_voltage_v - 2 * RELAXED_WITHIN * span)
    was_full = np.where(
        np.isnan(discharges["charged_to_v"]),
        discharges["highest_v"] >= min(usual_start_v, full_voltage_v) - EMPTY_WITHIN * span,
        np.fmax(discharges["charged_to_v"], discharges["highest_v"]) >= full_voltage_v - FULL_WITHIN * span,
    )
    # A short, fast charge touches the limit too. The discharge after it then starts low.
    was_full &= discharges["highest_v"] >= np.median(deep["highest_v"]) - _LOW_START * span
    full: Records = discharges[was_full & (discharges["lowest_v"] <= empty_voltage_v + empty_within * span)]
    return full[~_follows_a_part_charge(full, span)]


def _follows_a_part_charge(discharges: Records, span_v: float) -> Bools:
    """Those that started well below the peak of their charge, and gave less than another that started higher.

    At the end of a real charge the voltage stays high through the rest. A worn cell's start sinks too, but only slowly.
    """
    start_v, capacity_ah = discharges["highest_v"], discharges["capacity_ah"]
    sagged = discharges["charged_to_v"] - start_v > RELAXED_WITHIN * span_v
    doubted, last_full = np.zeros(len(discharges), bool), None
    for place in np.flatnonzero(sagged).tolist():
        last_full = last_full if place and doubted[place - 1] else place - 1 if place else min(1, len(discharges) - 1)
        started_lower = start_v[place] < start_v[last_full] - _SUDDENLY_LOWER * span_v
        doubted[place] = started_lower and capacity_ah[place] < _SUDDENLY_LESS * capacity_ah[last_full]
    return doubted


def _ends_at_a_cut_off(discharges: Records, empty_v: float, full_v: float, share_of_nominal: float | None) -> bool:
    """Whether discharges that stop at a high voltage empty the cell all the same, as a cycler with a mild cut-off does.

    Nearly all of them must stop at one voltage, and the deepest must have delivered about the nominal capacity.
    """
    at_cut_off = np.abs(discharges["lowest_v"] - empty_v) <= _AT_CUT_OFF * (full_v - empty_v)
    if share_of_nominal is None:
        is_high_voltage = _HIGH_VOLTAGE_CELL_V[0] <= full_v <= _HIGH_VOLTAGE_CELL_V[1]
        deep_enough = empty_v <= (_PROBABLY_EMPTY_AT_HIGH_VOLTAGE if is_high_voltage else _PROBABLY_EMPTY) * full_v
    else:
        deep_enough = share_of_nominal >= _NEARLY_NOMINAL
    return bool(deep_enough and at_cut_off.mean() >= _MOSTLY)
