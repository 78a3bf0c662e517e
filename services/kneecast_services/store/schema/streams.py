"""Where the ingestors have got to in each partition."""

from sqlalchemy import BigInteger, Column, Double, Integer, LargeBinary, Table, Text

from kneecast_services.store.schema.base import cell_key, metadata

identity = Table(
    "identity",  # one row: names this store's keys in Redis, and is locked by whoever publishes the outbox
    metadata,
    Column("store_id", Text, primary_key=True),
)

partitions = Table(
    "partitions",
    metadata,
    Column("topic", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("epoch", BigInteger, nullable=False),  # raised by each worker that takes it
    Column("saved_epoch", BigInteger, nullable=False),
    Column("saved_sequence", BigInteger, nullable=False),
    Column("saved_offset", BigInteger),
    Column("topic_id", Text),  # a topic that is deleted and made again keeps its name, but not its id
    Column("announced_epoch", BigInteger),  # with the sequence: the latest checkpoint that may be in Redis
    Column("announced_sequence", BigInteger),
    Column("report", LargeBinary),  # what its messages have given: see ingestor/watch.py
)

snapshots = Table(
    "snapshots",  # open windows, as of the partition's saved offset
    metadata,
    Column("topic", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    cell_key(),
    Column("state", LargeBinary, nullable=False),
)

topic_messages = Table(
    "topic_messages",  # the topics of a site that has no Kafka
    metadata,
    Column("topic", Text, primary_key=True),
    Column("position", BigInteger, primary_key=True, autoincrement=False),
    Column("sent_at", Double, nullable=False),
    Column("body", LargeBinary, nullable=False),  # the key, the value and the headers, in MessagePack
)

topic_positions = Table(
    "topic_positions",  # how far each group has read those
    metadata,
    Column("topic", Text, primary_key=True),
    Column("reader", Text, primary_key=True),
    Column("position", BigInteger, nullable=False),
)
