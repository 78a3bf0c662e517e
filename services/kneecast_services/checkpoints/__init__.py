"""Where a partition's open windows and offset are saved: Redis, or a table in the store."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from kneecast.errors import KneecastError
from kneecast_services.bus import Partition
from kneecast_services.store.progress.partitions import Mark

__all__ = ["Checkpoint", "Checkpoints", "Fenced", "Mark"]


class Fenced(KneecastError):
    """Another worker has taken the partition. Drop everything in memory and join the group again."""


class Checkpoint(NamedTuple):
    mark: Mark
    states: dict[str, bytes]


class Checkpoints(Protocol):
    """Each call is atomic, and may raise Unavailable."""

    def load(self, partition: Partition) -> Checkpoint | None: ...

    def save(self, partition: Partition, mark: Mark, states: Mapping[str, bytes], after: Mark | None) -> bool:
        """Apply changed states to the checkpoint `after`, or replace everything if that is None.

        An empty state removes its cell. Returns False, and writes nothing, if what is saved is not `after`. Raises
        Fenced if the partition is known to have a later epoch.
        """
