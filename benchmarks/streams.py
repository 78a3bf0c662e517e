"""Fills a topic with made-up telemetry. It runs in the Quix environment, whose producer is ten times faster than ours.

Usage: streams.py BROKER TOPIC CELLS FROM_S SPACING_S SAMPLES_PER_CELL SAMPLES_PER_MESSAGE
"""

import sys

import numpy as np
import orjson
from confluent_kafka import Producer


def main(broker: str, topic: str, cells: int, from_s: int, spacing_s: int, samples: int, per_message: int) -> None:
    producer = Producer({"bootstrap.servers": broker, "linger.ms": 50, "partitioner": "murmur2_random"})
    random = np.random.default_rng(from_s)
    cell_ids = [f"cell-{number:06}" for number in range(cells)]
    for first in range(0, samples, per_message):
        time_s = from_s + spacing_s * np.arange(first, first + per_message) + np.zeros((cells, 1))
        time_s[99::100] += 43_000  # one cell in a hundred is about to close a window
        phase = (time_s / 7200 + np.arange(cells)[:, None] * 0.618) % 1
        swing = 1 - np.abs(2 * phase - 1)
        columns = {
            "time_s": time_s,
            "current_a": (np.where(phase < 0.5, 2.2, -2.2) + random.normal(0, 0.03, phase.shape)).round(3),
            "voltage_v": (3.0 + 1.2 * swing + random.normal(0, 0.002, phase.shape)).round(3),
            "temperature_c": (25 + 8 * swing + random.normal(0, 0.2, phase.shape)).round(1),
        }
        rows = zip(
            *((column[:, 0] if per_message == 1 else column).tolist() for column in columns.values()), strict=True
        )
        for number, (cell_id, row) in enumerate(zip(cell_ids, rows, strict=True)):
            producer.produce(topic, orjson.dumps({"cell_id": cell_id, **dict(zip(columns, row, strict=True))}), cell_id)
            if number % 1000 == 0:
                while len(producer) > 20_000:
                    producer.poll(0.01)
    if producer.flush(120):
        sys.exit("the broker did not take every message")


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
