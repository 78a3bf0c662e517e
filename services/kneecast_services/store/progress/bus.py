"""A bus in the store's own tables, for a site that reads MQTT and has no Kafka.

Every topic has one partition, and every group one member. Messages are kept for a while after they are read.
"""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import msgspec
from sqlalchemy import select

from kneecast_services.bus import Partition, WholeMessage
from kneecast_services.bus.interface import Headers
from kneecast_services.bus.local import LocalConsumer, LocalMessage
from kneecast_services.store.engines.database import Connection, Database, insert, upsert
from kneecast_services.store.progress import partitions
from kneecast_services.store.schema.streams import topic_messages, topic_positions

MOST_DEAD_LETTERS = 100_000
MOST_READ_MESSAGES = 500_000
"""Of each topic, so many stay after a checkpoint holds them, to be read again if their mapping was wrong."""
_MOST_PER_POLL = 2000
_END = ""
"""The reader under which a topic's end is kept, since its messages may all be gone."""
_Body = tuple[bytes | None, bytes | None, list[tuple[str, bytes]]]
_decode = msgspec.msgpack.Decoder(_Body).decode


class StoreBus:
    def __init__(self, database: Database, dead_letter_topic: str) -> None:
        self.database, self.dead_letter_topic = database, dead_letter_topic

    def ensure_topics(self, topics: Sequence[str], partitions: int | None = None) -> None:
        """A topic needs no making."""

    def topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        with self.database.reading() as connection:
            return dict.fromkeys(topics, f"in store {partitions.store_id(connection)}")

    def largest_message(self, topic: str) -> int:
        return sys.maxsize

    def producer(self) -> "StoreProducer":
        return StoreProducer(self)

    def consumer(self, topics: Sequence[str], group: str, whole: Sequence[str] = ()) -> LocalConsumer:
        return LocalConsumer(self, topics, group)

    def earliest_offsets(self, topic: str) -> dict[Partition, int]:
        return self.offsets_at(topic, 0)

    def offsets_at(self, topic: str, sent_at: float) -> dict[Partition, int]:
        """Of the first message that was sent at or after a Unix time; the end, if there is none."""
        columns, ends = topic_messages.c, self.end_offsets(topic)
        query = select(columns.position).where(columns.topic == topic, columns.sent_at >= sent_at)
        with self.database.reading() as connection:
            first = connection.scalar(query.order_by(columns.position).limit(1))
        return ends if first is None else {Partition(topic, 0): first}

    def end_offsets(self, topic: str) -> dict[Partition, int]:
        return {Partition(topic, 0): self.committed(_END).get(Partition(topic, 0), 0)}

    def committed(self, group: str) -> dict[Partition, int]:
        query = select(topic_positions).where(topic_positions.c.reader == group)
        with self.database.reading() as connection:
            return {Partition(row.topic, 0): row.position for row in connection.execute(query)}

    def signatures(self, group: str) -> dict[Partition, str]:
        """No other store's ingestors can read these topics."""
        return {}

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        with self.database.writing() as connection:
            _move(connection, group, offsets)
            for partition, offset in offsets.items():
                _delete_before(connection, partition.topic, offset - MOST_READ_MESSAGES)

    def read(self, topic: str, start: Mapping[Partition, int]) -> Iterator[tuple[Partition, WholeMessage]]:
        [(partition, end)] = self.end_offsets(topic).items()
        position = start.get(partition, 0)
        while position < end and (messages := self.messages_from(topic, position)):
            yield from ((partition, message) for message in messages if message.offset < end)
            position = messages[-1].offset + 1

    def oldest_unread_at(self, topic: str, offsets: Mapping[Partition, int]) -> float | None:
        return next((message.timestamp / 1000 for _, message in self.read(topic, offsets)), None)

    def messages_from(self, topic: str, offset: int) -> list[LocalMessage]:
        query = select(topic_messages).where(topic_messages.c.topic == topic, topic_messages.c.position >= offset)
        with self.database.reading() as connection:
            rows = connection.execute(query.order_by(topic_messages.c.position).limit(_MOST_PER_POLL))
            return [LocalMessage(row.position, *_decode(row.body), round(row.sent_at * 1000)) for row in rows]


class StoreProducer:
    def __init__(self, bus: StoreBus) -> None:
        self._bus = bus
        self._queued: defaultdict[str, list[bytes]] = defaultdict(list)

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, headers: Headers = (), partition: int | None = None
    ) -> None:
        self._queued[topic].append(msgspec.msgpack.encode((key, value, list(headers))))

    def flush(self) -> None:
        if self._queued:
            with self._bus.database.writing() as connection:
                self.write(connection)

    def write(self, connection: Connection) -> None:
        """Add what is queued within a transaction of the caller's."""
        for topic, bodies in sorted(self._queued.items()):
            grown = insert(connection, topic_positions).values(topic=topic, reader=_END, position=len(bodies))
            end = connection.execute(
                grown.on_conflict_do_update(
                    index_elements=["topic", "reader"], set_={"position": topic_positions.c.position + len(bodies)}
                ).returning(topic_positions.c.position)
            ).scalar_one()
            common = {"topic": topic, "sent_at": time.time()}
            rows = [common | {"position": at, "body": body} for at, body in enumerate(bodies, end - len(bodies))]
            connection.execute(topic_messages.insert(), rows)
            if topic == self._bus.dead_letter_topic:
                _delete_before(connection, topic, end - MOST_DEAD_LETTERS)
        self._queued.clear()

    def close(self) -> None:
        self._queued.clear()


def _move(connection: Connection, reader: str, offsets: Mapping[Partition, int]) -> None:
    rows = [{"topic": key.topic, "reader": reader, "position": offset} for key, offset in offsets.items()]
    upsert(connection, topic_positions, rows)


def _delete_before(connection: Connection, topic: str, position: int) -> None:
    connection.execute(
        topic_messages.delete().where(topic_messages.c.topic == topic, topic_messages.c.position < position)
    )
