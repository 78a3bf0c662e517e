"""Who owns each partition, and checkpoints in the store: the embedded ones, and the backup of Redis."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Table, and_, select

from kneecast_services.bus import Partition
from kneecast_services.checkpoints import Checkpoint, Fenced, Mark
from kneecast_services.store.database import Database, chunks, insert, upsert
from kneecast_services.store.schema import identity, partitions, snapshots


class StoreCheckpoints:
    def __init__(self, database: Database) -> None:
        self._database = database

    def store_id(self) -> str:
        with self._database.reading() as connection:
            return str(connection.scalar(select(identity.c.store_id)))

    def take(self, partition: Partition, at_least: int = 1) -> tuple[int, Mark | None]:
        """Become the partition's one owner. Returns the new epoch, and the mark of the checkpoint here."""
        with self._database.writing() as connection:
            unowned = {**partition._asdict(), "epoch": 0, "saved_epoch": 0, "saved_sequence": 0}
            connection.execute(insert(connection, partitions).on_conflict_do_nothing(), unowned)
            row = _lock(connection, partition)
            epoch = max(row.epoch + 1, at_least)
            connection.execute(partitions.update().where(_of(partitions, partition)).values(epoch=epoch))
        return epoch, _mark(row)

    @contextmanager
    def as_owner(self, partition: Partition, epoch: int) -> Iterator[Connection]:
        """A transaction during which nobody can take the partition. Raises Fenced if somebody has."""
        with self._database.writing() as connection:
            if _lock(connection, partition).epoch != epoch:
                raise Fenced(f"another worker has taken {partition.topic} {partition.number}")
            yield connection

    def load(self, partition: Partition) -> Checkpoint | None:
        with self._database.writing(may_idle=True) as connection:
            mark = _mark(_lock(connection, partition))
            rows = connection.execute(select(snapshots).where(_of(snapshots, partition)))
            return mark and Checkpoint(mark, {row.cell_id: row.state for row in rows})

    def save(self, partition: Partition, mark: Mark, states: Mapping[str, bytes], after: Mark | None) -> bool:
        with self.as_owner(partition, mark.epoch) as connection:
            remove = snapshots.delete().where(_of(snapshots, partition))
            if after is None:
                connection.execute(remove)
            elif after != _mark(_lock(connection, partition)):
                return False
            for some in chunks([cell_id for cell_id, state in states.items() if not state]):
                connection.execute(remove.where(snapshots.c.cell_id.in_(some)))
            key = partition._asdict()
            rows = [{**key, "cell_id": cell_id, "state": state} for cell_id, state in states.items() if state]
            upsert(connection, snapshots, rows)
            save_mark(connection, partition, mark)
        return True


def save_mark(connection: Connection, partition: Partition, mark: Mark) -> None:
    saved = {f"saved_{name}": value for name, value in mark._asdict().items()}
    connection.execute(partitions.update().where(_of(partitions, partition)).values(saved))


def _of(table: Table, partition: Partition) -> ColumnElement[bool]:
    return and_(table.c.topic == partition.topic, table.c.number == partition.number)


def _lock(connection: Connection, partition: Partition) -> Row[Any]:
    return connection.execute(select(partitions).where(_of(partitions, partition)).with_for_update()).one()


def _mark(row: Row[Any]) -> Mark | None:
    return None if row.saved_offset is None else Mark(row.saved_epoch, row.saved_sequence, row.saved_offset)
