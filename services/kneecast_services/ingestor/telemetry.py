"""The work on one partition of the telemetry topic."""

import logging
from collections.abc import Collection, Sequence
from itertools import compress

import numpy as np

from kneecast.arrays import Ints
from kneecast.telemetry import WINDOW_S, Accumulator, Window
from kneecast.telemetry.accumulator import WindowKey
from kneecast.telemetry.screening import CAUSES, Screen
from kneecast_services.bus import Message
from kneecast_services.ingestor.admission import admit, bad_ids
from kneecast_services.ingestor.cell_states import JOINER_PREFIX, CellState
from kneecast_services.ingestor.columns import Decoded, HealthReport
from kneecast_services.ingestor.daily_health import DailyHealth
from kneecast_services.ingestor.dead_letters import DeadLetters, Unusable
from kneecast_services.ingestor.decoding import TelemetryDecoder
from kneecast_services.ingestor.joining import NO_MESSAGE, Joiners
from kneecast_services.ingestor.lease import Lease
from kneecast_services.ingestor.sample_queue import SampleQueue
from kneecast_services.runtime import metrics
from kneecast_services.runtime.metrics import FALSE_VALUES, MENDED_CURRENTS
from kneecast_services.settings import Ingest
from kneecast_services.store import Store, Writer
from kneecast_services.store.database import chunks
from kneecast_services.store.routes import Routes, closed_ids
from kneecast_services.store.writer import read_coverage

log = logging.getLogger(__name__)

_CATCH_UP_S = 600
"""After an outage, cells get this long to turn up in the backlog before they count as silent."""


class TelemetryWork:
    """Messages are queued by `consume`, become windows at `commit`, and need no replay after `checkpoint`."""

    def __init__(
        self, lease: Lease, store: Store, decoder: TelemetryDecoder, dead: DeadLetters, settings: Ingest, now: float
    ) -> None:
        self.lease, self._store, self._decoder, self._dead, self._settings = lease, store, decoder, dead, settings
        self.offset = lease.saved_offset
        self._accumulator = Accumulator(settings.fixed_gap_s, settings.reorder_allowance_s, self._coverage, live=True)
        self._screen, self._health = Screen(live=True), DailyHealth()
        self._silent: set[str] = set()
        self._greeted: set[str] = set()
        """Cells that the store knows, and knows to be sending."""
        self._greeted_packs: set[str] = set()
        self._deleted: set[str] = set()
        """Cells and packs whose samples are left out."""
        self.corrections_followed = 0
        self._next_sweep_at = now
        self._queue = SampleQueue()

        saved = checkpoint.states if (checkpoint := lease.resume()) else {}
        of_joiners = {key.removeprefix(JOINER_PREFIX): saved[key] for key in saved if key.startswith(JOINER_PREFIX)}
        states = {key: CellState.from_bytes(saved[key]) for key in saved if not key.startswith(JOINER_PREFIX)}
        self._accumulator.restore({cell_id: state.accumulator for cell_id, state in states.items()})
        self._screen.restore({cell_id: state.screen for cell_id, state in states.items() if state.screen})
        earliest = now - max(settings.silence_s - _CATCH_UP_S, 0)
        self._heard_at = {cell_id: max(state.heard_at, earliest) for cell_id, state in states.items()}
        self._joiners = Joiners(settings, of_joiners, earliest)

    @property
    def open_cells(self) -> int:
        return len(self._heard_at)

    @property
    def queued(self) -> int:
        return len(self._queue)

    def consume(self, messages: Sequence[Message], now: float) -> None:
        decoded = self._decoder.decode(messages, now)
        if self._deleted:
            decoded.observations = [each for each in decoded.observations if each.owner_id not in self._deleted]
        if decoded.observations:
            columns = self._decoder.columns()
            columns.problems, columns.health = decoded.problems, decoded.health
            changed = self._joiners.add(decoded.observations, columns, now, self.open_cells)
            self.lease.note_changed([JOINER_PREFIX + owner_id for owner_id in changed])
            decoded = columns.decoded(self._decoder.latest_s(now))
        self._enqueue(decoded, now)
        for position, problems in decoded.problems.items():
            self._dead.send(self.lease.partition, messages[position], *problems)
        self.offset = messages[-1].offset + 1

    def commit(self, now: float) -> None:
        """Count the queued samples, and store the windows that they close or that silence ends."""
        self._count_queue(now)
        if self._health:
            with self.lease.writer() as writer:
                self._health.write(writer)
        if now >= self._next_sweep_at:
            self._next_sweep_at = now + min(self._settings.silence_s / 10, 60)
            self._sweep_joiners(now)
            self._sweep(now)

    def checkpoint(self, *, back_up: bool) -> None:
        if self.offset is not None:
            self.lease.checkpoint(self.offset, self._dump, back_up=back_up)

    def follow_corrections(self, latest: int, now: float) -> None:
        """Forget the cells that have been deleted, and greet the others again, as their ids may lead elsewhere now."""
        self._count_queue(now)
        with self._store.database.reading() as connection:
            self._deleted = closed_ids(connection, "cell")
        self._greeted.clear()
        gone = [cell_id for cell_id in self._deleted if cell_id in self._heard_at]
        self._accumulator.forget(gone)
        self._screen.forget(gone)
        for cell_id in gone:
            del self._heard_at[cell_id]
        self._silent.difference_update(gone)
        if owners := self._deleted.intersection(self._joiners.owner_ids):
            kept = {each: self._joiners.dump(each) for each in self._joiners.owner_ids if each not in owners}
            self._joiners = Joiners(self._settings, kept, heard_since=0)
        self.lease.note_changed([*gone, *(JOINER_PREFIX + owner_id for owner_id in owners)])
        self.corrections_followed = latest

    def _enqueue(self, decoded: Decoded, now: float) -> None:
        """Queue the samples that are of admitted cells and pass the screen, and note the problems of the others."""
        _drop_cells_without_samples(decoded)
        if not self._greeted.issuperset(decoded.cell_ids):
            self._greet(decoded)
        if not self._deleted.isdisjoint(decoded.cell_ids):
            is_deleted = np.array([cell_id in self._deleted for cell_id in decoded.cell_ids])[decoded.cell_index]
            metrics.IGNORED_SAMPLES.inc(int(is_deleted.sum()))
            decoded.keep(~is_deleted)
            _drop_cells_without_samples(decoded)
        screened = self._screen.check(decoded.cell_ids, decoded.cell_index, decoded.samples)
        decoded.samples = screened.samples
        if screened.dropped:
            for cause, dropped in screened.dropped.items():
                decoded.blame(dropped, "out_of_range", CAUSES[cause])
            decoded.keep(screened.kept)
        false_health = self._health.add(decoded.health, self._decoder.latest_s(now), self._is_admitted)

        self._queue.extend(decoded.cell_ids, decoded.cell_index, decoded.samples)
        metrics.SAMPLES.inc(len(decoded.samples))
        FALSE_VALUES.inc(decoded.false_values + screened.false_temperatures + false_health)
        MENDED_CURRENTS.inc(screened.mended_currents)

    def _is_admitted(self, report: HealthReport) -> bool:
        if report.owner_id in self._joiners.owner_ids:
            return True
        return report.owner_id in (self._greeted_packs if report.of_pack else self._greeted)

    def _count_queue(self, heard_at: float) -> None:
        if not self._queue.has_cells:
            return
        (cell_ids, cell_index, samples), self._queue = self._queue.contents(), SampleQueue()
        closed = self._accumulator.add(cell_ids, cell_index, samples)
        metrics.IGNORED_SAMPLES.inc(self._accumulator.ignored_samples)
        self._accumulator.ignored_samples = 0
        self._heard_at.update(dict.fromkeys(cell_ids, heard_at))
        self.lease.note_changed(cell_ids)
        self._store_windows(closed)

    def _dump(self, keys: Collection[str] | None) -> dict[str, bytes]:
        if keys is None:
            keys = [*self._heard_at, *(JOINER_PREFIX + owner_id for owner_id in self._joiners.owner_ids)]
        states = {
            key: self._joiners.dump(key.removeprefix(JOINER_PREFIX)) if key.startswith(JOINER_PREFIX) else b""
            for key in keys
            if key not in self._heard_at
        }
        # A few at a time, so that only one copy of all the states is ever in memory.
        for some in chunks([key for key in keys if key in self._heard_at], 500):
            for (cell_id, counted), memory in zip(
                self._accumulator.dump(some).items(), self._screen.dump(some), strict=True
            ):
                states[cell_id] = CellState(self._heard_at[cell_id], memory, counted).to_bytes()
        return states

    def _greet(self, decoded: Decoded) -> None:
        """Tell the store of cells that are new or back, and drop the samples of those that it must not have."""
        newcomers = dict.fromkeys(cell_id for cell_id in decoded.cell_ids if cell_id not in self._greeted)
        pack_ids = {cell_id: pack_id for pack_id, cell_ids in decoded.packs for cell_id in cell_ids}
        refused = bad_ids(newcomers)
        if valid := [cell_id for cell_id in newcomers if cell_id not in refused]:
            with self.lease.writer() as writer:
                refused |= self._admit(writer, valid, pack_ids)
            admitted = [cell_id for cell_id in valid if cell_id not in refused]
            self._greeted.update(admitted)
            self._greeted_packs.update(pack_ids[cell_id] for cell_id in admitted if cell_id in pack_ids)
            self._silent.difference_update(valid)
        if refused:
            is_refused = np.array([cell_id in refused for cell_id in decoded.cell_ids])[decoded.cell_index]
            origins = np.column_stack([decoded.positions[is_refused], decoded.cell_index[is_refused]])
            for position, index in np.unique(origins, axis=0).tolist():
                decoded.problems[position].append(refused[decoded.cell_ids[index]])
            decoded.keep(~is_refused)
            _drop_cells_without_samples(decoded)

    def _admit(self, writer: Writer, sent_ids: list[str], pack_ids: dict[str, str]) -> dict[str, Unusable]:
        """Make the cells known under their present ids, and note the deleted ones. Returns those refused."""
        of_cells = Routes(writer.connection, "cell", sent_ids)
        of_packs = Routes(writer.connection, "pack", set(pack_ids.values()))
        stored_ids, stored_pack_ids = {}, {}
        for sent_id in sent_ids:
            cell_id = of_cells.present(sent_id)
            pack_id = of_packs.present(pack_ids[sent_id]) if sent_id in pack_ids else None
            if cell_id is None or (sent_id in pack_ids and pack_id is None):
                log.warning("%s was deleted, so its samples are left out; `kneecast cells reuse` lets them in", sent_id)
                self._deleted.add(sent_id)
                continue
            self._deleted.discard(sent_id)
            stored_ids[sent_id] = cell_id
            if pack_id:
                stored_pack_ids[cell_id] = pack_id
        cell_ids = dict.fromkeys(stored_ids.values())
        refused = admit(writer, cell_ids, self._settings, stored_pack_ids)
        writer.mark_heard(cell_ids)
        return {sent_id: refused[cell_id] for sent_id, cell_id in stored_ids.items() if cell_id in refused}

    def _sweep_joiners(self, now: float) -> None:
        """Count the last signals of cells that have fallen silent, in time for their windows to be stored."""
        columns = self._decoder.columns()
        if changed := self._joiners.sweep(columns, now):
            self.lease.note_changed([JOINER_PREFIX + owner_id for owner_id in changed])
            decoded = columns.decoded(self._decoder.latest_s(now))
            self._enqueue(decoded, now)
            self._count_queue(heard_at=now - self._settings.silence_s - 1)
            for problem in decoded.problems[NO_MESSAGE]:
                metrics.REJECTED.labels(problem.reason).inc(problem.count)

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
        self._screen.forget(gone)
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


def _drop_cells_without_samples(decoded: Decoded) -> None:
    """Leave out ids that have no sample, such as the unused places in a pack's list of voltages.

    They must not become cells.
    """
    has_samples = np.bincount(decoded.cell_index, minlength=len(decoded.cell_ids)) > 0
    if not has_samples.all():
        decoded.cell_index = (np.cumsum(has_samples) - 1)[decoded.cell_index]
        decoded.cell_ids = list(compress(decoded.cell_ids, has_samples.tolist()))
