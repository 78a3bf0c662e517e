"""A quicker way through kafka-python's fetched batches, for the ingestor.

With one sample a message, two thirds of the ingestor's time went into kafka-python building two objects of some ten
fields for each record. This reads just the offset, key and value, from the record format in Kafka's protocol guide.
Fetching, checksums, decompression and everything about transactions stay kafka-python's. It leans on that library's
internals, which is why its version is pinned; a test compares the two readers on a real broker.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import msgspec
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError
from kafka.net.transport import KafkaTCPTransport
from kafka.record.util import decode_varint

_LONG_OR_NEGATIVE = 0b1000_0001
_RECEIVED_BYTES = 1 << 20


class _Message(msgspec.Struct, gc=False):
    offset: int
    key: bytes | None
    value: bytes | None


class _WholeMessage(_Message, gc=False):
    timestamp: int
    headers: Sequence[tuple[str, bytes | None]]


class _Records(Fetcher.PartitionRecords):  # type: ignore[misc]
    def _contains_abort_marker(self, batch: Any) -> bool:
        """Compaction can leave a transaction marker's batch without its record, on which kafka-python raises."""
        return bool(batch.records_count and super()._contains_abort_marker(batch))


class _QuickRecords(_Records):
    whole: Collection[str] = ()

    def _unpack_records(self, partition: Any, records: Any, *deserializers: Any) -> Iterator[Any]:
        batches = list(iter(records.next_batch, None))
        if any(batch.magic != 2 or batch.is_transactional or batch.is_control_batch for batch in batches):
            again = SimpleNamespace(next_batch=partial(next, iter(batches), None))
            yield from super()._unpack_records(partition, again, *deserializers)
            return
        for batch in batches:
            if self.check_crcs and not batch.validate_crc():
                raise CorruptRecordError(f"the batch at offset {batch.base_offset} of {partition} fails its checksum")
            self.leader_epoch = batch.leader_epoch
            self.bytes_read += batch.size_in_bytes
            for message in _messages(batch, partition.topic in self.whole):
                self.next_fetch_offset = message.offset + 1
                yield message
            self.next_fetch_offset = batch.next_offset  # compaction may have removed its last records
        self.drain()


def _messages(batch: Any, whole: bool = False) -> list[_Message]:
    iter(batch)  # decompresses
    data, end, base_offset, messages = bytes(batch._buffer), batch._pos, batch.base_offset, list[_Message]()
    first_timestamp, by_broker = batch.first_timestamp, batch.timestamp_type == batch.LOG_APPEND_TIME
    for _ in range(batch.records_count):
        # The numbers are zigzag varints. Those that are not negative and fit one or two bytes, as nearly all do, are
        # read in place, since a call for each would take most of the time.
        if (low := data[end]) > 127 > data[end + 1]:
            length, at = ((low & 127) >> 1) | (data[end + 1] << 6), end + 2
        else:
            length, at = decode_varint(data, end)
        end = at + length
        timestamp_at = at = at + 1  # past the attributes
        while data[at] > 127:  # the timestamp
            at += 1
        if (low := data[at + 1]) < 128:
            offset_delta, at = low >> 1, at + 2
        elif data[at + 2] < 128:
            offset_delta, at = ((low & 127) >> 1) | (data[at + 2] << 6), at + 3
        else:
            offset_delta, at = decode_varint(data, at + 1)
        if not (low := data[at]) & _LONG_OR_NEGATIVE:
            size, at = low >> 1, at + 1
        else:
            size, at = decode_varint(data, at)
        key = None if size < 0 else data[at : (at := at + size)]
        if (low := data[at]) > 127 > data[at + 1]:
            size, at = ((low & 127) >> 1) | (data[at + 1] << 6), at + 2
        else:
            size, at = decode_varint(data, at)
        value = None if size < 0 else data[at : (at := at + size)]
        if whole:
            timestamp = batch.max_timestamp if by_broker else first_timestamp + decode_varint(data, timestamp_at)[0]
            headers = _headers(data, at) if data[at] else ()
            messages.append(_WholeMessage(base_offset + offset_delta, key, value, timestamp, headers))
        else:
            messages.append(_Message(base_offset + offset_delta, key, value))
    return messages


def _headers(data: bytes, at: int) -> list[tuple[str, bytes | None]]:
    count, at = decode_varint(data, at)
    headers = []
    for _ in range(count):
        size, at = decode_varint(data, at)
        name = data[at : (at := at + size)].decode(errors="replace")
        size, at = decode_varint(data, at)
        headers.append((name, None if size < 0 else data[at : (at := at + size)]))
    return headers


def _receive_much(transport: Any, receive: Any = KafkaTCPTransport._sock_recv) -> Any:
    """kafka-python reads its socket 4 kB at a time. Its own method still deals with every failure."""
    with suppress(OSError):
        if data := transport._sock.recv(_RECEIVED_BYTES):
            return data, None
    return receive(transport)


def skip_empty_markers(consumer: Any) -> None:
    """Make one KafkaConsumer pass over emptied transaction markers, as Java's client does."""
    consumer._fetcher.PartitionRecords = _Records


def speed_up(consumer: Any, whole: Collection[str] = ()) -> None:
    """Make one KafkaConsumer give messages that have only an offset, a key and a value. It skips empty markers too.

    Those of the `whole` topics have their headers and timestamps as well.
    """
    consumer._fetcher.PartitionRecords = type("Records", (_QuickRecords,), {"whole": frozenset(whole)})
    KafkaTCPTransport._sock_recv = _receive_much
