"""Sends a fleet's data to the bus as the messages that the ingestor reads."""

import math

import msgspec
import numpy as np

from kneecast.arrays import Records
from kneecast.history import SOURCES
from kneecast.messages import Cell
from kneecast.windows import Samples
from kneecast_services.bus import Producer
from kneecast_services.settings import Settings

MOST_SAMPLES_PER_MESSAGE = 5000
"""Keeps a message well below Kafka's default limit of 1 MB."""


class Feed:
    """Messages are keyed by cell. Create the topics first (`Feed.topics`), and flush the producer at the end."""

    def __init__(self, producer: Producer, settings: Settings) -> None:
        self._producer, self._topics = producer, settings.topics

    @staticmethod
    def topics(settings: Settings) -> list[str]:
        """The topics that a feed sends to, for `Bus.ensure_topics`."""
        return [settings.topics.cells, settings.topics.capacity, settings.topics.telemetry]

    def cell(self, cell: Cell) -> None:
        self._producer.send(self._topics.cells, cell.cell_id.encode(), cell.model_dump_json(exclude_none=True).encode())

    def readings(self, cell_id: str, readings: Records) -> None:
        """Send READING records."""
        for time_s, capacity_ah, source in readings.tolist():
            fields = {"time_s": time_s, "capacity_ah": capacity_ah, "source": SOURCES[source]}
            self._send(self._topics.capacity, cell_id, fields)

    def samples(self, cell_id: str, samples: Samples, per_message: int = 500) -> None:
        """Send samples as arrays of up to `per_message`, or as plain numbers if that is 1."""
        columns = {"time_s": samples.time_s, "current_a": samples.current_a, "voltage_v": samples.voltage_v}
        if not np.isnan(samples.temperature_c).all():
            columns["temperature_c"] = samples.temperature_c  # msgspec writes NaN as null
        size = min(per_message, MOST_SAMPLES_PER_MESSAGE)
        for number in range(math.ceil(len(samples) / size)):
            rows = number if size == 1 else slice(number * size, (number + 1) * size)
            self._send(
                self._topics.telemetry, cell_id, {name: column[rows].tolist() for name, column in columns.items()}
            )

    def _send(self, topic: str, cell_id: str, fields: dict[str, object]) -> None:
        self._producer.send(topic, cell_id.encode(), msgspec.json.encode({"cell_id": cell_id, **fields}))
