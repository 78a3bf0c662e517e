"""One worker's hold on one partition, and the checkpoints that it writes under that hold."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from kneecast_services.bus import Partition
from kneecast_services.checkpoints import Checkpoint, Checkpoints, Mark
from kneecast_services.checkpoints.sql import StoreCheckpoints, save_mark
from kneecast_services.store import Writer

log = logging.getLogger(__name__)

Dump = Callable[[Collection[str] | None], dict[str, bytes]]
"""Gives the states of some cells (empty for those that are gone), or of all."""


@dataclass
class _Copy:
    """A place that holds checkpoints, and how far it is behind memory."""

    checkpoints: Checkpoints
    mark: Mark | None = None
    changed: set[str] = field(default_factory=set)


class Lease:
    """Making one takes the partition. From then on its earlier owners' writes raise Fenced."""

    def __init__(self, partition: Partition, store: StoreCheckpoints, redis: Checkpoints | None = None) -> None:
        self.partition, self._store = partition, store
        self._copies = [_Copy(checkpoints) for checkpoints in (redis, store) if checkpoints]
        self._sequence = 0
        self._epoch, in_store = store.take(partition)

        self._latest = redis.load(partition) if redis else None
        if self._latest and self._latest.mark.epoch >= self._epoch:
            # Either we were overtaken just now, or the store was put back to a backup and lacks what this
            # checkpoint takes as stored. The store's own checkpoint is right in both cases.
            log.warning("Redis is ahead of the store for %s %d: resuming from the store", *partition)
            self._epoch, in_store = store.take(partition, at_least=self._latest.mark.epoch + 1)
            self._latest = None
        if in_store and (self._latest is None or in_store > self._latest.mark):
            self._latest = store.load(partition)
            self._copies[-1].mark = in_store
        elif self._latest:
            self._copies[0].mark = self._latest.mark
        self.saved_offset = self._latest.mark.offset if self._latest else None

    def resume(self) -> Checkpoint | None:
        """Hand over the newest checkpoint, once."""
        latest, self._latest = self._latest, None
        return latest

    @contextmanager
    def writer(self, offset: int | None = None) -> Iterator[Writer]:
        """A fenced transaction. A partition without state in memory saves its `offset` in the same one."""
        with self._store.as_owner(self.partition, self._epoch) as connection:
            yield Writer(connection, registers=False)
            if offset is not None:
                save_mark(connection, self.partition, self._next_mark(offset))
        if offset is not None:
            self.saved_offset = offset

    def note_changed(self, cell_ids: Collection[str]) -> None:
        for copy in self._copies:
            copy.changed.update(cell_ids)

    def checkpoint(self, offset: int, dump: Dump, *, back_up: bool) -> None:
        """Save the changed cells with the offset. Closed windows and dead letters before it must be safe already."""
        mark = self._next_mark(offset)
        for copy in self._copies if back_up else self._copies[:1]:
            if copy.mark and copy.mark.offset == offset and not copy.changed:
                continue
            if not (copy.mark and copy.checkpoints.save(self.partition, mark, dump(copy.changed), copy.mark)):
                if copy.mark:
                    log.warning("the checkpoint of %s %d was lost or put back: writing all of it", *self.partition)
                copy.checkpoints.save(self.partition, mark, dump(None), None)
            copy.mark, copy.changed = mark, set()
        self.saved_offset = offset

    def _next_mark(self, offset: int) -> Mark:
        self._sequence += 1
        return Mark(self._epoch, self._sequence, offset)
