"""The work on one partition of the telemetry topic."""

import logging
from collections.abc import Collection, Sequence

from kneecast.arrays import Ints
from kneecast.telemetry import WINDOW_S, Accumulator, Samples, Window
from kneecast.telemetry.accumulator import SLOTS_PREFIX, WindowKey
from kneecast.telemetry.screening import CAUSES, Screen
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import DeadLetters
from kneecast_services.ingestor.partitions.daily_health import DailyHealth
from kneecast_services.ingestor.partitions.greeting import Greeter
from kneecast_services.ingestor.partitions.joining import NO_MESSAGE, Joiners
from kneecast_services.ingestor.partitions.lease import Lease
from kneecast_services.ingestor.partitions.log_states import JOINER_PREFIX, LogState
from kneecast_services.ingestor.partitions.sample_queue import SampleQueue
from kneecast_services.ingestor.reading.batches import Batch, Decoded, HealthReport
from kneecast_services.ingestor.reading.columns import Columns
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.ingestor.watch import Watch
from kneecast_services.runtime import metrics
from kneecast_services.settings import Ingest
from kneecast_services.store import Store
from kneecast_services.store.corrections.routes import closed_ids
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.telemetry.sources import pack_log_id
from kneecast_services.store.telemetry.windows import read_coverage

log = logging.getLogger(__name__)

_CATCH_UP_S = 600
"""After an outage, logs get this long to turn up in the backlog before they count as silent."""


class TelemetryWork:
    """Messages are queued by `consume`, become windows at `commit`, and need no replay after `checkpoint`."""

    def __init__(
        self,
        lease: Lease,
        store: Store,
        decoder: TelemetryDecoder,
        dead: DeadLetters,
        settings: Ingest,
        watch: Watch,
        now: float,
    ) -> None:
        self.watch = watch
        self.lease, self._store, self._decoder, self._dead, self._settings = lease, store, decoder, dead, settings
        self.offset = lease.saved_offset
        self._accumulator = Accumulator(settings.fixed_gap_s, settings.reorder_allowance_s, self._coverage)
        self._screen, self._health, self._greeter = Screen(), DailyHealth(), Greeter(lease, settings)
        self._silent: set[str] = set()
        self.corrections_followed = 0
        self._next_sweep_at = now
        self._queue = SampleQueue()

        saved = checkpoint.states if (checkpoint := lease.resume()) else {}
        of_joiners = {key.removeprefix(JOINER_PREFIX): saved[key] for key in saved if key.startswith(JOINER_PREFIX)}
        whole_slots = {key: saved[key] for key in saved if key.startswith(SLOTS_PREFIX)}
        states = {
            key: LogState.from_bytes(saved[key]) for key in saved if not key.startswith((JOINER_PREFIX, SLOTS_PREFIX))
        }
        earliest = now - max(settings.silence_s - _CATCH_UP_S, 0)
        self._heard_at = {log_id: max(state.heard_at, earliest) for log_id, state in states.items()}
        self._joiners = Joiners(settings, of_joiners, earliest, has_total=decoder.has_total)
        self._screen.restore({log_id: state.screen for log_id, state in states.items() if state.screen})
        from_earlier = self._accumulator.restore(
            {key: state.accumulator for key, state in states.items()} | whole_slots
        )
        self._store_windows(from_earlier)
        lease.note_changed([log_id for log_id, _ in from_earlier])

    @property
    def open_cells(self) -> int:
        return self._accumulator.cell_count

    @property
    def queued_bytes(self) -> int:
        return self._queue.size_bytes

    def consume(self, messages: Sequence[Message], now: float) -> None:
        """Raises SchemaAway, and takes none of the messages, while a schema cannot be fetched."""
        decoded, deleted = self._decoder.decode(messages, now), self._greeter.deleted
        if deleted:
            decoded.observations = [each for each in decoded.observations if each.owner_id not in deleted]
        self.watch.screen_signals(decoded, now)
        if decoded.observations:
            columns = Columns()
            columns.problems, columns.health = decoded.problems, decoded.health
            changed = self._joiners.add(decoded.observations, columns, now, len(self._heard_at))
            self.lease.note_changed([JOINER_PREFIX + owner_id for owner_id in changed])
            decoded = columns.decoded(self._decoder.latest_s(now))
        self._enqueue(decoded, now)
        self.watch.note_decoded(len(messages), decoded, self._decoder.mapped.passed_over, now)
        for number, problems in decoded.problems.items():
            self._dead.send(self.lease.partition, messages[number], *problems)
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
            self.lease.note_changed([SLOTS_PREFIX + log_id for log_id in self._accumulator.new_whole_slots])
            self._accumulator.new_whole_slots.clear()
            self.lease.checkpoint(self.offset, self._dump, back_up=back_up)

    def follow_corrections(self, latest: int, now: float) -> None:
        """Forget the logs that have been deleted, and greet the others again, as their ids may lead elsewhere now."""
        self._count_queue(now)
        with self._store.database.reading() as connection:
            deleted = closed_ids(connection, "cell") | set(map(pack_log_id, closed_ids(connection, "pack")))
        self._greeter = Greeter(self.lease, self._settings)
        self._greeter.deleted = deleted
        self.watch.forget(deleted)
        self._forget([log_id for log_id in deleted if log_id in self._heard_at])
        if owners := deleted.intersection(self._joiners.owner_ids):
            kept = {each: self._joiners.dump(each) for each in self._joiners.owner_ids if each not in owners}
            self._joiners = Joiners(self._settings, kept, heard_since=0, has_total=self._decoder.has_total)
        self.lease.note_changed([JOINER_PREFIX + owner_id for owner_id in owners])
        self.corrections_followed = latest

    def _enqueue(self, decoded: Decoded, now: float) -> None:
        """Queue the samples that are of admitted logs and pass the screen, and note the problems of the others."""
        false_values = decoded.false_values
        for batch in decoded.batches:
            self._silent.difference_update(self._greeter.greet(batch, decoded))
            screened = self._screen.check(batch.log_ids, batch.log_index, batch.samples)
            batch.samples = screened.samples
            if screened.dropped:
                self._heard_at |= dict.fromkeys(batch.log_ids, now)
                self.lease.note_changed(batch.log_ids)
                for cause, dropped in screened.dropped.items():
                    batch.blame(dropped, decoded.problems, "out_of_range", CAUSES[cause])
                batch.keep(screened.kept)
            if self._greeter.newly_placed:
                self._take_over_lone_logs(batch, now)
            if len(batch.samples):
                self._queue.extend(batch)
            metrics.SAMPLES.inc(batch.cell_samples)
            metrics.MENDED_CURRENTS.inc(screened.mended_currents)
            false_values += screened.false_temperatures + screened.false_extremes
        false_values += self._health.add(decoded.health, self._decoder.latest_s(now), self._is_admitted)
        metrics.FALSE_VALUES.inc(false_values)

    def _take_over_lone_logs(self, batch: Batch, now: float) -> None:
        """Cells that had logs of their own now come in their pack's. Each of those ends at the pack's first sample."""
        newly_placed, self._greeter.newly_placed = self._greeter.newly_placed, []
        for log_id, sent_ids in newly_placed:
            ending = {column: sent_id for column, sent_id in sent_ids.items() if sent_id in self._heard_at}
            if not ending or log_id in self._heard_at or log_id not in batch.log_ids or not batch.cells:
                continue
            self._count_queue(now)
            first, closed = batch.samples[batch.of_logs({log_id})][:1], []
            for column, voltage_v in zip(
                batch.cells[batch.log_ids.index(log_id)], first.cell_voltages_v.T, strict=True
            ):
                own = Samples.of(first.time_s, first.current_a, voltage_v, first.temperature_c, first.soc_percent)
                if column in ending:
                    closed += self._accumulator.add_one(ending[column], own[own.usable()])
            self._store_windows(closed + self._accumulator.flush(ending.values()))
            self._forget(list(ending.values()))

    def _is_admitted(self, report: HealthReport) -> bool:
        if report.owner_id in self._joiners.owner_ids:
            return True
        return (pack_log_id(report.owner_id) if report.of_pack else report.owner_id) in self._greeter.known

    def _count_queue(self, heard_at: float) -> None:
        queue, self._queue = self._queue, SampleQueue(self._queue)
        for log_ids, log_index, samples, cells in queue.contents():
            self.watch.note_samples(log_ids, log_index, samples.time_s, heard_at)
            closed = self._accumulator.add(log_ids, log_index, samples, cells)
            metrics.IGNORED_SAMPLES.inc(self._accumulator.ignored_samples)
            self._accumulator.ignored_samples = 0
            self._heard_at.update(dict.fromkeys(log_ids, heard_at))
            self.lease.note_changed(log_ids)
            self._store_windows(closed)

    def _dump(self, keys: Collection[str] | None) -> dict[str, bytes]:
        if keys is None:
            of_joiners = [JOINER_PREFIX + owner_id for owner_id in self._joiners.owner_ids]
            keys = [*self._heard_at, *(SLOTS_PREFIX + log_id for log_id in self._heard_at), *of_joiners]
        heard_at = self._heard_at
        others = [key for key in keys if key not in heard_at]
        states = self._accumulator.dump(others)
        for key in others:
            if key.startswith(JOINER_PREFIX):
                states[key] = self._joiners.dump(key.removeprefix(JOINER_PREFIX))
        # A few at a time, so that only one copy of all the states is ever in memory.
        for some in chunks([key for key in keys if key in heard_at], 500):
            counted, memories = self._accumulator.dump(some), self._screen.dump(some)
            for log_id, memory in zip(some, memories, strict=True):
                states[log_id] = LogState(heard_at[log_id], memory, counted[log_id]).to_bytes()
        return states

    def _sweep_joiners(self, now: float) -> None:
        """Count the last signals of logs that have fallen silent, in time for their windows to be stored."""
        columns = Columns()
        if changed := self._joiners.sweep(columns, now):
            self.lease.note_changed([JOINER_PREFIX + owner_id for owner_id in changed])
            decoded = columns.decoded(self._decoder.latest_s(now))
            self._enqueue(decoded, now)
            self._count_queue(heard_at=now - self._settings.silence_s - 1)
            for problem in decoded.problems[NO_MESSAGE]:
                metrics.REJECTED.labels(problem.reason).inc(problem.count)

    def _sweep(self, now: float) -> None:
        """Store the open windows of logs that have fallen silent. After as long again, free their memory."""
        quiet = [log_id for log_id, heard_at in self._heard_at.items() if now - heard_at >= self._settings.silence_s]
        gone = [log_id for log_id in quiet if log_id in self._silent]
        if fallen := [log_id for log_id in quiet if log_id not in self._silent]:
            self._store_windows(self._accumulator.flush(fallen), silent=fallen)
            self._heard_at.update(dict.fromkeys(fallen, now))
            self._silent.update(fallen)
            self._greeter.forget(fallen)
            self.lease.note_changed(fallen)
        metrics.LOST_SECONDS.inc(self._forget(gone))

    def _forget(self, log_ids: list[str]) -> float:
        """Free the memory of these logs, and return the seconds that they lost by carrying on elsewhere."""
        self._screen.forget(log_ids)
        self._greeter.forget(log_ids)
        self._silent.difference_update(log_ids)
        for log_id in log_ids:
            del self._heard_at[log_id]
        self.lease.note_changed(log_ids)
        return sum(self._accumulator.forget(log_ids))

    def _store_windows(self, windows: list[tuple[str, Window]], silent: Collection[str] = ()) -> None:
        if not windows and not silent:
            return
        with self.lease.writer() as writer:
            merged = writer.merge_windows(windows)
            writer.mark_silent({log_id: int(self._accumulator.newest_s(log_id) // WINDOW_S) for log_id in silent})
        metrics.WINDOWS.inc(merged.changed)
        metrics.LOST_SECONDS.inc(merged.lost_s)
        if merged.lost_s:
            log.warning("%.0f s of telemetry overlapped stored windows in part, and could not be added", merged.lost_s)

    def _coverage(self, keys: Sequence[WindowKey]) -> dict[WindowKey, Ints]:
        with self._store.database.reading() as connection:
            return read_coverage(connection, keys)
