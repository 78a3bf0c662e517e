"""The rows that say who owns each partition, and how far it has been read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, and_, select

from kneecast_services.bus import Partition
from kneecast_services.store.engines.database import chunks, insert, upsert
from kneecast_services.store.schema import identity, partitions, snapshots


class Mark(NamedTuple):
    """Names a checkpoint. A later one compares greater."""

    epoch: int
    sequence: int
    offset: int
    """Of the first message that the checkpoint does not hold."""


class PartitionRow(NamedTuple):
    epoch: int
    """Raised by each worker that takes the partition."""
    topic_id: str | None
    """Of the topic that the offsets count in. None until a worker has noted it."""
    saved: Mark | None
    """The checkpoint in the store."""
    announced: tuple[int, int] | None
    """The epoch and sequence of the latest checkpoint that a worker set out to write to Redis."""


def store_id(connection: Connection) -> str:
    return str(connection.scalar(select(identity.c.store_id)))


def epochs(connection: Connection) -> dict[Partition, int]:
    query = select(partitions.c.topic, partitions.c.number, partitions.c.epoch)
    return {Partition(row.topic, row.number): row.epoch for row in connection.execute(query)}


def read_reports(connection: Connection) -> dict[Partition, bytes]:
    """Of the topics as they are now. One that was made again with fewer partitions leaves rows of its former self."""
    rows = connection.execute(select(partitions).where(partitions.c.report.is_not(None))).all()
    present = {row.topic: row.topic_id for row in rows if row.number == 0}
    return {
        Partition(row.topic, row.number): row.report
        for row in rows
        if present.get(row.topic, row.topic_id) == row.topic_id
    }


def add_if_new(connection: Connection, partition: Partition) -> None:
    unowned = {**partition._asdict(), "epoch": 0, "saved_epoch": 0, "saved_sequence": 0}
    connection.execute(insert(connection, partitions).on_conflict_do_nothing(), unowned)


def lock(connection: Connection, partition: Partition) -> PartitionRow:
    """Read the partition's row, and keep others from changing it until the transaction ends."""
    columns = [column for column in partitions.c if column.name != "report"]
    row = connection.execute(select(*columns).where(_of(partitions, partition)).with_for_update()).one()
    saved = None if row.saved_offset is None else Mark(row.saved_epoch, row.saved_sequence, row.saved_offset)
    announced = None if row.announced_epoch is None else (row.announced_epoch, row.announced_sequence)
    return PartitionRow(row.epoch, row.topic_id, saved, announced)


def update(connection: Connection, partition: Partition, **values: Any) -> None:
    connection.execute(partitions.update().where(_of(partitions, partition)).values(values))


def save_mark(connection: Connection, partition: Partition, mark: Mark) -> None:
    update(connection, partition, saved_epoch=mark.epoch, saved_sequence=mark.sequence, saved_offset=mark.offset)


def read_states(connection: Connection, partition: Partition) -> dict[str, bytes]:
    return {row.cell_id: row.state for row in connection.execute(select(snapshots).where(_of(snapshots, partition)))}


def write_states(connection: Connection, partition: Partition, states: Mapping[str, bytes], *, only: bool) -> None:
    """Save the cells' states. An empty one removes its cell, and `only` removes every cell that is not given."""
    remove = snapshots.delete().where(_of(snapshots, partition))
    if only:
        connection.execute(remove)
    for some in chunks([cell_id for cell_id, state in states.items() if not state]):
        connection.execute(remove.where(snapshots.c.cell_id.in_(some)))
    key = partition._asdict()
    rows = [{**key, "cell_id": cell_id, "state": state} for cell_id, state in states.items() if state]
    upsert(connection, snapshots, rows)


def _of(table: Table, partition: Partition) -> ColumnElement[bool]:
    return and_(table.c.topic == partition.topic, table.c.number == partition.number)
