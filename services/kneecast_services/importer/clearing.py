"""Deleting what `import --replace` is about to store anew, and nothing else."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from kneecast.arrays import Bools, Ints
from kneecast.clocks import shown_time
from kneecast.readers.notes import counted, listed
from kneecast.telemetry import intervals
from kneecast_services.importer.fingerprint import Entry
from kneecast_services.importer.footprint import TELEMETRY
from kneecast_services.store import Writer
from kneecast_services.store.alerts.alert_states import judge_anew
from kneecast_services.store.corrections.corrected_readings import delete_readings, read_reported
from kneecast_services.store.corrections.lives import forget_roll_ups, members
from kneecast_services.store.corrections.routes import Kind, Routes
from kneecast_services.store.fleet.reported import Reported
from kneecast_services.store.telemetry.sources import pack_of_log, sent_ids_of, stored_ids
from kneecast_services.store.telemetry.stretches import stored_stretches

Times = Mapping[str, Ints]
"""For each kind of data, a union of intervals in milliseconds."""

_NOUNS = {"checkup": "check-up", "bms": "BMS figure", "derived": "derived reading"}


class Clearing:
    """Works within a writer's transaction, on ids as files have them, and keeps count of what it does."""

    def __init__(self, writer: Writer) -> None:
        self._writer, self._connection = writer, writer.connection
        self._deleted: Counter[str] = Counter()
        self._deleted_from: set[str] = set()
        self._kept_ms, self._kept_in, self._kept_within = 0, set[str](), intervals.NONE

    def only_from(self, owner_id: str, is_pack: bool, entries: Sequence[Entry]) -> Times:
        """Where these earlier imports put their data, for each kind of which nothing else is stored there."""
        given: defaultdict[str, set[tuple[int, ...]]] = defaultdict(set)
        for entry in entries:
            for kind, summary in entry.gave.items():
                given[kind].add(tuple(summary))
        found = {}
        for kind, summaries in given.items():
            table = np.array(list(summaries), np.int64)
            times = intervals.union(table[:, :2])
            if kind == TELEMETRY:
                stored = sum(
                    intervals.length(_shared(each.covered_ms, times))
                    for each in stored_stretches(self._connection, owner_id)
                )
            else:
                stored = len(
                    self._readings(
                        "pack" if is_pack or pack_of_log(owner_id) else "cell",
                        pack_of_log(owner_id) or owner_id,
                        {kind: times},
                    )
                )
            if stored == table[:, 2].sum():
                found[kind] = times
        return found

    def clear(self, owner_id: str, is_pack: bool, times: Times) -> None:
        """Delete the readings within these times, and the windows and spans that cover no other time."""
        changed = self._clear_telemetry(owner_id, times[TELEMETRY]) if TELEMETRY in times else set()
        pack_id, cell_ids = self._owners(owner_id, is_pack)
        for stored_id in self._delete_readings("pack", self._readings("pack", pack_id, times) if pack_id else []):
            changed |= {*members(self._connection, stored_id), *self._writer.get_cells([stored_id])}
        for cell_id in cell_ids:
            self._writer.lock(
                self._writer.get_cells(set(stored_ids(Routes(self._connection, "cell", [cell_id]), [cell_id])))
            )
            changed |= self._delete_readings("cell", self._readings("cell", cell_id, times))
        forget_roll_ups(self._connection, changed)
        self._writer.forecast_again(changed)
        self._writer.refresh_records(changed)
        judge_anew(self._connection, changed)

    def notes(self) -> list[str]:
        """What was deleted, and what had to be kept."""
        amounts = [
            f"{_hours(amount)} of telemetry" if kind == TELEMETRY else counted(amount, _NOUNS[kind])
            for kind, amount in sorted((+self._deleted).items())
        ]
        notes = [f"--replace redid {' and '.join(amounts)} of {listed(sorted(self._deleted_from))}"] if amounts else []
        if self._kept_ms:
            first, last = (shown_time(int(ms) / 1000) for ms in self._kept_within[[0, -1], [0, 1]])
            notes.append(
                f"--replace kept {_hours(self._kept_ms)} of {listed(sorted(self._kept_in))} as they were, between "
                f"{first} and {last}: their 12-hour windows or 32-day spans cannot be cut, and also hold time that "
                "these files do not. To redo them, import in one command files that cover all of that time"
            )
        return notes

    def _owners(self, owner_id: str, is_pack: bool) -> tuple[str | None, list[str]]:
        """The pack and the cells under which a file's readings may be stored."""
        if (pack_id := pack_of_log(owner_id)) is not None:
            return pack_id, list(sent_ids_of(self._connection, [owner_id])[owner_id].values())
        cell = self._writer.get_cells([owner_id]).get(owner_id)
        is_own_pack = is_pack or cell is None or cell.pack_id in (None, owner_id)
        return owner_id if is_own_pack else None, [] if is_pack else [owner_id]

    def _clear_telemetry(self, log_id: str, times: Ints) -> set[str]:
        whole, name = [], pack_of_log(log_id) or log_id
        deleted_ms = kept_ms = intervals.NONE  # each cell of a pack may have a log of its own, with the same time
        for stretch in stored_stretches(self._connection, log_id):
            shared_ms = _shared(stretch.covered_ms, times)
            if intervals.length(shared_ms) == intervals.length(stretch.covered_ms):
                whole.append(stretch)
                deleted_ms = intervals.union(deleted_ms, shared_ms)
            elif len(shared_ms):
                kept_ms = intervals.union(kept_ms, shared_ms)
                self._kept_in.add(name)
                self._kept_within = intervals.union(self._kept_within, stretch.covered_ms[[0, -1]])
        self._deleted[TELEMETRY] += intervals.length(deleted_ms)
        self._kept_ms += intervals.length(kept_ms)
        self._deleted_from |= {name} if whole else set()
        return self._writer.clear(whole)

    def _delete_readings(self, kind: Kind, readings: list[Reported]) -> set[str]:
        delete_readings(self._connection, kind, readings)
        owner_ids = {reading.owner_id for reading in readings}
        self._deleted.update(reading.source for reading in readings)
        self._deleted_from |= owner_ids
        return owner_ids

    def _readings(self, kind: Kind, sent_id: str, times: Times) -> list[Reported]:
        """The stored readings within these times, in any life."""
        if not times.keys() - {TELEMETRY}:
            return []
        routes, found = Routes(self._connection, kind, [sent_id]), []
        for stored_id in sorted({step.stored_id for step in routes.steps(sent_id) if step.stored_id}):
            stored = read_reported(self._connection, kind, stored_id)
            for source, within in times.items():
                own = [each for each in stored if each.source == source]
                inside = _inside(np.array([each.time_ms for each in own], np.int64), within)
                found += [
                    each
                    for each, is_inside in zip(own, inside, strict=True)
                    if is_inside and routes.at(sent_id, each.time_ms) == stored_id
                ]
        return found


def _shared(covered: Ints, times: Ints) -> Ints:
    return intervals.subtract(covered, intervals.subtract(covered, times)[0])[0]


def _inside(time_ms: Ints, times: Ints) -> Bools:
    inside: Bools = times.ravel().searchsorted(time_ms, side="right") % 2 == 1
    return inside


def _hours(ms: int) -> str:
    return f"{ms / 3_600_000:,.1f} hours"
