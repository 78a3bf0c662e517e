"""The loop over files that `import` and `replay` share. One bad file does not stop the others."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, Protocol, cast

from kneecast.errors import BadInput
from kneecast.readers import NotData, Recording, read_file
from kneecast.readers.columns.formats import CYCLERS
from kneecast.readers.options import DateOrder
from kneecast_services.importer.jobs import Job

Progress = Callable[[float], None]
_READING_SHARE = 0.5
"""The share of a file's progress bar that stands for reading it. The rest stands for storing or sending it."""


@dataclass
class Outcome:
    path: str
    status: Literal["imported", "unchanged", "skipped", "failed"]
    reason: str | None = None
    format: str | None = None
    kind: str | None = None
    cells: int = 0
    rows: int = 0
    new_seconds: float = 0.0
    """How much time the file covers that was not covered before."""
    new_readings: int = 0
    warnings: list[str] = field(default_factory=list)


class Destination(Protocol):
    def has(self, digest: str) -> bool:
        """Whether it already holds all of the file with this digest."""

    def take(self, job: Job, digest: str, recording: Recording, outcome: Outcome, progress: Progress) -> None:
        """Take all of a file, or raise BadInput and take none of it."""


def load(
    jobs: Sequence[Job], destination: Destination, progress: Callable[[Job, float], None] = lambda job, share: None
) -> Iterator[Outcome]:
    """Read each file into the destination. Files without dates go last: the others fix their cells' clocks."""
    sharing = Counter(job.cell_name for job in jobs)
    orders: dict[str, set[str]] = {}
    waiting: list[tuple[Job, str]] = []

    def must_wait(job: Job, recording: Recording) -> bool:
        if recording.date_order:
            orders.setdefault(recording.format, set()).add(recording.date_order)
        has_company = sharing[job.cell_name] > 1 or (recording.kind == "capacity" and len(jobs) > 1)
        if waits := recording.kind != "cells" and recording.clock != "unix" and has_company:
            waiting.append((job, recording.format))
        return waits

    for job in jobs:
        if outcome := _load_one(job, destination, partial(progress, job), must_wait):
            yield outcome
    for job, format_ in waiting:
        # One cycler writes its dates one way, so a file that is clear settles one that is not.
        known = orders.get(format_, set()) if format_ in CYCLERS and not job.options.date_order else set()
        order = cast(DateOrder, next(iter(known))) if len(known) == 1 else None
        if outcome := _load_one(job, destination, partial(progress, job), lambda job, recording: False, order):
            yield outcome


def _load_one(
    job: Job,
    destination: Destination,
    progress: Progress,
    must_wait: Callable[[Job, Recording], bool],
    borrowed_order: DateOrder | None = None,
) -> Outcome | None:
    outcome = Outcome(str(job.path), "imported")
    if job.skip or job.problem:
        return replace(outcome, status="skipped" if job.skip else "failed", reason=job.skip or job.problem)
    try:
        digest = job.digest() if job.path.is_file() or job.path.is_dir() else ""
        if digest and destination.has(digest):
            return replace(outcome, status="unchanged")
        options = replace(job.options, date_order=borrowed_order) if borrowed_order else job.options
        with read_file(job.path, options, lambda share: progress(share * _READING_SHARE)) as recording:
            if job.namesake and recording.named_by_file:
                raise BadInput(
                    f"it and {job.namesake} would both be cell {job.cell_name!r}. "
                    "If they are one cell, give --cell-id '{name}'; if each folder is a cell, --cell-id '{folder}'; "
                    "if each file is, --cell-id '{folder}-{name}'"
                )
            if must_wait(job, recording):
                return None
            if borrowed_order and recording.clock == "unix":
                recording.notes.add(f"dates are read {borrowed_order}, like those of this cycler's other files")
            if recording.files:
                recording.notes.add("its `file` column was not used; to use it, give the table as --manifest")
            outcome.format, outcome.kind = recording.format, recording.kind
            outcome.cells, outcome.rows = len(recording.cells), recording.rows
            destination.take(
                job, digest, recording, outcome, lambda share: progress(_READING_SHARE + share * (1 - _READING_SHARE))
            )
            outcome.warnings = recording.warnings
    except BadInput as error:
        return Outcome(outcome.path, "skipped" if isinstance(error, NotData) and job.found else "failed", str(error))
    except (PermissionError, FileNotFoundError) as error:
        return Outcome(outcome.path, "failed", error.strerror)
    return outcome
