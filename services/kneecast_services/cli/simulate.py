"""`kneecast simulate`."""

import math
import signal
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.simulation import SimulatedCell, SimulatedPack
from kneecast.simulation.pacing import timed_spans
from kneecast.simulation.recipes import FieldRecipe, LabRecipe
from kneecast.units import DAY_S
from kneecast_services.bus import Bus, open_bus
from kneecast_services.cli import options, output
from kneecast_services.feed import Feed
from kneecast_services.settings import Settings, load_settings

RECIPE_LABEL = "simulation"

Simulated = SimulatedCell | SimulatedPack


class Fleet(StrEnum):
    lab = "lab"
    buses = "buses"
    vans = "vans"
    storage = "storage"


def command(
    fleet: Annotated[Fleet, typer.Option(help="Fully cycled lab cells, or packs in daily use for years.")] = Fleet.lab,
    cells: Annotated[int | None, typer.Option(help="How many cells: by default 40, or 4 for each pack.")] = None,
    packs: Annotated[int | None, typer.Option(min=1, help="How many packs share them; by default 12.")] = None,
    earlier_packs: Annotated[
        int | None, typer.Option(min=0, help="Add an earlier generation of packs, known only from their check-ups.")
    ] = None,
    whole_pack_tests: Annotated[
        bool, typer.Option("--whole-pack-tests", help="Test packs only whole, as operators do, and not cell by cell.")
    ] = False,
    fault_share: Annotated[
        float | None, typer.Option(help="The chance that a pack has a fault in its life; by default 0.3.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same cells.")] = 0,
    typical_life_days: Annotated[
        float | None, typer.Option(help="The life of a cell in average use: by default 30, or 1,461 in packs.")
    ] = None,
    sample_interval_s: Annotated[
        float | None, typer.Option(help="Seconds between samples: by default 120, or 300 in packs.")
    ] = None,
    cohort: Annotated[str | None, typer.Option(help="The cells' cohort: `simulated`, or `simulated-FLEET`.")] = None,
    id_prefix: Annotated[str | None, typer.Option(help="How ids start: by default `sim`, or `sim-FLEET`.")] = None,
    live_days: Annotated[float, typer.Option(min=0, help="Days to stream at --speed; the rest goes at once.")] = 2,
    speed: Annotated[float, typer.Option(min=1, help="Simulated seconds per second.")] = 3600,
    follow: Annotated[bool, typer.Option("--follow", help="On reaching the present, go on in real time.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write the fleet to this folder instead of Kafka.")] = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Send a simulated fleet to Kafka, or write it to a folder.

    The fleet sent to Kafka ends in the present, with cells of every age. A second run carries on the same fleet.
    """
    settings = load_settings(config, kafka=kafka)
    if not math.isfinite(live_days + speed):
        raise BadInput("--live-days and --speed must be finite numbers")
    of_packs = {
        "packs": packs,
        "earlier_packs": earlier_packs,
        "whole_pack_tests": whole_pack_tests or None,
        "fault_share": fault_share,
    }
    given = of_packs | {
        "cells": cells,
        "seed": seed,
        "typical_life_days": typical_life_days,
        "sample_interval_s": sample_interval_s,
        "cohort": cohort,
        "id_prefix": id_prefix,
    }
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if fleet == Fleet.lab and (misplaced := [name for name in of_packs if name in chosen]):
        raise BadInput(f"--{misplaced[0].replace('_', '-')} needs --fleet buses, vans or storage")
    recipe = LabRecipe(**chosen) if fleet == Fleet.lab else FieldRecipe(fleet, **chosen)
    if fleet == Fleet.lab and recipe.sample_interval_s > settings.ingest.longest_gap_s:
        raise BadInput(f"samples more than {settings.ingest.longest_gap_s:g} s apart would be read as gaps")
    if out:
        with output.progress() as progress:
            recipe.write(out, partial(progress.track, description="Writing the simulated fleet"))
        output.err.print(f"Wrote {recipe.cell_count} simulated cells to {out}")
        return

    now_s = time.time()
    first = recipe.ending_at(now_s)[0]
    bus = open_bus(settings)
    bus.ensure_topics(Feed.topics(settings))
    earlier_start_s = _earlier_start_s(bus, settings, _cells_of(first)[0].cell_id, str(recipe))
    made = recipe.ending_at(now_s + (earlier_start_s or first.start_s) - first.start_s)
    live_s = max(now_s - live_days * DAY_S, made[0].start_s)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with closing(bus.producer()) as producer, suppress(KeyboardInterrupt):
        spans = timed_spans(live_s, math.inf if follow else now_s, speed)
        _stream(partial(_send, Feed(producer, settings), str(recipe)), producer.flush, made, spans)


def _cells_of(simulated: Simulated) -> list[Cell]:
    return simulated.cells if isinstance(simulated, SimulatedPack) else [simulated.cell]


def _earlier_start_s(bus: Bus, settings: Settings, first_id: str, recipe: str) -> float | None:
    """When the fleet already on the topics began. Starting anew would lay a second life over each of its cells."""
    found = None
    for _, message in bus.read(settings.topics.cells, {}):
        if message.key == first_id.encode():
            with suppress(ValidationError):
                found = Cell.model_validate_json(message.value or b"")
    if found and (theirs := found.labels.get(RECIPE_LABEL, "not from this command")) != recipe:
        raise BadInput(f"Kafka already holds {first_id} of another fleet ({theirs}); choose another --id-prefix")
    return found.started_at_s if found else None


def _stream(
    send: Callable[[Simulated, float, float], None],
    flush: Callable[[], None],
    fleet: Sequence[Simulated],
    spans: Iterable[tuple[float, float]],
) -> None:
    for from_s, until_s in spans:
        if from_s == -math.inf:
            with output.progress() as progress:
                for one in progress.track(fleet, description="Sending simulated history"):
                    send(one, from_s, until_s)
        else:
            for one in fleet:
                send(one, from_s, until_s)
        flush()
        if from_s == -math.inf or from_s // DAY_S != until_s // DAY_S:
            in_use = sum(len(_cells_of(one)) for one in fleet if one.start_s < until_s < one.end_s)
            output.err.print(f"Sent up to {output.wall_time(until_s)}; {in_use} simulated cells are in use")


def _send(feed: Feed, recipe: str, simulated: Simulated, from_s: float, until_s: float) -> None:
    if from_s <= simulated.start_s < until_s or from_s < simulated.end_s <= until_s:
        records = simulated.records(until_s) if isinstance(simulated, SimulatedPack) else [simulated.record(until_s)]
        for record in records:
            feed.cell(record.model_copy(update={"labels": record.labels | {RECIPE_LABEL: recipe}}))
    if isinstance(simulated, SimulatedCell):
        feed.readings(simulated.cell.cell_id, simulated.readings(from_s, until_s))
        feed.samples(simulated.cell.cell_id, simulated.samples(from_s, until_s))
    elif from_s < simulated.end_s:
        for cell, readings in zip(simulated.cells, simulated.readings(from_s, until_s), strict=True):
            feed.readings(cell.cell_id, readings)
        feed.pack_readings(simulated.pack_id, simulated.pack_tests(from_s, until_s))
        for log in simulated.log_in_parts(from_s, until_s):
            columns = log.time_s, log.current_a, log.cell_voltage_v, log.temperature_c, log.soc_percent
            feed.pack(simulated.pack_id, *columns)
