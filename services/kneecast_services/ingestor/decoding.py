"""From a poll's telemetry messages to columns of usable samples, and the reasons for the rest."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from kneecast.arrays import Ints
from kneecast.windows import Samples
from kneecast_services.backends.bus import Message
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
        records: list[Record] = []
        positions: list[int] = []
        decode, largest = self._decode, self._limits.largest_message_bytes
        for position, message in enumerate(messages):
            value = message.value or b""
            if decode and len(value) <= largest:
                try:
                    record = decode(value)
                except (ValueError, RecursionError):
                    pass  # the mapped reader rescues what it can, and words the reason
                else:
                    if _is_regular(record):
                        records.append(record)
                        positions.append(position)
                        continue
            try:
                check_size(value, largest)
                read = self._mapped.read(value, message.key)
            except Unusable as problem:
                problems[position].append(problem.with_traceback(None))
            else:
                records += read
                positions += [position] * len(read)

        samples, sample_records = _columns(records)
        latest_s = now + self._limits.future_allowance_s
        if faults := samples.faults(latest_s):
            sample_positions = np.array(positions)[sample_records]
            for reason, failed in faults.items():
                for position, count in np.column_stack(
                    np.unique(sample_positions[failed], return_counts=True)
                ).tolist():
                    problems[position].append(Unusable(reason, f"{count} sample(s) with {_FAULTS[reason]}", count))
            usable = samples.usable(latest_s)
            samples, sample_records = samples[usable], sample_records[usable]
        return Decoded([record.cell_id for record in records], positions, samples, sample_records, problems)


def check_size(value: bytes, largest: int) -> None:
    if len(value) > largest:
        raise Unusable("too_large", f"{len(value):,} bytes, and ingest.largest_message_bytes is {largest:,}")


def _is_regular(record: Record) -> bool:
    """Whether the values are all numbers, or all arrays of one length."""
    time, current, voltage, temperature = record.time_s, record.current_a, record.voltage_v, record.temperature_c
    if type(time) is list and type(current) is list and type(voltage) is list:
        fits = temperature is None or (type(temperature) is list and len(temperature) == len(time))
        return fits and len(time) == len(current) == len(voltage)
    return type(time) is type(current) is type(voltage) and type(temperature) is not list


def _columns(records: list[Record]) -> tuple[Samples, Ints]:
    times: list[float] = []
    currents: list[float] = []
    voltages: list[float] = []
    temperatures: list[float | None] = []
    counts = []
    for record in records:
        time, temperature = record.time_s, record.temperature_c
        if type(time) is list:
            times += time
            currents += record.current_a  # type: ignore[arg-type]  # every record is regular
            voltages += record.voltage_v  # type: ignore[arg-type]
            temperatures += temperature or [math.nan] * len(time)  # type: ignore[arg-type]
            counts.append(len(time))
        else:
            times.append(time)  # type: ignore[arg-type]
            currents.append(record.current_a)  # type: ignore[arg-type]
            voltages.append(record.voltage_v)  # type: ignore[arg-type]
            temperatures.append(temperature)  # type: ignore[arg-type]
            counts.append(1)
    # numpy reads None as NaN.
    columns = (np.fromiter(column, np.float64, len(column)) for column in (times, currents, voltages, temperatures))
    return Samples(*columns), np.repeat(np.arange(len(counts)), np.array(counts, np.int64))
