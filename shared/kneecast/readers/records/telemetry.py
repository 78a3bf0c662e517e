"""A table of current and voltage as samples.

The first pass parses the rows and keeps them in a spool. Units, sign, clock and sensors are then judged on the whole
file, and the second pass applies that judgement. The last goes through the samples in order of time, and screens them.
"""

import time
from collections.abc import Iterator
from contextlib import closing
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.errors import BadInput
from kneecast.readers.clocks.runs import ClockTraits, Joined, Runs
from kneecast.readers.clocks.steps import StepStarts
from kneecast.readers.clocks.timing import Timing
from kneecast.readers.columns.formats import CYCLERS
from kneecast.readers.columns.numbers import is_missing, scaled
from kneecast.readers.columns.signs import Direction, find_direction
from kneecast.readers.containers import Rows
from kneecast.readers.notes import listed, shown
from kneecast.readers.recording import Recording, as_records, sample_record
from kneecast.readers.records.apart import Observations, comes_apart
from kneecast.readers.records.cell_index import CellIndex, clean_id, name_of
from kneecast.readers.records.measurements import Measurements
from kneecast.readers.records.plausible import UnsetClocks, find_wrap, is_measured, screen_samples, without_wrap
from kneecast.readers.records.reported_health import DailyHealth
from kneecast.readers.records.scan import Scan
from kneecast.readers.records.tags import refuse_tagged_batteries
from kneecast.readers.spool import Spool
from kneecast.telemetry import Samples, pack_samples
from kneecast.telemetry.packs import current_of, is_power_code, total_voltage_v, with_probes
from kneecast.telemetry.positions import cell_id_at, digits_for
from kneecast.telemetry.samples import NO_DEVIATION
from kneecast.telemetry.screening import CAUSES
from kneecast.units import DAY_S

_FAULTS = {
    "not_finite": "left out rows whose values overflow",
    "future_time": "left out rows dated in the future",
    "negative_time": "left out rows with a negative time",
    "out_of_range": "left out rows with an absurd current or voltage",
}


def read_telemetry(scan: Scan, path: Path, recording: Recording) -> None:
    measurements = Measurements(scan)
    reader = _Telemetry(scan, measurements, path, recording)
    with closing(Spool(measurements.raw_dtype, by_time=False)) as raw:
        for records in reader.records():
            raw.append(records)
        if not len(raw):
            raise BadInput("; ".join(["no row has a time, a current and a voltage", *scan.notes.lines()[-1:]]))
        reader.finish(raw)


class _Parsed(NamedTuple):
    """The rows of a chunk that hold a record."""

    rows: Rows
    time_s: Floats
    cell_indexes: Ints
    values: Floats


class _Verdict(NamedTuple):
    """What was judged on the whole file."""

    joined: Joined
    clocks: UnsetClocks
    direction: Direction
    factors: dict[str, float]
    cell_numbers: Ints | None
    """In a pack log, the cell index of each pack's cells."""


class _Telemetry:
    def __init__(self, scan: Scan, measurements: Measurements, path: Path, recording: Recording) -> None:
        self._scan, self._measurements, self._path, self._recording = scan, measurements, path, recording
        self._pack = measurements.pack
        self._timing = timing = Timing(scan, continuous=True)
        self._apart = not timing.per_step and comes_apart(scan, measurements)
        if self._apart and timing.wall:
            timing.elapsed, timing.in_clock_notation = None, False
        timing.begin()
        self._cells = CellIndex(scan, path, packs=bool(self._pack))
        refuse_tagged_batteries(scan, measurements.currents[0], self._cells.column)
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
        self._health = DailyHealth()

    def records(self) -> Iterator[Records]:
        """The first pass."""
        chunks = (parsed for parsed in map(self._parse, self._scan.rows()) if len(parsed.rows))
        if not self._apart:
            yield from map(self._whole_records, chunks)
            return
        with closing(Observations(self._scan, self._measurements)) as observations:
            for parsed in chunks:
                observations.add(*parsed)
            for time_s, cell_indexes, values in observations.joined():
                if len(time_s):
                    raw = self._measurements.raw_records(time_s, cell_indexes, values)
                    yield self._followed(raw, np.full(len(raw), np.nan), np.zeros(len(raw)))

    def _parse(self, rows: Rows) -> _Parsed:
        scan, timing, measurements = self._scan, self._timing, self._measurements
        time_s, values = timing.parse(rows), measurements.values(rows)
        if not self._apart:
            measurements.zero_the_idle_direction(values)
        required = {column: measurements.of(values, column) for column in measurements.required}
        if self._apart:  # a blank is no fault, but text that cannot be read still is
            for column, numbers in required.items():
                required[column] = np.where(is_missing(rows.columns[column.index]) & ~np.isnan(time_s), 0, numbers)
        kept = np.flatnonzero(good := scan.records(rows, {timing.column: time_s, **required}))
        cell_indexes, named = self._cells.assign(rows := rows.filter(good))
        rows, cell_indexes, kept = rows.filter(named), cell_indexes[named], kept[named]
        if timing.wall and not timing.elapsed and scan.options.time_zone and len(rows):
            return _Parsed(
                rows, np.nan_to_num(timing.wall.parse(rows, cell_indexes), nan=-1), cell_indexes, values[kept]
            )
        return _Parsed(rows, time_s[kept], cell_indexes, values[kept])

    def _whole_records(self, parsed: _Parsed) -> Records:
        scan, timing = self._scan, self._timing
        rows, time_s, cell_indexes, values = parsed
        raw, wall_s = self._measurements.raw_records(time_s, cell_indexes, values), np.full(len(rows), np.nan)
        if timing.wall and timing.elapsed:
            wall_s = timing.wall.parse(rows, cell_indexes)
            self._note_origins(cell_indexes, wall_s - time_s)
        stage = np.zeros(len(rows))
        for column in self._stages:
            stage = stage * 1e6 + np.clip(np.nan_to_num(scan.numbers(column, rows)), -1e9, 1e9)
        raw["late_s"] = self._step_starts.lateness_s(rows, cell_indexes, time_s, stage)
        return self._followed(raw, wall_s, stage)

    def _followed(self, raw: Records, wall_s: Floats, stage: Floats) -> Records:
        """The records, each with the run of the clock to which it belongs."""
        raw["run"], raw["repeat"] = self._runs.follow(
            raw["cell_index"].astype(np.int64), raw["time_s"], wall_s, raw["current"], raw["voltage"], stage
        )
        return raw

    def _note_origins(self, cell_indexes: Ints, origins_s: Floats) -> None:
        """Each cell's first dated row ties its test time to the calendar."""
        unseen = len(self._cells.records) - len(self._origins_s)
        self._origins_s = np.append(self._origins_s, np.full(unseen, np.nan))
        dated = np.flatnonzero(np.isnan(self._origins_s[cell_indexes]) & (origins_s > 0))
        first = dated[np.unique(cell_indexes[dated], return_index=True)[1]]
        self._origins_s[cell_indexes[first]] = np.round(origins_s[first])

    def finish(self, raw: Spool) -> None:
        scan, timing, recording = self._scan, self._timing, self._recording
        measurements = self._measurements
        local = timing.wall is not None and timing.wall.local
        joined = self._runs.join(scan.notes, local=local)
        wrap, direction = self._find_sign(raw)
        self._settle_origins()
        self._check_shared_times(len(raw))
        if local and timing.elapsed is None and self._runs.spring_forwards:
            scan.notes.add("the clock skips an hour, as when daylight saving begins; give --time-zone to close the gap")
        if local:
            scan.notes.add("dates name no time zone and are read as UTC; --time-zone gives another")
        sample_s = (
            timing.parse(scan.sample) if timing.column.factor or timing.wall or timing.in_clock_notation else None
        )
        factors = measurements.factors(sample_s)

        recording.rows, recording.pauses = len(raw), joined.pauses if len(self._cells.records) == 1 else []
        recording.date_order = timing.wall.order if timing.wall else None
        recording.cells, recording.named_by_file = self._cells.finish(), self._cells.named_by_file
        cell_numbers = self._expand_packs() if self._pack else None
        clocks = UnsetClocks(len(self._origins_s), column_is_dated=timing.wall is not None)
        for records in raw:
            clocks.watch(self._times_s(records, joined), records["cell_index"])
        verdict = _Verdict(joined, clocks, direction, factors, cell_numbers)
        recording.samples.close()
        record = sample_record(len(self._pack))
        recording.samples = Spool(record, by_time=False)  # they will come sorted
        with closing(Spool(record, by_time=True)) as samples:
            for records in raw:
                samples.append(self._corrected(without_wrap(records, wrap), verdict))
            screen_samples(samples, recording)
        if not len(recording.samples):
            raise BadInput("; ".join(["no row can be used", *scan.notes.lines()[-1:]]))
        self._health.add_to(recording, cell_numbers)

    def _find_sign(self, raw: Spool) -> tuple[float, Direction]:
        """The size of the field in which the currents wrap around, or 0, and how to make charge positive after that."""
        scan, states, name = self._scan, self._measurements.states, self._measurements.currents[0].name
        if self._measurements.is_split:
            return 0.0, Direction()
        wrap = 0.0
        if scan.format not in CYCLERS and scan.options.discharge_code is None:
            wrap = find_wrap(raw, shown(name), scan.notes, has_states=states.column is not None)
        chunks = (without_wrap(records, wrap) for records in raw)
        measured = (records.compress(is_measured(records["current"], records["voltage"])) for records in chunks)
        return wrap, find_direction(scan, states, name, measured, by_run=not self._runs.unsorted)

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
        column, heard_in_packs = self._cells.column, self._measurements.cells_heard
        current_name = shown(self._measurements.currents[0].name)
        # A BMS's `Battery ID` is its address on a bus, which every other pack may have too.
        addressed = column and column.role != "pack_id" and not self._scan.options.cell_id
        cells: dict[str, dict[str, Any]] = {}
        recording.positions = self._measurements.positions
        digits = digits_for(recording.positions)
        for (pack_id, facts), heard in zip(packs.items(), heard_in_packs, strict=True):
            if addressed and pack_id.isdigit() and len(pack_id) < 4:
                pack_id = name_of(self._path) + (f"-{pack_id}" if len(packs) > 1 else "")
                recording.named_by_file = True
            for position in compress(recording.positions, heard):
                cell_id = clean_id(cell_id_at(pack_id, position, digits))
                cells[cell_id], recording.position_of[cell_id] = facts | {"pack_id": pack_id}, position
        if silent := [
            cell.name for cell, there in zip(self._pack, list(heard_in_packs.T), strict=True) if not there.any()
        ]:
            self._scan.notes.add(f"no cell was made of columns that are always zero or blank: {listed(silent, 4)}")
        self._scan.notes.add(
            f"a pack log: its {len(cells)} cells are taken to be in series, each carrying {current_name}"
        )
        recording.cells, recording.format = cells, "bms" if recording.format not in CYCLERS else recording.format
        return np.where(heard_in_packs, np.cumsum(heard_in_packs).reshape(heard_in_packs.shape) - 1, -1)

    def _times_s(self, raw: Records, joined: Joined) -> Floats:
        times_s: Floats = raw["time_s"] + (joined.offset_s[raw["run"]] + self._origins_s[raw["cell_index"]])
        return times_s

    def _corrected(self, raw: Records, verdict: _Verdict) -> Records:
        """The samples that the raw records stand for, in Kneecast's units and with its sign."""
        measurements, cell_indexes, factors = self._measurements, raw["cell_index"], verdict.factors
        time_s, soc_percent = self._times_s(raw, verdict.joined), measurements.soc.in_percent(raw["soc"])
        current_a = scaled(verdict.direction.apply(raw["current"], raw["state"]), factors["current"])
        voltage_v = scaled(raw["voltage"], factors["voltage"])
        probes_c = measurements.thermometers.probes(raw["celsius"], cell_indexes)
        extremes = measurements.extremes.converted(raw["extremes"])
        written_v = scaled(raw["cell_voltages"], factors.get("cell_voltages", 1))
        if measurements.is_power:
            counts = measurements.cells_heard.sum(axis=1)[cell_indexes] if self._pack else None
            current_a = current_of(
                current_a, total_voltage_v(written_v, voltage_v, counts) if self._pack else voltage_v
            )
        if self._pack:
            samples = pack_samples(time_s, current_a, written_v, probes_c, soc_percent, **extremes)
            has_cells = ~np.isnan(samples.voltage_v)
            keep = self._usable(raw, samples.replaced(voltage_v=0), verdict)
            false = np.count_nonzero(((samples.deviations == NO_DEVIATION) & ~np.isnan(written_v))[keep])
            self._scan.notes.count(f"left out each sample with {CAUSES['false_voltage']}", int(false))
            self._recording.extent("voltage_v").add(voltage_v[keep & is_measured(current_a, voltage_v)])
        else:
            mean_c, extremes = with_probes(probes_c, extremes)
            samples = Samples.of(time_s, current_a, voltage_v, mean_c, soc_percent, **extremes)
            keep = self._usable(raw, samples, verdict)
        if probes_c.shape[1]:
            blank = int(np.isnan(samples.temperature_c).sum())
            self._scan.notes.count("temperature counts as missing where it is blank or absurd", blank)
        self._recording.extent("time_s").add(time_s[keep])
        self._health.watch(time_s[keep], cell_indexes[keep], measurements.soh.in_percent(raw["soh"][keep]))

        records = as_records(samples, cell_indexes)
        if self._scan.format in CYCLERS:
            # A step's last row and the next step's first often share a time; the later one must hold from there.
            records["time_s"] += raw["repeat"] * 0.001
        if verdict.cell_numbers is not None:
            first_cells = np.where(verdict.cell_numbers < 0, verdict.cell_numbers.max(), verdict.cell_numbers).min(
                axis=1
            )
            records["cell_index"] = first_cells[cell_indexes]
            return records.compress(keep & has_cells)
        starts = self._step_starts.missed(records, raw["late_s"] * keep)
        records = records if keep.all() else records.compress(keep)
        return np.concatenate([records, starts]) if len(starts) else records

    def _usable(self, raw: Records, samples: Samples, verdict: _Verdict) -> Bools:
        notes, joined, run = self._scan.notes, verdict.joined, raw["run"]
        unset = verdict.clocks.unset(samples.time_s, raw["cell_index"])
        notes.count(f"left out each sample with {CAUSES['unset_clock']}", int(unset.sum()))
        keep: Bools = (raw["time_s"] >= joined.from_s[run]) & (raw["time_s"] <= joined.until_s[run])
        notes.count("left out rows whose time leaps out of line", int((~keep & ~unset).sum()))
        keep &= ~unset
        if self._measurements.is_power:
            notes.count(
                "left out rows whose power is a no-data code", int((keep & is_power_code(raw["current"])).sum())
            )
            keep &= ~is_power_code(raw["current"])
        for reason, faulty in samples.faults(time.time() + DAY_S).items():
            notes.count(_FAULTS[reason], int((faulty & keep).sum()))
            keep &= ~faulty
        return keep
