"""Which way current flows: from a state column where there is one, and else from how the voltage answers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kneecast.arrays import Floats, Records
from kneecast.errors import BadInput
from kneecast.readers.columns.formats import NATIVE
from kneecast.readers.columns.numbers import as_text
from kneecast.readers.columns.vocabulary import squash
from kneecast.readers.containers import Rows
from kneecast.readers.notes import shown
from kneecast.readers.records.scan import Scan
from kneecast.windows.ragged import changes

_DISCHARGE = re.compile(r"^d$|^dis$|dchg|disch|dsch|dsg|^dch|ccd$|entlad|d[ée]charge|放电")
_CHARGE = re.compile(r"^c$|chg|^cha$|charg|chrg|ccc$|laden|充电")
_REST = re.compile(r"^r$|rest|paus|idle|ocv|standby|notcharg|搁置|静置")
_STRETCH_S = 1200
"""Long enough for a slow charge to lift the voltage out of its noise, and shorter than a fast charge and discharge."""
_MANY_JUMPS = 12
"""So many that noise will not send them all one way."""


class States:
    """A column of words such as `CC_DChg`, as +1 for charge, −1 for discharge and 0 for rest."""

    def __init__(self, scan: Scan) -> None:
        self._last = 0.0
        self.column = None
        for column in scan.columns.all("state"):
            # Some BMSs explain their codes in the name: "Charging (1) Discharging (2)".
            codes = re.findall(r"(?i)((?:dis)?charg)[a-z]*\W*(\d)", column.name)
            self._codes = {code: -1.0 if word.lower().startswith("dis") else 1.0 for word, code in codes}
            if not np.isnan(self._directions(scan.sample.columns[column.index])).all():
                self.column = scan.use(column)
                break

    def _directions(self, values: pa.Array) -> Floats:
        encoded = as_text(values).dictionary_encode()
        known = np.array([self._direction(word) for word in encoded.dictionary.to_pylist()], np.float64)
        return known.take(np.asarray(encoded.indices, np.int64))

    def _direction(self, word: str) -> float:
        if (code := word.removesuffix(".0")) in self._codes:
            return self._codes[code]
        for direction, pattern in ((-1.0, _DISCHARGE), (0.0, _REST), (1.0, _CHARGE)):
            if pattern.search(squash(word[:40])):
                return direction
        return np.nan

    def parse(self, rows: Rows) -> Floats:
        """A word that gives no direction, such as Maccor's `O` at the end of a test, keeps that of the row before."""
        if self.column is None:
            return np.zeros(len(rows))
        directions = np.append(self._last, self._directions(rows.columns[self.column.index]))
        directions = directions[np.maximum.accumulate(np.where(np.isnan(directions), 0, np.arange(len(directions))))]
        self._last = directions[-1]
        return directions[1:]


@dataclass(frozen=True)
class Direction:
    by_state: bool = False
    flipped: bool = False

    def apply(self, current: Floats, state: Floats) -> Floats:
        if self.by_state:
            current = np.where(state != 0, np.abs(current) * state, current)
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

    def add(self, records: Records) -> None:
        records = records.take(np.lexsort((records["time_s"], records["run"], records["owner"])))
        current, voltage = records["current"], np.nan_to_num(records["voltage"])
        np.add.at(self.by_state, (records["state"] + 1, (current > 0).astype(int)), np.abs(current))
        if not len(flowing := np.abs(current[current != 0])):
            return
        usual = np.quantile(flowing, 0.9)
        apart_s = np.abs(np.diff(records["time_s"]))
        if not len(apart_s):
            return
        # Anything may have happened in a gap: a charger's log shows no discharge, only its effect.
        joined = ~changes(records["owner"])[1:] & (apart_s <= 4 * np.quantile(apart_s, 0.9))
        step, jump = np.diff(current), np.diff(voltage)
        stepped = np.abs(step) > 0.1 * usual
        answered = joined & stepped & (np.abs(jump) > 2e-4 * np.abs(voltage[1:]))
        self.jumps_with += int((answered & (step * jump > 0)).sum())
        self.jumps_against += int((answered & (step * jump < 0)).sum())

        steady = joined & ~stepped & (np.abs(current[1:]) > 0.05 * usual)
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
    def unsigned(self) -> bool:
        one_sided = self.by_state.sum(axis=0).min() <= 0.001 * self.by_state.sum()
        lesser, greater = sorted([self.climbs.sum(), self.falls.sum()])
        return bool(one_sided and lesser > max(0.1, self.noise) and lesser > 0.15 * greater)


def find_direction(scan: Scan, states: States, name: str, chunks: Iterable[Records]) -> Direction:
    """How to make charge positive. Raises BadInput if the current is a magnitude and nothing gives its direction."""
    if scan.options.sign:
        return Direction(flipped=scan.options.sign == "discharge-positive")
    evidence = _Evidence()
    for records in chunks:
        evidence.add(records)
    discharge, _, charge = evidence.by_state
    if states.column and (discharge.any() or charge.any()):
        discharge_is_positive, charge_is_negative = discharge[1] > 10 * discharge[0], charge[0] > 10 * charge[1]
        if discharge_is_positive and charge_is_negative:
            scan.notes.add(f"discharge is positive, as column {shown(states.column.name)} shows; the sign was reversed")
            return Direction(flipped=True)
        if discharge_is_positive or charge_is_negative:
            scan.notes.add(f"the direction of the current is taken from column {shown(states.column.name)}")
            return Direction(by_state=True)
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
