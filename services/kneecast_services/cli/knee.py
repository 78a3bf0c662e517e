"""`kneecast knee`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from kneecast.errors import BadInput
from kneecast.history import CellHistory
from kneecast.model import observe
from kneecast.readers import Recording
from kneecast.readers.summary import histories
from kneecast.units import DAY_S
from kneecast_services.cli import options, output, reading
from kneecast_services.settings import Settings, load_settings


@reading.with_options
def command(
    given: reading.FileOptions,
    file: Annotated[Path, typer.Argument(help="A capacity table, or telemetry with full discharges.")],
    method: Annotated[str, typer.Option(help="bisector, bacon-watts or bacon-watts-onset.")] = "bisector",
    eol_soh: Annotated[float | None, typer.Option(help="End of life as a state of health; by default 0.8.")] = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Find the observed knee and end of life of each cell in a capacity table.

    Without a nominal capacity, health is measured against each cell's initial capacity.
    """
    settings = load_settings(config, cohort={"eol_soh": eol_soh}, ingest={"longest_gap_s": given.longest_gap})
    facts = given.facts()
    with reading.opened(file, given.read_options()) as recording:
        if recording.kind == "cells":
            raise BadInput("it describes cells, but has no capacity column; name it with --column capacity=NAME")
        results = [
            _result(history, recording, settings, method)
            for history in histories(recording, facts, settings.ingest.fixed_gap_s)
        ]
        if not any(result["readings"] for result in results):
            raise BadInput("it has neither a capacity column nor a full discharge")
    for warning in recording.warnings:
        output.err.print(output.printable(f"note: {warning}"))
    if as_json:
        for result in results:
            output.print_json(result)
        return
    output.print_table(
        ["Cell", "Readings", "Last SoH", "Knee", "End of life"],
        (
            [
                result["cell_id"],
                f"{result['readings']:,}",
                "" if result["soh"] is None else f"{result['soh']:.1%}",
                *(_when(result[event], recording) for event in ("knee", "eol")),
            ]
            for result in results
        ),
    )


def _result(history: CellHistory, recording: Recording, settings: Settings, method: str) -> dict[str, Any]:
    cohort = settings.for_cohort(history.cell.cohort)
    seen = observe(history, cohort, method)
    if history.cell.nominal_capacity_ah is None:
        recording.notes.add("without --nominal-capacity, health is measured against each cell's initial capacity")
    result: dict[str, Any] = {
        "cell_id": history.cell.cell_id,
        "knee": seen.knee.model_dump(),
        "eol": seen.eol.model_dump(),
        "soh": seen.soh,
        "readings": len(history.capacity(cohort).time_s),
        "clock": recording.clock,
    }
    if recording.cycle_s:
        for name, event in (("knee_cycle", seen.knee), ("eol_cycle", seen.eol)):
            result[name] = None if event.time_s is None else round(event.time_s / recording.cycle_s, 2)
    return result


def _when(event: dict[str, Any], recording: Recording) -> str:
    if event["time_s"] is None:
        return str(event["state"]).replace("_", " ")
    if recording.cycle_s:
        return f"cycle {event['time_s'] / recording.cycle_s:,.0f}"
    return output.wall_time(event["time_s"]) if recording.clock == "unix" else f"day {event['time_s'] / DAY_S:,.1f}"
