"""The ingestor's loop: poll, commit, checkpoint.

After any error the object is thrown away and a new one resumes from the checkpoints, so an outage, a takeover and a
crash all take the same path.
"""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import ClassVar

from kneecast.errors import Unavailable
from kneecast_services.bus import Bus, Message, Partition
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.feed import Feed
from kneecast_services.ingestor.dead_letters import DeadLetters
from kneecast_services.ingestor.decoding import TelemetryDecoder
from kneecast_services.ingestor.lease import Lease
from kneecast_services.ingestor.offsets import explain_shared_group, read_into_other_stores, signature
from kneecast_services.ingestor.records import CapacityWork, CellWork
from kneecast_services.ingestor.telemetry import TelemetryWork
from kneecast_services.runtime import metrics
from kneecast_services.runtime.schedule import Schedule
from kneecast_services.settings import Settings
from kneecast_services.store import Store, Writer
from kneecast_services.store.correction_log import latest_change_of_ids

log = logging.getLogger(__name__)

MOST_QUEUED_BYTES = 200_000_000
"""A batch has a cost for each of its logs, which a backlog should spread over many samples."""
_POLL_S = 0.1
_LONGEST_BATCH_S = 20
_LONGEST_CHECKPOINT_S = 120
_CHECKPOINTS_PER_GROUP_CHECK = 6
"""Looking at the whole group takes a connection of its own, so it is done about once a minute."""

Work = TelemetryWork | CapacityWork | CellWork


class Ingestor:
    _checkpointed_at: ClassVar[float | None] = None
    """It belongs to the process, or each failure to save a checkpoint would reset the age that shows the failure."""

    def __init__(self, settings: Settings, store: Store, bus: Bus, clock: Callable[[], float] = time.time) -> None:
        """Blocks to create the topics and connect. Raises Unavailable."""
        self._settings, self._store, self._bus, self._clock = settings, store, bus, clock
        self._decoder = TelemetryDecoder(settings)
        self._owned: dict[Partition, Work] = {}
        self._batches = Schedule(settings.ingest.batch_interval_s, _LONGEST_BATCH_S, clock)
        self._checkpoints = Schedule(settings.ingest.checkpoint_interval_s, _LONGEST_CHECKPOINT_S, clock)
        self._backups = Schedule(settings.ingest.backup_interval_s, 0, clock)
        self._group_checks = Schedule(_CHECKPOINTS_PER_GROUP_CHECK * settings.ingest.checkpoint_interval_s, 0, clock)
        self._has_joined = False
        Ingestor._checkpointed_at = Ingestor._checkpointed_at or clock()
        metrics.CHECKPOINT_AGE.labels("ingestor").set_function(lambda: clock() - (Ingestor._checkpointed_at or 0))

        with ExitStack() as connections:
            self._in_store, self._redis = StoreCheckpoints(store.database), None
            self._store_id = self._in_store.store_id()
            if settings.redis:
                self._redis = RedisCheckpoints(settings.redis, self._store_id)
                connections.enter_context(closing(self._redis)).check_writable()
            bus.ensure_topics([*Feed.topics(settings), settings.topics.dead_letters])
            self._topic_ids = bus.topic_ids(Feed.topics(settings))
            producer, topic = connections.enter_context(closing(bus.producer())), settings.topics.dead_letters
            self._dead = DeadLetters(producer, topic, bus.largest_message(topic))
            self._consumer = connections.enter_context(
                closing(bus.consumer(Feed.topics(settings), settings.ingest.group))
            )
            self._connections = connections.pop_all()

    def step(self) -> bool:
        """Poll once, and do whatever is due. Returns whether there were messages. Raises Unavailable or Fenced."""
        polled = self._consumer.poll(_POLL_S)
        self._check_topics()
        if (assignment := self._consumer.new_assignment()) is not None:
            self._take(assignment)
            return True
        self._consume(polled)
        if self._checkpoints.due():
            self.checkpoint(back_up=self._backups.due())
        elif self._batches.due() or sum(work.queued_bytes for work in self._owned.values()) >= MOST_QUEUED_BYTES:
            self.commit()
        if self._group_checks.due():
            self._check_group()
        return bool(polled)

    def commit(self) -> None:
        """Store all closed windows, readings and records."""
        with self._batches.running():
            self._follow_corrections()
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
            self._redis.check_writable()  # readiness must notice an outage on quiet topics too
        # On a quiet partition nothing else would notice that `kneecast offsets reset` has taken it.
        self._in_store.check_owner({partition: work.lease.epoch for partition, work in self._owned.items()})
        self._show_offsets()
        if self._has_joined:  # until then it has nothing to save, so success shows nothing
            Ingestor._checkpointed_at = self._clock()

    def finish(self) -> None:
        self.checkpoint(back_up=True)

    def close(self) -> None:
        self._owned.clear()
        self._connections.close()

    def _take(self, assignment: set[Partition]) -> None:
        """Partitions that stay keep their memory. If another worker had one meanwhile, its next write is fenced."""
        self._owned = {partition: work for partition, work in self._owned.items() if partition in assignment}
        ends: dict[Partition, int] = {}
        for partition in sorted(assignment):
            if partition not in self._owned:
                self._owned[partition] = self._start_work(partition, ends)
            work = self._owned[partition]
            if work.offset is None:
                work.offset = self._consumer.earliest_offset(partition)
            self._consumer.seek(partition, work.offset)
        self._show_offsets()
        if not self._has_joined:
            self._has_joined = True
            self._checkpoints.restart()
        self._group_checks.restart()  # the other members need a moment to show theirs
        log.info("owns %d partitions", len(assignment), extra={"partitions": [f"{t}:{n}" for t, n in self._owned]})

    def _start_work(self, partition: Partition, ends: dict[Partition, int]) -> Work:
        """Take a partition, and resume from its checkpoint. `ends` keeps the topic's ends for the next call."""
        topics, ingest = self._settings.topics, self._settings.ingest
        is_telemetry = partition.topic == topics.telemetry
        digits = self._settings.mapping.cell_number_digits
        writer = partial(Writer, registers=False, most_unregistered=ingest.most_unregistered_cells, digits=digits)
        lease = Lease(partition, self._in_store, self._redis if is_telemetry else None, writer)
        topic_id = self._topic_ids[partition.topic]
        if lease.topic_id is None:
            lease.name_topic(topic_id)
        elif lease.topic_id != topic_id:
            log.warning("%s was made again or is on another cluster: reading partition %d from its start", *partition)
            lease.move(topic_id, self._consumer.earliest_offset(partition))
        if not is_telemetry:
            return (CellWork if partition.topic == topics.cells else CapacityWork)(lease, self._dead, ingest)
        if lease.saved_offset is None and ingest.start_from == "latest":
            if not ends:
                ends.update(self._bus.end_offsets(partition.topic))
            lease.move(topic_id, ends.get(partition, 0))  # saved at once, or each restart would skip to the end again
        return TelemetryWork(lease, self._store, self._decoder, self._dead, ingest, self._clock())

    def _follow_corrections(self) -> None:
        """The store routes all that is written, so this only keeps memory and checkpoints free of deleted cells."""
        with self._store.database.reading() as connection:
            latest = latest_change_of_ids(connection)
        for work in self._owned.values():
            if isinstance(work, TelemetryWork) and work.corrections_followed != latest:
                work.follow_corrections(latest, self._clock())

    def _check_topics(self) -> None:
        """Offsets mean nothing in a topic that was made again. Save what came from the old one, and start afresh."""
        for topic, topic_id in self._topic_ids.items():
            if self._consumer.topic_id(topic) not in (None, topic_id):
                self.checkpoint()
                raise Unavailable(f"the topic {topic} was deleted and made again")

    def _check_group(self) -> None:
        foreign = read_into_other_stores(self._settings, self._bus, self._store_id)
        metrics.FOREIGN_PARTITIONS.labels("ingestor").set(len(foreign))
        if foreign:
            log.error("%s", explain_shared_group(self._settings, foreign))
        self._group_checks.restart()

    def _show_offsets(self) -> None:
        """Commit the saved offsets to the group, for lag tools. They are signed with the store that they are in."""
        saved = {key: work.lease.saved_offset for key, work in self._owned.items()}
        known = {key: offset for key, offset in saved.items() if offset is not None}
        self._consumer.commit(known, signature(self._store_id))

    def _consume(self, polled: Mapping[Partition, Sequence[Message]]) -> None:
        for partition, messages in polled.items():
            self._skip_to(partition, messages[0].offset)
            self._owned[partition].consume(messages, self._clock())
            metrics.MESSAGES.labels(partition.topic).inc(len(messages))
        # A transaction ends in a marker, which has an offset but is no message. Stopping short of it would show as lag.
        for partition, position in self._consumer.positions().items():
            if partition in polled:
                self._owned[partition].offset = position
            elif partition in self._owned:
                self._skip_to(partition, position)

    def _skip_to(self, partition: Partition, offset: int) -> None:
        """Follow the consumer to where it has got without giving messages, and report any that were lost on the way."""
        work = self._owned[partition]
        expected, work.offset = work.offset, offset
        if expected is None or offset == expected:
            return
        if offset < expected:
            log.warning("%s %d no longer reaches offset %d: reading it again from %d", *partition, expected, offset)
        elif not self._settings.topics.is_compacted(partition.topic):
            # Transactions leave gaps in the offsets too, so ask where the log now starts.
            expired = min(self._consumer.earliest_offset(partition), offset) - expected
            if expired > 0:
                metrics.EXPIRED_MESSAGES.inc(expired)
                log.error("Kafka deleted %d messages of %s %d before they were read", expired, *partition)

    def _report(self) -> None:
        lag = dict.fromkeys(Feed.topics(self._settings), 0)
        for partition, work in self._owned.items():
            if work.offset is not None:
                lag[partition.topic] += max((self._consumer.end_offset(partition) or 0) - work.offset, 0)
        for topic, messages in lag.items():
            metrics.LAG.labels(topic).set(messages)
        metrics.OPEN_CELLS.labels("ingestor").set(sum(work.open_cells for work in self._owned.values()))
