"""Gathers the values of a poll's messages, and turns them all at once into samples."""

import math
import struct
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from kneecast.messages.inputs import MOST_CELLS_PER_PACK
from kneecast.telemetry import Samples, pack_samples
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.samples import COLDEST, COLUMNS, HIGHEST_CELL_V, MIN_PLACE, NO_DEVIATION
from kneecast.telemetry.screening.probes import is_false, is_ordinary
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.batches import Batch, Decoded, HealthReport, Observation, Problems
from kneecast_services.ingestor.reading.units import PackUnits
from kneecast_services.store.telemetry.sources import pack_log_id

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
_NAN_BYTES = struct.pack("d", math.nan)
_as_sample = struct.Struct("5d").pack


class _LoneRows:
    """The samples of packs of one. Each run of rows comes from one message."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        """Run after run: its times, currents, voltages, temperatures and states of charge."""
        self.row_count = 0
        self.log_ids: list[str] = []
        self.runs: list[int] = []
        """Two numbers for each run: its length, and its message."""
        self.extremes: list[tuple[int, str, bytes]] = []
        """The rarer columns: the row at which some values start, their column, and the values."""

    def batch(self) -> Batch:
        lengths, messages = np.array(self.runs, np.int64).reshape(-1, 2).T.copy()
        samples = Samples.of_runs(np.frombuffer(b"".join(self.values)), lengths, with_extremes=bool(self.extremes))
        for start, name, values in self.extremes:
            samples.table[start : start + len(values) // len(_NAN_BYTES), COLUMNS.index(name)] = np.frombuffer(values)
        return Batch(self.log_ids, None, samples, np.repeat(np.arange(len(lengths)), lengths), messages.repeat(lengths))


class _PackRows:
    """The samples of packs with so many cells and probes.

    A row holds its message, its log, the time, the current and the state of charge, and then the probes and the cells.
    """

    FIRST_PROBE = 5

    def __init__(self, cell_count: int, probe_count: int, units: PackUnits | None) -> None:
        self.units = units
        self.probe_count, self.row_length = probe_count, self.FIRST_PROBE + probe_count + cell_count
        self.as_row = _packer(self.row_length)
        self.rows: list[bytes] = []
        self.log_ids: list[str] = []
        self.cells: list[Positions] = []
        self.extremes: list[tuple[int, str, bytes]] = []
        """The hottest and coldest probes that were sent as such: the first of `rows` with them, and so on."""

    def batch(self, decoded: Decoded) -> Batch:
        table = np.frombuffer(b"".join(self.rows)).reshape(-1, self.row_length)
        (message, log, time_s, current_a, soc_percent), first_cell = (
            table.T[: self.FIRST_PROBE],
            self.FIRST_PROBE + self.probe_count,
        )
        probes_c, voltages_v = table[:, self.FIRST_PROBE : first_cell], table[:, first_cell:]
        if self.units:
            probes_c, voltages_v = self.units.probes.of_array(probes_c), self.units.cells.of_array(voltages_v)
        extremes = {name: np.full(len(table), np.nan) for _, name, _ in self.extremes}
        if extremes:
            starts = np.cumsum([0, *map(len, self.rows)]) // (self.row_length * len(_NAN_BYTES))
            for part, name, values in self.extremes:
                extremes[name][starts[part] : starts[part + 1]] = np.frombuffer(values)
        samples = pack_samples(time_s, current_a, voltages_v, probes_c, soc_percent, **extremes)
        batch = Batch(self.log_ids, self.cells, samples, log.astype(np.int64), message.astype(np.int64))
        if samples.deviations.min(initial=0) == NO_DEVIATION:
            decoded.false_values += int(np.count_nonzero(~np.isnan(voltages_v[samples.deviations == NO_DEVIATION])))
            batch.blame(without := np.isnan(samples.voltage_v), decoded.problems, "out_of_range", _NO_CELL_VOLTAGE)
            batch.keep(~without)
        if self.probe_count > 1 and not is_ordinary(probes_c).all():
            decoded.false_values += int(np.count_nonzero(is_false(probes_c.T, samples.min_temperature_c)))
        return batch


class Columns:
    """Values are unboxed as each message is read, while they are still in the processor's cache.

    Each `add` raises Unusable, and adds nothing, if its arrays do not fit each other.
    """

    def __init__(self) -> None:
        self.problems: Problems = defaultdict(list)
        self.health: list[HealthReport] = []
        self.observations: list[Observation] = []
        self.units: set[str] = set()
        self._lone = _LoneRows()
        self._packs: list[_PackRows] = []
        self._by_shape: dict[tuple[int, int, PackUnits | None], _PackRows] = {}
        self._where: dict[str, tuple[_PackRows, int, Positions]] = {}

    def add_sample(
        self,
        message: int,
        log_id: str,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None,
        soc_percent: float | None,
    ) -> None:
        """Add one sample of a pack of one."""
        rows = self._lone
        temperature_c = math.nan if temperature_c is None else temperature_c
        soc_percent = math.nan if soc_percent is None else soc_percent
        rows.values.append(_as_sample(time_s, current_a, voltage_v, temperature_c, soc_percent))
        rows.row_count += 1
        rows.runs += (1, message)
        rows.log_ids.append(log_id)

    def add_samples(
        self,
        message: int,
        log_id: str,
        time_s: Values,
        *values: Values | float | None,
        extremes: Mapping[str, Values | float] | None = None,
    ) -> None:
        """Add the currents, voltages, temperatures and states of charge of a pack of one.

        One number stands for all the times. `extremes` are named as the columns of `Samples` are.
        """
        rows, count = self._lone, len(time_s)
        columns = [_as_bytes(each, count) for each in (time_s, *values)]
        if extremes:
            rows.extremes += [(rows.row_count, name, _as_bytes(each, count)) for name, each in extremes.items()]
        if count:
            rows.values += columns
            rows.row_count += count
            rows.runs += (count, message)
            rows.log_ids.append(log_id)

    def add_pack_sample(
        self,
        message: int,
        pack_id: str,
        cells: Positions,
        time_s: float,
        current_a: float,
        cell_voltages_v: Values,
        temperatures_c: Values,
        soc_percent: float | None,
        units: PackUnits | None = None,
    ) -> None:
        """Add one sample of a pack that reports the cells at these positions.

        With `units`, its cells and probes are as they were sent, and are converted later, all at once.
        """
        where = self._where.get(pack_id)
        if (
            where is None
            or where[2] != cells
            or where[0].probe_count != len(temperatures_c)
            or where[0].units is not units
        ):
            where = self._open(pack_id, cells, len(temperatures_c), units)
        rows, log, _ = where
        soc = math.nan if soc_percent is None else soc_percent
        try:
            rows.rows.append(rows.as_row(message, log, time_s, current_a, soc, *temperatures_c, *cell_voltages_v))
        except struct.error:
            values = [float(message), float(log), time_s, current_a, soc, *temperatures_c, *cell_voltages_v]
            rows.rows.append(_as_bytes(values, rows.row_length))

    def add_pack(
        self,
        message: int,
        pack_id: str,
        cells: Positions,
        time_s: Values,
        current_a: Values,
        cell_voltages_v: Values,
        temperatures_c: Values,
        soc_percent: Values | float | None,
        extremes: Mapping[str, Values | float] | None = None,
    ) -> None:
        """Add several samples of a pack. Voltages and temperatures come time after time."""
        if not (count := len(time_s)):
            return
        probe_count = len(temperatures_c) // count
        sizes = (
            (time_s, 1),
            (current_a, 1),
            (soc_percent, 1),
            (temperatures_c, probe_count),
            (cell_voltages_v, len(cells)),
        )
        columns = [np.frombuffer(_as_bytes(values, count * size)).reshape(count, size) for values, size in sizes]
        of_probes = {
            name: _as_bytes(each, count)
            for name, each in (extremes or {}).items()
            if name in COLUMNS[COLDEST:MIN_PLACE]
        }
        where = self._where.get(pack_id)
        if where is None or where[2] != cells or where[0].probe_count != probe_count or where[0].units:
            where = self._open(pack_id, cells, probe_count)
        where[0].extremes += [(len(where[0].rows), name, values) for name, values in of_probes.items()]
        where[0].rows.append(np.hstack([np.tile([message, where[1]], (count, 1)), *columns]).tobytes())

    def add_health(self, owner_id: str, of_pack: bool, time_s: Any, soh_percent: Any) -> None:
        """Add an array of states of health, or one that holds at the last of the times."""
        times_s = time_s if isinstance(time_s, list) else [time_s]
        values = soh_percent if isinstance(soh_percent, list) else [soh_percent]
        for moment_s, value in zip(times_s[-len(values) :], values, strict=False):
            if value is not None:
                self.health.append(HealthReport(owner_id, of_pack, moment_s, value))

    def decoded(self, latest_s: float, ready: Sequence[Batch] = ()) -> Decoded:
        """The usable samples, of these columns and of any batches that are `ready`, with the reasons for the rest."""
        decoded = Decoded([], self.problems, self.units, self.health, self.observations)
        batches = [self._lone.batch()] if self._lone.runs else []
        for batch in [*ready, *batches, *(rows.batch(decoded) for rows in self._packs if rows.rows)]:
            if faults := batch.samples.faults(latest_s):
                for reason, failed in faults.items():
                    batch.blame(failed, self.problems, reason, _FAULTS[reason])
                batch.keep(~np.any([*faults.values()], axis=0))
            elif batch.cells and not np.bincount(batch.log_index, minlength=len(batch.log_ids)).all():
                batch.keep(np.ones(len(batch.samples), bool))  # a pack whose only message was refused
            if len(batch.samples):
                decoded.batches.append(batch)
        return decoded

    def _open(
        self, pack_id: str, cells: Positions, probe_count: int, units: PackUnits | None = None
    ) -> tuple[_PackRows, int, Positions]:
        """Find the rows that take this pack's samples in this form."""
        if not 0 < len(cells) <= MOST_CELLS_PER_PACK or probe_count > MOST_CELLS_PER_PACK:
            raise Unusable(
                "bad_field", f"a pack must have from 1 to {MOST_CELLS_PER_PACK:,} cell voltages, and no more probes"
            )
        if pack_id in self._where:  # it has changed its form, and its later samples must come in a later batch
            self._by_shape, self._where = {}, {}
        rows = self._by_shape.get(shape := (len(cells), probe_count, units))
        if rows is None:
            rows = self._by_shape[shape] = _PackRows(*shape)
            self._packs.append(rows)
        where = self._where[pack_id] = rows, len(rows.log_ids), cells
        rows.log_ids.append(pack_log_id(pack_id))
        rows.cells.append(cells)
        return where


def _as_bytes(values: Values | float | None, count: int) -> bytes:
    """`count` doubles, with NaN for None. Raises Unusable if the values are not as many numbers."""
    if values is None:
        return _NAN_BYTES * count
    if isinstance(values, (float, int)):
        return _packer(1)(values) * count
    try:
        return _packer(count)(*values)
    except struct.error:
        if len(values) != count:
            raise Unusable("bad_field", "the arrays differ in length") from None
        if not all(each is None or isinstance(each, float) for each in values):
            raise Unusable("bad_field", "an array stands where a number should") from None
        return _packer(count)(*(math.nan if each is None else each for each in values))


@lru_cache(maxsize=1024)
def _packer(count: int) -> Callable[..., bytes]:
    """The quickest way from a list of floats to their bytes."""
    return struct.Struct(f"{count}d").pack
