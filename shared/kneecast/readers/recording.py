"""What a file holds, once it has been read to its end."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.history import READING
from kneecast.readers.columns.roles import Kind
from kneecast.readers.notes import Notes
from kneecast.readers.records.readings import ReadingsByCell
from kneecast.readers.spool import Spool
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.samples import COLUMNS

Clock = Literal["unix", "elapsed", "cycles"]


def sample_record(cell_count: int) -> np.dtype[Any]:
    """A row of `Samples`, with the cell that it is of. In a pack log that is the first cell of its pack."""
    return np.dtype([*((name, "<f8") for name in COLUMNS), ("cell_index", "<i8"), ("deviations", "<i2", (cell_count,))])


def as_records(samples: Samples, cell_indexes: Any) -> Records:
    records = np.empty(len(samples), sample_record(samples.cell_count))
    _table_of(records)[:], records["cell_index"], records["deviations"] = (
        samples.table,
        cell_indexes,
        samples.deviations,
    )
    return records


def as_samples(records: Records) -> Samples:
    return Samples(_table_of(np.ascontiguousarray(records)).copy(), records["deviations"].copy())


def _table_of(records: Records) -> Floats:
    """A view of the columns that `Samples.table` has."""
    fields = {"names": ["table"], "formats": [("<f8", (len(COLUMNS),))], "itemsize": records.itemsize}
    return records.view(np.dtype(fields))["table"]  # type: ignore[call-overload]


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
    in_kwh: bool = False
    """The readings are energies in kilowatt-hours, not ampere-hours."""
    unit_is_guessed: bool = False
    """The table does not say that its readings are in ampere-hours."""
    samples: Spool = field(default_factory=lambda: Spool(sample_record(0), by_time=True))
    rows: int = 0
    positions: Positions = ()
    """In a pack log, the position of each column of its samples' deviations."""
    position_of: dict[str, str] = field(default_factory=dict)
    """In a pack log, the position of each of `cells`."""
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
    def is_pack_log(self) -> bool:
        return bool(self.positions)

    def rename_cells(self, new_ids: Mapping[str, str]) -> None:
        self.cells = {new_ids.get(cell_id, cell_id): facts for cell_id, facts in self.cells.items()}
        self.position_of = {new_ids.get(cell_id, cell_id): name for cell_id, name in self.position_of.items()}
        for old in new_ids.keys() & self.readings.keys():
            self.readings.rename(old, new_ids[old])

    def first_cells(self) -> Ints:
        """For each cell, the index of the cell that its samples are under: its own, or that of its pack's first."""
        if not self.is_pack_log:
            return np.arange(len(self.cells))
        firsts: dict[str, int] = {}
        return np.array([firsts.setdefault(facts["pack_id"], cell) for cell, facts in enumerate(self.cells.values())])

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
        """The samples in order of time, each with its cell index. See `first_cells`."""
        for records in self.samples:
            yield records["cell_index"].copy(), as_samples(records)

    def readings_of(self, cell_id: str) -> Records:
        return self.readings.get(cell_id, np.empty(0, READING))
