"""The quick reader of Kafka's record batches, where its numbers change from one byte to two and from two to three."""

from itertools import product

from kafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder

from kneecast_services.bus.kafka_records import _messages


def test_sizes_and_offsets_of_every_length_are_read():
    sizes = [None, 0, 1, 55, 63, 64, 65, 8120, 8127, 8128, 8191, 8192]
    contents = [None if size is None else bytes([200 + size % 50]) * size for size in sizes]
    offsets = [*range(70), *range(8120, 8194)]
    sent = [(offset, *pair) for offset, pair in zip(offsets, product(contents, contents), strict=True)]
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, batch_size=10**7)
    for offset, key, value in sent:
        builder.append(offset, 1000 + offset**2, key, value, [("header", b"x" * offset), ("é", None)][: offset % 3])

    read = _messages(DefaultRecordBatch(batch := bytes(builder.build())))

    assert [(message.offset, message.key, message.value) for message in read] == sent
    whole, theirs = _messages(DefaultRecordBatch(batch), whole=True), DefaultRecordBatch(batch)
    assert [(each.value, each.timestamp, list(each.headers)) for each in whole] == [
        (each.value, each.timestamp, each.headers) for each in theirs
    ]
