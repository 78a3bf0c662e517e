"""Sends a fleet's data to the bus as the messages that the ingestor reads."""

import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.history import SOURCES
from kneecast.messages import Cell, Pack
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import Positions, position_at
from kneecast.telemetry.samples import COLUMNS, MIN_CELL, MIN_PLACE
from kneecast_services.bus import Producer
from kneecast_services.settings import Settings

MOST_SAMPLES_PER_MESSAGE = 5000
"""Keeps a message well below Kafka's default limit of 1 MB."""
_MOST_VALUES_PER_MESSAGE = 5 * MOST_SAMPLES_PER_MESSAGE


class Feed:
    """Messages are keyed by cell or pack. First create the topics (`Feed.topics`), and at last flush the producer."""

    def __init__(self, producer: Producer, settings: Settings) -> None:
        self._producer, self._topics = producer, settings.topics

    @staticmethod
    def topics(settings: Settings) -> list[str]:
        """The topics that a feed sends to, for `Bus.ensure_topics`."""
        return [settings.topics.cells, settings.topics.capacity, settings.topics.telemetry]

    def cell(self, cell: Cell) -> None:
        self._producer.send(self._topics.cells, cell.cell_id.encode(), cell.model_dump_json(exclude_none=True).encode())

    def pack_record(self, pack: Pack) -> None:
        self._send(self._topics.cells, pack.pack_id, pack.model_dump(exclude_none=True))

    def readings(
        self, owner_id: str, readings: Records, *, of_pack: bool = False, measure: str = "capacity_ah"
    ) -> None:
        """Send the READING records of a cell or a pack, whose values are those of the field `measure`."""
        for time_s, value, source in readings.tolist():
            fields = {"time_s": time_s, measure: value, "source": SOURCES[source]}
            self._send(self._topics.capacity, owner_id, {"pack_id" if of_pack else "cell_id": owner_id, **fields})

    def pack_readings(self, pack_id: str, readings: Records) -> None:
        """Send READING records of a whole pack."""
        for time_s, capacity_ah, source in readings.tolist():
            fields = {"pack_id": pack_id, "time_s": time_s, "capacity_ah": capacity_ah, "source": SOURCES[source]}
            self._send(self._topics.capacity, pack_id, fields)

    def samples(self, cell_id: str, samples: Samples, per_message: int = 500) -> None:
        """Send samples as arrays of up to `per_message`, or as plain numbers if that is 1."""
        columns = {"time_s": samples.time_s, "current_a": samples.current_a, "voltage_v": samples.voltage_v}
        columns |= _measured(temperature_c=samples.temperature_c, soc_percent=samples.soc_percent)
        columns |= _measured(**{name: getattr(samples, name) for name in COLUMNS[MIN_CELL:MIN_PLACE]})
        columns |= {
            name: _as_labels(places)
            for name, places in _measured(
                min_cell_place=samples.min_cell_place, max_cell_place=samples.max_cell_place
            ).items()
        }
        for fields in _in_messages(
            columns, min(per_message, MOST_SAMPLES_PER_MESSAGE, _MOST_VALUES_PER_MESSAGE // len(columns))
        ):
            self._send(self._topics.telemetry, cell_id, {"cell_id": cell_id, **fields})

    def pack(
        self,
        pack_id: str,
        time_s: Floats,
        current_a: Floats,
        cell_voltages_v: Floats,
        temperatures_c: Floats | None = None,
        soc_percent: Floats | None = None,
        *,
        soh_percent: Floats | None = None,
        cells: Positions | None = None,
        per_message: int = 500,
        **extremes: Floats,
    ) -> None:
        """Send a pack's rows, given as to `pack_samples`. Voltages go as a map if their `cells` are given."""
        columns = {"time_s": time_s, "current_a": current_a, "cell_voltages_v": cell_voltages_v}
        columns |= _measured(temperature_c=temperatures_c, soc_percent=soc_percent, soh_percent=soh_percent, **extremes)
        values_per_row = sum(math.prod(column.shape[1:]) for column in columns.values())
        size = min(per_message, max(_MOST_VALUES_PER_MESSAGE // values_per_row, 1))
        for fields in _in_messages(columns, size):
            if cells:
                by_cell = np.transpose(fields["cell_voltages_v"]).tolist()
                fields["cell_voltages_v"] = dict(zip(cells, by_cell, strict=True))
            self._send(self._topics.telemetry, pack_id, {"pack_id": pack_id, **fields})

    def _send(self, topic: str, key: str, fields: dict[str, Any]) -> None:
        self._producer.send(topic, key.encode(), msgspec.json.encode(fields))  # msgspec writes NaN as null


def _measured(**columns: Floats | None) -> dict[str, Floats]:
    return {name: column for name, column in columns.items() if column is not None and not np.isnan(column).all()}


def _as_labels(places: Floats) -> Records:
    return np.array([None if math.isnan(place) else position_at(int(place)) for place in places.tolist()], object)


def _in_messages(columns: dict[str, Floats], size: int) -> Iterator[dict[str, Any]]:
    for start in range(0, len(columns["time_s"]), size):
        rows = start if size == 1 else slice(start, start + size)
        yield {name: np.asarray(column[rows]).tolist() for name, column in columns.items()}
