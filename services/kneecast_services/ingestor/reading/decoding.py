"""From a poll's telemetry messages to columns of usable samples, and the reasons for the rest."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from kneecast.compiling import can_compile
from kneecast.telemetry.decimals import read_plain
from kneecast.telemetry.positions import of_list
from kneecast_services.bus import Message
from kneecast_services.bus.envelope import CUT_FROM
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.batches import Batch, Decoded
from kneecast_services.ingestor.reading.columns import Columns
from kneecast_services.ingestor.reading.mapping import MappedReader, Record
from kneecast_services.settings import Input, Settings

_LONG_BYTES = 1000


class TelemetryDecoder:
    def __init__(self, settings: Settings, source: Input | None = None) -> None:
        """By default for the telemetry topic."""
        source = source or settings.input_named("telemetry")
        self._limits, self.has_total = settings.ingest, source.mapping.has_total
        self.mapped = MappedReader(source, settings.registry)
        self._decode = msgspec.json.Decoder(Record).decode if source.mapping.is_our_own else None
        self._long_bytes = _LONG_BYTES if can_compile() else math.inf

    def latest_s(self, now: float) -> float:
        """The latest time that a sample may have."""
        return now + self._limits.future_allowance_s

    def decode(self, messages: Sequence[Message], now: float) -> Decoded:
        """Raises SchemaAway while a schema cannot be fetched, and never for what a message holds.

        A poll of long, plain messages is read in one pass, which checks where each ends. The JSON library gets them one
        by one: joined, a bad one may parse as two.
        """
        columns, decode, largest = Columns(), self._decode, self._limits.largest_message_bytes
        if decode and messages and len(messages[0].value or b"") > self._long_bytes:
            values = [message.value or b"" for message in messages]
            if max(map(len, values)) <= largest and (plain := read_plain(values)):
                cell_ids, lengths, samples = plain
                numbers = np.arange(len(messages)).repeat(lengths)
                return columns.decoded(self.latest_s(now), [Batch(cell_ids, None, samples, numbers, numbers)])
        for number, message in enumerate(messages):
            value = message.value or b""
            try:
                if decode and len(value) <= largest and _add(columns, decode(value), number):
                    continue
            except (ValueError, RecursionError, Unusable):
                pass  # the mapped reader knows every form, and words the reason
            try:
                if len(value) > largest or getattr(message, "headers", None):
                    check_size(message, largest)
                if problems := self.mapped.read(message, columns, number):
                    columns.problems[number] += problems
            except Unusable as problem:
                columns.problems[number].append(problem.with_traceback(None))
        return columns.decoded(self.latest_s(now))


def check_size(message: Message, largest: int) -> None:
    if (size := len(message.value or b"")) > largest:
        raise Unusable("too_large", f"{size:,} bytes, and ingest.largest_message_bytes is {largest:,}")
    if (headers := getattr(message, "headers", None)) and CUT_FROM in (named := dict(headers)):
        whole = (named[CUT_FROM] or b"").decode(errors="replace")
        raise Unusable("too_large", f"{whole} bytes, which is more than its topic takes")


def _add(columns: Columns, record: Record, number: int) -> bool:
    """Returns False or raises Unusable, and adds nothing, unless the record has one of the usual forms."""
    if record.cell_voltages_v is not None:
        return _add_pack(columns, record, number)
    cell_id, time, current, voltage = record.cell_id, record.time_s, record.current_a, record.voltage_v
    temperature: Any = record.temperature_c
    soc: Any = record.soc_percent
    if cell_id is None:
        return False
    if type(time) is float and type(current) is float and type(voltage) is float:
        if type(temperature) is list or type(soc) is list:
            return False
        columns.add_sample(number, cell_id, time, current, voltage, temperature, soc)
    elif type(time) is list and type(current) is list and type(voltage) is list:
        columns.add_samples(number, cell_id, time, current, voltage, temperature, soc)
    else:
        return False
    if record.soh_percent is not None:
        columns.add_health(cell_id, False, time, record.soh_percent)
    return True


def _add_pack(columns: Columns, record: Record, number: int) -> bool:
    pack_id, time, current = record.pack_id, record.time_s, record.current_a
    voltages: Any = record.cell_voltages_v
    temperatures: Any = [] if record.temperature_c is None else record.temperature_c
    if pack_id is None:
        return False
    soc: Any = record.soc_percent
    if type(time) is float and type(current) is float and type(soc) is not list:
        if voltages and type(voltages[0]) is list:  # modules
            return False
        probes = temperatures if type(temperatures) is list else [temperatures]
        columns.add_pack_sample(number, pack_id, of_list(len(voltages)), time, current, voltages, probes, soc)
    elif type(time) is list and type(current) is list and type(temperatures) is list and _is_table(voltages, len(time)):
        if _is_table(temperatures, len(time)):
            temperatures = list(chain.from_iterable(temperatures))
        elif len(temperatures) not in (0, len(time)):
            return False
        cells, voltages = of_list(len(voltages[0])), list(chain.from_iterable(voltages))
        columns.add_pack(number, pack_id, cells, time, current, voltages, temperatures, soc)
    else:
        return False
    if record.soh_percent is not None:
        columns.add_health(pack_id, True, time, record.soh_percent)
    return True


def _is_table(rows: list[Any], count: int) -> bool:
    return len(rows) == count > 0 and all(type(row) is list and len(row) == len(rows[0]) for row in rows)
