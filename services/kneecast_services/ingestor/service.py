"""The ingestor's loop: poll, commit, checkpoint.

After any error the object is thrown away and a new one resumes from the checkpoints, so an outage, a takeover and a
crash all take the same path.
"""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from typing import ClassVar, get_args

from kneecast.errors import BadInput, Unavailable
from kneecast_services.bus import Bus, Message, Partition
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.ingestor.dead_letters import DeadLetters
from kneecast_services.ingestor.offsets import explain_shared_group, read_into_other_stores, signature
from kneecast_services.ingestor.partitions.lease import Lease
from kneecast_services.ingestor.partitions.records import CapacityWork, CellWork
from kneecast_services.ingestor.partitions.telemetry import TelemetryWork
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.ingestor.reading.formats import SchemaAway
from kneecast_services.ingestor.reading.record_mapping import RecordMapping
from kneecast_services.ingestor.watch import Trouble, Watch, judge
from kneecast_services.redaction import redact
from kneecast_services.runtime import metrics
from kneecast_services.runtime.schedule import Schedule
from kneecast_services.settings import Input, Settings
from kneecast_services.store import Store, Writer
from kneecast_services.store.corrections.correction_log import latest_change_of_ids

log = logging.getLogger(__name__)

MOST_QUEUED_BYTES = 200_000_000
"""A batch has a cost for each of its logs, which a backlog should spread over many samples."""
_POLL_S = 0.1
_LONGEST_BATCH_S = 20
_REGISTRY_WAIT_S, _LONGEST_REGISTRY_WAIT_S = 2, 60
_LONGEST_CHECKPOINT_S = 120
_CHECKPOINTS_PER_GROUP_CHECK = 6
"""Looking at the whole group takes a connection of its own, so it is done about once a minute."""

Work = TelemetryWork | CapacityWork | CellWork


def reader_of(settings: Settings, source: Input) -> TelemetryDecoder | RecordMapping:
    """Raises BadInput if the source's mapping cannot be used."""
    try:
        if source.kind == "telemetry":
            return TelemetryDecoder(settings, source)
        return RecordMapping(source, settings.registry)
    except BadInput as error:
        raise BadInput(f"sources.{source.name}: {error}" if source.name in settings.sources else str(error)) from None


class Ingestor:
    _checkpointed_at: ClassVar[float | None] = None
    """It belongs to the process, or each failure to save a checkpoint would reset the age that shows the failure."""

    def __init__(self, settings: Settings, store: Store, bus: Bus, clock: Callable[[], float] = time.time) -> None:
        """Blocks to create the topics and connect. Raises Unavailable."""
        self._settings, self._store, self._bus, self._clock = settings, store, bus, clock
        self._inputs = {source.topic: source for source in settings.inputs}
        self._readers = {topic: reader_of(settings, source) for topic, source in self._inputs.items()}
        self._waiting: set[Partition] = set()
        """The partitions whose next message needs a schema that cannot be fetched. The others go on."""
        self._registry_tries = Schedule(_REGISTRY_WAIT_S, _LONGEST_REGISTRY_WAIT_S, clock)
        self._owned: dict[Partition, Work] = {}
        self._batches = Schedule(settings.ingest.batch_interval_s, _LONGEST_BATCH_S, clock)
        self._checkpoints = Schedule(settings.ingest.checkpoint_interval_s, _LONGEST_CHECKPOINT_S, clock)
        self._backups = Schedule(settings.ingest.backup_interval_s, 0, clock)
        self._group_checks = Schedule(_CHECKPOINTS_PER_GROUP_CHECK * settings.ingest.checkpoint_interval_s, 0, clock)
        self._has_joined = False
        self._troubles: set[tuple[str, Trouble]] = set()
        for source in settings.inputs:
            if source.mqtt:
                metrics.MQTT_SOURCE.labels(source.reader_name).set(1)
        Ingestor._checkpointed_at = Ingestor._checkpointed_at or clock()
        metrics.CHECKPOINT_AGE.labels("ingestor").set_function(lambda: clock() - (Ingestor._checkpointed_at or 0))

        with ExitStack() as connections:
            self._in_store, self._redis = StoreCheckpoints(store.database), None
            self._store_id = self._in_store.store_id()
            if settings.checkpoint_redis:
                self._redis = RedisCheckpoints(settings.checkpoint_redis, self._store_id)
                connections.enter_context(closing(self._redis)).check_writable()
            if undivided := [topic for topic, source in self._inputs.items() if self._needs_one_partition(source)]:
                bus.ensure_topics(undivided, partitions=1)
            bus.ensure_topics([*self._inputs, settings.topics.dead_letters])
            self._topic_ids = bus.topic_ids(list(self._inputs))
            producer, topic = connections.enter_context(closing(bus.producer())), settings.topics.dead_letters
            self._dead = DeadLetters(producer, topic, bus.largest_message(topic))
            whole = [topic for topic, source in self._inputs.items() if source.mqtt or not source.mapping.is_our_own]
            self._consumer = connections.enter_context(
                closing(bus.consumer(list(self._inputs), settings.ingest.group, whole))
            )
            self._connections = connections.pop_all()

    @property
    def problem(self) -> str | None:
        """What keeps it from reading some of its partitions."""
        return next(filter(None, (work.watch.report.waiting_for for work in self._owned.values())), None)

    def step(self) -> bool:
        """Poll once, and do whatever is due. Returns whether there were messages. Raises Unavailable or Fenced."""
        if self._waiting and self._registry_tries.due():
            for partition in self._waiting:
                self._consumer.seek(partition, self._owned[partition].offset or 0)
            self._waiting.clear()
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
        self._judge_sources()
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
        self._waiting.clear()
        ends, reports = cache(self._bus.end_offsets), self._in_store.reports()
        for topic in {partition.topic for partition in assignment}:
            if isinstance(reader := self._readers[topic], TelemetryDecoder) and self._inputs[topic].mapping.signal:
                reader.mapped.has_several_partitions = len(ends(topic)) > 1
        for partition in sorted(assignment):
            if partition not in self._owned:
                self._owned[partition] = self._start_work(partition, reports.get(partition), ends)
            work = self._owned[partition]
            if work.offset is None:
                work.offset = self._consumer.earliest_offset(partition)
            self._consumer.seek(partition, work.offset)
        self._judge_sources()
        self._show_offsets()
        if not self._has_joined:
            self._has_joined = True
            self._checkpoints.restart()
        self._group_checks.restart()  # the other members need a moment to show theirs
        log.info("owns %d partitions", len(assignment), extra={"partitions": [f"{t}:{n}" for t, n in self._owned]})

    def _needs_one_partition(self, source: Input) -> bool:
        """Of a topic that is yet to be made. Producers of single signals seldom key them by their pack."""
        is_chosen = "partitions" in self._settings.topics.model_fields_set
        return source.mqtt is not None or (source.mapping.has_signals_apart and not is_chosen)

    def _start_work(
        self, partition: Partition, report: bytes | None, ends: Callable[[str], dict[Partition, int]]
    ) -> Work:
        """Take a partition, and resume from its checkpoint."""
        source, reader, ingest = self._inputs[partition.topic], self._readers[partition.topic], self._settings.ingest
        digits = source.mapping.cell_number_digits or self._settings.mapping.cell_number_digits
        writer = partial(Writer, registers=False, most_unregistered=ingest.most_unregistered_cells, digits=digits)
        lease = Lease(partition, self._in_store, self._redis if source.kind == "telemetry" else None, writer)
        topic_id = self._topic_ids[partition.topic]
        if lease.topic_id is None:
            lease.name_topic(topic_id)
        elif lease.topic_id != topic_id:
            log.warning("%s was made again or is on another cluster: reading partition %d from its start", *partition)
            lease.move(topic_id, self._consumer.earliest_offset(partition))
        watch = Watch(source, topic_id, report)
        if isinstance(reader, RecordMapping):
            return (CellWork if source.kind == "cells" else CapacityWork)(lease, reader, self._dead, ingest, watch)
        if lease.saved_offset is None and ingest.start_from == "latest" and not source.mqtt:
            # It is saved at once, or each restart would skip to the end again.
            lease.move(topic_id, ends(partition.topic).get(partition, 0))
        return TelemetryWork(lease, self._store, reader, self._dead, ingest, watch, self._clock())

    def _judge_sources(self) -> None:
        """Store what these partitions have given, and see what the reports of all partitions show."""
        for partition, work in self._owned.items():
            if report := work.watch.changed(self._clock()):
                self._in_store.save_report(partition, work.lease.epoch, report)
        verdicts = judge(self._settings, self._store, self._clock())
        for partition, work in self._owned.items():
            if verdict := verdicts.get(self._inputs[partition.topic].name):
                work.watch.spread_ids = verdict.spread_ids
        for name, verdict in verdicts.items():
            for trouble in get_args(Trouble):
                metrics.SOURCE_TROUBLE.labels(name, trouble).set(trouble in verdict.troubles)
        troubles = {(name, kind): text for name, each in verdicts.items() for kind, text in each.troubles.items()}
        for name, kind in sorted(troubles.keys() - self._troubles):
            log.warning("%s: %s", name, troubles[name, kind])
        self._troubles = set(troubles)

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
            work, started_at = self._owned[partition], self._clock()
            try:
                work.consume(messages, started_at)
            except SchemaAway as error:
                log.warning("%s; %s %d waits for it", error, *partition)
                work.watch.report.waiting_for = redact(str(error))
                self._consumer.pause(partition)
                self._waiting.add(partition)
                self._registry_tries.restart(self._clock() - started_at)
            else:
                work.watch.report.waiting_for = ""
                metrics.MESSAGES.labels(partition.topic).inc(len(messages))
        # A transaction ends in a marker, which has an offset but is no message. Stopping short of it would show as lag.
        for partition, position in self._consumer.positions().items():
            if partition in self._waiting:
                continue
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
        elif self._inputs[partition.topic].kind != "cells":  # a topic of records may be compacted
            # Transactions leave gaps in the offsets too, so ask where the log now starts.
            expired = min(self._consumer.earliest_offset(partition), offset) - expected
            if expired > 0:
                metrics.EXPIRED_MESSAGES.inc(expired)
                log.error("Kafka deleted %d messages of %s %d before they were read", expired, *partition)

    def _report(self) -> None:
        lag = dict.fromkeys(self._inputs, 0)
        for partition, work in self._owned.items():
            if work.offset is not None:
                lag[partition.topic] += max((self._consumer.end_offset(partition) or 0) - work.offset, 0)
        for topic, messages in lag.items():
            metrics.LAG.labels(topic).set(messages)
        metrics.OPEN_CELLS.labels("ingestor").set(sum(work.open_cells for work in self._owned.values()))
