"""A table of current and voltage as samples.

The first pass parses the rows and keeps them in a spool. Units, sign, clock and sensors are then judged on the whole
file, and the second pass applies that judgement.
"""

import time
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.errors import BadInput
from kneecast.readers.clocks.runs import ClockTraits, Joined, Runs
from kneecast.readers.clocks.steps import StepStarts
from kneecast.readers.clocks.timing import Timing
from kneecast.readers.columns.formats import CYCLERS
from kneecast.readers.columns.gauges import Gauge
from kneecast.readers.columns.roles import Column
from kneecast.readers.columns.sensors import Thermometers, current_factor, voltage_factor
from kneecast.readers.columns.signs import Direction, States, find_direction
from kneecast.readers.containers import Rows
from kneecast.readers.notes import listed, shown
from kneecast.readers.recording import Recording, as_samples, blank_samples
from kneecast.readers.records.cell_index import CellIndex, clean_id, name_of
from kneecast.readers.records.scan import Scan
from kneecast.readers.spool import Spool
from kneecast.units import DAY_S

_FAULTS = {
    "not_finite": "left out rows whose values overflow",
    "future_time": "left out rows dated in the future",
    "negative_time": "left out rows with a negative time",
    "out_of_range": "left out rows with an absurd current or voltage",
}
_HIGHEST_CELL_V = 20
_NO_READING_MV = 60_000
"""BMSs report a missing cell as 0, or as 65,535 mV."""


def read_telemetry(scan: Scan, path: Path, recording: Recording) -> None:
    reader = _Telemetry(scan, path, recording)
    with closing(Spool(reader.raw_dtype, by_time=False)) as raw:
        for rows in scan.rows():
            raw.append(reader.parse(rows))
        if not len(raw):
            raise BadInput("; ".join(["no row has a time, a current and a voltage", *scan.notes.lines()[-1:]]))
        reader.finish(raw)


class _Telemetry:
    def __init__(self, scan: Scan, path: Path, recording: Recording) -> None:
        self._scan, self._path, self._recording = scan, path, recording
        self._timing = timing = Timing(scan, continuous=True)
        timing.begin()
        current, self._voltage = scan.choose("current"), scan.choose("voltage")
        assert current is not None
        self._current = current
        self._pack = self._pack_columns()
        self._cells = CellIndex(scan, path, packs=bool(self._pack))
        self._states, self._thermometers = States(scan), Thermometers(scan, len(self._pack))
        self._soc = Gauge(scan, "soc")
        self._stages = [column for role in ("step", "cycle") if (column := scan.choose(role))]
        self._step_starts = StepStarts(scan, timing)
        self._runs = Runs(
            ClockTraits(
                absolute=timing.elapsed is None,
                per_step=timing.per_step,
                cycler=scan.format in CYCLERS,
                time_of_day=timing.in_clock_notation,
                resolution_s=2.5 if timing.wall_has_seconds else 62,
            )
        )
        self._origins_s: Floats = np.empty(0)
        self._typical_voltages: list[float] = []
        self._typical_cell_voltages: list[float] = []
        self._cells_heard = np.zeros((0, len(self._pack)), bool)
        self.raw_dtype = np.dtype(
            [
                *[(name, "<f8") for name in ("time_s", "current", "voltage", "soc")],
                ("celsius", "<f8", (len(self._thermometers.columns),)),
                ("cell_voltages", "<f8", (len(self._pack),)),
                *[("owner", "<i4"), ("run", "<i4"), ("state", "i1"), ("repeat", "?"), ("late_s", "<f8")],
            ]
        )

    def _pack_columns(self) -> list[Column]:
        """A cycler's `V1` and `V2` are auxiliary channels, not cells, unless the user says so."""
        scan = self._scan
        cells = sorted(scan.columns.pack_cells, key=lambda column: column.number)
        if cells and self._voltage and cells[0].rank and scan.format in CYCLERS:
            return []
        return [scan.use(column) for column in cells]

    def parse(self, rows: Rows) -> Records:
        scan, timing = self._scan, self._timing
        required = {timing.column: timing.parse(rows), self._current: scan.numbers(self._current, rows)}
        if self._voltage and not self._pack:
            required[self._voltage] = scan.numbers(self._voltage, rows)
        kept = np.flatnonzero(good := scan.records(rows, required))
        rows = rows.filter(good)
        cell_indexes, named = self._cells.assign(rows)
        rows, cell_indexes, kept = rows.filter(named), cell_indexes[named], kept[named]
        raw = np.zeros(len(rows), self.raw_dtype)
        if not len(rows):
            return raw

        time_s, wall_s = required[timing.column][kept], np.full(len(rows), np.nan)
        if timing.wall and timing.elapsed:
            wall_s = timing.wall.parse(rows, cell_indexes)
            self._note_origins(cell_indexes, wall_s - time_s)
        elif timing.wall and scan.options.time_zone:
            time_s = np.nan_to_num(timing.wall.parse(rows, cell_indexes), nan=-1)
        raw["time_s"], raw["owner"] = time_s, cell_indexes
        raw["current"] = np.clip(required[self._current][kept], -1e15, 1e15)
        if self._pack:
            self._parse_pack(rows, cell_indexes, raw)
        else:
            raw["voltage"] = np.clip(list(required.values())[2][kept], -1e15, 1e15)
        self._typical_voltages += _typical(raw["voltage"])
        raw["state"], raw["celsius"] = self._states.parse(rows), self._thermometers.parse(rows, cell_indexes)
        raw["soc"] = self._soc.parse(rows)
        stage = np.zeros(len(rows))
        for column in self._stages:
            stage = stage * 1e6 + np.clip(np.nan_to_num(scan.numbers(column, rows)), -1e9, 1e9)
        raw["run"], raw["repeat"] = self._runs.follow(
            cell_indexes, time_s, wall_s, raw["current"], raw["voltage"], stage
        )
        raw["late_s"] = self._step_starts.lateness_s(rows, cell_indexes, time_s, stage)
        return raw

    def _parse_pack(self, rows: Rows, cell_indexes: Ints, raw: Records) -> None:
        cells = np.column_stack([self._scan.numbers(column, rows) for column in self._pack])
        cells[~((cells > 0) & (cells < _NO_READING_MV))] = np.nan
        heard = ~np.isnan(cells)
        self._cells_heard = np.pad(self._cells_heard, ((0, len(self._cells.records) - len(self._cells_heard)), (0, 0)))
        np.logical_or.at(self._cells_heard, cell_indexes, heard)
        self._typical_cell_voltages += _typical(cells)
        raw["cell_voltages"] = cells
        if self._voltage:
            raw["voltage"] = np.clip(self._scan.numbers(self._voltage, rows), -1e15, 1e15)
        else:
            raw["voltage"] = np.nansum(cells, axis=1) / np.maximum(heard.sum(axis=1), 1)

    def _note_origins(self, cell_indexes: Ints, origins_s: Floats) -> None:
        """Each cell's first dated row ties its test time to the calendar."""
        unseen = len(self._cells.records) - len(self._origins_s)
        self._origins_s = np.append(self._origins_s, np.full(unseen, np.nan))
        dated = np.flatnonzero(np.isnan(self._origins_s[cell_indexes]) & (origins_s > 0))
        first = dated[np.unique(cell_indexes[dated], return_index=True)[1]]
        self._origins_s[cell_indexes[first]] = np.round(origins_s[first])

    def finish(self, raw: Spool) -> None:
        scan, timing, recording = self._scan, self._timing, self._recording
        local = timing.wall is not None and timing.wall.local
        joined = self._runs.join(scan.notes, local=local)
        direction = find_direction(scan, self._states, self._current.name, raw)
        self._thermometers.choose()
        self._settle_origins()
        self._check_shared_times(len(raw))
        if local and timing.elapsed is None and self._runs.spring_forwards:
            scan.notes.add("the clock skips an hour, as when daylight saving begins; give --time-zone to close the gap")
        if local:
            scan.notes.add("dates name no time zone and are read as UTC; --time-zone gives another")
        sample_s = (
            timing.parse(scan.sample) if timing.column.factor or timing.wall or timing.in_clock_notation else None
        )
        factors = {"current": current_factor(scan, self._current, sample_s), "voltage": np.nan}
        if self._voltage:
            factors["voltage"] = voltage_factor(scan, self._voltage, _median(self._typical_voltages))
        if self._pack:
            factors["cell_voltages"] = voltage_factor(scan, self._pack[0], _median(self._typical_cell_voltages))

        recording.rows, recording.pauses = len(raw), joined.pauses if len(self._cells.records) == 1 else []
        recording.date_order = timing.wall.order if timing.wall else None
        recording.cells, recording.named_by_file = self._cells.finish(), self._cells.named_by_file
        cell_numbers = self._expand_packs() if self._pack else None
        for records in raw:
            recording.samples.append(self._corrected(records, joined, direction, factors, cell_numbers))
        if not len(recording.samples):
            raise BadInput("; ".join(["no row can be used", *scan.notes.lines()[-1:]]))

    def _check_shared_times(self, rows: int) -> None:
        """Many rows at one time are either several cells, or a clock too coarse for the logging."""
        if self._runs.shared_times <= max(rows * 0.3, 2):
            return
        problem = f"{self._runs.shared_times:,} of {rows:,} rows have the time of the row before"
        advice = "if they are of several cells, name the column that tells them apart with --column cell_id=NAME"
        if self._cells.named_by_file and self._runs.leaps_at_shared_times > self._runs.shared_times / 2:
            raise BadInput(f"{problem}; {advice}. If they are of one, give --cell-id")
        self._scan.notes.add(f"{problem}, and only the first at each time counts; {advice}")

    def _settle_origins(self) -> None:
        timing, recording, cells = self._timing, self._recording, len(self._cells.records)
        if timing.elapsed and len(self._origins_s) < cells:
            stated = None if timing.per_step else timing.origin_in_preamble()
            self._origins_s = np.full(cells, np.nan if stated is None else round(stated), np.float64)
        dated = ~np.isnan(self._origins_s)
        recording.clock = "unix" if dated.all() else "elapsed"
        if timing.elapsed and dated.all() and cells == 1 and not timing.per_step:
            recording.origin_s = float(self._origins_s[0])
        if not (timing.elapsed and dated.all()):
            self._origins_s = np.zeros(cells)

    def _expand_packs(self) -> Ints:
        """Replace each pack by its cells. Returns each pack's cells' numbers, with −1 for those never heard."""
        recording, packs = self._recording, self._recording.cells
        column = self._cells.column
        # A BMS's `Battery ID` is its address on a bus, which every other pack may have too.
        addressed = column and column.role != "pack_id" and not self._scan.options.cell_id
        cells: dict[str, dict[str, Any]] = {}
        width = max(len(str(self._pack[-1].number)), 2)
        for (pack_id, facts), heard in zip(packs.items(), self._cells_heard, strict=True):
            if addressed and pack_id.isdigit() and len(pack_id) < 4:
                pack_id = name_of(self._path) + (f"-{pack_id}" if len(packs) > 1 else "")
                recording.named_by_file = True
            for cell in (cell for cell, there in zip(self._pack, heard, strict=True) if there):
                cells[clean_id(f"{pack_id}-{cell.number:0{width}}")] = facts | {"pack_id": pack_id}
        if silent := [
            cell.name for cell, there in zip(self._pack, list(self._cells_heard.T), strict=True) if not there.any()
        ]:
            self._scan.notes.add(f"no cell was made of columns that are always zero or blank: {listed(silent, 4)}")
        self._scan.notes.add(
            f"a pack log: its {len(cells)} cells are taken to be in series, each carrying {shown(self._current.name)}"
        )
        recording.cells, recording.format = cells, "bms" if recording.format not in CYCLERS else recording.format
        return np.where(self._cells_heard, np.cumsum(self._cells_heard).reshape(self._cells_heard.shape) - 1, -1)

    def _corrected(
        self, raw: Records, joined: Joined, direction: Direction, factors: dict[str, float], cell_numbers: Ints | None
    ) -> Records:
        notes, recording, run, cell_indexes = self._scan.notes, self._recording, raw["run"], raw["owner"]
        samples = blank_samples(len(raw))
        samples["owner"] = cell_indexes
        samples["time_s"] = raw["time_s"] + (joined.offset_s[run] + self._origins_s[cell_indexes])
        samples["current_a"] = _scaled(direction.apply(raw["current"], raw["state"]), factors["current"])
        samples["voltage_v"] = 0.0 if self._pack else _scaled(raw["voltage"], factors["voltage"])
        celsius = self._thermometers.combine(raw["celsius"], cell_indexes)
        samples["temperature_c"] = celsius[:, 0]
        samples["soc_percent"] = self._soc.in_percent(raw["soc"])

        keep = (raw["time_s"] >= joined.from_s[run]) & (raw["time_s"] <= joined.until_s[run])
        notes.count("left out rows whose time leaps out of line", int((~keep).sum()))
        for reason, faulty in as_samples(samples).faults(time.time() + DAY_S).items():
            notes.count(_FAULTS[reason], int((faulty & keep).sum()))
            keep &= ~faulty
        for name in ("time_s", "current_a"):
            recording.extent(name).add(samples[name][keep])
        recording.extent("voltage_v").add(_scaled(raw["voltage"][keep], factors["voltage"]))
        recording.extent("temperature_c").add(celsius[keep])
        if self._scan.format in CYCLERS:
            # A step's last row and the next step's first often share a time; the later one must hold from there.
            samples["time_s"] += raw["repeat"] * 0.001
        if cell_numbers is None:
            starts = self._step_starts.missed(samples, raw["late_s"] * keep)
            samples = samples if keep.all() else samples.compress(keep)
            return np.concatenate([samples, starts]) if len(starts) else samples

        voltages = _scaled(raw["cell_voltages"], factors["cell_voltages"])
        heard = voltages < _HIGHEST_CELL_V
        ascending, counts = np.sort(np.where(heard, voltages, np.nan), axis=1), heard.sum(axis=1, keepdims=True)
        middle = np.take_along_axis(ascending, np.hstack([(counts - 1) // 2, counts // 2]), axis=1)
        samples["pack_median_v"], samples["pack_lowest_v"] = middle.mean(axis=1), ascending[:, 0]
        rows, cells = np.nonzero(keep[:, None] & heard)
        samples = samples.take(rows)
        samples["owner"], samples["voltage_v"] = cell_numbers[cell_indexes[rows], cells], voltages[rows, cells]
        samples["temperature_c"] = celsius[rows, cells if celsius.shape[1] > 1 else 0]
        recording.extent("cell_voltage_v").add(samples["voltage_v"])
        return samples


def _scaled(values: Floats, factor: float) -> Floats:
    # Dividing gives 3.518 for 3518 mV exactly, where multiplying by 0.001 may not.
    return values / round(1 / factor) if factor < 1 else values * factor


def _typical(values: Floats) -> list[float]:
    values = np.abs(values[np.isfinite(values) & (values != 0)])
    return [float(np.median(values))] if len(values) else []


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else 0.0
