"""The ingestor's loop: poll, commit, checkpoint.

After any error the object is thrown away and a new one resumes from the checkpoints, so an outage, a takeover and a
crash all take the same path.
"""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing

from kneecast_services.bus import Bus, Message, Partition
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.feed import Feed
from kneecast_services.ingestor.dead_letters import DeadLetters
from kneecast_services.ingestor.decoding import TelemetryDecoder
from kneecast_services.ingestor.lease import Lease
from kneecast_services.ingestor.records import CapacityWork, CellWork
from kneecast_services.ingestor.telemetry import TelemetryWork
from kneecast_services.runtime import metrics
from kneecast_services.runtime.schedule import Schedule
from kneecast_services.settings import Settings
from kneecast_services.store import Store

log = logging.getLogger(__name__)

MOST_QUEUED_SAMPLES = 1_000_000
_POLL_S = 0.1
_LONGEST_BATCH_S = 20
_LONGEST_CHECKPOINT_S = 120


class Ingestor:
    def __init__(self, settings: Settings, store: Store, bus: Bus, clock: Callable[[], float] = time.time) -> None:
        """Blocks to create the topics and connect. Raises Unavailable."""
        self._settings, self._store, self._bus, self._clock = settings, store, bus, clock
        self._decoder = TelemetryDecoder(settings)
        self._owned: dict[Partition, TelemetryWork | CapacityWork | CellWork] = {}
        self._batches = Schedule(settings.ingest.batch_interval_s, _LONGEST_BATCH_S, clock)
        self._checkpoints = Schedule(settings.ingest.checkpoint_interval_s, _LONGEST_CHECKPOINT_S, clock)
        self._backups = Schedule(settings.ingest.backup_interval_s, 0, clock)
        self._checkpointed_at = clock()
        metrics.CHECKPOINT_AGE.labels("ingestor").set_function(lambda: clock() - self._checkpointed_at)

        with ExitStack() as connections:
            self._in_store, self._redis = StoreCheckpoints(store.database), None
            if settings.redis:
                self._redis = RedisCheckpoints(settings.redis, self._in_store.store_id())
                connections.enter_context(closing(self._redis)).ping()
            bus.ensure_topics([*Feed.topics(settings), settings.topics.dead_letters])
            self._dead = DeadLetters(connections.enter_context(closing(bus.producer())), settings.topics.dead_letters)
            self._consumer = connections.enter_context(
                closing(bus.consumer(Feed.topics(settings), settings.ingest.group))
            )
            self._connections = connections.pop_all()

    def step(self) -> bool:
        """Poll once, and do whatever is due. Returns whether there were messages. Raises Unavailable or Fenced."""
        polled = self._consumer.poll(_POLL_S)
        if (assignment := self._consumer.new_assignment()) is not None:
            self._take(assignment)
            return True
        self._consume(polled)
        if self._checkpoints.due():
            self.checkpoint(back_up=self._backups.due())
        elif self._batches.due() or sum(work.queued for work in self._owned.values()) >= MOST_QUEUED_SAMPLES:
            self.commit()
        return bool(polled)

    def commit(self) -> None:
        """Store all closed windows, readings and records."""
        with self._batches.running():
            # Records first, or a cell's data could be forecast in the wrong cohort, or alerted though retired.
            for work in sorted(self._owned.values(), key=lambda work: not isinstance(work, CellWork)):
                work.commit(self._clock())
        self._report()

    def checkpoint(self, *, back_up: bool = False) -> None:
        """Make everything consumed so far safe. The order matters: an offset is saved only after what it implies."""
        self.commit()
        with self._checkpoints.running():
            self._dead.confirm()
            for work in self._owned.values():
                work.checkpoint(back_up=back_up)
        if back_up:
            self._backups.restart()
        if self._redis:
            self._redis.ping()  # readiness must notice an outage on quiet topics too
        self._in_store.store_id()
        self._consumer.commit({key: work.offset for key, work in self._owned.items() if work.offset is not None})
        self._checkpointed_at = self._clock()

    def finish(self) -> None:
        self.checkpoint(back_up=True)

    def close(self) -> None:
        self._owned.clear()
        self._connections.close()

    def _take(self, assignment: set[Partition]) -> None:
        """Partitions that stay keep their memory. If another worker had one meanwhile, its next write is fenced."""
        self._owned = {partition: work for partition, work in self._owned.items() if partition in assignment}
        topics, ingest = self._settings.topics, self._settings.ingest
        ends: dict[Partition, int] = {}
        for partition in sorted(assignment):
            if partition in self._owned:
                pass
            elif partition.topic == topics.telemetry:
                lease = Lease(partition, self._in_store, self._redis)
                work = TelemetryWork(lease, self._store, self._decoder, self._dead, ingest, self._clock())
                self._owned[partition] = work
                if work.offset is None and ingest.start_from == "latest":
                    # Saved at once, or each restart would skip to the end again.
                    ends = ends or self._bus.end_offsets(partition.topic)
                    work.offset = ends.get(partition, 0)
                    work.checkpoint(back_up=True)
            else:
                kind = CellWork if partition.topic == topics.cells else CapacityWork
                self._owned[partition] = kind(Lease(partition, self._in_store), self._dead, ingest)
            offset = self._owned[partition].offset
            self._consumer.seek(partition, self._consumer.earliest_offset(partition) if offset is None else offset)
        log.info("owns %d partitions", len(assignment), extra={"partitions": [f"{t}:{n}" for t, n in self._owned]})

    def _consume(self, polled: Mapping[Partition, Sequence[Message]]) -> None:
        for partition, messages in polled.items():
            work = self._owned[partition]
            # Compaction and transactions leave gaps in the offsets too, so ask where the log now starts.
            skips = work.offset is not None and messages[0].offset > work.offset
            if skips and not self._settings.topics.is_compacted(partition.topic):
                expired = min(self._consumer.earliest_offset(partition), messages[0].offset) - (work.offset or 0)
                if expired > 0:
                    metrics.EXPIRED_MESSAGES.inc(expired)
                    log.error("Kafka deleted %d messages of %s %d before they were read", expired, *partition)
            work.consume(messages, self._clock())
            metrics.MESSAGES.labels(partition.topic).inc(len(messages))

    def _report(self) -> None:
        lag = dict.fromkeys(Feed.topics(self._settings), 0)
        for partition, work in self._owned.items():
            if work.offset is not None:
                lag[partition.topic] += max((self._consumer.end_offset(partition) or 0) - work.offset, 0)
        for topic, messages in lag.items():
            metrics.LAG.labels(topic).set(messages)
        metrics.OPEN_CELLS.labels("ingestor").set(sum(work.open_cells for work in self._owned.values()))
