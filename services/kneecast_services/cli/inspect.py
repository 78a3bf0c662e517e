"""`kneecast inspect`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from kneecast.errors import BadInput
from kneecast.messages.inputs import DEFAULT_COHORT
from kneecast.readers import summarise
from kneecast.readers.notes import listed
from kneecast_services.cli import options, output, reading
from kneecast_services.settings import load_settings

_CAPACITIES_SHOWN = 8


@reading.with_options
def command(
    given: reading.FileOptions,
    file: Annotated[Path | None, typer.Argument(help="A file, or a partitioned Parquet folder.")] = None,
    topic: Annotated[str | None, typer.Option(help="Look at this Kafka topic's messages instead.")] = None,
    source: Annotated[str | None, typer.Option(help="Look at the messages of this source instead.")] = None,
    count: Annotated[int, typer.Option(min=1, help="How many messages, with --topic or --source.")] = 5,
    wait: Annotated[float | None, typer.Option(min=0, help="Seconds to wait for them: 5, or 35 on MQTT.")] = None,
    kafka: options.Kafka = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Show how a file, or the messages of a topic or source, would be read. Nothing is stored."""
    settings = load_settings(config, kafka=kafka, ingest={"longest_gap_s": given.longest_gap})
    if [file, topic, source].count(None) != 2:
        raise BadInput("give either a file or --topic or --source")
    if file is None:
        from kneecast_services.cli import inspect_topic  # brings in Kafka's client, which a file does not need

        inspect_topic.show(settings, inspect_topic.chosen(settings, topic, source), count, wait, as_json)
        return
    read_options, facts = given.read_options(), given.facts()
    with reading.opened(file, read_options) as recording:
        cohort_settings = settings.for_cohort(given.cohort or DEFAULT_COHORT)
        summary = summarise(recording, cohort_settings, facts, settings.ingest.fixed_gap_s)
    if as_json:
        output.print_json(summary)
        return
    for label, text in _lines(summary):
        output.out.print(output.printable(f"{label:<13}{text}"))


def _lines(summary: dict[str, Any]) -> list[tuple[str, str]]:
    lines = [
        ("Format", f"{summary['format']} ({summary['kind']})"),
        ("Rows", f"{summary['rows']:,}"),
        ("Cells", f"{summary['cells']:,}: {listed(summary['cell_ids'], 6)}"),
    ]
    if summary["duration_s"] is not None:
        start = output.wall_time(summary["start_s"]) if summary["clock"] == "unix" else f"{summary['start_s']:,g} s"
        lines.append(("Time", f"{summary['duration_s'] / 3600:,.2f} h from {start}"))
    for quantity, unit in (("current", "A"), ("voltage", "V"), ("cell_voltage", "V"), ("temperature", "C")):
        low, high = (summary.get(f"{quantity}_{end}_{unit.lower()}") for end in ("min", "max"))
        if low is not None:
            lines.append((quantity.replace("_", " ").capitalize(), f"{low:.6g} to {high:.6g} {unit}"))
    if summary["kind"] != "cells":
        unit = "kWh" if "energies_kwh" in summary else "Ah"
        capacities = [f"{value:.5g}" for value in summary.get("energies_kwh", summary["capacities_ah"])]
        if len(capacities) > _CAPACITIES_SHOWN:
            capacities[_CAPACITIES_SHOWN - 2 : -2] = [f"({len(capacities) - _CAPACITIES_SHOWN:,} more)"]
        lines.append(("Capacities", f"{', '.join(capacities)} {unit}" if capacities else "no full discharge"))
    lines += [("Column", f"{role} = {name[:100]}") for role, name in summary["columns"].items()]
    return lines + [("Note", warning) for warning in summary["warnings"]]
