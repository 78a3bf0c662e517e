"""Gathers the values of a poll's messages, and turns them all at once into the samples of cells."""

import math
import struct
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.messages.inputs import MOST_CELLS_PER_PACK
from kneecast.telemetry import Samples
from kneecast.telemetry.packs import pack_cell_ids, pack_samples_by_time
from kneecast.telemetry.screening import screen_cell_voltages, screen_probes
from kneecast.telemetry.screening.packs import HIGHEST_CELL_V
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.fields import Name

Values = Sequence[float | None]

_FAULTS = {
    "not_finite": "a time, current or voltage that is not a finite number",
    "future_time": "a time in the future (if it is in milliseconds, set mapping.time_unit)",
    "negative_time": "a negative time",
    "out_of_range": "a current beyond 100 kA or a voltage beyond 10 kV",
}
_NO_CELL_VOLTAGE = (
    f"no cell voltage between 0 and {HIGHEST_CELL_V:g} V (if they are in millivolts, set mapping.voltage_unit)"
)
_MOST_REMEMBERED_IDS = 500_000
_NAN_BYTES = struct.pack("d", math.nan)


class HealthReport(NamedTuple):
    """A state of health that came with telemetry."""

    owner_id: str
    of_pack: bool
    time_s: float
    soh_percent: float


class Observation(NamedTuple):
    """One value of one signal, from a message that need not hold the others."""

    owner_id: str
    time_s: float
    signal: tuple[str, Name]
    """The quantity, and which cell or probe it is of."""
    value: float
    position: int


@dataclass
class Decoded:
    """What some messages hold. A message is known by its position among them."""

    cell_ids: list[str]
    """They may repeat, and are not yet checked."""
    samples: Samples
    """Each cell's are in the order of their messages."""
    cell_index: Ints
    """For each sample, the position of its cell in `cell_ids`."""
    positions: Ints
    """For each sample, its message."""
    problems: defaultdict[int, list[Unusable]]
    packs: list[tuple[str, Sequence[str]]] = field(default_factory=list)
    """Each pack's id, with those of its cells."""
    health: list[HealthReport] = field(default_factory=list)
    observations: list[Observation] = field(default_factory=list)
    false_values: int = 0
    """Cell voltages and temperatures within packs that were screened out."""

    def blame(self, rows: Bools, reason: str, cause: str) -> None:
        """Note the problem in the messages of these samples."""
        for position, count in np.column_stack(np.unique(self.positions[rows], return_counts=True)).tolist():
            self.problems[position].append(Unusable(reason, f"{count} sample(s) with {cause}", count))

    def keep(self, rows: Bools | Ints) -> None:
        """Leave only these samples."""
        self.samples, self.cell_index, self.positions = self.samples[rows], self.cell_index[rows], self.positions[rows]


class CellIds:
    """Remembers the ids of packs' cells, as making them anew for each message would take longer than reading it."""

    def __init__(self, digits: int | None) -> None:
        self._digits, self._count = digits, 0
        self._known: dict[tuple[str, Sequence[Name]], list[str]] = {}

    def of(self, pack_id: str, names: Sequence[Name]) -> list[str]:
        cell_ids = self._known.get((pack_id, names))
        if cell_ids is None:
            if self._count > _MOST_REMEMBERED_IDS:
                self._known, self._count = {}, 0
            cell_ids = self._known[pack_id, names] = pack_cell_ids(pack_id, names, self._digits)
            self._count += len(cell_ids)
        return cell_ids


class _Rows:
    """Rows of values in flat arrays. Each run of rows comes from one message and is of one cell or pack."""

    def __init__(self) -> None:
        self.time_s, self.current_a, self.voltage_v = array("d"), array("d"), array("d")
        self.temperature_c, self.soc_percent = array("d"), array("d")
        self.runs: list[int] = []
        """Three numbers for each run: where it ends, its message, and the index of its first cell."""

    def columns(self) -> list[Floats]:
        arrays = self.time_s, self.current_a, self.voltage_v, self.temperature_c, self.soc_percent
        return [np.frombuffer(each) for each in arrays]

    def origins(self) -> tuple[Ints, Ints]:
        """For each row, its message and the index of its first cell."""
        ends, positions, first_cells = np.array(self.runs, np.int64).reshape(-1, 3).T
        counts = np.diff(ends, prepend=0)
        return np.repeat(positions, counts), np.repeat(first_cells, counts)


class Columns:
    """Values are unboxed as each message is read, while they are still in the processor's cache."""

    def __init__(self, pack_cell_ids: CellIds) -> None:
        self.problems: defaultdict[int, list[Unusable]] = defaultdict(list)
        self.health: list[HealthReport] = []
        self.observations: list[Observation] = []
        self._pack_cell_ids = pack_cell_ids
        self._cell_ids: list[str] = []
        self._cells = _Rows()
        self._packs_by_shape: defaultdict[tuple[int, int], _Rows] = defaultdict(_Rows)
        self._first_cells: dict[tuple[str, Sequence[Name]], int] = {}
        self._packs: list[tuple[str, Sequence[str]]] = []

    def add_sample(
        self,
        position: int,
        cell_id: str,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None,
        soc_percent: float | None,
    ) -> None:
        rows = self._cells
        rows.time_s.append(time_s)
        rows.current_a.append(current_a)
        rows.voltage_v.append(voltage_v)
        rows.temperature_c.append(math.nan if temperature_c is None else temperature_c)
        rows.soc_percent.append(math.nan if soc_percent is None else soc_percent)
        rows.runs += (len(rows.time_s), position, len(self._cell_ids))
        self._cell_ids.append(cell_id)

    def add_samples(self, position: int, cell_id: str, time_s: Values, *values: Values | float | None) -> None:
        """Add a cell's currents, voltages, temperatures and states of charge; one number stands for all the times.

        Raises Unusable, and adds nothing, if the arrays differ in length.
        """
        _extend(self._cells, time_s, [_as_bytes(each, len(time_s)) for each in values])
        self._cells.runs += (len(self._cells.time_s), position, len(self._cell_ids))
        self._cell_ids.append(cell_id)

    def add_unit(self, pack_id: str) -> None:
        """Note that the cell with this id is a whole pack."""
        self._packs.append((pack_id, [pack_id]))

    def add_pack(
        self,
        position: int,
        pack_id: str,
        names: Sequence[Name],
        time_s: Values,
        current_a: Values,
        cell_voltages_v: Values,
        temperatures_c: Values,
        soc_percent: Values | float | None,
    ) -> None:
        """Add a pack's samples. Voltages and temperatures come time after time, and `names` must be hashable.

        Raises Unusable, and adds nothing, if the arrays do not fit each other.
        """
        times, cells = len(time_s), len(names)
        if not 0 < cells <= MOST_CELLS_PER_PACK:
            raise Unusable("bad_field", f"a pack must have from 1 to {MOST_CELLS_PER_PACK:,} cell voltages")
        if not pack_id.strip():
            raise Unusable("bad_id", "an id must not be empty")
        probes = len(temperatures_c) // max(times, 1)
        values = [
            _as_bytes(current_a, times),
            _as_bytes(cell_voltages_v, times * cells),
            _as_bytes(temperatures_c, times * probes),
            _as_bytes(soc_percent, times),
        ]
        rows = self._packs_by_shape[cells, probes]
        _extend(rows, time_s, values)
        first_cell = self._first_cells.get((pack_id, names))
        if first_cell is None:
            first_cell = self._first_cells[pack_id, names] = len(self._cell_ids)
            self._packs.append((pack_id, self._pack_cell_ids.of(pack_id, names)))
            self._cell_ids += self._packs[-1][1]
        rows.runs += (len(rows.time_s), position, first_cell)

    def add_health(self, owner_id: str, of_pack: bool, time_s: Any, soh_percent: Any) -> None:
        """Add an array of states of health, or one that holds at the last of the times."""
        times_s = time_s if isinstance(time_s, list) else [time_s]
        values = soh_percent if isinstance(soh_percent, list) else [soh_percent]
        for moment_s, value in zip(times_s[-len(values) :], values, strict=False):
            if value is not None:
                self.health.append(HealthReport(owner_id, of_pack, moment_s, value))

    def decoded(self, latest_s: float) -> Decoded:
        """The usable samples, with the reasons for the rest."""
        positions, cell_index = self._cells.origins()
        decoded = Decoded(self._cell_ids, Samples(*self._cells.columns()), cell_index, positions, self.problems)
        decoded.packs, decoded.health, decoded.observations = self._packs, self.health, self.observations
        parts = [self._of_packs(rows, *shape, decoded) for shape, rows in self._packs_by_shape.items()]
        if parts:
            _join(decoded, [decoded, *parts] if len(decoded.samples) else parts)
            # A cell's samples lie in order within one shape, but its pack may have changed its form.
            if len(parts) + bool(len(positions)) > 1 or len(self._packs) > len(dict(self._packs)):
                decoded.keep(np.argsort(decoded.positions, kind="stable"))
        if faults := decoded.samples.faults(latest_s):
            for reason, failed in faults.items():
                decoded.blame(failed, reason, _FAULTS[reason])
            decoded.keep(decoded.samples.usable(latest_s))
        return decoded

    def _of_packs(self, rows: _Rows, cells: int, probes: int, whole: Decoded) -> Decoded:
        time_s, current_a, sent_v, sent_c, soc_percent = rows.columns()
        voltages_v = screen_cell_voltages(sent_v.reshape(len(time_s), cells))
        temperatures_c = screen_probes(sent_c.reshape(len(time_s), probes)) if probes else None
        for sent, screened in ((sent_v, voltages_v), (sent_c, sent_c if temperatures_c is None else temperatures_c)):
            whole.false_values += max(int(np.isnan(screened).sum() - np.isnan(sent).sum()), 0)

        positions, first_cells = rows.origins()
        without_voltage = np.count_nonzero(np.isnan(voltages_v), axis=1) == cells
        replace(whole, positions=positions).blame(without_voltage, "out_of_range", _NO_CELL_VOLTAGE)
        sample_rows, columns, samples = pack_samples_by_time(time_s, current_a, voltages_v, temperatures_c, soc_percent)
        return Decoded([], samples, first_cells[sample_rows] + columns, positions[sample_rows], whole.problems)


def _join(whole: Decoded, parts: list[Decoded]) -> None:
    whole.samples, whole.cell_index, whole.positions = (
        parts[0].samples if len(parts) == 1 else Samples.joined([part.samples for part in parts]),
        np.concatenate([part.cell_index for part in parts]),
        np.concatenate([part.positions for part in parts]),
    )


def _extend(rows: _Rows, time_s: Values, values: list[bytes]) -> None:
    rows.time_s.frombytes(_as_bytes(time_s, len(time_s)))
    rows.current_a.frombytes(values[0])
    rows.voltage_v.frombytes(values[1])
    rows.temperature_c.frombytes(values[2])
    rows.soc_percent.frombytes(values[3])


def _as_bytes(values: Values | float | None, count: int) -> bytes:
    """`count` doubles, with NaN for None. Raises Unusable if the values are not as many numbers."""
    if values is None:
        return _NAN_BYTES * count
    if isinstance(values, (float, int)):
        return _packer(1)(values) * count
    if len(values) != count:
        raise Unusable("bad_field", "the arrays differ in length")
    try:
        return _packer(count)(*values)
    except struct.error:
        if not all(each is None or isinstance(each, float) for each in values):
            raise Unusable("bad_field", "an array stands where a number should") from None
        return _packer(count)(*(math.nan if each is None else each for each in values))


@lru_cache(maxsize=1024)
def _packer(count: int) -> Callable[..., bytes]:
    """The quickest way from a list of floats to their bytes."""
    return struct.Struct(f"{count}d").pack
