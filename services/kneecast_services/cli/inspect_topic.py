"""`kneecast inspect --topic` and `--source`: how messages would be read. It stores nothing."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from kneecast.errors import NotEnoughData
from kneecast.messages.inputs import check_id
from kneecast.planning.clocks import on_calendar
from kneecast.telemetry import Samples
from kneecast.telemetry.positions import cell_id_at, digits_for, within_list
from kneecast.telemetry.samples import COLUMNS
from kneecast_services.bus import Bus, Message, Partition, open_bus
from kneecast_services.bus.envelope import original_topic
from kneecast_services.cli.output import err, out, print_json, wall_time
from kneecast_services.ingestor.partitions.records import CapacityWork, CellWork
from kneecast_services.ingestor.reading.batches import Batch
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.ingestor.reading.record_mapping import RecordMapping
from kneecast_services.ingestor.service import reader_of
from kneecast_services.mqtt import Subscription
from kneecast_services.settings import Ingest, Input, Settings
from kneecast_services.store.telemetry.sources import pack_of_log

WAIT_S, _MQTT_WAIT_S = 5, 35
_MOST_SAMPLES_SHOWN, _MOST_SIGNALS_SHOWN = 3, 8
_MOST_VOLTS, _MOST_AMPERES = 1500, 1000


def chosen(settings: Settings, topic: str | None, name: str | None) -> Input:
    """A topic that the settings do not name is read by `mapping`."""
    if name is not None:
        return settings.input_named(name)
    unknown = Input("telemetry", "telemetry", topic or "", settings.mapping)
    return next((source for source in settings.inputs if source.topic == topic), unknown)


def show(settings: Settings, source: Input, count: int, wait_s: float | None, as_json: bool) -> None:
    reader = reader_of(settings, source)
    digits = source.mapping.cell_number_digits or settings.mapping.cell_number_digits

    def read(message: Message) -> dict[str, Any]:
        if isinstance(reader, TelemetryDecoder):
            return _read(reader, message, digits)
        return _read_records(source, reader, message, settings.ingest)

    if source.mqtt:
        readings = _from_broker(source, read, count, _MQTT_WAIT_S if wait_s is None else wait_s)
    else:
        bus = open_bus(settings)
        if isinstance(reader, TelemetryDecoder):
            reader.mapped.has_several_partitions = len(bus.end_offsets(source.topic)) > 1
        readings = (
            {"partition": partition.number, "offset": message.offset} | read(message)
            for partition, message in _next_or_latest(bus, source.topic, count, WAIT_S if wait_s is None else wait_s)
        )
    for reading in readings:
        if as_json:
            print_json(reading)
            continue
        where = (
            repr(reading["topic"]) if source.mqtt else f"Partition {reading['partition']}, offset {reading['offset']}"
        )
        held = {"usable sample(s)": reading["sample_count"]}
        held = {name[:-1] + "(s)": len(reading[name]) for name in ("signals", "records") if reading[name]} or held
        out.print(f"{where}: {', '.join(f'{number} {name}' for name, number in held.items())}")
        for record in reading["records"]:
            out.print(f"  {record}")
        if reading["passed_over"]:
            out.print(f"  passed over, since nothing in the mapping matches {reading['passed_over']!r}")
        for sample in reading["samples"]:
            date = f" ({wall_time(sample['time_s'])})" if on_calendar(sample["time_s"]) else ""
            temperature = "no temperature" if sample["temperature_c"] is None else f"{sample['temperature_c']:g} °C"
            soc = "" if sample["soc_percent"] is None else f", {sample['soc_percent']:g}% charged"
            out.print(
                f"  cell {sample['cell_id']!r} at {sample['time_s']:.3f} s{date}: "
                f"{sample['current_a']:g} A (charge positive), {sample['voltage_v']:g} V, {temperature}{soc}"
            )
        for signal in reading["signals"]:
            which = f" {signal['of']!r}" if signal["signal"] in ("cell_voltages", "temperature") else ""
            value = "unavailable" if signal["value"] is None else f"{signal['value']:g}"
            out.print(f"  signal of {signal['id']!r} at {signal['time_s']} s: {signal['signal']}{which} is {value}")
        for report in reading["health"]:
            out.print(f"  state of health of {report['id']!r}: {report['soh_percent']}%")
        for problem in reading["rejected"]:
            out.print(f"  rejected as {problem['reason']}: {problem['detail']!r}")
        for warning in reading["warnings"]:
            out.print(f"  warning: {warning}")


def _from_broker(
    source: Input, read: Callable[[Message], dict[str, Any]], count: int, wait_s: float
) -> Iterator[dict[str, Any]]:
    """A device may have hundreds of topics. Those that are passed over are shown only if there are too few others."""
    deadline, passed_over, wanted = time.monotonic() + wait_s, {}, count
    with closing(Subscription(source, session=None)) as subscription:
        while count and time.monotonic() < deadline:
            messages = subscription.take(0.2)
            subscription.acknowledge(messages)
            for message in (each for each in messages if not each.is_stale):
                reading = {"topic": original_topic(message)} | read(message)
                if reading["passed_over"]:
                    passed_over[reading["topic"]] = reading
                elif count:
                    count -= 1
                    yield reading
    if count == wanted and not passed_over:
        raise NotEnoughData(f"no new message came on {', '.join(source.filters)} within {wait_s:g} s")
    yield from islice(passed_over.values(), count)


def _next_or_latest(bus: Bus, topic: str, count: int, wait_s: float) -> Sequence[tuple[Partition, Message]]:
    ends, deadline = bus.end_offsets(topic), time.monotonic() + wait_s
    while time.monotonic() < deadline and sum(bus.end_offsets(topic).values()) < sum(ends.values()) + count:
        time.sleep(0.3)
    if bus.end_offsets(topic) == ends:
        err.print(f"Nothing arrived within {wait_s:g} s, so these are the latest messages.")
    start = {partition: max(end - count, 0) for partition, end in bus.end_offsets(topic).items()}
    messages = sorted(bus.read(topic, start), key=lambda found: found[1].offset - ends.get(found[0], 0))[-count:]
    if not messages:
        raise NotEnoughData(f"the topic {topic} is empty")
    return messages


def _read(decoder: TelemetryDecoder, message: Message, digits: int | None) -> dict[str, Any]:
    decoded = decoder.decode([message], time.time())
    rejected = [{"reason": problem.reason, "detail": problem.detail} for problem in decoded.problems[0]]
    logs = [own for batch in decoded.batches for own in _as_cells(batch, digits)]
    try:
        for cell_id, _ in logs:
            check_id(cell_id)
    except ValueError as error:
        rejected, logs = [{"reason": "bad_id", "detail": str(error)}], []
    warnings = []
    if any((abs(samples.voltage_v) > _MOST_VOLTS).any() for _, samples in logs):
        warnings.append('the voltage looks like millivolts: set mapping.voltage_unit to "mV"')
    if any((abs(samples.current_a) > _MOST_AMPERES).any() for _, samples in logs):
        warnings.append('the current looks like milliamperes: set mapping.current_unit to "mA"')
    rows = (
        {"cell_id": cell_id} | {name: _finite(getattr(own, name)[row]) for name in COLUMNS}
        for cell_id, own in logs
        for row in range(len(own))
    )
    shown = list(islice(rows, _MOST_SAMPLES_SHOWN))
    signals = [
        {"id": each.owner_id, "time_s": _finite(each.time_s), "signal": each.signal[0], "of": each.signal[1]}
        | {"value": _finite(each.value)}
        for each in decoded.observations[:_MOST_SIGNALS_SHOWN]
    ]
    health = [{"id": each.owner_id, "soh_percent": _finite(each.soh_percent)} for each in decoded.health[:1]]
    found = {
        "sample_count": sum(len(samples) for _, samples in logs),
        "samples": shown,
        "signals": signals,
        "health": health,
    }
    passed_over = "" if logs or signals or health or rejected else decoder.mapped.passed_over
    return found | {"records": [], "passed_over": passed_over, "rejected": rejected, "warnings": warnings}


def _read_records(source: Input, mapping: RecordMapping, message: Message, settings: Ingest) -> dict[str, Any]:
    work = CellWork if source.kind == "cells" else CapacityWork
    records, problems = ([], []) if message.value is None else work.read(message, mapping, settings, time.time())
    return {"sample_count": 0, "samples": [], "signals": [], "health": [], "warnings": []} | {
        "records": [record.model_dump(exclude_none=True) for record in records],
        "passed_over": "" if records or problems else mapping.passed_over,
        "rejected": [{"reason": problem.reason, "detail": problem.detail} for problem in problems],
    }


def _as_cells(batch: Batch, digits: int | None) -> Iterator[tuple[str, Samples]]:
    """The samples of each cell, under the id that it would get in a new store."""
    for number, log_id in enumerate(batch.log_ids):
        samples = batch.samples[batch.log_index == number]
        names = [within_list(name)[0] for name in batch.cells[number]] if batch.cells else []
        if not names:
            yield log_id, samples
        for name, voltage_v in zip(names, samples.cell_voltages_v.T, strict=True):
            own = samples.replaced(voltage_v=voltage_v)
            yield cell_id_at(pack_of_log(log_id) or "", name, digits or digits_for(names)), own[own.usable()]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
