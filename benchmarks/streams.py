"""Fills a topic with made-up telemetry. It runs in the Quix environment, whose producer is ten times faster than ours.

Usage: streams.py BROKER TOPIC SENDERS FROM_S SPACING_S SAMPLES_EACH SAMPLES_PER_MESSAGE [CELLS_PER_PACK [FIRST]]

The senders are cells or, with CELLS_PER_PACK, packs. They are numbered from FIRST.
"""

import sys

import numpy as np
import orjson
from confluent_kafka import Producer

PROBES_PER_PACK = 8
CYCLE_S = 7200


def cell_columns(time_s, random):
    """Two-hour cycles with noise, a row for each sender."""
    phase = (time_s / CYCLE_S + np.arange(len(time_s))[:, None] * 0.618) % 1
    swing = 1 - np.abs(2 * phase - 1)
    return {
        "time_s": time_s,
        "current_a": (np.where(phase < 0.5, 2.2, -2.2) + random.normal(0, 0.03, phase.shape)).round(3),
        "voltage_v": (3.0 + 1.2 * swing + random.normal(0, 0.002, phase.shape)).round(3),
        "temperature_c": (25 + 8 * swing + random.normal(0, 0.2, phase.shape)).round(1),
    }


def pack_columns(time_s, random, cells):
    columns = cell_columns(time_s, random)
    voltage_v, temperature_c = columns.pop("voltage_v"), columns["temperature_c"]
    return columns | {
        "cell_voltages_v": random.normal(voltage_v[..., None], 0.004, (*time_s.shape, cells)).round(3),
        "temperature_c": random.normal(temperature_c[..., None], 0.5, (*time_s.shape, PROBES_PER_PACK)).round(1),
        "soc_percent": (5 + (voltage_v - 3) * 75).round(1),
    }


def main(broker, topic, senders, from_s, spacing_s, samples, per_message, cells_per_pack=0, first_number=0):
    producer = Producer({"bootstrap.servers": broker, "linger.ms": 50, "partitioner": "murmur2_random"})
    random, kind = np.random.default_rng(from_s), "pack" if cells_per_pack else "cell"
    sender_ids = [f"{kind}-{number:06}" for number in range(first_number, first_number + senders)]
    for first in range(0, samples, per_message):
        time_s = from_s + spacing_s * np.arange(first, first + per_message) + np.zeros((senders, 1))
        time_s[99::100] += 43_000  # one sender in a hundred is about to close a window
        columns = pack_columns(time_s, random, cells_per_pack) if cells_per_pack else cell_columns(time_s, random)
        rows = zip(*(column[:, 0].copy() if per_message == 1 else column for column in columns.values()), strict=True)
        for number, (sender_id, row) in enumerate(zip(sender_ids, rows, strict=True)):
            message = {f"{kind}_id": sender_id, **dict(zip(columns, row, strict=True))}
            producer.produce(topic, orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY), sender_id)
            if number % 100 == 0:
                while len(producer) > 10_000:
                    producer.poll(0.01)
    if producer.flush(120):
        sys.exit("the broker did not take every message")


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
