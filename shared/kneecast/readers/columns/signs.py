"""Which way current flows: from a state column where there is one, and else from how the voltage answers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.errors import BadInput
from kneecast.readers.columns.formats import NATIVE
from kneecast.readers.columns.states import CHARGE, DISCHARGE, FIRST_CODE, MOST_CODES, REST, States, as_code
from kneecast.readers.notes import listed, shown
from kneecast.readers.records.scan import Scan
from kneecast.telemetry.ragged import changes

_STRETCH_S = 1200
"""Long enough for a slow charge to lift the voltage out of its noise, and shorter than a fast charge and discharge."""
_MANY_JUMPS = 12
"""So many that noise will not send them all one way."""
_CLEAR_MOVE = 0.003
"""A code under which the voltage moves by this share of itself, on balance, shows its direction."""


@dataclass(frozen=True)
class Direction:
    """How to make charge positive."""

    flipped: bool = False
    by_state: Mapping[int, int] = field(default_factory=dict)
    """The sign of the current in each state that gives one."""

    def apply(self, current: Floats, states: Ints) -> Floats:
        for state, sign in self.by_state.items():
            current = np.where(states == state, np.abs(current) * sign, current)
        return (-current if self.flipped else current) + 0.0


class _Evidence:
    """Sums over a file. Voltage jumps with a step of charging current, and climbs while it lasts."""

    def __init__(self) -> None:
        self.by_state = np.zeros((3, 2))
        """The sum of |current| for discharge, rest and charge, where it is negative and where positive."""
        self.climbs, self.falls = np.zeros(2), np.zeros(2)
        """How far the voltage moved, as shares of itself, under steady negative and positive current."""
        self.noise = 0.0
        """How much of those moves the jitter from one sample to the next could explain."""
        self.jumps_with = self.jumps_against = 0
        self.soc_with = self.soc_against = 0
        """How often the state of charge moved as a steady current's sign says that it should, and how often not."""
        self.flow_by_code, self.move_by_code = np.zeros(MOST_CODES), np.zeros(MOST_CODES)
        """For each unexplained code: the sum of |current|, and how far the voltage moved on balance while it flowed."""

    def add(self, records: Records, *, by_run: bool) -> None:
        records = records.take(np.lexsort((records["time_s"], records["run"] * by_run, records["cell_index"])))
        current, voltage = records["current"], np.nan_to_num(records["voltage"])
        is_coded = records["state"] >= FIRST_CODE
        place = (np.where(is_coded, REST, records["state"]) - DISCHARGE) * 2 + (current > 0)
        self.by_state += np.bincount(place, np.abs(current), 6).reshape(3, 2)
        if not len(flowing := np.abs(current[current != 0])):
            return
        usual = np.quantile(flowing, 0.9)
        apart_s = np.abs(np.diff(records["time_s"]))
        if not len(apart_s):
            return
        # Anything may have happened in a gap: a charger's log shows no discharge, only its effect.
        joined = ~changes(records["cell_index"])[1:] & (apart_s <= 4 * np.quantile(apart_s, 0.9))
        step, jump = np.diff(current), np.diff(voltage)
        coded = np.flatnonzero(is_coded[1:] & joined & (np.abs(current[1:]) > 0.05 * usual))
        codes = records["state"][coded + 1] - FIRST_CODE
        self.flow_by_code += np.bincount(codes, np.abs(current[coded + 1]), MOST_CODES)
        self.move_by_code += np.bincount(codes, jump[coded], MOST_CODES) / max(float(np.median(np.abs(voltage))), 1e-3)
        stepped = np.abs(step) > 0.1 * usual
        answered = joined & stepped & (np.abs(jump) > 2e-4 * np.abs(voltage[1:]))
        self.jumps_with += int((answered & (step * jump > 0)).sum())
        self.jumps_against += int((answered & (step * jump < 0)).sum())

        steady = joined & ~stepped & (np.abs(current[1:]) > 0.05 * usual)
        agreement = np.diff(records["soc"])[steady] * current[1:][steady]
        self.soc_with += int((agreement > 0).sum())
        self.soc_against += int((agreement < 0).sum())
        stretch_rows = max(int(_STRETCH_S / max(float(np.median(apart_s)), 0.01)), 16)
        starts = np.flatnonzero(changes(steady) | (np.arange(len(steady)) % stretch_rows == 0))
        if len(starts):
            level = np.maximum(np.abs(voltage[starts]), 1e-3)
            move = np.add.reduceat(jump, starts) / level
            typical_jump = np.sqrt(np.add.reduceat(jump**2, starts) / np.diff(starts, append=len(jump))) / level
            is_noise = np.abs(move) < 1.9 * typical_jump
            self.noise += float(2 * typical_jump[steady[starts]].sum())
            move[is_noise] = 0
            positive = (current[starts + 1] > 0).astype(int)[steady[starts]]
            self.climbs += np.bincount(positive, np.maximum(move[steady[starts]], 0), 2)
            self.falls += np.bincount(positive, np.maximum(-move[steady[starts]], 0), 2)

    @property
    def drift(self) -> float:
        """From −1, if the voltage always moves against the current, to 1; 0 if it hardly moves."""
        least = 0.002 if self.jumps_against > self.jumps_with else 0.01
        agreeing, contrary = self.climbs[1] + self.falls[0], self.climbs[0] + self.falls[1]
        return (
            float((agreeing - contrary) / (agreeing + contrary + self.noise))
            if abs(agreeing - contrary) > least
            else 0.0
        )

    @property
    def jumps(self) -> float:
        """The same for steps of current, drawn towards 0 when there are few."""
        return (self.jumps_with - self.jumps_against) / (self.jumps_with + self.jumps_against + 2)

    @property
    def soc(self) -> float:
        """The same for the state of charge, which tells even where the voltage is flat."""
        return (self.soc_with - self.soc_against) / (self.soc_with + self.soc_against + _MANY_JUMPS)

    @property
    def one_sided(self) -> bool:
        return bool(self.by_state.sum(axis=0).min() <= 0.001 * self.by_state.sum())

    @property
    def unsigned(self) -> bool:
        lesser, greater = sorted([self.climbs.sum(), self.falls.sum()])
        return bool(self.one_sided and lesser > max(0.1, self.noise) and lesser > 0.15 * greater)


def find_direction(scan: Scan, states: States, name: str, chunks: Iterable[Records], *, by_run: bool) -> Direction:
    """How to make charge positive. Raises BadInput if the current is a magnitude and nothing gives its direction.

    Unless `by_run`, the rows are in no order or newest first, and are judged in order of time alone.
    """
    if scan.options.discharge_code is not None:
        return _by_given_code(states, scan.options.discharge_code)
    if scan.options.sign:
        return Direction(flipped=scan.options.sign == "discharge-positive")
    evidence = _Evidence()
    for records in chunks:
        evidence.add(records, by_run=by_run)
    if states.column and states.unexplained is not None:
        if direction := _by_codes(scan, states, evidence):
            return direction
        scan.drop(states.column)
    discharge, _, charge = evidence.by_state
    if states.column and (discharge.any() or charge.any()):
        discharge_is_positive, charge_is_negative = discharge[1] > 10 * discharge[0], charge[0] > 10 * charge[1]
        if discharge_is_positive and charge_is_negative:
            scan.notes.add(f"discharge is positive, as column {shown(states.column.name)} shows; the sign was reversed")
            return Direction(flipped=True)
        if discharge_is_positive or charge_is_negative:
            scan.notes.add(f"the direction of the current is taken from column {shown(states.column.name)}")
            return Direction(by_state={DISCHARGE: -1, CHARGE: 1})
        if discharge[1] + charge[0] > 0.2 * (discharge.sum() + charge.sum()):
            scan.notes.add(f"column {shown(states.column.name)} often contradicts the current's sign, which was kept")
        return Direction()
    if evidence.unsigned:
        problem = f"column {shown(name)} has one sign while the voltage both climbs and falls: it may be a magnitude"
        if scan.format != NATIVE:
            raise BadInput(
                f"{problem}. Name the column that tells charge from discharge with --column state=NAME, "
                "or give --sign if the current is signed after all"
            )
        scan.notes.add(f"{problem}; it is read as it is, with charge positive")
        return Direction()
    drift, jumps = evidence.drift, evidence.jumps
    if abs(evidence.soc) > 0.6 and evidence.soc * drift >= -0.3:
        if evidence.soc < 0:
            scan.notes.add(
                "discharge is positive, judging by the state of charge; the sign was reversed. "
                "To keep it, give --sign charge-positive"
            )
        return Direction(flipped=evidence.soc < 0)
    if (drift < -0.5 and jumps < 0.3) or (jumps < -0.7 and drift < 0.2 and evidence.jumps_against >= _MANY_JUMPS):
        scan.notes.add(
            "discharge is positive, judging by how the voltage moves; the sign was reversed. "
            "To keep it, give --sign charge-positive"
        )
        return Direction(flipped=True)
    if (drift < -0.5 or jumps < -0.5 or max(drift, jumps) < 0.3) and evidence.by_state.any() and scan.format == "table":
        scan.notes.add(
            "the voltage does not show which way the current is signed; charge is taken as positive. "
            "If it is not, give --sign discharge-positive"
        )
    return Direction()


def _by_given_code(states: States, discharge_code: str) -> Direction:
    codes = states.unexplained or []
    if as_code(discharge_code) not in codes:
        raise BadInput(f"--discharge-code: the column of states holds {listed(codes)}, but no {shown(discharge_code)}")
    signs = (-1 if code == as_code(discharge_code) else 1 for code in codes)
    return Direction(by_state=dict(enumerate(signs, FIRST_CODE)))


def _by_codes(scan: Scan, states: States, evidence: _Evidence) -> Direction | None:
    """Makers disagree on whether 0 or 1 is charge, so each code's meaning is taken from how the voltage moves in it."""
    if not evidence.one_sided or not states.column or not states.unexplained:
        return None
    in_use = np.flatnonzero(evidence.flow_by_code > 0.01 * evidence.flow_by_code.sum())
    moves = evidence.move_by_code[in_use]
    name = shown(states.column.name)
    if (np.abs(moves) > _CLEAR_MOVE).all() and (moves > 0).any() and (moves < 0).any():
        discharging = listed([states.unexplained[code] for code in in_use[moves < 0]])
        scan.notes.add(
            f"the direction of the current is taken from column {name}, where the voltage shows that {discharging} "
            "is discharge; if it is not, give --discharge-code"
        )
        signs = np.where(moves < 0, -1, 1)
        return Direction(by_state=dict(zip((in_use + FIRST_CODE).tolist(), signs.tolist(), strict=True)))
    if "state" in scan.options.columns and (len(in_use) > 1 or evidence.unsigned):
        raise BadInput(
            f"column {name} holds the codes {listed(states.unexplained)}, and the voltage does not show what they "
            "mean; say which is discharge with --discharge-code"
        )
    return None
