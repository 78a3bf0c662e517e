"""The screen for implausible values, applied to a file. Unlike a stream, a file can be judged as a whole."""

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.readers.notes import Notes
from kneecast.readers.recording import Recording, as_records, as_samples
from kneecast.readers.spool import Spool
from kneecast.telemetry.screening import CAUSES, Screen, unwrapped
from kneecast.telemetry.screening.clocks import is_dated, near_epoch
from kneecast.telemetry.screening.currents import is_current_code
from kneecast.telemetry.screening.voltages import is_voltage_code

_MOST_DISTINCT_CURRENTS = 2000
_CLEAR_MOVE = 0.003
"""The share of itself by which a voltage must move, on balance, to show which way a current flows."""


def screen_samples(samples: Spool, recording: Recording) -> None:
    """Give the recording those of the samples that are plausible, in order of time, and note their ranges."""
    screen, cell_ids, notes = Screen(), list(recording.cells), recording.notes
    for records in samples:
        screened = screen.check(cell_ids, records["cell_index"], as_samples(records))
        for cause, dropped in screened.dropped.items():
            notes.count(f"left out each sample with {CAUSES[cause]}", int(dropped.sum()))
        notes.count("currents that an unsigned field had wrapped around were made negative", screened.mended_currents)
        notes.count("temperature counts as missing where a dead probe gives it", screened.false_temperatures)
        notes.count("a lowest or highest cell voltage counts as missing where it is a code", screened.false_extremes)
        kept = screened.samples if screened.kept.all() else screened.samples[screened.kept]
        recording.samples.append(as_records(kept, records["cell_index"][screened.kept]))
        recording.extent("current_a").add(kept.current_a)
        for values in (kept.temperature_c, kept.min_temperature_c, kept.max_temperature_c):
            recording.extent("temperature_c").add(values)
        if not recording.is_pack_log:
            recording.extent("voltage_v").add(kept.voltage_v)
        for values in (kept.min_cell_voltage_v, kept.max_cell_voltage_v):
            if not np.isnan(values).all():
                recording.extent("cell_voltage_v").add(values)


def is_measured(current: Floats, voltage: Floats) -> Bools:
    """False for rows with a no-data code or 0 V, which must not sway the judgement of a file's units and sign."""
    measured: Bools = ~is_current_code(current) & ~is_voltage_code(voltage) & (voltage != 0)
    return measured


class UnsetClocks:
    """Finds the rows that were stamped before the logger's clock was set, wherever they lie among a cell's rows."""

    def __init__(self, cells: int, *, column_is_dated: bool) -> None:
        self._column_is_dated = column_is_dated
        self._dated, self._undated = np.zeros(cells, np.int64), np.zeros(cells, np.int64)

    def watch(self, time_s: Floats, cell_indexes: Ints) -> None:
        dated = is_dated(time_s)
        self._dated += np.bincount(cell_indexes[dated], minlength=len(self._dated))
        self._undated += np.bincount(cell_indexes[~dated], minlength=len(self._dated))

    def unset(self, time_s: Floats, cell_indexes: Ints) -> Bools:
        """As `kneecast.telemetry.screening.unset_clock`, once all the times have been watched."""
        has_dates = (self._dated > 0) & (self._column_is_dated | (self._dated >= self._undated))
        unset: Bools = has_dates[cell_indexes] & near_epoch(time_s)
        return unset


def find_wrap(raw: Spool, name: str, notes: Notes, *, has_states: bool) -> float:
    """The size of the unsigned field in which the raw currents have wrapped around, or 0 if they have not.

    A charger's log may look the same, so the voltage must also move one way under the currents near that size and the
    other way under the small ones.
    """
    distinct = np.empty(0)
    for records in raw:
        currents = np.unique(records["current"])
        if (currents[~is_current_code(currents)] < 0).any():
            return 0.0
        distinct = np.union1d(distinct, currents)
        distinct = np.append(distinct[:: len(distinct) // _MOST_DISTINCT_CURRENTS + 1], distinct[-1])
    currents, size = unwrapped(distinct)
    # Beside a column of states, such currents may be true sizes, unless all lie very near the end of the field.
    if not size or (has_states and currents.min() < -0.15 * size):
        return 0.0
    moves = np.zeros(2)
    for records in raw:
        moves += _voltage_moves(records[is_measured(records["current"], records["voltage"])], size)
    if moves[0] * moves[1] >= 0 or np.abs(moves).min() < _CLEAR_MOVE:
        return 0.0
    notes.add(f"column {name} is an unsigned number that wraps around, so {size:,.10g} is taken from its high values")
    return size


def _voltage_moves(records: Records, size: float) -> Floats:
    """How far the voltage moves, as a share of itself, while small currents last and while wrapped ones do."""
    records = records.take(np.lexsort((records["time_s"], records["cell_index"])))
    is_wrapped, flows = records["current"] > size / 2, records["current"] > 0
    lasts = flows[1:] & flows[:-1] & (is_wrapped[1:] == is_wrapped[:-1]) & (np.diff(records["cell_index"]) == 0)
    shares = np.nan_to_num(np.diff(np.log(np.abs(records["voltage"]))))
    return np.bincount(is_wrapped[1:][lasts], shares[lasts], 2).astype(np.float64)


def without_wrap(raw: Records, size: float) -> Records:
    """The raw records with the currents that `find_wrap` found made negative."""
    if not size:
        return raw
    raw, current = raw.copy(), raw["current"]
    is_wrapped = (current > size / 2) & (current < size)
    raw["current"] = np.where(is_wrapped, np.round(current - size, 6), current)
    return raw
