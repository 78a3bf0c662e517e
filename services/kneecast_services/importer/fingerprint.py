"""The little that is remembered of a file, so that later files of the same cells can be joined to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.readers import Recording
from kneecast.readers.recording import sample_record
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.samples import COLUMNS, MAX_CELL, MIN_CELL, NO_DEVIATION, VOLTAGE, in_volts

LEDGER_VERSION = 3
"""Earlier versions lack `content` and `gave`, have an entry for each cell of a pack, and other columns after SOC."""
_PROBES = 100
"""A *probe* is a time with its value. About this many are kept of a file, evenly spread."""
_EDGE_PROBES = 5
"""The file's first few rows are kept as probes too."""
_SAME_TIME_S = 0.011
"""Two exports of a test may round differently, so times this close count as the same."""
_SAME_VALUE = 2e-4
"""So do values that differ by this share."""
_AGREEING_SHARE = 0.9
"""Two files are exports of one test if more than this share of the probes in their common time agree."""

Sample = list[float | None]
"""The columns of `Samples`, in their order. Those that are missing at the end were not measured."""


@dataclass
class Entry:
    """What one file gave one cell or pack. Times are on its clock."""

    cell_id: str
    """For a pack log, the id of that log."""
    name: str
    kind: str
    clock: str
    offset_s: float = 0.0
    """Where the zero of the file's own test time lies."""
    first_s: float | None = None
    last_s: float | None = None
    head: Sample | None = None
    tail: Sample | None = None
    """Its first and last samples, which bridge the step to a neighbouring file."""
    deviations: dict[str, list[int]] = field(default_factory=dict)
    """In a pack log, those of each position in these two samples."""
    probes: list[list[float]] = field(default_factory=list)
    """Some test times with their voltages or capacities, by which another export of the test is recognised."""
    pauses: list[list[float]] = field(default_factory=list)
    continuation: bool = False
    content: str | None = None
    """The file's `Job.content`."""
    gave: dict[str, list[int]] = field(default_factory=dict)
    """For each kind of data: from and until which millisecond it gave any, and how many milliseconds or readings."""


class FileFingerprint:
    """Each cell's first and last datum in a recording, on the recording's clock."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        count = len(recording.cells)
        self.heads, self.tails = np.zeros((2, count), sample_record(len(recording.positions)))
        self.heads["time_s"] = self.tails["time_s"] = np.nan
        for records in recording.samples:
            cell_indexes, first = np.unique(records["cell_index"], return_index=True)
            unseen = np.isnan(self.heads["time_s"][cell_indexes])
            self.heads[cell_indexes[unseen]] = records[first[unseen]]
            # Of samples at one time the first counts, so that is the one to remember.
            np.fmax.at(self.tails["time_s"], records["cell_index"], records["time_s"])
            latest = records[records["time_s"] == self.tails["time_s"][records["cell_index"]]]
            cell_indexes, first = np.unique(latest["cell_index"], return_index=True)
            self.tails[cell_indexes] = latest[first]
        self.first_s, self.last_s = (ends["time_s"][recording.first_cells()] for ends in (self.heads, self.tails))
        for cell_index, cell_id in enumerate(recording.cells):
            if len(times := recording.readings_of(cell_id)["time_s"]):
                self.first_s[cell_index] = np.fmin(self.first_s[cell_index], times[0])
                self.last_s[cell_index] = np.fmax(self.last_s[cell_index], times[-1])

    def _first_cell(self) -> Iterator[tuple[Floats, Floats]]:
        recording = self._recording
        if recording.kind == "capacity":
            readings = recording.readings_of(next(iter(recording.cells)))
            yield readings["time_s"], readings["capacity_ah"]
        for records in recording.samples:
            own = records[records["cell_index"] == 0]
            voltage_v = own["voltage_v"]
            if recording.is_pack_log:
                column = recording.positions.index(recording.position_of[next(iter(recording.cells))])
                voltage_v = voltage_v + in_volts(own["deviations"][:, column])
            known = ~np.isnan(voltage_v)
            yield own["time_s"][known] - (recording.origin_s or 0), voltage_v[known]

    def probes(self) -> list[list[float]]:
        stride = max(self._recording.rows // _PROBES, 1)
        probes: list[list[float]] = []
        for chunk in self._first_cell():
            rows = np.column_stack(chunk).round(6)
            probes += [*rows[: _EDGE_PROBES * (not probes)].tolist(), *rows[::stride].tolist(), *rows[-1:].tolist()]
        return probes

    def agreement(self, entries: Sequence[Entry]) -> list[bool | None]:
        """For each entry, whether this is another export of its test; None if they share no time."""
        probes = [np.array(entry.probes).reshape(-1, 2) for entry in entries]
        shared, agreed = np.zeros(len(entries)), np.zeros(len(entries))
        for time_s, values in self._first_cell() if entries else ():
            for index, (probe_s, expected) in enumerate(probe.T for probe in probes if len(time_s)):
                inside = (probe_s >= time_s[0] - _SAME_TIME_S) & (probe_s <= time_s[-1] + _SAME_TIME_S)
                lows, highs = (np.searchsorted(time_s, probe_s[inside] + way * _SAME_TIME_S) for way in (-1, 1))
                shared[index] += inside.sum()
                agreed[index] += sum(
                    np.isclose(values[low:high], value, rtol=_SAME_VALUE).any()
                    for low, high, value in zip(lows, highs, expected[inside], strict=True)
                )
        return [
            bool(same > _AGREEING_SHARE * count) if count else None for same, count in zip(agreed, shared, strict=True)
        ]


def as_sample(record: Records, offset_s: float) -> Sample | None:
    """A sample's record as the ledger keeps it, on its cell's clock."""
    time_s, *values = (float(record[name]) for name in COLUMNS)
    return None if np.isnan(time_s) else [time_s + offset_s, *(None if np.isnan(value) else value for value in values)]


def remembered_samples(ends: Sequence[tuple[Entry, bool]], cells: Positions) -> Samples:
    """The tail of each entry that is given with True, and the head of each other, for a log with these cells."""
    table = np.full((len(ends), len(COLUMNS)), np.nan)
    deviations = np.full((len(ends), len(cells)), NO_DEVIATION, np.int16)
    for row, (entry, is_tail) in enumerate(ends):
        sample = (entry.tail if is_tail else entry.head) or []
        table[row, : len(sample)] = np.array(sample, np.float64)
        deviations[row] = [entry.deviations.get(name, [NO_DEVIATION] * 2)[is_tail] for name in cells]
        if cells and not entry.deviations:  # it was one cell's, which must stand for the pack
            table[row, [MIN_CELL, MAX_CELL]] = table[row, VOLTAGE]
    return Samples(table, deviations)
