"""Who owns each partition, and checkpoints in the store: the embedded ones, and the backup of Redis."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from kneecast_services.bus import Partition
from kneecast_services.checkpoints import Checkpoint, Fenced, Mark
from kneecast_services.store.engines.database import Connection, Database
from kneecast_services.store.progress import partitions
from kneecast_services.store.progress.partitions import PartitionRow, save_mark


class StoreCheckpoints:
    def __init__(self, database: Database) -> None:
        self._database = database

    def store_id(self) -> str:
        with self._database.reading() as connection:
            return partitions.store_id(connection)

    def take(self, partition: Partition, at_least: int = 1) -> PartitionRow:
        """Become the partition's one owner. Returns its row, with the new epoch."""
        with self._database.writing() as connection:
            partitions.add_if_new(connection, partition)
            row = partitions.lock(connection, partition)
            epoch = max(row.epoch + 1, at_least)
            partitions.update(connection, partition, epoch=epoch)
        return row._replace(epoch=epoch)

    @contextmanager
    def as_owner(self, partition: Partition, epoch: int) -> Iterator[Connection]:
        """A transaction during which nobody can take the partition. Raises Fenced if somebody has."""
        with self._database.writing() as connection:
            if partitions.lock(connection, partition).epoch != epoch:
                raise Fenced(f"another worker has taken {partition.topic} {partition.number}")
            yield connection

    def check_owner(self, epochs: Mapping[Partition, int]) -> None:
        """Raise Fenced if any of these partitions has been taken since it had this epoch."""
        with self._database.reading() as connection:
            present = partitions.epochs(connection)
        for partition, epoch in epochs.items():
            if present.get(partition) != epoch:
                raise Fenced(f"{partition.topic} {partition.number} has a new owner, or its offset was reset")

    def load(self, partition: Partition) -> Checkpoint | None:
        with self._database.writing() as connection:
            mark = partitions.lock(connection, partition).saved
            return mark and Checkpoint(mark, partitions.read_states(connection, partition))

    def save(self, partition: Partition, mark: Mark, states: Mapping[str, bytes], after: Mark | None) -> bool:
        with self.as_owner(partition, mark.epoch) as connection:
            if after is not None and after != partitions.lock(connection, partition).saved:
                return False
            partitions.write_states(connection, partition, states, only=after is None)
            save_mark(connection, partition, mark)
        return True

    def announce(self, partition: Partition, mark: Mark) -> None:
        """Note that the store holds all that the checkpoint `mark` takes as stored, before it is written to Redis."""
        with self.as_owner(partition, mark.epoch) as connection:
            partitions.update(connection, partition, announced_epoch=mark.epoch, announced_sequence=mark.sequence)

    def reports(self) -> dict[Partition, bytes]:
        with self._database.reading() as connection:
            return partitions.read_reports(connection)

    def save_report(self, partition: Partition, epoch: int, report: bytes) -> None:
        with self.as_owner(partition, epoch) as connection:
            partitions.update(connection, partition, report=report)

    def newer_in_redis(self, partition: Partition) -> bool:
        """Whether a checkpoint went to Redis after the last one that is here."""
        with self._database.writing() as connection:
            partitions.add_if_new(connection, partition)
            row = partitions.lock(connection, partition)
        return row.announced is not None and (row.saved is None or row.announced > row.saved[:2])

    def name_topic(self, partition: Partition, epoch: int, topic_id: str, moved: Checkpoint | None = None) -> None:
        """Note which topic the offsets count in, and save the checkpoint that was `moved` to it in the same step."""
        with self.as_owner(partition, epoch) as connection:
            partitions.update(connection, partition, topic_id=topic_id)
            if moved:
                partitions.write_states(connection, partition, moved.states, only=True)
                save_mark(connection, partition, moved.mark)
