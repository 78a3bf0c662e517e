"""One worker's hold on one partition, and the checkpoints that it writes under that hold."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from kneecast_services.bus import Partition
from kneecast_services.checkpoints import Checkpoint, Checkpoints, Mark
from kneecast_services.checkpoints.sql import StoreCheckpoints
from kneecast_services.store import Writer
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.progress.partitions import PartitionRow, save_mark

log = logging.getLogger(__name__)

Dump = Callable[[Collection[str] | None], dict[str, bytes]]
"""Gives the states under some keys (empty for those that are gone), or of all."""


@dataclass
class _Copy:
    """A place that holds checkpoints, and how far it is behind memory."""

    checkpoints: Checkpoints
    mark: Mark | None = None
    changed: set[str] = field(default_factory=set)


class Lease:
    """One worker's hold on a partition, with its checkpoints.

    Making a lease takes the partition. From then on, a write by any earlier owner raises Fenced.
    """

    def __init__(
        self,
        partition: Partition,
        store: StoreCheckpoints,
        redis: Checkpoints | None = None,
        make_writer: Callable[[Connection], Writer] = Writer,
    ) -> None:
        self.partition, self._store, self._make_writer = partition, store, make_writer
        self._copies = [_Copy(checkpoints) for checkpoints in (redis, store) if checkpoints]
        self._sequence = 0
        row = store.take(partition)

        self._latest = redis.load(partition) if redis else None
        if self._latest and _is_ahead(self._latest.mark, row):
            # Either we were overtaken just now, or the store was put back to a backup and lacks what this
            # checkpoint takes as stored. The store's own checkpoint is right in both cases.
            log.warning("Redis is ahead of the store for %s %d: resuming from the store", *partition)
            row = store.take(partition, at_least=self._latest.mark.epoch + 1)
            self._latest = None
        if row.saved and (self._latest is None or row.saved > self._latest.mark):
            self._latest = store.load(partition)
            self._copies[-1].mark = row.saved
        elif self._latest:
            self._copies[0].mark = self._latest.mark
        self.epoch, self.topic_id = row.epoch, row.topic_id
        self.saved_offset = self._latest.mark.offset if self._latest else None

    def name_topic(self, topic_id: str) -> None:
        """Note that the offsets so far count in this topic."""
        self._store.name_topic(self.partition, self.epoch, topic_id)
        self.topic_id = topic_id

    def move(self, topic_id: str, offset: int) -> None:
        """Keep the open windows, but go on from this offset of this topic. Call it before `resume`."""
        self._latest = Checkpoint(self._next_mark(offset), self._latest.states if self._latest else {})
        # The store alone is enough: whatever Redis holds is now of an earlier epoch.
        self._store.name_topic(self.partition, self.epoch, topic_id, self._latest)
        self._copies[0].mark = None
        self._copies[-1].mark = self._latest.mark
        self.topic_id, self.saved_offset = topic_id, offset

    def resume(self) -> Checkpoint | None:
        """Hand over the newest checkpoint, once."""
        latest, self._latest = self._latest, None
        return latest

    @contextmanager
    def writer(self, offset: int | None = None) -> Iterator[Writer]:
        """A transaction that raises Fenced if another worker has taken the partition.

        A partition that keeps no state in memory saves its `offset` in the same transaction.
        """
        with self._store.as_owner(self.partition, self.epoch) as connection:
            yield self._make_writer(connection)
            if offset is not None:
                save_mark(connection, self.partition, self._next_mark(offset))
        if offset is not None:
            self.saved_offset = offset

    def note_changed(self, keys: Collection[str]) -> None:
        for copy in self._copies:
            copy.changed.update(keys)

    def checkpoint(self, offset: int, dump: Dump, *, back_up: bool) -> None:
        """Save the changed states with the offset. Closed windows and dead letters before it must be safe already."""
        mark = self._next_mark(offset)
        for copy in self._copies if back_up else self._copies[:1]:
            if copy.mark and copy.mark.offset == offset and not copy.changed:
                continue
            if copy.checkpoints is not self._store:
                self._store.announce(self.partition, mark)
            if not (copy.mark and copy.checkpoints.save(self.partition, mark, dump(copy.changed), copy.mark)):
                if copy.mark:
                    log.warning("the checkpoint of %s %d was lost or put back: writing all of it", *self.partition)
                copy.checkpoints.save(self.partition, mark, dump(None), None)
            copy.mark, copy.changed = mark, set()
        self.saved_offset = offset

    def _next_mark(self, offset: int) -> Mark:
        self._sequence += 1
        return Mark(self.epoch, self._sequence, offset)


def _is_ahead(in_redis: Mark, row: PartitionRow) -> bool:
    """Whether Redis holds a checkpoint that the store has never heard of."""
    return in_redis.epoch >= row.epoch or (row.announced is not None and in_redis[:2] > row.announced)
