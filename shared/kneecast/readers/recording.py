"""What a file holds, once it has been read to its end."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from kneecast.arrays import Ints, Records
from kneecast.history import READING
from kneecast.readers.columns.roles import Kind
from kneecast.readers.notes import Notes
from kneecast.readers.records.readings import ReadingsByCell
from kneecast.readers.spool import Spool
from kneecast.telemetry import Samples
from kneecast.telemetry.ragged import changes

Clock = Literal["unix", "elapsed", "cycles"]
QUANTITIES = ("current_a", "voltage_v", "temperature_c", "soc_percent", "pack_median_v", "pack_lowest_v")
"""The columns of `Samples` that follow the time, in their order."""
SAMPLE = np.dtype([("time_s", "<f8"), *((name, "<f8") for name in QUANTITIES), ("cell_index", "<i8")])


def blank_samples(count: int) -> Records:
    """SAMPLE records of the first cell, in which nothing has been measured."""
    return np.full(count, np.array((*[np.nan] * (1 + len(QUANTITIES)), 0), SAMPLE))


def as_samples(records: Records, offset_s: Any = 0.0) -> Samples:
    return Samples(records["time_s"] + offset_s, *(np.ascontiguousarray(records[name]) for name in QUANTITIES))


def by_cell(records: Records, cell_indexes: Ints) -> Iterator[tuple[int, Records]]:
    """Each cell's records, in their order."""
    order = np.argsort(cell_indexes, kind="stable")
    starts = np.flatnonzero(changes(cell_indexes[order]))
    return zip(cell_indexes[order][starts].tolist(), np.split(records.take(order), starts[1:]), strict=False)


@dataclass
class Extent:
    """The least and greatest of some values."""

    low: float | None = None
    high: float | None = None

    def add(self, values: Records) -> None:
        if len(values := values[~np.isnan(values)]):
            self.low = min(float(values.min()), np.inf if self.low is None else self.low)
            self.high = max(float(values.max()), -np.inf if self.high is None else self.high)


@dataclass
class Recording:
    """A file's samples, capacity readings and cell records, in Kneecast's units. Close it to free its samples."""

    format: str
    kind: Kind
    notes: Notes
    cells: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each cell's id, with whichever fields of `Cell` the file states. A cell index is a position in here."""
    named_by_file: bool = False
    """The cells' ids come from the file's name, for want of anything better."""
    readings: ReadingsByCell = field(default_factory=ReadingsByCell)
    relative: bool = False
    """The readings are shares of the cell's reference capacity, not ampere-hours."""
    samples: Spool = field(default_factory=lambda: Spool(SAMPLE, by_time=True))
    rows: int = 0
    is_pack_log: bool = False
    clock: Clock = "elapsed"
    origin_s: float | None = None
    """The Unix time at which the cycler's own test time was zero."""
    pauses: list[list[float]] = field(default_factory=list)
    """The test time and the length of each stretch in which the dates went on without it."""
    cycle_s: float | None = None
    """On the `cycles` clock, the seconds that a cycle stands for."""
    date_order: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    ignored_columns: list[str] = field(default_factory=list)
    extents: dict[str, Extent] = field(default_factory=dict)
    """Of `time_s`, `current_a`, `voltage_v` and `temperature_c`; for a pack log also of `cell_voltage_v`."""
    files: list[dict[str, Any]] = field(default_factory=list)
    """The rows of a manifest."""
    continues: dict[str, str] = field(default_factory=dict)
    """Cells whose test goes on from another file, with that file's name."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.samples.close()

    @property
    def is_health_table(self) -> bool:
        """Whether it has states of health and nothing else, so that any nominal capacity will serve."""
        return self.relative and self.kind == "capacity"

    @property
    def warnings(self) -> list[str]:
        """Every guess and correction."""
        return self.notes.lines()

    def extent(self, name: str) -> Extent:
        return self.extents.setdefault(name, Extent())

    def chunks(self) -> Iterator[tuple[Ints, Samples]]:
        """The samples in order of time, each with its cell's position in `cells`."""
        for records in self.samples:
            yield records["cell_index"].copy(), as_samples(records)

    def readings_of(self, cell_id: str) -> Records:
        return self.readings.get(cell_id, np.empty(0, READING))
