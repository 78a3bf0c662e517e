"""Stores a file in one transaction, so that all of it is stored or none."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kneecast.arrays import Ints, Records
from kneecast.energy import how_rated
from kneecast.history import SOURCES
from kneecast.messages import Cell
from kneecast.readers import Recording
from kneecast.readers.notes import listed
from kneecast.readers.records.cells import overlay
from kneecast.readers.summary import make_cell
from kneecast.telemetry import Accumulator, Samples, Window
from kneecast.telemetry.gaps import LONGEST_GAP_S, LONGEST_REST_MS
from kneecast_services.importer import ledger
from kneecast_services.importer.contents import describe, log_ids_of, placed_samples, reading_batches
from kneecast_services.importer.corrected import follow_routes, leave_out, note_corrections
from kneecast_services.importer.fingerprint import Entry, remembered_samples
from kneecast_services.importer.footprint import Footprint
from kneecast_services.importer.jobs import Job
from kneecast_services.importer.loading import Outcome, Progress
from kneecast_services.importer.packs import (
    find_packs,
    match_stored_numbers,
    pack_records,
    place_cells,
    put_pack_records,
)
from kneecast_services.importer.placement import Known, Placement, place
from kneecast_services.store import Store, Writer
from kneecast_services.store.corrections.corrected_readings import routed
from kneecast_services.store.fleet.cell_records import own_records, read_cells
from kneecast_services.store.fleet.pack_writer import PackWriter
from kneecast_services.store.fleet.ratings import rated_by_energy
from kneecast_services.store.fleet.reported import Reported, read_pack_readings
from kneecast_services.store.progress.imports import (
    is_whole,
    one_cell_of_each,
    outdate,
    set_aside_of,
    stored_times_s,
)


def _reported(recording: Recording, cells: Mapping[str, Cell], batch: Mapping[str, Records]) -> Iterator[Reported]:
    """A batch of readings for the store. States of health stay shares, so that they follow a later nominal capacity."""
    for cell_id, readings in batch.items():
        nominal_ah = cells[cell_id].nominal_capacity_ah or 1.0
        for time_s, capacity_ah, source in readings.tolist():
            values = (None, round(capacity_ah / nominal_ah, 12)) if recording.relative else (capacity_ah, None)
            key = cell_id, round(time_s * 1000), SOURCES[source]
            yield Reported(*key, None, None, capacity_ah) if recording.in_kwh else Reported(*key, *values)


def _not_stored(writer: Writer, of_packs: list[Reported]) -> list[Reported]:
    stored = read_pack_readings(writer.connection, {reading.owner_id for reading in of_packs})
    keys = {reading[:3] for readings in stored.values() for reading in readings}
    return [reading for reading in of_packs if reading[:3] not in keys]


def _store_readings(
    writer: Writer,
    recording: Recording,
    cells: Mapping[str, Cell],
    placement: Placement,
    pack_ids: Collection[str],
    owners: Mapping[str, str],
    footprint: Footprint,
) -> tuple[int, int]:
    """Store the readings of cells and of packs. Returns how many the file has, and how many of those were new."""
    offered = new = 0
    for batch in reading_batches(recording, cells, placement):
        reported = list(_reported(recording, cells, batch))
        for reading in reported:
            footprint.add_reading(reading._replace(owner_id=owners[reading.owner_id]))
        if recording.is_pack_log:
            reported = [each._replace(owner_id=recording.cells[each.owner_id]["pack_id"]) for each in reported]
            pack_ids = {reading.owner_id for reading in reported}
        of_cells = routed(writer.connection, "cell", (each for each in reported if each.owner_id not in pack_ids))
        of_packs = routed(writer.connection, "pack", (each for each in reported if each.owner_id in pack_ids))
        of_packs = _not_stored(writer, of_packs)
        PackWriter(writer).add_readings(of_packs)
        offered += len(reported)
        new += writer.add_reported(of_cells) + len(of_packs)
    return offered, new


def _own_records(writer: Writer, job: Job, recording: Recording, known: Mapping[str, Known]) -> Iterator[Cell]:
    """The new records of the cells in `known`, without what they only take from their packs."""
    for cell_id, own in own_records(writer.connection, known).items():
        facts = overlay(own.model_dump(), recording.cells[cell_id], job.facts)
        clocks = {entry.clock for entry in known[cell_id].entries if entry.first_s is not None}
        if recording.kind == "telemetry" or clocks - {"cycles"}:
            facts["cycle_s"] = None  # its clock is in true time
        yield make_cell(cell_id, facts)


def _overrules(cell: Cell, before: Mapping[str, Any]) -> bool:
    """Whether the record changes a fact, rather than only adding some."""
    changed = any(value not in (None, getattr(cell, name)) for name, value in before.items() if name != "labels")
    return changed or not before["labels"].items() <= cell.labels.items()


class _Logs(NamedTuple):
    """For each of a file's cells: the log that its samples belong to, its id in the ledger, and its past."""

    log_ids: list[str]
    owners: list[str]
    known: list[Known]


class StoreDestination:
    """Takes files into the store, where they add only what is new."""

    replaces = False
    """Whether the files' time has been cleared for them, as `replacing.py` does."""

    def __init__(self, store: Store, longest_gap_s: float | None) -> None:
        self._store, self._longest_gap_s = store, longest_gap_s
        self._described: set[str] = set()

    def has(self, digest: str) -> bool:
        with self._store.database.reading() as connection:
            return is_whole(connection, self._key(digest))

    def _key(self, digest: str) -> str:
        # A longer gap covers more of the same file.
        return f"{digest}-{self._longest_gap_s or LONGEST_GAP_S:g}"

    def take(self, job: Job, digest: str, recording: Recording, outcome: Outcome, progress: Progress) -> None:
        with self._transaction() as writer:
            # Find which of the file's ids are packs and which are cells, under their present names, and lock them.
            match_stored_numbers(writer, recording)
            place_cells(writer, recording)
            log_ids, deleted = log_ids_of(recording), follow_routes(writer, recording)
            owners = dict(zip(recording.cells, log_ids if recording.is_pack_log else recording.cells, strict=True))
            packs = pack_records(writer, find_packs(writer, recording) - deleted)
            cell_ids = [cell_id for cell_id in recording.cells if cell_id not in packs and cell_id not in deleted]
            writer.lock(cell_ids)
            note_corrections(writer, recording, cell_ids)

            # Place the file on its cells' clocks, and store their records.
            before = {name: cell.model_dump() for name, cell in (writer.get_cells(cell_ids) | packs).items()}
            cells = describe(job, recording, before)
            known = self._known(writer, job, digest, cells, owners, packs.keys())
            placement = place(job, recording, known, list(owners.values()), self._longest_gap_s, replaces=self.replaces)
            placement = leave_out(placement, recording, list(owners.values()), deleted)
            put_pack_records(writer, job, recording, packs)
            writer.put_cells(_own_records(writer, job, recording, {cell_id: known[cell_id] for cell_id in cell_ids}))
            # Going back to an earlier file or option must bring its facts back.
            outdate(
                writer.connection,
                {
                    each
                    for name in before
                    if _overrules(cells[name], before[name])
                    for each in (name, *(entry.cell_id for entry in known[name].entries))
                },
            )

            footprint = Footprint()
            offered, outcome.new_readings = _store_readings(
                writer, recording, cells, placement, packs.keys(), owners, footprint
            )
            logs = _Logs(log_ids, list(owners.values()), [known[cell_id] for cell_id in recording.cells])
            outcome.new_seconds = self._store_samples(writer, recording, placement, logs, progress, footprint)
            content = job.content
            entries = [
                replace(each, content=content, gave=footprint.summary(each.cell_id)) for each in placement.entries
            ]
            self._record(writer, digest, entries, footprint, len(set(owners.values())))
            aside = set_aside_of(writer.connection, stored_times_s(writer.connection, cell_ids))
            rated = read_cells(writer.connection, rated_by_energy(writer.connection, cell_ids, only_waiting=False))

        # Tell the user where the result may not be what they expected.
        if aside:
            recording.notes.add(
                f"{listed(sorted(aside))}: {aside[min(aside)]}. To give an undated file its dates, import it with "
                "--start and --replace; if the early dates are true, give started_at_s"
            )
        if sentences := {cell.pack_id or name: text for name, cell in rated.items() if (text := how_rated(cell))}:
            others = f"; so are those of {len(sentences) - 1:,} more" * (len(sentences) > 1)
            recording.notes.add(f"{listed([min(sentences)])}: {sentences[min(sentences)]}{others}")
        if packs:
            recording.notes.add(f"what it says of the packs {listed(sorted(packs))} goes to each of their cells")
        if recording.kind == "cells":
            self._described.update(cells)
        elif self._described:
            unlisted = [name for name, cell in cells.items() if self._described.isdisjoint((name, cell.pack_id))]
            if unlisted:
                recording.notes.add(f"the table of cells does not list {listed(sorted(unlisted))}")
        if self.replaces:
            return
        if recording.kind == "capacity" and (repeated := offered - outcome.new_readings):
            recording.notes.add(
                f"{repeated:,} capacities were stored already, and stay as they were; --replace puts this file's in "
                "place of all from the same source between its first and its last"
            )
        if (
            len(recording.samples)
            and not outcome.new_seconds
            and any(cell.first_s is not None for cell in known.values())
        ):
            recording.notes.add("all of its time was stored already, and stays as it was; --replace redoes it")

    def _transaction(self) -> AbstractContextManager[Writer]:
        return self._store.writer()

    def _accumulator(self, writer: Writer) -> Accumulator:
        return Accumulator(self._longest_gap_s, coverage=writer.coverage)

    def _store_windows(self, writer: Writer, windows: list[tuple[str, Window]]) -> float:
        """Returns how many seconds were added."""
        return writer.merge_windows(windows).added_s

    def _record(self, writer: Writer, digest: str, entries: list[Entry], footprint: Footprint, cells: int) -> None:
        ledger.record(writer, self._key(digest), entries, cells)

    def _known(
        self,
        writer: Writer,
        job: Job,
        digest: str,
        cells: Mapping[str, Cell],
        owners: Mapping[str, str],
        pack_ids: Collection[str],
    ) -> dict[str, Known]:
        """What each cell has so far. A pack is on the clock of its cells, so one of those stands for it."""
        stands_for = {cell_id: cell_id for cell_id in cells} | one_cell_of_each(writer.connection, pack_ids)
        entries = ledger.entries_with_logs(writer, stands_for.values())
        times_s = stored_times_s(writer.connection, stands_for.values())
        first_s, aside = {name: ends[0] for name, ends in times_s.items()}, set_aside_of(writer.connection, times_s)
        return {
            name: Known.of(cells[name], entries.get(cell_id, []), first_s.get(cell_id), aside.get(cell_id))
            for name, cell_id in stands_for.items()
        }

    def _store_samples(
        self,
        writer: Writer,
        recording: Recording,
        placement: Placement,
        logs: _Logs,
        progress: Progress,
        footprint: Footprint,
    ) -> float:
        """Turn the samples into windows and store those.

        Returns how many seconds they cover that were not stored before.
        """
        accumulator, owners = self._accumulator(writer), dict(zip(logs.log_ids, logs.owners, strict=True))
        covered_s, done = 0.0, 0

        def store(windows: list[tuple[str, Window]]) -> None:
            nonlocal covered_s
            covered_s += self._store_windows(writer, windows)
            for log_id, window in windows:
                footprint.add_window(owners[log_id], window)

        def add(cell_indexes: Ints, samples: Samples) -> None:
            present, log_index = np.unique(cell_indexes, return_inverse=True)
            log_ids = [logs.log_ids[cell_index] for cell_index in present.tolist()]
            store(accumulator.add(log_ids, log_index, samples, [recording.positions] * len(log_ids)))

        add(*self._neighbours(recording, placement, logs, before=True))
        for cell_indexes, samples in placed_samples(recording, placement, self._longest_gap_s):
            add(cell_indexes, samples)
            progress((done := done + len(samples)) / len(recording.samples))
        add(*self._neighbours(recording, placement, logs, before=False))
        store(accumulator.flush())
        return round(covered_s, 3)

    def _neighbours(
        self, recording: Recording, placement: Placement, logs: _Logs, *, before: bool
    ) -> tuple[Ints, Samples]:
        """The samples of other files that lie just before or after this one: the step between two files counts too."""
        first_cells = {owner: cell_index for cell_index, owner in reversed(list(enumerate(logs.owners)))}
        cell_indexes, ends = [], []
        for entry in placement.entries:
            own = entry.head if before else entry.tail
            for other in logs.known[first_cells[entry.cell_id]].entries:
                theirs = other.tail if before else other.head
                if not own or not theirs:
                    continue
                step_s = ((own[0] or 0) - (theirs[0] or 0)) * (1 if before else -1)
                # The time between undated tests is made up, so it must not count as a rest.
                step_is_known = entry.clock == other.clock == "unix" or entry.offset_s == other.offset_s
                if 0 < step_s <= (self._longest_gap_s or (LONGEST_REST_MS / 1000 if step_is_known else LONGEST_GAP_S)):
                    cell_indexes.append(first_cells[entry.cell_id])
                    ends.append((other, before))
        return np.array(cell_indexes, np.int64), remembered_samples(ends, recording.positions)
