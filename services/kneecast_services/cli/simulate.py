"""`kneecast simulate`."""

import math
import signal
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.simulation import SimulatedCell, simulate_fleet
from kneecast.simulation.folder import write_folder
from kneecast.simulation.pacing import pace
from kneecast.units import DAY_S
from kneecast_services.bus import Bus, open_bus
from kneecast_services.cli import options, output
from kneecast_services.feed import Feed
from kneecast_services.settings import Settings, load_settings

STAGGER_LIVES = 2
"""Cells entered service over this many typical lives, so about half have died and a model can be trained."""
RECIPE_LABEL = "simulation"


def command(
    cells: Annotated[int, typer.Option(help="How many cells.")] = 40,
    seed: Annotated[int, typer.Option(help="The same seed gives the same cells.")] = 0,
    typical_life_days: Annotated[float, typer.Option(help="The life of a cell in average use.")] = 30,
    sample_interval_s: Annotated[float, typer.Option(help="Seconds between samples.")] = 120,
    cohort: Annotated[str, typer.Option(help="The cells' cohort.")] = "simulated",
    id_prefix: Annotated[str, typer.Option(help="How the ids of cells and packs start.")] = "sim",
    live_days: Annotated[float, typer.Option(min=0, help="Days to stream at --speed; the rest goes at once.")] = 2,
    speed: Annotated[float, typer.Option(min=1, help="Simulated seconds per second.")] = 3600,
    follow: Annotated[bool, typer.Option("--follow", help="On reaching the present, go on in real time.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write whole lives to this folder instead of Kafka.")] = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Send a simulated fleet to Kafka, or write it to a folder.

    The fleet sent to Kafka ends in the present, with cells of every age. A second run carries on the same fleet.
    """
    settings = load_settings(config, kafka=kafka)
    if sample_interval_s > settings.ingest.longest_gap_s:
        raise BadInput(f"samples more than {settings.ingest.longest_gap_s:g} s apart would be read as gaps")
    if not math.isfinite(live_days + speed):
        raise BadInput("--live-days and --speed must be finite numbers")
    make_fleet = partial(
        simulate_fleet,
        cells,
        seed=seed,
        typical_life_days=typical_life_days,
        sample_interval_s=sample_interval_s,
        checkup_interval_s=min(typical_life_days / 60, 30) * DAY_S,
        cohort=cohort,
        id_prefix=id_prefix,
    )
    fleet = make_fleet()
    if out:
        with output.progress() as progress:
            write_folder(progress.track(fleet, description="Writing simulated cells"), out)
        output.err.print(f"Wrote {cells} simulated cells to {out}")
        return

    bus = open_bus(settings)
    bus.ensure_topics(Feed.topics(settings))
    now_s, stagger_days = time.time(), STAGGER_LIVES * typical_life_days
    recipe = f"{cells} cells, seed {seed}, {typical_life_days:g} days, a sample every {sample_interval_s:g} s"
    start_s = _earlier_start_s(bus, settings, fleet[0].cell.cell_id, recipe) or int(now_s - stagger_days * DAY_S)
    fleet = make_fleet(stagger_days=stagger_days, start_s=start_s)
    live_s = max(now_s - live_days * DAY_S, start_s)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with closing(bus.producer()) as producer, suppress(KeyboardInterrupt):
        spans = pace(live_s, math.inf if follow else now_s, speed)
        _stream(partial(_send, Feed(producer, settings), recipe), producer.flush, fleet, spans)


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
    send: Callable[[SimulatedCell, float, float], None],
    flush: Callable[[], None],
    fleet: list[SimulatedCell],
    spans: Iterable[tuple[float, float]],
) -> None:
    for from_s, until_s in spans:
        if from_s == -math.inf:
            with output.progress() as progress:
                for cell in progress.track(fleet, description="Sending simulated history"):
                    send(cell, from_s, until_s)
        else:
            for cell in fleet:
                send(cell, from_s, until_s)
        flush()
        if from_s == -math.inf or from_s // DAY_S != until_s // DAY_S:
            in_use = sum(cell.start_s < until_s < cell.end_s for cell in fleet)
            output.err.print(f"Sent up to {output.wall_time(until_s)}; {in_use} simulated cells are in use")


def _send(feed: Feed, recipe: str, cell: SimulatedCell, from_s: float, until_s: float) -> None:
    if from_s <= cell.start_s < until_s or from_s < cell.end_s <= until_s:
        record = cell.record(until_s)
        feed.cell(record.model_copy(update={"labels": record.labels | {RECIPE_LABEL: recipe}}))
    feed.readings(cell.cell.cell_id, cell.readings(from_s, until_s))
    feed.samples(cell.cell.cell_id, cell.samples(from_s, until_s))
