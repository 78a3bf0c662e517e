"""What each window shows of how a pack's cells differ, as sums that add up over any span of time.

A cell's deviation from the median cell is summed in nine bands of state of charge (SOC), and over the steps of the
current. The slope of the pack's own voltage is summed in finer bins, and gives the curve that explains them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from kneecast.arrays import Floats, Ints, Records
from kneecast.telemetry import WINDOW_S, Window
from kneecast.telemetry.positions import PLACES, position_at
from kneecast.telemetry.trace import SLOT_S, Trace

BINS = 40
"""The pack's curve is kept in this many equal bins of SOC."""
BAND_STARTS = np.array([0, 6, 12, 18, 23, 27, 31, 35, 39])
"""The first bin of each band. The last band is the full pack alone, because an LFP cell's voltage leaps there."""
BANDS = len(BAND_STARTS)
PLACE_BITS = (PLACES - 1).bit_length()

CELL_EVIDENCE = np.dtype(
    [
        ("deviation", "<f8", BANDS),
        ("hours", "<f8"),  # for which the cell's voltage was known
        ("step_by_current", "<f8"),
        ("step_squared", "<f8"),
    ]
)
SERIES_EVIDENCE = np.dtype(
    [
        # Each slot weighs its hours, and a rest weighs little.
        ("hours", "<f8", BINS),
        ("current", "<f8", BANDS),
        ("load", "<f8", BANDS),  # the size of the current, whatever its sign
        ("time", "<f8"),  # since the start of the window, or of the period
        ("voltage", "<f8"),
        ("series_voltage", "<f8"),  # that of all the cells together
        # From slot to slot of a charge or discharge: the charge that flowed, and how voltage and current moved with it.
        ("moved_ah", "<f8", BINS),
        ("moved_v", "<f8", BINS),
        ("moved_a", "<f8", BINS),
        # The same for the SOC. A BMS may count against any capacity.
        ("scale_ah", "<f8"),
        ("scale_soc", "<f8"),
        # Steps of the current, and how the pack's voltage answered.
        ("steps", "<f8"),
        ("step_current_squared", "<f8"),
        ("step_load_squared", "<f8"),
        ("step_voltage_by_current", "<f8"),
        # The lowest cell's voltage less the highest's, where the pack sent nothing else, as if it were a deviation.
        ("spread", CELL_EVIDENCE),
        # If it says where the lowest lies: for how long it did, and for how long each bit of that place was set.
        ("place_s", "<f8"),
        ("place_bits_s", "<f8", PLACE_BITS),
    ]
)
"""What the cells in series have in common."""

_REST_WEIGHT = 0.05
"""A rest shows one point of the curve for hours on end, so its time counts for this share."""
_RESTING = 0.03
"""A current below this share of its window's largest is a sensor's offset."""
_LEAST_SOC_RANGE, _LEAST_RANGE_V = 0.015, 0.015
"""A window whose SOC, or else voltage, moves less than this is a rest throughout."""
_SETTLING_SOC = 0.15
"""Once the current turns, hysteresis steepens the voltage for about this much SOC, which therefore counts for less."""
_LARGEST_DEVIATION_V = 0.5
"""Beyond this a cell has failed or its sensor has, and the size says no more."""
_STEADY_SOC = (0.1, 0.95)
"""Steps count only between these. At the curve's steep ends, an offset in charge would pass for resistance."""
_QUIET_DRIFT_V = 0.02
"""A step counts for half if the voltage drifted this far across it."""
_TYPICAL_CURVE_V = (3.0, 3.45, 3.55, 3.62, 3.68, 3.78, 3.95, 4.2)
_TYPICAL_CURVE_SOC = (0.0, 0.05, 0.15, 0.3, 0.45, 0.6, 0.78, 1.0)
"""A round curve of a nickel-based cell, which only sorts the slots of a pack that sends no SOC."""
_HIGHEST_LFP_V = 3.7
_NEARLY_ALWAYS = 0.85


def measure_mates(windows: Sequence[Window], trace: Trace) -> tuple[Records, Records]:
    """From the windows' trace, a SERIES_EVIDENCE record for each, and a CELL_EVIDENCE record for each cell in each."""
    indexes = np.array([window.index for window in windows], np.int64)
    slots, series = _Slots(trace, indexes), np.zeros(len(indexes), SERIES_EVIDENCE)
    series["hours"] = _sums(slots.window, slots.bin, slots.hours, (len(series), BINS))
    for name, values in (("current", slots.current_a), ("load", np.abs(slots.current_a))):
        series[name] = _sums(slots.window, slots.band, slots.hours * values, (len(series), BANDS))
    time_s = slots.start_s % WINDOW_S + SLOT_S / 2
    for name, values in (("time", time_s), ("voltage", slots.voltage_v), ("series_voltage", slots.series_v)):
        series[name] = np.bincount(slots.window, slots.hours * values, len(series))
    _measure_curve(slots, series)
    _measure_places(windows, series)

    steps = _Steps(slots)
    current_a, load_a = steps.of(slots.current_a), steps.of(-np.abs(slots.current_a))
    series["steps"] = steps.total(np.ones(len(current_a)))
    series["step_current_squared"], series["step_load_squared"] = steps.total(current_a**2), steps.total(load_a**2)
    series["step_voltage_by_current"] = steps.total(current_a * steps.of(slots.voltage_v))
    # Whichever way the current flows, a resistance widens the spread.
    series["spread"] = _measure_deviations(slots, steps, slots.spread_v[:, None], load_a)[:, 0]
    return series, _measure_deviations(slots, steps, slots.deviation_v, current_a)


def _measure_places(windows: Sequence[Window], series: Records) -> None:
    """Votes on each bit find the place that is nearly always the lowest, without a sum for every place."""
    for row, window in enumerate(windows):
        if len(window.places):
            lowest = window.places[window.places["bin"] < PLACES]
            series["place_s"][row] = lowest["ms"].sum() / 1000
            series["place_bits_s"][row] = lowest["ms"] / 1000 @ (lowest["bin"][:, None] >> np.arange(PLACE_BITS) & 1)


def usually_lowest(series: Records) -> str | None:
    """The position that a SERIES_EVIDENCE record shows to be nearly always the lowest, if there is one."""
    if series["place_s"] <= 0:
        return None
    shares = series["place_bits_s"] / series["place_s"]
    agreed = np.maximum(shares, 1 - shares).min() >= _NEARLY_ALWAYS
    return position_at(int(shares.round() @ 2 ** np.arange(PLACE_BITS))) if agreed else None


class _Slots:
    """Those slots of a trace that tell cells apart, with the window and bin of each, and its weight in hours."""

    def __init__(self, trace: Trace, indexes: Ints) -> None:
        spread_v = trace.min_cell_voltage_v - trace.max_cell_voltage_v
        has_cells = np.isfinite(trace.deviation_v).sum(axis=1) > 0
        voltage_v = np.where(has_cells, trace.voltage_v, trace.max_cell_voltage_v)
        window = np.searchsorted(indexes, trace.start_s // WINDOW_S)
        sends_soc = np.bincount(window, np.isfinite(trace.soc_percent), len(indexes))[window] > 0
        kept = (has_cells | (spread_v <= 0)) & np.isfinite(voltage_v + trace.current_a)
        kept &= np.isfinite(trace.soc_percent) | ~sends_soc

        self.window, self.window_count = window[kept], len(indexes)
        self.start_s, self.covered_s = trace.start_s[kept], trace.covered_s[kept]
        self.current_a, self.voltage_v = trace.current_a[kept], voltage_v[kept]
        self.spread_v, self.deviation_v = np.where(has_cells, np.nan, spread_v)[kept], trace.deviation_v[kept]
        cell_count = np.where(has_cells[kept], self._largest(np.isfinite(self.deviation_v).sum(axis=1)), 1)
        self.series_v = np.nan_to_num(trace.voltage_v[kept] * cell_count)
        self.follows = (np.diff(self.start_s, prepend=-np.inf) == SLOT_S) & (np.diff(self.window, prepend=-1) == 0)

        # A flat curve tells nothing of the SOC, so without one such a pack shows only its resistances and sensors.
        typical_soc = np.interp(self.voltage_v, _TYPICAL_CURVE_V, _TYPICAL_CURVE_SOC)
        flat = (self._largest(self.voltage_v) < _HIGHEST_LFP_V) & (-self._largest(-typical_soc) < _STEADY_SOC[0] / 2)
        self.soc = np.select([sends_soc[kept], flat], [trace.soc_percent[kept] / 100, 0.5], typical_soc)
        self.bin = _bin_of(self.soc)
        self.band = np.searchsorted(BAND_STARTS, self.bin, side="right") - 1

        moves = np.where(
            sends_soc[kept], self._range(self.soc) >= _LEAST_SOC_RANGE, self._range(self.voltage_v) >= _LEAST_RANGE_V
        )
        self.working = moves & (np.abs(self.current_a) > _RESTING * self._largest(np.abs(self.current_a)))
        self.hours = self.covered_s / 3600 * np.where(self.working, 1, _REST_WEIGHT)

    def _largest(self, values: Floats | Ints) -> Floats:
        """For each slot, the largest value in its window."""
        largest = np.full(self.window_count, -np.inf)
        np.maximum.at(largest, self.window, values)
        return np.asarray(largest[self.window])

    def _range(self, values: Floats) -> Floats:
        return self._largest(values) + self._largest(-values)


def _bin_of(soc: Floats) -> Ints:
    return np.asarray(np.clip(soc * BINS + 1e-6, 0, BINS - 1), np.int64)


def _sums(window: Ints, column: Ints, values: Floats, shape: tuple[int, int]) -> Floats:
    return np.asarray(np.bincount(window * shape[1] + column, values, shape[0] * shape[1]), np.float64).reshape(shape)


def _adder(groups: Ints, weights: Floats, group_count: int) -> csr_array:
    """The matrix that gives each group's weighted sum of the rows of a table."""
    return csr_array((weights, (groups, np.arange(len(groups)))), shape=(group_count, len(groups)))


def _measure_curve(slots: _Slots, series: Records) -> None:
    """The curve is measured by its slopes. Its levels would mislead, since a BMS's SOC drifts and jumps."""
    direction = np.sign(slots.current_a) * slots.working
    flows = slots.working & (slots.covered_s > SLOT_S / 2)
    rows = np.flatnonzero(slots.follows & flows & np.roll(flows, 1) & (direction == np.roll(direction, 1)))
    window, before, after = slots.window[rows], slots.soc[rows - 1], slots.soc[rows]
    charge_ah = np.abs(slots.current_a[rows] + slots.current_a[rows - 1]) / 2 * SLOT_S / 3600

    below_full = np.maximum(before, after) < _STEADY_SOC[1]
    series["scale_ah"] = np.bincount(window, below_full * charge_ah, len(series))
    series["scale_soc"] = np.bincount(window, below_full * direction[rows] * (after - before), len(series))

    working = np.flatnonzero(slots.working)
    turns = working[np.diff(3 * slots.window[working] + direction[working], prepend=np.nan) != 0]
    since_turn = np.abs(before - slots.soc[turns[np.searchsorted(turns, rows, side="right") - 1]])
    weight = np.clip(since_turn / _SETTLING_SOC, _SETTLING_SOC, 1) ** 2
    for name, moved in (
        ("moved_ah", charge_ah),
        ("moved_v", direction[rows] * (slots.voltage_v[rows] - slots.voltage_v[rows - 1])),
        ("moved_a", direction[rows] * (slots.current_a[rows] - slots.current_a[rows - 1])),
    ):
        series[name] = _sums(window, _bin_of((before + after) / 2), weight * moved, (len(series), BINS))


class _Steps:
    """The changes over three slots in a row, combined so that a level and a slope against charge drop out."""

    def __init__(self, slots: _Slots) -> None:
        steady = (slots.soc > _STEADY_SOC[0]) & (slots.soc < _STEADY_SOC[1])
        rows = np.flatnonzero(slots.follows[:-1] & slots.follows[1:])
        rows = rows[steady[rows - 1] & steady[rows + 1] & (slots.working[rows - 1] | slots.working[rows + 1])]
        earlier, later = (slots.current_a[rows] + slots.current_a[rows + side] for side in (-1, 1))
        shares = np.column_stack([later, -earlier - later, earlier])
        shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True), 1e-300)
        places = (np.repeat(np.arange(len(rows)), 3), (rows[:, None] + [-1, 0, 1]).ravel())
        self._combine = csr_array((shares.ravel(), places), shape=(len(rows), len(steady)))
        drift_v = slots.voltage_v[rows + 1] - slots.voltage_v[rows - 1]
        self._add = _adder(slots.window[rows], 1 / (1 + (drift_v / _QUIET_DRIFT_V) ** 2), slots.window_count)

    def of(self, values: Floats) -> Floats:
        """The size of each step in these values, which have a row for each slot."""
        return np.asarray(self._combine @ values)

    def total(self, values: Floats) -> Floats:
        """Each window's weighted sum of these values, which have a row for each step."""
        return np.asarray(self._add @ values)


def _measure_deviations(slots: _Slots, steps: _Steps, deviation_v: Floats, step_a: Floats) -> Records:
    """A CELL_EVIDENCE record for each window and column. A missing voltage is taken to be like others in its band."""
    shape = (slots.window_count, BANDS, deviation_v.shape[1])
    deviation_v = np.clip(deviation_v, -_LARGEST_DEVIATION_V, _LARGEST_DEVIATION_V)
    add = _adder(slots.window * BANDS + slots.band, slots.hours, slots.window_count * BANDS)
    known = np.isfinite(deviation_v)
    known_hours = add @ known
    hours = add.sum(axis=1)[:, None] * (known_hours > 0)
    deviation = (add @ np.where(known, deviation_v, 0)) * hours / np.maximum(known_hours, 1e-300)

    sums = np.zeros((shape[0], shape[2]), CELL_EVIDENCE)
    sums["deviation"] = deviation.reshape(shape).swapaxes(1, 2)
    sums["hours"] = hours.reshape(shape).cumsum(axis=1)[:, -1]  # `sum` would round by how many cells there are
    step_v = np.nan_to_num(steps.of(deviation_v))
    sums["step_by_current"], sums["step_squared"] = steps.total(step_v * step_a[:, None]), steps.total(step_v**2)
    return sums
