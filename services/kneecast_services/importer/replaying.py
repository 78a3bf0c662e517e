"""Files onto the bus, in order of time across all of them."""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kneecast.arrays import Ints, Records
from kneecast.errors import BadInput
from kneecast.history import make_readings
from kneecast.messages import Cell
from kneecast.readers import Recording
from kneecast.readers.notes import listed
from kneecast.readers.recording import QUANTITIES, as_samples, by_cell
from kneecast.readers.spool import Spool
from kneecast.telemetry.ragged import changes
from kneecast_services.feed import Feed
from kneecast_services.importer.contents import describe, placed_samples, reading_batches
from kneecast_services.importer.fingerprint import Entry
from kneecast_services.importer.jobs import Job
from kneecast_services.importer.loading import Outcome, Progress
from kneecast_services.importer.pack_rows import PackLayout
from kneecast_services.importer.placement import Known, place

LONGEST_SLICE_S = 3 * 3600
"""Each cell's messages are in order; across cells and topics they are in order to within this much of their time."""
_TICK_S = 0.25
"""A replay at a set speed sends a slice about this often."""
_READING_FIELDS = ("time_s", "capacity_ah", "source")

_EVENT = np.dtype(
    [*((name, "<f8") for name in ("time_s", *QUANTITIES, "capacity_ah")), ("cell_index", "<i8"), ("source", "u1")]
)
"""A sample or, if it has a capacity, a reading."""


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
        self._entries: defaultdict[str, list[Entry]] = defaultdict(list)
        self._packs: defaultdict[str, set[str]] = defaultdict(set)
        """The cells of each pack log."""
        self._events = Spool(_EVENT, by_time=True)

    def close(self) -> None:
        self._events.close()

    def has(self, digest: str) -> bool:
        return False

    def take(self, job: Job, digest: str, recording: Recording, outcome: Outcome, progress: Progress) -> None:
        cells = describe(job, recording, self._records)
        known = {cell_id: Known.of(cell, self._entries[cell_id]) for cell_id, cell in cells.items()}
        placement = place(job, recording, known, self._longest_gap_s)
        for entry in placement.entries:
            self._entries[entry.cell_id].append(entry)
            self._records[entry.cell_id] = cells[entry.cell_id].model_dump()
        numbers = np.array([self._number(cell_id) for cell_id in cells])
        for batch in reading_batches(recording, cells, placement):
            for cell_id, readings in batch.items():
                self._gather(self._number(cell_id), {name: readings[name] for name in _READING_FIELDS})
        if "cell_voltage_v" in recording.extents:
            for cell_id, stated in recording.cells.items():
                if stated.get("pack_id"):
                    self._packs[stated["pack_id"]].add(cell_id)
        for cell_index, samples in placed_samples(recording, placement, self._longest_gap_s):
            self._gather(numbers[cell_index], vars(samples))

    def _number(self, cell_id: str) -> int:
        return self._numbers.setdefault(cell_id, len(self._numbers)) if cell_id in (self._only or {cell_id}) else -1

    def _gather(self, cell_index: Any, columns: dict[str, Records]) -> None:
        events = np.zeros(len(columns["time_s"]), _EVENT)
        for name, values in (columns | {"cell_index": cell_index}).items():
            if name in (_EVENT.names or ()):
                events[name] = values
        timely = (events["time_s"] >= self._from_s) & (events["time_s"] < self._until_s)
        self._events.append(events.compress(timely & (events["cell_index"] >= 0)))

    def check(self) -> None:
        """Raise BadInput if what was asked for is not in the files."""
        if unknown := sorted(self._only - set(self._numbers)):
            raise BadInput(f"--cell: the files have no cell {listed(unknown)}; they have {listed(list(self._records))}")
        times_s = [time_s for entries in self._entries.values() for e in entries for time_s in (e.first_s, e.last_s)]
        if not len(self._events) and (stated := [time_s for time_s in times_s if time_s is not None]):
            raise BadInput(
                f"no data lies between --from and --until; "
                f"the files run from {min(stated):,.0f} s to {max(stated):,.0f} s"
            )

    def send(self, feed: Feed, per_message: int, speed: float | None, progress: Progress) -> Sent:
        """Send records first, then samples and readings; with a `speed`, that many seconds of them each second."""
        cell_ids, sent = list(self._numbers), Sent(cells=len(self._numbers))
        retiring = []
        for cell in (Cell.model_validate(self._records[cell_id]) for cell_id in cell_ids if cell_id in self._records):
            # A retirement is news only when its time has come, and a bare record would wipe out a fuller one.
            if cell.retired_at_s is not None and cell.retired_at_s < self._until_s:
                retiring.append(cell)
            if cell != Cell(cell_id=cell.cell_id):
                feed.cell(cell.model_copy(update={"retired_at_s": None}))
        retiring.sort(key=lambda cell: -(cell.retired_at_s or 0))
        layouts, pack_index, places = self._pack_layouts()
        lag_s = None
        for events in self._slices(min(LONGEST_SLICE_S, speed * _TICK_S) if speed else LONGEST_SLICE_S):
            now_s = float(events["time_s"][-1])
            if speed:
                lag_s = time.monotonic() - now_s / speed if lag_s is None else lag_s
                time.sleep(max(lag_s + now_s / speed - time.monotonic(), 0))
            readings, samples = events[events["capacity_ah"] > 0], events[events["capacity_ah"] == 0]
            for index, own in by_cell(readings, readings["cell_index"]):
                feed.readings(cell_ids[index], make_readings(*(own[name] for name in _READING_FIELDS)))
            in_pack = pack_index[samples["cell_index"]] >= 0
            for index, own in by_cell(samples[~in_pack], samples["cell_index"][~in_pack]):
                feed.samples(cell_ids[index], as_samples(own), per_message)
            for index, own in by_cell(samples[in_pack], pack_index[samples["cell_index"][in_pack]]):
                layouts[index].send(feed, places[own["cell_index"]], as_samples(own), per_message)
            sent.readings, sent.samples = sent.readings + len(readings), sent.samples + len(samples)
            while retiring and (retiring[-1].retired_at_s or 0) <= now_s:
                feed.cell(retiring.pop())
            progress((sent.readings + sent.samples) / len(self._events))
        for cell in retiring:
            feed.cell(cell)
        return sent

    def _pack_layouts(self) -> tuple[list[PackLayout], Ints, Ints]:
        """The packs that are sent whole and, for each cell, its pack's position among them (or −1) and its place."""
        layouts: list[PackLayout] = []
        pack_index, places = np.full((2, len(self._numbers)), -1)
        for pack_id, cell_ids in self._packs.items():
            if self._numbers.keys() >= cell_ids and (layout := PackLayout.of(pack_id, sorted(cell_ids))):
                for cell_id, column in layout.places.items():
                    pack_index[self._numbers[cell_id]], places[self._numbers[cell_id]] = len(layouts), column
                layouts.append(layout)
        return layouts, pack_index, places

    def _slices(self, slice_s: float) -> Iterator[Records]:
        for events in self._events:
            yield from np.split(events, np.flatnonzero(changes(events["time_s"] // slice_s))[1:])
