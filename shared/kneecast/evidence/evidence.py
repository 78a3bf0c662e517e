"""What ordinary use shows of a pack's health, measured in the trace of its median cell.

Every figure here is a sum, and comes from one window alone. Windows can therefore be measured as they arrive, in any
grouping, and added up into periods (see `periods.py`). Nothing here needs a model or the cell's record.
"""

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.evidence.curves import CURVE_SUMS, FEWEST_SLOTS, curve_sums
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.trace import SLOT_S, Trace

EVIDENCE = np.dtype(
    [
        # How much the cell was used.
        ("windows", "<f8"),
        ("middle_s", "<f8"),  # the sum of those windows' middles, on the cell's clock
        ("charged_ah", "<f8"),
        ("discharged_ah", "<f8"),
        ("traced_s", "<f8"),  # windows of format 1 have no trace
        ("temperature_s", "<f8"),  # the time for which a temperature is known
        ("temperature_sum", "<f8"),
        ("soc_s", "<f8"),
        ("soc_sum", "<f8"),
        # Charges that raised the BMS's state of charge (SOC) well, from their start to their end.
        ("soc_charges", "<f8"),
        ("soc_rise", "<f8"),  # as a share of full
        ("soc_charged_ah", "<f8"),
        # The SOC at which those charges ended. The highest weigh most.
        ("soc_top_weight", "<f8"),
        ("soc_top_sum", "<f8"),
        # The capacity that the BMS counted against in those charges in which it made no correction.
        ("counting_weight", "<f8"),
        ("counting_capacity_sum", "<f8"),
        # Discharges that ended with the BMS's SOC dropping to empty, and the SOC that turned out not to be there.
        ("emptied", "<f8"),
        ("emptied_soc_sum", "<f8"),  # as a share of full
        # Abrupt changes of current, and how the voltage answered. Large changes in busy windows weigh most.
        ("step_weight", "<f8"),
        ("step_log_resistance_sum", "<f8"),
        ("step_temperature_sum", "<f8"),
        ("step_soc_sum", "<f8"),
        # How steeply the voltage rose with the charge put in, and at which voltage. Each charge weighs its spread.
        ("slope_weight", "<f8"),
        ("slope_sum", "<f8"),
        ("slope_voltage_sum", "<f8"),
        # The charge drawn in the trace, and the sum of the currents at which each ampere-hour of it was drawn.
        ("load_weight", "<f8"),
        ("load_sum", "<f8"),
        # The shape of the charges.
        *((name, "<f8") for name in CURVE_SUMS),
    ]
)

ROOM_C = 25.0
"""The temperature assumed where none was measured, and the one at which resistances are quoted."""
_WHOLE_SLOT = 0.8
"""A slot that is covered less than this has means that do not stand for its middle, so it is not used."""
_LEAST_SOC_RISE = 15.0
"""A charge counts if the SOC rose by this many points. A BMS rounds its SOC, so shorter charges show little."""
_SETTLING_SLOTS, _TOP_POWER = 6, 12
_FULL_SOC = 99.0
"""From here a BMS holds its SOC still or jumps it to 100, while charge still flows."""
_LARGEST_SOC_SCATTER = 1.2
"""If the SOC strays by more than this many points from a straight line, the BMS corrected it during the charge."""
_EMPTY_SOC, _DROP_AT_EMPTY = 10.0, (3.0, 60.0)
"""A BMS has found its pack empty if the SOC falls to the first, by so many points more than the charge explains."""
FEWEST_CHARGE_SLOTS = 3
RESTING = 0.03
"""A current below this share of its window's largest is a sensor's offset at rest."""
_STEEP_TOP = 1.02
"""Near full, an LFP cell's voltage leaps with very little charge, which would pass for resistance. So steps count only
below this multiple of the voltage at which their window's charge mostly flowed."""
_USUAL_STEP = 2.0
"""Steps whose resistance is within this factor of their window's median count. The others met the steep ends of the
voltage curve, or a glitch."""
_QUIET_DRIFT = 0.003
"""A step counts for half if the voltage drifted by this share across it: the flatter the curve, the cleaner it is."""
_LEAST_DROP = 0.0005
"""A share of the voltage: 2 mV for one cell."""
_CURVES_PER_WINDOW = 3
"""A cycler charges a dozen times in a window, and its longest few charges show as much as all."""
_HOUR_S = 3600


def measure_pack(trace: Trace, indexes: Ints, evidence: Records) -> None:
    """Fill in the records of the windows with these indexes from their trace."""
    slots = Slots(trace, indexes)
    evidence["traced_s"] = np.bincount(slots.window, trace.covered_s, slots.window_count)
    measured = np.isfinite(trace.temperature_c)
    evidence["temperature_s"] = slots.total(trace.covered_s, measured)
    evidence["temperature_sum"] = slots.total(trace.covered_s * trace.temperature_c, measured)
    steps = Steps(slots)
    resistance_ohm = _measure_resistance(slots, steps, evidence)
    _measure_slopes(slots, resistance_ohm, evidence)
    _measure_curves(slots, resistance_ohm, evidence)
    drawn_ah = -trace.current_a * trace.covered_s / _HOUR_S
    evidence["load_weight"] = slots.total(drawn_ah, drawn_ah > 0)
    evidence["load_sum"] = slots.total(-trace.current_a * drawn_ah, drawn_ah > 0)
    if np.isfinite(trace.soc_percent).any():
        evidence["soc_s"] = slots.total(trace.covered_s, np.isfinite(trace.soc_percent))
        evidence["soc_sum"] = slots.total(trace.covered_s * trace.soc_percent, np.isfinite(trace.soc_percent))
        _measure_soc_charges(slots, evidence)
        _measure_soc_counting(slots, evidence)
        _measure_drops_at_empty(slots, evidence)


def _sums(groups: Ints, values: Floats, group_count: int) -> Floats:
    return np.asarray(np.bincount(groups, values, group_count), np.float64)


class Slots:
    """A trace, with the window that each slot lies in and whether it follows on from the slot before."""

    def __init__(self, trace: Trace, indexes: Ints) -> None:
        self.trace, self.window_count = trace, len(indexes)
        self.window = np.searchsorted(indexes, trace.start_s // WINDOW_S)
        self.whole = trace.covered_s >= _WHOLE_SLOT * SLOT_S
        self.adjoins = ~changes(self.window)
        self.adjoins[1:] &= np.diff(trace.start_s) == SLOT_S
        self.follows = self.adjoins & self.whole & np.append(False, self.whole[:-1])
        self.largest_a = np.zeros(self.window_count)
        np.maximum.at(self.largest_a, self.window, np.abs(trace.current_a))
        self.charging = trace.current_a > RESTING * self.largest_a[self.window]
        flow = np.abs(trace.current_a) + 1e-15
        self.usual_v = _weighted_medians(trace.voltage_v, flow, self.window, self.window_count)
        self.below_top = trace.voltage_v < _STEEP_TOP * self.usual_v[self.window]

    def total(self, values: Floats, chosen: Bools) -> Floats:
        """Each window's sum of the values of the chosen slots."""
        return _sums(self.window[chosen], values[chosen], self.window_count)


class Charges:
    """The unbroken runs of slots in which the cell was charging, with a straight line to fit through each."""

    def __init__(self, slots: Slots, charging: Bools) -> None:
        # The first and last slot of a run may be partly covered. Any other such slot hides a gap, and ends it.
        after_whole = np.append(False, slots.whole[:-1])
        after_first = np.append(True, ~(slots.adjoins & np.append(False, charging[:-1]))[:-1])
        carries_on = slots.adjoins & np.append(False, charging[:-1]) & (after_whole | (after_first & slots.whole))
        self.rows = np.flatnonzero(charging)
        opens = ~carries_on[self.rows]
        self.first, self.run = np.flatnonzero(opens), np.cumsum(opens) - 1
        self.slot_counts = np.bincount(self.run)
        self._window, self._window_count = slots.window[self.rows[self.first]], slots.window_count
        slot_ah = (slots.trace.current_a * slots.trace.covered_s)[self.rows] / _HOUR_S
        # A slow logger's sample is held for several slots, and stands for the middle of them all.
        columns = slots.trace.current_a, slots.trace.voltage_v, np.nan_to_num(slots.trace.soc_percent)
        sample = np.cumsum(opens | np.any([changes(column[self.rows]) for column in columns], axis=0)) - 1
        middle_ah = np.bincount(sample, self._running_sum(slot_ah) - slot_ah / 2) / np.bincount(sample)
        self.charge_ah = self.centred(middle_ah[sample])
        self.spread = self.sum(self.charge_ah**2)

    def _running_sum(self, values: Floats) -> Floats:
        """Sums that start again with each run, so that their rounding does not depend on the windows before."""
        position = np.arange(len(values)) - self.first[self.run]
        table = np.zeros((len(self.first), position.max(initial=0) + 1))
        table[self.run, position] = values
        return np.asarray(table.cumsum(axis=1)[self.run, position])

    def sum(self, values: Floats) -> Floats:
        return _sums(self.run, values, len(self.first))

    def centred(self, values: Floats) -> Floats:
        return np.asarray(values - (self.sum(values) / self.slot_counts)[self.run])

    def rise(self, values: Floats) -> Floats:
        """Each run's last value less its first."""
        return np.asarray(values[self.first + self.slot_counts - 1] - values[self.first])

    def slope(self, values: Floats) -> Floats:
        """Each run's least-squares slope of the values against the charge put in."""
        return self.sum(self.charge_ah * values) / np.maximum(self.spread, 1e-300)

    def total(self, values: Floats, chosen: Bools) -> Floats:
        """Each window's sum of the values of the chosen runs."""
        return _sums(self._window[chosen], values[chosen], self._window_count)


def _measure_soc_charges(slots: Slots, evidence: Records) -> None:
    """The charge put in, beside the rise in SOC.

    A BMS counts charge against a capacity that it believes, and corrects its SOC where the voltage proves it wrong. It
    is often the corrections that carry the truth, so each charge is taken from end to end. Discharges are not used: a
    drive's current changes too quickly for a sample every few minutes to add up to its charge.
    """
    trace = slots.trace
    # A charge starts and ends somewhere within its first and last slot, so the slots on either side are taken too. So
    # is the rest after it, for as long as a BMS may take to declare the pack full.
    within = slots.charging | np.append(slots.charging[1:] & slots.adjoins[1:], False)
    after = np.append(False, slots.charging[:-1]) & slots.adjoins
    resting = slots.follows & (np.abs(trace.current_a) <= RESTING * slots.largest_a[slots.window])
    for _ in range(_SETTLING_SLOTS):
        within |= after
        after = np.append(False, (after & resting)[:-1]) & resting
    charges = Charges(slots, within & np.isfinite(trace.soc_percent))
    if not len(charges.rows):
        return
    soc, charged_ah = trace.soc_percent[charges.rows], charges.rise(charges.charge_ah)
    rise, last = charges.rise(soc), charges.first + charges.slot_counts - 1
    deep = (rise >= _LEAST_SOC_RISE) & (charges.slot_counts >= FEWEST_CHARGE_SLOTS)
    # A window's edge may cut a charge in two. However short a part is, the other is wrong without it.
    into_window_s = trace.start_s[charges.rows] % WINDOW_S
    flowing = slots.charging[charges.rows]
    goes_on = (into_window_s == WINDOW_S - SLOT_S)[last] & flowing[last]
    is_cut = goes_on | ((into_window_s == 0)[charges.first] & flowing[charges.first])
    usable = deep | (is_cut & (rise > 0) & (charged_ah > 0))
    evidence["soc_charges"] = charges.total(np.ones(len(rise)), deep)
    evidence["soc_rise"] = charges.total(rise / 100, usable)
    evidence["soc_charged_ah"] = charges.total(charged_ah, usable)
    top = np.clip(soc[last] / 100, 0, 1)
    evidence["soc_top_weight"] = charges.total(top**_TOP_POWER, usable & ~goes_on)
    evidence["soc_top_sum"] = charges.total(top ** (_TOP_POWER + 1), usable & ~goes_on)


def _measure_soc_counting(slots: Slots, evidence: Records) -> None:
    """The capacity that the BMS counts against. SOC is noisier than charge, so it is SOC that is regressed."""
    charges = Charges(slots, slots.charging & (slots.trace.soc_percent < _FULL_SOC))
    if not len(charges.rows):
        return
    soc = charges.centred(slots.trace.soc_percent[charges.rows])
    points_per_ah, rise = charges.slope(soc), charges.rise(soc)
    scatter = np.sqrt(charges.sum((soc - points_per_ah[charges.run] * charges.charge_ah) ** 2) / charges.slot_counts)
    usable = (rise >= _LEAST_SOC_RISE) & (charges.slot_counts >= FEWEST_CHARGE_SLOTS)
    usable &= (scatter <= _LARGEST_SOC_SCATTER) & (points_per_ah > 0)
    weight = (rise / 100) ** 2
    evidence["counting_weight"] = charges.total(weight, usable)
    evidence["counting_capacity_sum"] = charges.total(weight * 100 / np.where(usable, points_per_ah, 1), usable)


def _measure_drops_at_empty(slots: Slots, evidence: Records) -> None:
    """A pack is empty with its first cell, which its median cell's voltage may not show. But its BMS's SOC does."""
    soc, current_a = slots.trace.soc_percent, slots.trace.current_a
    rows = np.flatnonzero(soc[2:-1] <= _EMPTY_SOC) + 2
    rows = rows[(soc[rows - 1] > _EMPTY_SOC) & (current_a[rows - 2] < 0)]
    # The first slot that reads empty, or the one before, may hold a part of the drop. So it is taken across both.
    rows = rows[slots.adjoins[rows - 1] & slots.adjoins[rows] & slots.adjoins[rows + 1]]
    across = rows[:, None] + np.arange(-1, 2)
    if not len(rows):
        return
    fallen, drawn = -np.diff(soc, prepend=np.nan), -(current_a + np.roll(current_a, 1)) / 2
    counting = slots.follows & (soc > _EMPTY_SOC) & (soc + fallen < _FULL_SOC) & (drawn > 0)
    counting[across] = False
    points_per_a = slots.total(fallen, counting) / np.maximum(slots.total(drawn, counting), 1e-300)
    window = slots.window[rows]
    drop = (fallen[across] - points_per_a[window, None] * drawn[across].clip(0)).clip(0).sum(axis=1)
    real = (drop > _DROP_AT_EMPTY[0]) & (drop < _DROP_AT_EMPTY[1]) & (points_per_a[window] > 0)
    # A logger that sends a zero for no data soon leaps back to the old SOC.
    unexplained = -fallen - points_per_a[slots.window] * np.maximum(current_a, np.roll(current_a, 1)).clip(0)
    leaps = slots.adjoins & (soc + fallen <= _EMPTY_SOC) & (unexplained > _DROP_AT_EMPTY[0])
    real &= slots.total(unexplained, leaps)[window] == 0
    evidence["emptied"] = _sums(window, real * 1.0, slots.window_count)
    evidence["emptied_soc_sum"] = _sums(window, np.where(real, drop / 100, 0), slots.window_count)


class Steps:
    """The changes of current from slot to slot, which show resistance over a few minutes.

    Over three slots in a row, voltage = a level + a slope × charge + resistance × current. The two changes from slot to
    slot are combined so that the level and the slope drop out. `rows` holds the middle slot of each three.
    """

    def __init__(self, slots: Slots) -> None:
        self._slots, below_top = slots, slots.below_top
        rows = np.flatnonzero(slots.follows[1:] & slots.follows[:-1])
        self.rows = rows[below_top[rows - 1] & below_top[rows] & below_top[rows + 1]]
        current_a = self.of(slots.trace.current_a)
        # Where the current is steady there is no step. Rounding must not make one.
        real = np.abs(current_a) > 1e-6 * slots.largest_a[slots.window[self.rows]]
        self.rows, self.current_a = self.rows[real], current_a[real]
        self.window = slots.window[self.rows]

    def of(self, values: Floats) -> Floats:
        """The size of each step in these values, which have a row for each slot."""
        rows, current_a = self.rows, self._slots.trace.current_a
        earlier_charge, later_charge = current_a[rows - 1] + current_a[rows], current_a[rows] + current_a[rows + 1]
        earlier, later = (values[rows] - values[rows - 1]).T, (values[rows + 1] - values[rows]).T
        size = np.maximum(np.hypot(earlier_charge, later_charge), 1e-300)
        return np.asarray((later * earlier_charge - earlier * later_charge) / size).T

    def blur(self, voltage_v: Floats) -> Floats:
        """What each step's weight is divided by: 1 where this voltage is flat across it, and more where it drifts."""
        usual_v = np.maximum(np.abs(self._slots.usual_v[self.window]), 1e-3)
        drift = (voltage_v[self.rows + 1] - voltage_v[self.rows - 1]) / usual_v
        return np.asarray(1 + (drift / _QUIET_DRIFT) ** 2)


def _measure_resistance(slots: Slots, steps: Steps, evidence: Records) -> Floats:
    """The median cell's resistance. Returns each window's, or zero where it shows none."""
    trace, usual_v, rows, window = slots.trace, slots.usual_v, steps.rows, steps.window
    if not len(rows):
        return np.zeros(slots.window_count)
    weight = np.abs(steps.current_a) * slots.largest_a[window] / steps.blur(trace.voltage_v)
    resistance_ohm = steps.of(trace.voltage_v) / steps.current_a
    typical_ohm = _weighted_medians(resistance_ohm, weight, window, slots.window_count)
    usual = (resistance_ohm > typical_ohm[window] / _USUAL_STEP) & (resistance_ohm < typical_ohm[window] * _USUAL_STEP)
    # At rest a voltage sensor shows only its last digit, whose flicker is no resistance.
    usual &= (typical_ohm * slots.largest_a > _LEAST_DROP * np.abs(usual_v))[window]
    rows, window, weight = rows[usual], window[usual], weight[usual]
    for name, values in (
        ("step_weight", 1),
        ("step_log_resistance_sum", np.log(resistance_ohm[usual])),
        ("step_temperature_sum", np.nan_to_num(trace.temperature_c[rows], nan=ROOM_C)),
        ("step_soc_sum", np.nan_to_num(trace.soc_percent[rows])),
    ):
        evidence[name] = np.bincount(window, weight * values, slots.window_count)
    return np.maximum(typical_ohm, 0)


def _weighted_medians(values: Floats, weights: Floats, groups: Ints, group_count: int) -> Floats:
    """The weighted median of each group's values, or zero for a group with none. The groups must be in order."""
    order = np.lexsort((values, groups))
    shares = weights[order] / np.bincount(groups, weights, group_count)[groups]
    # Whole numbers add exactly, so a group's result does not depend on the groups before it.
    reached = np.cumsum(np.rint(shares * 2**20).astype(np.int64))
    first = np.flatnonzero(changes(groups))
    before = np.append(0, reached)[first]
    medians = np.zeros(group_count)
    medians[groups[first]] = values[order[np.searchsorted(reached, before + 2**19)]]
    return medians


def charge_behind(slope_weight: Floats) -> Floats:
    """The size in Ah of one charge with this weight, which is the variance of an even spread."""
    return np.sqrt(12 * slope_weight)


def _measure_slopes(slots: Slots, resistance_ohm: Floats, evidence: Records) -> None:
    """Volts for each ampere-hour put in, less the drop across the resistance. Lost capacity steepens it."""
    trace = slots.trace
    charges = Charges(slots, slots.charging & slots.whole)
    if not len(charges.rows):
        return
    resting_v = (trace.voltage_v - trace.current_a * resistance_ohm[slots.window])[charges.rows]
    usable = charges.slot_counts >= FEWEST_CHARGE_SLOTS
    weight = charges.spread / charges.slot_counts
    evidence["slope_weight"] = charges.total(weight, usable)
    evidence["slope_sum"] = charges.total(weight * charges.slope(resting_v), usable)
    evidence["slope_voltage_sum"] = charges.total(weight * charges.sum(resting_v) / charges.slot_counts, usable)


def _measure_curves(slots: Slots, resistance_ohm: Floats, evidence: Records) -> None:
    """The shape of each window's longest charges."""
    trace, charges = slots.trace, Charges(slots, slots.charging)
    resting_v = trace.voltage_v - trace.current_a * resistance_ohm[slots.window]
    slot_ah, goes_on = trace.current_a * trace.covered_s / _HOUR_S, np.append(slots.adjoins, False)
    sums, taken = np.zeros((slots.window_count, len(CURVE_SUMS))), np.zeros(slots.window_count, int)
    for run in np.argsort(-charges.slot_counts, kind="stable")[: np.sum(charges.slot_counts >= FEWEST_SLOTS)]:
        first = charges.rows[charges.first[run]]
        stop, window = first + charges.slot_counts[run], slots.window[first]
        if taken[window] < _CURVES_PER_WINDOW and resting_v[first:stop].min() > 0:
            taken[window] += 1
            charged_ah = slot_ah[first:stop].cumsum()
            middle_ah = charged_ah - slot_ah[first:stop] / 2
            settled = int(slots.adjoins[first])  # the slot in which the current sets in is partly something else
            peak_v = resting_v[first : stop + goes_on[stop]].max()
            sums[window] += curve_sums(middle_ah[settled:], resting_v[first + settled : stop], charged_ah[-1], peak_v)
    for name, column in zip(CURVE_SUMS, sums.T, strict=True):
        evidence[name] = column
