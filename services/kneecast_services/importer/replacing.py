"""`import --replace`: storing files in place of the same kind of data from the same time.

A window cannot be cut, so it may be deleted only if the files bring back all of its time, perhaps between them. The
files are therefore read twice. A survey, which is rolled back, finds where each lies and which time it holds. Then one
transaction clears that time and stores them all, so a failure or an interruption changes nothing.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

from kneecast.arrays import Ints
from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.telemetry import Accumulator, Window, intervals
from kneecast_services.importer import ledger
from kneecast_services.importer.clearing import Clearing
from kneecast_services.importer.fingerprint import Entry
from kneecast_services.importer.footprint import Footprint
from kneecast_services.importer.jobs import Job
from kneecast_services.importer.loading import Destination, Outcome, load
from kneecast_services.importer.placement import Known
from kneecast_services.importer.storing import StoreDestination
from kneecast_services.store import Store, Writer
from kneecast_services.store.progress.imports import forget_files, forget_what_files_gave


@dataclass
class _Owner:
    """A cell or pack that the files hold."""

    is_pack: bool
    withdrawn: list[Entry]
    """The entries of the ledger that this import takes the place of."""
    times: dict[str, Ints] = field(default_factory=dict)
    """What is to be cleared, for each kind of data."""

    def clear(self, clearing: Clearing, writer: Writer, owner_id: str) -> None:
        clearing.clear(owner_id, self.is_pack, self.times)
        forget_files(writer.connection, owner_id, {(entry.name, entry.content) for entry in self.withdrawn})


def replace_files(
    store: Store,
    jobs: Sequence[Job],
    longest_gap_s: float | None,
    load_all: Callable[[Sequence[Job], Destination], list[Outcome]],
) -> tuple[list[Outcome], list[str]]:
    """Store the files by `load_all`, and say what they replaced. If any outcome is a failure, nothing has changed."""
    with store.writer() as writer:
        survey = _Survey(store, longest_gap_s, writer, jobs)
        outcomes = list(load(jobs, survey))
        writer.connection.rollback()
    if _any_failed(outcomes):
        return outcomes, []
    with store.writer() as writer:
        clearing = Clearing(writer)
        for owner_id, owner in sorted(survey.owners.items(), key=lambda item: (not item[1].is_pack, item[0])):
            owner.clear(clearing, writer, owner_id)
            for kind, times in owner.times.items():
                forget_what_files_gave(writer.connection, owner_id, kind, int(times[0, 0]), int(times[-1, 1]))
        outcomes = load_all(jobs, _Redo(store, longest_gap_s, writer, survey.known))
        if _any_failed(outcomes):
            writer.connection.rollback()
    return outcomes, clearing.notes()


def _any_failed(outcomes: Sequence[Outcome]) -> bool:
    return any(outcome.status == "failed" for outcome in outcomes)


class _InOneTransaction(StoreDestination):
    replaces = True

    def __init__(self, store: Store, longest_gap_s: float | None, writer: Writer) -> None:
        super().__init__(store, longest_gap_s)
        self._writer = writer

    def has(self, digest: str) -> bool:
        return False

    def _transaction(self) -> AbstractContextManager[Writer]:
        return nullcontext(self._writer)


class _Survey(_InOneTransaction):
    """Places the files, and notes all the time that they hold, whether or not it is stored already."""

    def __init__(self, store: Store, longest_gap_s: float | None, writer: Writer, jobs: Sequence[Job]) -> None:
        super().__init__(store, longest_gap_s, writer)
        wanted = [job for job in jobs if not job.skip]
        self._names, self._contents = {job.name for job in wanted}, {_content(job) for job in wanted} - {None}
        self.owners: dict[str, _Owner] = {}
        self.known: dict[tuple[str, str], dict[str, Known]] = {}
        """What each file, by its name and digest, was placed against."""

    def _known(
        self,
        writer: Writer,
        job: Job,
        digest: str,
        cells: Mapping[str, Cell],
        owners: Mapping[str, str],
        pack_ids: Collection[str],
    ) -> dict[str, Known]:
        newcomers = set(owners.values()) - self.owners.keys()
        entries, clearing = ledger.entries_of(writer, newcomers), Clearing(writer)
        for owner_id in newcomers:
            # A wrong option may have put the same file's data at other times, from which it must go.
            same = [entry for entry in entries[owner_id] if entry.content in self._contents]
            times = clearing.only_from(owner_id, owner_id in pack_ids, same)
            owner = self.owners[owner_id] = _Owner(
                owner_id in pack_ids, self._withdrawn(entries[owner_id]), dict(times)
            )
            if owner.withdrawn or owner.times:
                owner.clear(clearing, writer, owner_id)
        known = self.known[job.name, digest] = super()._known(writer, job, digest, cells, owners, pack_ids)
        return known

    def _withdrawn(self, entries: Sequence[Entry]) -> list[Entry]:
        """Files without dates lie in an order, which can be made anew only if all of them are imported again."""
        undated = [entry for entry in entries if entry.clock != "unix"]
        stay = {each.kind for each in undated if each.content not in self._contents and each.name not in self._names}
        # An earlier release noted no content, so there the name must tell.
        same = [
            each for each in entries if (each.content in self._contents if each.content else each.name in self._names)
        ]
        dated = [entry for entry in same if entry.clock == "unix"]
        return dated + [entry for entry in undated if entry.kind not in stay]

    def _accumulator(self, writer: Writer) -> Accumulator:
        return Accumulator(self._longest_gap_s)

    def _store_windows(self, writer: Writer, windows: list[tuple[str, Window]]) -> float:
        return 0.0

    def _record(self, writer: Writer, digest: str, entries: list[Entry], footprint: Footprint, cells: int) -> None:
        super()._record(writer, digest, entries, footprint, cells)
        for entry in entries:
            times = self.owners[entry.cell_id].times
            for kind, held_ms in footprint.held_ms(entry.cell_id).items():
                times[kind] = intervals.union(times.get(kind, intervals.NONE), held_ms)


class _Redo(_InOneTransaction):
    """Stores each file just where the survey placed it."""

    def __init__(
        self, store: Store, longest_gap_s: float | None, writer: Writer, known: dict[tuple[str, str], dict[str, Known]]
    ) -> None:
        super().__init__(store, longest_gap_s, writer)
        self._surveyed = known

    def _known(
        self,
        writer: Writer,
        job: Job,
        digest: str,
        cells: Mapping[str, Cell],
        owners: Mapping[str, str],
        pack_ids: Collection[str],
    ) -> dict[str, Known]:
        known = self._surveyed.get((job.name, digest), {})
        if known.keys() != cells.keys():
            raise BadInput("it or its cells changed while it was being read; import a copy that does not change")
        return known


def _content(job: Job) -> str | None:
    """None if the file cannot be read, which loading it will report."""
    try:
        return job.content
    except OSError:
        return None
