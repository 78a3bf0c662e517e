"""What a poll's telemetry messages hold, once they are decoded."""

from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Ints
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions
from kneecast.telemetry.samples import COLUMNS, MIN_CELL, NO_DEVIATION
from kneecast_services.ingestor.dead_letters import Unusable

Problems = defaultdict[int, list[Unusable]]
"""For each message, by its number in the poll, why some of it cannot be used."""


class HealthReport(NamedTuple):
    """A state of health that came with telemetry."""

    owner_id: str
    of_pack: bool
    time_s: float
    soh_percent: float


EXTREME_CELLS = ("min_cell_voltage", "max_cell_voltage")
EXTREMES = {name.removesuffix("_v").removesuffix("_c"): name for name in COLUMNS[MIN_CELL:]}
"""The column of `Samples` for each of these settings of the mapping."""


class Observation(NamedTuple):
    """One value of one signal, from a message that need not hold the others."""

    owner_id: str
    time_s: float
    signal: tuple[str, int | str]
    """The quantity, and which cell or probe it is of."""
    value: float
    message: int


@dataclass
class Batch:
    """The samples of some logs that have as many cells as each other. Each log's are in the order of their messages."""

    log_ids: list[str]
    """They are not yet checked, and those of packs of one may repeat."""
    cells: list[Positions] | None
    """For each log, the positions of its cells; None for packs of one."""
    samples: Samples
    log_index: Ints
    """For each sample, the position of its log in `log_ids`."""
    messages: Ints
    """For each sample, the number of its message."""

    @property
    def cell_samples(self) -> int:
        """How many voltages of cells it has."""
        return int(np.count_nonzero(self.samples.deviations != NO_DEVIATION)) if self.cells else len(self.samples)

    def blame(self, rows: Bools, problems: Problems, reason: str, cause: str) -> None:
        """Note the problem in the messages of these samples."""
        for message, count in np.column_stack(np.unique(self.messages[rows], return_counts=True)).tolist():
            problems[message].append(Unusable(reason, f"{count} sample(s) with {cause}", count))

    def of_logs(self, log_ids: Container[str]) -> Bools:
        """True for the samples of these logs."""
        return np.array([log_id in log_ids for log_id in self.log_ids], bool)[self.log_index]

    def keep(self, rows: Bools) -> None:
        """Leave only these samples, and their logs."""
        self.samples, self.log_index, self.messages = self.samples[rows], self.log_index[rows], self.messages[rows]
        has_samples = np.bincount(self.log_index, minlength=len(self.log_ids)) > 0
        self.log_index = (np.cumsum(has_samples) - 1)[self.log_index]
        self.log_ids = list(compress(self.log_ids, has_samples.tolist()))
        self.cells = self.cells and list(compress(self.cells, has_samples.tolist()))


@dataclass
class Decoded:
    batches: list[Batch]
    """A log's samples come in the order of these."""
    problems: Problems
    units: set[str] = field(default_factory=set)
    """The packs of one that were named as packs."""
    health: list[HealthReport] = field(default_factory=list)
    observations: list[Observation] = field(default_factory=list)
    false_values: int = 0
    """Cell voltages and temperatures within packs that were screened out."""
