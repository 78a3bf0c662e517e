"""The work on one partition of the telemetry topic."""

import logging
import struct
from collections.abc import Collection, Sequence

import numpy as np

from kneecast.arrays import Ints
from kneecast.messages.inputs import check_id
from kneecast.windows import WINDOW_S, Accumulator, Samples, Window
from kneecast.windows.accumulator import WindowKey
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import DeadLetters, Unusable
from kneecast_services.ingestor.decoding import Decoded, TelemetryDecoder
from kneecast_services.ingestor.lease import Lease
from kneecast_services.ingestor.records import admit
from kneecast_services.runtime import metrics
from kneecast_services.settings import Ingest
from kneecast_services.store import Store
from kneecast_services.store.database import chunks
from kneecast_services.store.writer import read_coverage

log = logging.getLogger(__name__)

_HEARD_AT = struct.Struct("<d")
"""Goes before each cell's state in a checkpoint, so that restarts do not put off noticing its silence."""
_CATCH_UP_S = 600
"""After an outage, cells get this long to turn up in the backlog before they count as silent."""


class TelemetryWork:
    """Messages are queued by `consume`, become windows at `commit`, and need no replay after `checkpoint`."""

    def __init__(
        self, lease: Lease, store: Store, decoder: TelemetryDecoder, dead: DeadLetters, settings: Ingest, now: float
    ) -> None:
        self.lease, self._store, self._decoder, self._dead, self._settings = lease, store, decoder, dead, settings
        self.offset, self.queued = lease.saved_offset, 0
        self._accumulator = Accumulator(settings.fixed_gap_s, settings.reorder_allowance_s, self._coverage)
        states = checkpoint.states if (checkpoint := lease.resume()) else {}
        self._accumulator.restore({cell_id: state[_HEARD_AT.size :] for cell_id, state in states.items()})
        earliest = now - max(settings.silence_s - _CATCH_UP_S, 0)
        self._heard_at = {cell_id: max(_HEARD_AT.unpack_from(state)[0], earliest) for cell_id, state in states.items()}
        self._silent: set[str] = set()
        self._greeted: set[str] = set()
        """Cells that the store knows, and knows to be sending."""
        self._next_sweep_at = now
        self._owners: dict[str, int] = {}
        self._queue: list[tuple[Ints, Samples]] = []

    @property
    def open_cells(self) -> int:
        return len(self._heard_at)

    def consume(self, messages: Sequence[Message], now: float) -> None:
        decoded = self._decoder.decode(messages, now)
        samples, records, cell_ids = decoded.samples, decoded.records, decoded.cell_ids
        wanted = np.bincount(records, minlength=len(cell_ids)) > 0
        if not self._greeted.issuperset(cell_ids):
            refused = self._greet(decoded, np.flatnonzero(wanted).tolist())
            wanted[refused] = False
        if not wanted.all():
            kept = wanted[records]
            samples, records = samples[kept], (np.cumsum(wanted) - 1)[records[kept]]
            cell_ids = [cell_id for cell_id, keep in zip(cell_ids, wanted.tolist(), strict=True) if keep]
        for position, problems in decoded.problems.items():
            self._dead.send(self.lease.partition, messages[position], *problems)

        owners = self._owners
        record_owners = np.array([owners.setdefault(cell_id, len(owners)) for cell_id in cell_ids], np.int64)
        self._queue.append((record_owners[records], samples))
        self.queued += len(samples)
        self.offset = messages[-1].offset + 1
        metrics.SAMPLES.inc(len(samples))

    def commit(self, now: float) -> None:
        """Count the queued samples, and store the windows that they close or that silence ends."""
        if self._queue:
            cell_ids, queue = list(self._owners), self._queue
            self._owners, self._queue, self.queued = {}, [], 0
            samples = Samples.joined([samples for _, samples in queue])
            closed = self._accumulator.add(cell_ids, np.concatenate([owners for owners, _ in queue]), samples)
            metrics.IGNORED_SAMPLES.inc(self._accumulator.ignored_samples)
            self._accumulator.ignored_samples = 0
            self._heard_at.update(dict.fromkeys(cell_ids, now))
            self.lease.note_changed(cell_ids)
            self._store_windows(closed)
        if now >= self._next_sweep_at:
            self._next_sweep_at = now + min(self._settings.silence_s / 10, 60)
            self._sweep(now)

    def checkpoint(self, *, back_up: bool) -> None:
        if self.offset is not None:
            self.lease.checkpoint(self.offset, self._dump, back_up=back_up)

    def _dump(self, cell_ids: Collection[str] | None) -> dict[str, bytes]:
        # A few at a time, so that only one copy of all the states is ever in memory.
        return {
            cell_id: state and _HEARD_AT.pack(self._heard_at[cell_id]) + state
            for some in chunks(list(self._heard_at if cell_ids is None else cell_ids), 100)
            for cell_id, state in self._accumulator.dump(some).items()
        }

    def _greet(self, decoded: Decoded, records: list[int]) -> list[int]:
        """Tell the store of cells that are new or back. Returns the records of those that it must not have."""
        newcomers = dict.fromkeys(
            decoded.cell_ids[row] for row in records if decoded.cell_ids[row] not in self._greeted
        )
        refused: dict[str, Unusable] = {}
        for cell_id in newcomers:
            try:
                check_id(cell_id)
            except ValueError as error:
                refused[cell_id] = Unusable("bad_id", str(error))
        if valid := [cell_id for cell_id in newcomers if cell_id not in refused]:
            with self.lease.writer() as writer:
                refused |= admit(writer, valid, self._settings)
                writer.mark_heard(valid)
            self._greeted.update(cell_id for cell_id in valid if cell_id not in refused)
            self._silent.difference_update(valid)
        rows = [row for row in records if decoded.cell_ids[row] in refused] if refused else []
        for row in rows:
            decoded.problems[decoded.positions[row]].append(refused[decoded.cell_ids[row]])
        return rows

    def _sweep(self, now: float) -> None:
        """Store the open windows of cells that have fallen silent. After as long again, free their memory."""
        silence_s = self._settings.silence_s
        quiet = [cell_id for cell_id, heard_at in self._heard_at.items() if now - heard_at >= silence_s]
        gone = [cell_id for cell_id in quiet if cell_id in self._silent]
        if fallen := [cell_id for cell_id in quiet if cell_id not in self._silent]:
            self._store_windows(self._accumulator.flush(fallen), silent=fallen)
            self._heard_at.update(dict.fromkeys(fallen, now))
            self._silent.update(fallen)
            self._greeted.difference_update(fallen)
        metrics.LOST_SECONDS.inc(sum(self._accumulator.forget(gone)))
        for cell_id in gone:
            del self._heard_at[cell_id]
            self._silent.remove(cell_id)
        self.lease.note_changed(quiet)

    def _store_windows(self, windows: list[tuple[str, Window]], silent: Collection[str] = ()) -> None:
        if not windows and not silent:
            return
        with self.lease.writer() as writer:
            merged = writer.merge_windows(windows)
            writer.mark_silent({cell_id: int(self._accumulator.newest_s(cell_id) // WINDOW_S) for cell_id in silent})
        metrics.WINDOWS.inc(merged.changed)
        metrics.LOST_SECONDS.inc(merged.lost_s)
        if merged.lost_s:
            log.warning("%.0f s of telemetry overlapped stored windows in part, and could not be added", merged.lost_s)

    def _coverage(self, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
        with self._store.database.reading() as connection:
            return read_coverage(connection, keys)
