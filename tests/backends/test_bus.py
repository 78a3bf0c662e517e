"""One contract for Kafka, the bus in memory and the bus in a store."""

import random
import threading
import time
import uuid
from contextlib import closing

import pytest
from kafka import KafkaProducer

from kneecast.errors import BadInput, Unavailable
from kneecast_services.bus import Partition
from kneecast_services.bus.kafka import KafkaBus
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.settings import Topics
from kneecast_services.store import open_store
from kneecast_services.store.progress.bus import StoreBus
from tests.support import free_port, wait_until


@pytest.fixture(params=["memory", "store", "kafka"])
def bus(request, tmp_path):
    if request.param == "store":
        with open_store(tmp_path / "store.db", create=True) as store:
            yield StoreBus(store.database, "dead")
    elif request.param == "memory":
        yield MemoryBus()
    else:
        yield KafkaBus(request.getfixturevalue("kafka").address, {}, Topics(partitions=1))


def fill(bus):
    topic = uuid.uuid4().hex
    bus.ensure_topics([topic])
    bus.ensure_topics([topic])
    with closing(bus.producer()) as producer:
        for number in range(5):
            producer.send(topic, b"key", b"%d" % number, [("why", b"test")])
        producer.flush()
    return Partition(topic, 0)


def test_messages_are_read_back_in_order_with_key_and_headers(bus):
    partition = fill(bus)
    read = [
        (at, each.offset, each.key, each.value, each.headers) for at, each in bus.read(partition.topic, {partition: 3})
    ]
    assert read == [(partition, number, b"key", b"%d" % number, [("why", b"test")]) for number in (3, 4)]
    assert bus.end_offsets(partition.topic) == {partition: 5}


def test_a_consumer_gives_nothing_until_it_is_told_where_to_start(bus):
    partition = fill(bus)
    group = partition.topic
    with closing(bus.consumer([partition.topic], group)) as consumer:

        def assigned():
            assert not consumer.poll(0.1)
            return consumer.new_assignment()

        assert wait_until(assigned) == {partition}
        assert consumer.new_assignment() is None
        for start, first in [(2, 2), (consumer.earliest_offset(partition), 0)]:
            consumer.seek(partition, start)
            assert [each.offset for each in wait_until(lambda: consumer.poll(0.1))[partition]] == list(range(first, 5))
        assert (consumer.earliest_offset(partition), consumer.end_offset(partition)) == (0, 5)
        consumer.commit({partition: 4})
        assert wait_until(lambda: consumer.poll(0.1) or bus.committed(group)) == {partition: 4}


def test_an_idle_group_keeps_offsets(bus):
    partition = fill(bus)
    assert bus.committed(partition.topic) == {}
    bus.commit(partition.topic, {partition: 3})
    assert bus.committed(partition.topic) == {partition: 3}


@pytest.mark.parametrize("bus", ["memory", "kafka"], indirect=True)
def test_a_missing_topic_is_named(bus):
    with pytest.raises(BadInput, match="no topic nowhere"):
        bus.end_offsets("nowhere")


@pytest.mark.parametrize("codec", [None, "gzip", "snappy", "lz4", "zstd", "transactions"])
def test_the_quick_consumer_reads_what_kafka_python_reads(kafka, codec):
    chance, topic, transactional = random.Random(0), uuid.uuid4().hex, codec == "transactions"
    bus = KafkaBus(kafka.address, {"max_poll_records": 70, "max_partition_fetch_bytes": 50_000}, Topics(partitions=1))
    bus.ensure_topics([topic])
    options = {"transactional_id": topic} if transactional else {"compression_type": codec}
    with closing(KafkaProducer(bootstrap_servers=kafka.address, linger_ms=50, **options)) as producer:
        if transactional:
            producer.init_transactions()
        for batch in range(5):
            if transactional:
                producer.begin_transaction()
            for _ in range(150):
                key, value = (chance.choice([None, b"", b"\xff" * chance.choice([1, 63, 64, 9000])]) for _ in range(2))
                headers = chance.choice([[], [("trace", b"\x80" * 200)]])
                producer.send(
                    topic,
                    value,
                    b"k" if key is value is None else key,
                    headers,
                    timestamp_ms=int(time.time() * 1000) - chance.randrange(10**7),
                )
            producer.flush()
            if transactional:
                producer.abort_transaction() if batch % 2 else producer.commit_transaction()

    expected = [(each.offset, each.key, each.value) for _, each in bus.read(topic, {})]
    assert len(expected) == (450 if transactional else 750)
    with closing(bus.consumer([topic], topic)) as consumer:
        [partition] = wait_until(lambda: consumer.poll(0.1) or consumer.new_assignment())
        consumer.seek(partition, 3)
        read = []

        def read_all():
            read.extend((each.offset, each.key, each.value) for each in consumer.poll(0.1).get(partition, []))
            return len(read) >= len(expected) - 3

        wait_until(read_all, every_s=0)
    assert read == expected[3:]


def test_a_send_that_fails_makes_the_flush_fail(kafka):
    bus = KafkaBus(kafka.address, {"max_request_size": "9000000"}, Topics(partitions=1))
    with closing(bus.producer()) as producer:
        producer.send(fill(bus).topic, b"key", bytes(2_000_000))
        with pytest.raises(Unavailable, match="TooLarge"):
            producer.flush()


def test_an_unreachable_broker_is_named_and_leaves_no_thread_behind():
    address, threads = f"127.0.0.1:{free_port()}", set(threading.enumerate())
    with pytest.raises(Unavailable, match=f"Kafka at {address}"):
        KafkaBus(address, {"bootstrap_timeout_ms": 300}, Topics()).ensure_topics(["a"])
    assert set(threading.enumerate()) <= threads


def test_an_unknown_option_gets_the_nearest_name():
    with pytest.raises(BadInput, match="did you mean sasl_mechanism"):
        KafkaBus("127.0.0.1:1", {"sasl_mechanisms": "PLAIN"}, Topics())
