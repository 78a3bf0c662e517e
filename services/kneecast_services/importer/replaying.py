"""Files onto the bus, in order of time across all of them."""

import heapq
import math
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kneecast.arrays import Records
from kneecast.errors import BadInput
from kneecast.history import READING, make_readings
from kneecast.messages import Cell
from kneecast.readers import Recording
from kneecast.readers.notes import listed
from kneecast.readers.recording import as_records, as_samples, by_cell, sample_record
from kneecast.readers.spool import Spool
from kneecast.readers.summary import measure_of
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions, numbered
from kneecast.telemetry.ragged import changes
from kneecast_services.feed import Feed
from kneecast_services.importer.contents import describe, log_ids_of, placed_samples, reading_batches
from kneecast_services.importer.fingerprint import Entry
from kneecast_services.importer.jobs import Job
from kneecast_services.importer.loading import Outcome, Progress
from kneecast_services.importer.placement import Known, place
from kneecast_services.store.telemetry.sources import pack_of_log

LONGEST_SLICE_S = 3 * 3600
"""Each cell's messages are in order; across cells and topics they are in order to within this much of their time."""
_TICK_S = 0.25
"""A replay at a set speed sends a slice about this often."""
_READING = np.dtype([*READING.descr, ("cell_index", "<i8"), ("measure", "u1")])
_MEASURES = ("capacity_ah", "energy_kwh", "soh_percent")


@dataclass
class _Pack:
    pack_id: str
    position_of: dict[str, str] = field(default_factory=dict)
    """Of each of its cells."""
    forms: set[Positions] = field(default_factory=set)
    """The positions that each of its files has."""


@dataclass
class Sent:
    cells: int = 0
    samples: int = 0
    readings: int = 0


class Replay:
    """Gathers files as a destination of `load`, then sends them. Close it to free its spool."""

    def __init__(
        self,
        longest_gap_s: float | None,
        only: Collection[str] = (),
        from_s: float = -math.inf,
        until_s: float = math.inf,
    ) -> None:
        self._longest_gap_s, self._only, self._from_s, self._until_s = longest_gap_s, set(only), from_s, until_s
        self._records: dict[str, dict[str, Any]] = {}
        self._numbers: dict[str, int] = {}
        """Of the logs that are sent."""
        self._log_of: dict[str, str] = {}
        """For each cell of a pack log."""
        self._entries: defaultdict[str, list[Entry]] = defaultdict(list)
        self._readings = Spool(_READING, by_time=True)
        self._samples: dict[Positions, Spool] = {}
        """By the positions of their cells. A pack's are under its own number."""
        self._packs: dict[int, _Pack] = {}

    def close(self) -> None:
        for spool in (self._readings, *self._samples.values()):
            spool.close()

    def has(self, digest: str) -> bool:
        return False

    def take(self, job: Job, digest: str, recording: Recording, outcome: Outcome, progress: Progress) -> None:
        cells = describe(job, recording, self._records)
        log_ids = log_ids_of(recording)
        known = {
            cell_id: Known.of(cell, self._entries[cell_id] or self._entries[self._log_of.get(cell_id, log_id)])
            for (cell_id, cell), log_id in zip(cells.items(), log_ids, strict=True)
        }
        placement = place(job, recording, known, log_ids, self._longest_gap_s)
        for entry in placement.entries:
            self._entries[entry.cell_id].append(entry)
        for cell, log_id, offset_s in zip(cells.values(), log_ids, placement.offsets_s, strict=True):
            if not np.isnan(offset_s):
                self._records[cell.cell_id] = cell.model_dump()
                self._log_of |= {cell.cell_id: log_id} if recording.is_pack_log else {}

        of_logs = {log_id: self._number(log_id, recording) for log_id in dict.fromkeys(log_ids)}
        numbers = np.array([of_logs[log_id] for log_id in log_ids])
        for batch in reading_batches(recording, cells, placement):
            for cell_id, readings in batch.items():
                events = np.empty(len(readings), _READING)
                events[list(readings.dtype.names or ())] = readings
                events["measure"] = _MEASURES.index(measure := measure_of(recording, [cells[cell_id]]))
                events["capacity_ah"] *= 100 if measure == "soh_percent" else 1
                events["cell_index"] = self._numbers.get(
                    self._log_of[cell_id] if recording.is_pack_log else cell_id, -1
                )
                self._gather(self._readings, events)
        spool = self._samples.get(recording.positions)
        if spool is None:
            spool = self._samples[recording.positions] = Spool(sample_record(len(recording.positions)), by_time=True)
        for cell_index, samples in placed_samples(recording, placement, self._longest_gap_s):
            self._gather(spool, as_records(samples, numbers[cell_index]))

    def _number(self, log_id: str, recording: Recording) -> int:
        """The number under which a log's events are gathered, or −1 if none of its cells was asked for."""
        if (pack_id := pack_of_log(log_id)) is None:
            return self._numbers.setdefault(log_id, len(self._numbers)) if self._is_wanted(log_id) else -1
        own = {cell_id: name for cell_id, name in recording.position_of.items() if self._log_of.get(cell_id) == log_id}
        if not any(map(self._is_wanted, own)):
            return -1
        pack = self._packs.setdefault(number := self._numbers.setdefault(log_id, len(self._numbers)), _Pack(pack_id))
        pack.position_of |= own
        pack.forms.add(recording.positions)
        return number

    def _is_wanted(self, cell_id: str) -> bool:
        return cell_id in (self._only or {cell_id})

    def _gather(self, spool: Spool, events: Records) -> None:
        timely = (events["time_s"] >= self._from_s) & (events["time_s"] < self._until_s)
        spool.append(events.compress(timely & (events["cell_index"] >= 0)))

    def _event_count(self) -> int:
        return len(self._readings) + sum(map(len, self._samples.values()))

    def check(self) -> None:
        """Raise BadInput if what was asked for is not in the files."""
        if unknown := sorted(self._only - set(self._records)):
            raise BadInput(f"--cell: the files have no cell {listed(unknown)}; they have {listed(list(self._records))}")
        times_s = [time_s for entries in self._entries.values() for e in entries for time_s in (e.first_s, e.last_s)]
        if not self._event_count() and (stated := [time_s for time_s in times_s if time_s is not None]):
            raise BadInput(
                f"no data lies between --from and --until; "
                f"the files run from {min(stated):,.0f} s to {max(stated):,.0f} s"
            )

    def send(self, feed: Feed, per_message: int, speed: float | None, progress: Progress) -> Sent:
        """Send records first, then samples and readings; with a `speed`, that many seconds of them each second."""
        cell_ids = list(filter(self._is_wanted, self._records))
        sent, retiring = Sent(cells=len(cell_ids)), []
        for cell in (Cell.model_validate(self._records[cell_id]) for cell_id in cell_ids):
            # A retirement is news only when its time has come, and a bare record would wipe out a fuller one.
            if cell.retired_at_s is not None and cell.retired_at_s < self._until_s:
                retiring.append(cell)
            if cell != Cell(cell_id=cell.cell_id):
                feed.cell(cell.model_copy(update={"retired_at_s": None}))
        retiring.sort(key=lambda cell: -(cell.retired_at_s or 0))
        log_ids, lag_s, done = list(self._numbers), None, 0
        for cells, events in self._slices(min(LONGEST_SLICE_S, speed * _TICK_S) if speed else LONGEST_SLICE_S):
            now_s = float(events["time_s"][-1])
            if speed:
                lag_s = time.monotonic() - now_s / speed if lag_s is None else lag_s
                time.sleep(max(lag_s + now_s / speed - time.monotonic(), 0))
            for number, own in by_cell(events, events["cell_index"]):
                pack = self._packs.get(number)
                if cells is None:
                    for measure, some in by_cell(own, own["measure"]):
                        readings = make_readings(some["time_s"], some["capacity_ah"], some["source"])
                        owner_id = pack.pack_id if pack else log_ids[number]
                        feed.readings(owner_id, readings, of_pack=bool(pack), measure=_MEASURES[measure])
                    sent.readings += len(own)
                elif pack:
                    sent.samples += self._send_pack(feed, pack, cells, as_samples(own), per_message)
                else:
                    feed.samples(log_ids[number], as_samples(own), per_message)
                    sent.samples += len(own)
            while retiring and (retiring[-1].retired_at_s or 0) <= now_s:
                feed.cell(retiring.pop())
            progress((done := done + len(events)) / self._event_count())
        for cell in retiring:
            feed.cell(cell)
        return sent

    def _send_pack(self, feed: Feed, pack: _Pack, cells: Positions, samples: Samples, per_message: int) -> int:
        """Send a pack whole or, if only some of its cells were asked for, those singly. Returns the samples sent."""
        voltages_v = samples.cell_voltages_v
        if all(map(self._is_wanted, pack.position_of)):
            as_list = pack.forms == {numbered(len(cells))}
            measured = samples.time_s, samples.current_a, voltages_v, samples.temperature_c, samples.soc_percent
            probes = {"min_temperature_c": samples.min_temperature_c, "max_temperature_c": samples.max_temperature_c}
            feed.pack(pack.pack_id, *measured, cells=None if as_list else cells, per_message=per_message, **probes)
            return int(np.count_nonzero(~np.isnan(voltages_v)))
        count = 0
        for cell_id, name in pack.position_of.items():
            if self._is_wanted(cell_id) and name in cells:
                own_v = voltages_v[:, cells.index(name)]
                own = Samples.of(samples.time_s, samples.current_a, own_v, samples.temperature_c, samples.soc_percent)
                feed.samples(cell_id, own := own[own.usable()], per_message)
                count += len(own)
        return count

    def _slices(self, slice_s: float) -> Iterator[tuple[Positions | None, Records]]:
        """The events, a slice of time at a time: samples with the positions of their cells, and readings with None."""

        def of(cells: Positions | None, spool: Spool) -> Iterator[tuple[Positions | None, Records]]:
            for events in spool:
                for some in np.split(events, np.flatnonzero(changes(events["time_s"] // slice_s))[1:]):
                    yield cells, some

        every = of(None, self._readings), *(of(cells, spool) for cells, spool in self._samples.items())
        return heapq.merge(*every, key=lambda pair: pair[1]["time_s"][0])
