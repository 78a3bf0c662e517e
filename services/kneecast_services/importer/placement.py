"""Where a file's times lie on its cells' clocks, so that many files make one life.

Dated files lie where their dates say. A file with only test time is another export of a test already seen, a later
part of one, or a test that started again from zero.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kneecast.arrays import Floats
from kneecast.clocks import SetAside
from kneecast.errors import BadInput
from kneecast.history import with_dated_start
from kneecast.messages import Cell
from kneecast.readers import Recording
from kneecast.readers.columns.formats import NATIVE
from kneecast.readers.notes import shown
from kneecast.telemetry.gaps import LONGEST_GAP_S
from kneecast.units import CALENDAR_FROM_S
from kneecast_services.importer.fingerprint import Entry, FileFingerprint, as_sample
from kneecast_services.importer.jobs import Job, natural

_SAME_ZERO_S = 2
"""Two exports whose test times begin this close together are of one test."""
_CLOCK_DRIFT_S = 300
"""The clock of a cycler's computer may drift this far from the test time."""
_FROM_ZERO_S = 900
"""A file whose first test time is no later than this holds the start of its test."""


@dataclass(frozen=True)
class Known:
    """What a cell has so far."""

    entries: Sequence[Entry] = ()
    first_s: float | None = None
    """Its earliest datum, from a file or from the stream, that is not set aside."""
    started_at_s: float | None = None

    @classmethod
    def of(
        cls, cell: Cell, entries: Sequence[Entry], stored_from_s: float | None = None, aside: SetAside | None = None
    ) -> "Known":
        if aside:
            return cls(entries, aside.resumes_s, with_dated_start(cell).started_at_s)
        times_s = [time_s for time_s in (stored_from_s, *(entry.first_s for entry in entries)) if time_s is not None]
        return cls(entries, min(times_s, default=None), cell.started_at_s)

    @property
    def dated(self) -> bool:
        return max(self.first_s or 0, self.started_at_s or 0) >= CALENDAR_FROM_S


@dataclass(frozen=True)
class Placement:
    offsets_s: Floats
    """What to add to each cell's times; NaN for a cell that is left out."""
    entries: list[Entry]


def place(
    job: Job,
    recording: Recording,
    known: Mapping[str, Known],
    owners: Sequence[str],
    longest_gap_s: float | None,
    *,
    replaces: bool = False,
) -> Placement:
    """Find what to add to the file's times for each of its cells, and make the entries that the ledger will keep.

    `owners` gives for each cell the id that its entry is under. Raises BadInput if the file cannot be put in order
    with what its cells already have.
    """
    fingerprint, cell_ids = FileFingerprint(recording), list(recording.cells)
    # Several cells in one table, or ids and times in Kneecast's own form, are on the cells' own clocks already.
    in_own_form = recording.format == NATIVE and "cell_id" in recording.columns
    one_test = not in_own_form and (len(cell_ids) == 1 or recording.is_pack_log)
    placer = _Placer(job, recording, fingerprint, longest_gap_s, one_test, replaces)
    if recording.kind == "cells":
        offsets_s = np.zeros(len(cell_ids))
    elif one_test:
        offsets_s = np.full(len(cell_ids), placer.offset_s(0, cell_ids[0], known[cell_ids[0]]))
    else:
        offsets_s = np.array(
            [placer.offset_s(cell_index, name, known[name]) for cell_index, name in enumerate(cell_ids)]
        )
    probes = fingerprint.probes() if one_test else []
    entries, first_cells = [], recording.first_cells()
    for cell_index, (cell_id, offset_s) in enumerate(zip(cell_ids, offsets_s.tolist(), strict=True)):
        if np.isnan(offset_s) or first_cells[cell_index] != cell_index:
            continue
        entry = Entry(
            owners[cell_index], job.name, recording.kind, recording.clock, offset_s + (recording.origin_s or 0)
        )
        if not np.isnan(fingerprint.first_s[cell_index]):
            entry.first_s, entry.last_s = (
                float(ends[cell_index]) + offset_s for ends in (fingerprint.first_s, fingerprint.last_s)
            )
        entry.head, entry.tail = (
            as_sample(fingerprint.heads[cell_index], offset_s),
            as_sample(fingerprint.tails[cell_index], offset_s),
        )
        ends = np.column_stack([each[cell_index]["deviations"] for each in (fingerprint.heads, fingerprint.tails)])
        entry.deviations = dict(zip(recording.positions, ends.tolist(), strict=True))
        entry.probes, entry.continuation = probes if cell_index == 0 else [], cell_id in recording.continues
        entry.pauses = recording.pauses
        entries.append(entry)
    return Placement(offsets_s, entries)


class _Placer:
    def __init__(
        self,
        job: Job,
        recording: Recording,
        fingerprint: FileFingerprint,
        longest_gap_s: float | None,
        one_test: bool,
        replaces: bool,
    ) -> None:
        self._job, self._recording, self._fingerprint, self._notes = job, recording, fingerprint, recording.notes
        self._longest_gap_s, self._one_test = longest_gap_s or LONGEST_GAP_S, one_test
        self._replaces = replaces

    def offset_s(self, cell_index: int, cell_id: str, known: Known) -> float:
        """What to add to one cell's times. A start that the user gave comes first, then dates, then test time."""
        recording, origin_s = self._recording, self._recording.origin_s
        peers = [entry for entry in known.entries if entry.kind == recording.kind and entry.first_s is not None]
        first_s = float(self._fingerprint.first_s[cell_index])
        dated = first_s >= CALENDAR_FROM_S or origin_s is not None
        if cell_id in recording.continues:
            return self._continuation_s(cell_id, peers)
        if self._job.start_s is not None:
            zero_s = (first_s if origin_s is None else origin_s) if dated else 0
            return self._job.start_s - zero_s
        if np.isnan(first_s) or (known.first_s is None and (dated or not known.dated)):
            return 0.0
        self._check_cycles(cell_id, known)
        if dated and known.dated:
            drift_s = self._drift_s(peers)
            if self._one_test and not self._replaces:
                self._note_conflicts(cell_id, peers, drift_s)
            return drift_s
        if dated and origin_s is None:
            raise BadInput(
                f"its times are dates, but cell {shown(cell_id)} has data that counts from the start of its life. Give "
                "this file's place on that clock with --start, or import it as another cell with --cell-id"
            )
        if origin_s is not None:
            self._notes.add(f"the earlier data of cell {shown(cell_id)} has no dates, so test time is used here too")
        zero_s = self._zero_s(cell_id, known, peers, first_s - (origin_s or 0))
        return zero_s - (origin_s or 0)

    def _continuation_s(self, cell_id: str, peers: list[Entry]) -> float:
        if ends_s := [entry.last_s or 0 for entry in peers if not entry.continuation]:
            return max(ends_s) + 0.001
        self._notes.add(f"left out the cells that continue {self._recording.continues[cell_id]}: import both together")
        return np.nan

    def _check_cycles(self, cell_id: str, known: Known) -> None:
        """An hour for each cycle is only a convention, which must not be mixed with true time."""
        by_cycle = {entry.clock == "cycles" for entry in known.entries if entry.first_s is not None}
        if self._recording.clock == "cycles" and not self._job.options.hours_per_cycle and True not in by_cycle:
            raise BadInput(
                f"the table counts cycles, but cell {shown(cell_id)} has data in true time; give --hours-per-cycle, "
                "or leave the table out, since capacity is also derived from full discharges"
            )
        if self._recording.clock != "cycles" and True in by_cycle:
            self._notes.add(
                "some cells also have capacities by cycle, whose times are only as right as --hours-per-cycle"
            )

    def _drift_s(self, peers: list[Entry]) -> float:
        """The shift that gives a dated file the same zero as an earlier export of its test, or none if there is none.

        Exports of one test share its zero, though the computer's clock drifts and changes for daylight saving.
        """
        origin_s = self._recording.origin_s
        for entry in peers if origin_s is not None else ():
            apart_s = entry.offset_s - (origin_s or 0)
            overlaps_or_follows = self._fingerprint.first_s[0] - (origin_s or 0) > _FROM_ZERO_S
            overlaps_or_follows |= (entry.first_s or 0) - entry.offset_s > _FROM_ZERO_S
            near = min(abs(apart_s), abs(abs(apart_s) - 3600)) <= _CLOCK_DRIFT_S
            if near and (
                abs(apart_s) <= _SAME_ZERO_S or overlaps_or_follows or self._fingerprint.agreement([entry])[0]
            ):
                return apart_s
        return 0.0

    def _note_conflicts(self, cell_id: str, peers: list[Entry], drift_s: float) -> None:
        """Warn if the file overlaps a stored one but has other values.

        Two cells under one id, or one file under two time zones, would otherwise be spliced without a word.
        """
        first_s, last_s = self._fingerprint.first_s[0] + drift_s, self._fingerprint.last_s[0] + drift_s
        shared = [
            one for one in peers if min(one.last_s or 0, last_s) - max(one.first_s or 0, first_s) > _CLOCK_DRIFT_S
        ]
        for entry, agrees in zip(shared, self._fingerprint.agreement(shared), strict=True):
            if not agrees:
                self._notes.add(
                    f"it overlaps {Path(entry.name).name} in time but has other values, and the stored ones stay. If "
                    f"this file's are the right ones for cell {shown(cell_id)}, import it again with --replace; if it "
                    "is of another cell, give --cell-id"
                )
                break

    def _zero_s(self, cell_id: str, known: Known, peers: list[Entry], first_s: float) -> float:
        """Where the zero of an undated file lies."""
        recording = self._recording
        agreement = self._fingerprint.agreement(peers) if self._one_test else []
        if True in agreement:
            return peers[agreement.index(True)].offset_s
        if self._replaces and self._one_test and (own := [each for each in peers if each.name == self._job.name]):
            return own[-1].offset_s
        if known.dated:
            return self._dated_zero_s(cell_id, known, peers)
        if not self._one_test or not peers or (recording.kind == "capacity" and recording.clock != "cycles"):
            return 0.0
        from_zero_s = 2 * recording.cycle_s if recording.cycle_s else _FROM_ZERO_S
        began = [entry for entry in peers if (entry.first_s or 0) - entry.offset_s <= from_zero_s]
        clashing = [entry for entry, agrees in zip(peers, agreement, strict=True) if agrees is False and entry in began]
        if first_s > from_zero_s or not clashing:
            return _nearest_before(peers, first_s).offset_s
        return self._restart_s(cell_id, peers)

    def _dated_zero_s(self, cell_id: str, known: Known, peers: list[Entry]) -> float:
        if known.started_at_s is not None and (not self._one_test or not peers or self._recording.kind == "capacity"):
            self._notes.add("its times are counted from each cell's started_at_s")
            return known.started_at_s
        if self._recording.kind == "capacity" and known.first_s is not None:
            self._notes.add("its times are counted from the start of each cell's dated telemetry")
            # The table is in test time, which stood still during the telemetry's pauses.
            readings = self._recording.readings_of(cell_id)
            pauses = {at_s: length_s for entry in known.entries for at_s, length_s in entry.pauses}
            if pauses:
                readings["time_s"] += sum((readings["time_s"] >= at_s) * length_s for at_s, length_s in pauses.items())
                self._recording.readings[cell_id] = readings
            return min(
                [known.first_s, *(entry.offset_s for entry in known.entries if entry.offset_s > CALENDAR_FROM_S)]
            )
        questions = "".join(f" ({note})" for note in self._recording.warnings if "--date-order" in note)
        raise BadInput(
            f"cell {shown(cell_id)} has dated data, but this file has no usable dates{questions}; "
            "say when its test began with --start, or in a manifest's `start` column"
        )

    def _restart_s(self, cell_id: str, peers: list[Entry]) -> float:
        latest = max(peers, key=lambda entry: entry.last_s or 0)
        if any(entry.name == self._job.name for entry in peers):
            raise BadInput(
                "it was imported before with other values. If it corrects those, import it with --replace; "
                "if this is a new test, say when it began with --start"
            )
        if natural(self._job.name) < natural(latest.name):
            raise BadInput(
                f"it starts from zero and has no dates, and its name sorts before {Path(latest.name).name}, which is "
                f"stored already. Import all the files of cell {shown(cell_id)} together with --replace, "
                "or say when its test began with --start"
            )
        self._notes.add(
            f"it starts from zero and has no dates, so it was placed after {Path(latest.name).name}, by order of name; "
            "--start gives its true place"
        )
        return (latest.last_s or 0) + (0 if self._recording.cycle_s else np.ceil(self._longest_gap_s) + 1)


def _nearest_before(peers: list[Entry], first_s: float) -> Entry:
    """The file that a later part of a test most likely follows."""
    return min(peers, key=lambda entry: abs((entry.last_s or 0) - entry.offset_s - first_s))
