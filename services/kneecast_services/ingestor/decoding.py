"""From a poll's telemetry messages to columns of usable samples, and the reasons for the rest."""

import math
import struct
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import msgspec
import numpy as np

from kneecast.arrays import Ints
from kneecast.windows import Samples
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.mapping import MappedReader, Record
from kneecast_services.settings import Mapping, Settings

_FAULTS = {
    "not_finite": "a time, current or voltage that is not a finite number",
    "future_time": "a time in the future (if it is in milliseconds, set mapping.time_unit)",
    "negative_time": "a negative time",
    "out_of_range": "a current beyond 100 kA or a voltage beyond 10 kV",
}


@dataclass(frozen=True)
class Decoded:
    cell_ids: list[str]
    """One for each record; most messages hold one record. The ids are not yet checked."""
    positions: list[int]
    """Each record's message."""
    samples: Samples
    records: Ints
    """Each sample's record."""
    problems: defaultdict[int, list[Unusable]]
    """By position of the message."""


class TelemetryDecoder:
    def __init__(self, settings: Settings) -> None:
        self._limits = settings.ingest
        self._mapped = MappedReader(settings.mapping)
        self._decode = msgspec.json.Decoder(Record).decode if settings.mapping == Mapping() else None

    def decode(self, messages: Sequence[Message], now: float) -> Decoded:
        """Never raises for what a message holds. Messages are parsed one by one: joined, a bad one may parse as two."""
        problems: defaultdict[int, list[Unusable]] = defaultdict(list)
        columns, decode, largest = _Columns(), self._decode, self._limits.largest_message_bytes
        for position, message in enumerate(messages):
            value = message.value or b""
            try:
                if decode and len(value) <= largest and columns.add(decode(value), position):
                    continue
            except (ValueError, RecursionError):
                pass  # the mapped reader rescues what it can, and words the reason
            try:
                check_size(value, largest)
                records, unusable = self._mapped.read(value, message.key)
                for record in records:
                    columns.add(record, position)
                if unusable:
                    problems[position] += unusable
            except Unusable as problem:
                problems[position].append(problem.with_traceback(None))

        samples, sample_records = columns.samples()
        latest_s = now + self._limits.future_allowance_s
        if faults := samples.faults(latest_s):
            sample_positions = np.array(columns.positions)[sample_records]
            for reason, failed in faults.items():
                for position, count in np.column_stack(
                    np.unique(sample_positions[failed], return_counts=True)
                ).tolist():
                    problems[position].append(Unusable(reason, f"{count} sample(s) with {_FAULTS[reason]}", count))
            usable = samples.usable(latest_s)
            samples, sample_records = samples[usable], sample_records[usable]
        return Decoded(columns.cell_ids, columns.positions, samples, sample_records, problems)


def check_size(value: bytes, largest: int) -> None:
    if len(value) > largest:
        raise Unusable("too_large", f"{len(value):,} bytes, and ingest.largest_message_bytes is {largest:,}")


class _Columns:
    """Values are unboxed as each message is read, while they are still in the processor's cache."""

    def __init__(self) -> None:
        self.cell_ids: list[str] = []
        self.positions: list[int] = []
        self._ends: list[int] = []
        self._columns = [array("d") for _ in range(4)]

    def add(self, record: Record, position: int) -> bool:
        """Returns False, and adds nothing, unless the values are all numbers or all arrays of one length."""
        time, current, voltage, temperature = record.time_s, record.current_a, record.voltage_v, record.temperature_c
        times, currents, voltages, temperatures = self._columns
        if type(time) is float and type(current) is float and type(voltage) is float:
            if isinstance(temperature, list):
                return False
            times.append(time)
            currents.append(current)
            voltages.append(voltage)
            temperatures.append(math.nan if temperature is None else temperature)
        elif type(time) is list and type(current) is list and type(voltage) is list:
            if not isinstance(temperature, list):
                temperature = [math.nan if temperature is None else temperature] * len(time)
            if not len(time) == len(current) == len(voltage) == len(temperature):
                return False
            pack = _packer(len(time))
            times.frombytes(pack(*time))
            currents.frombytes(pack(*current))
            voltages.frombytes(pack(*voltage))
            try:
                temperatures.frombytes(pack(*temperature))
            except struct.error:
                temperatures.extend(math.nan if each is None else each for each in temperature)
        else:
            return False
        self.cell_ids.append(record.cell_id)
        self.positions.append(position)
        self._ends.append(len(times))
        return True

    def samples(self) -> tuple[Samples, Ints]:
        """With each sample's record."""
        edges: Ints = np.array([0, *self._ends], np.int64)
        counts = edges[1:] - edges[:-1]
        return Samples(*(np.frombuffer(column) for column in self._columns)), np.repeat(np.arange(len(counts)), counts)


@lru_cache(maxsize=1024)
def _packer(count: int) -> Callable[..., bytes]:
    """The quickest way from a list of floats to their bytes."""
    return struct.Struct(f"{count}d").pack
