"""`kneecast offsets`"""

from datetime import UTC, datetime
from typing import Annotated

import typer

from kneecast.errors import BadInput
from kneecast_services.bus import open_bus
from kneecast_services.cli import options
from kneecast_services.cli.output import out, print_table
from kneecast_services.ingestor import offsets
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store
from kneecast_services.store.progress.bus import StoreBus

app = typer.Typer(help="Make the ingestors read a topic again, or skip part of it.", no_args_is_help=True)


@app.command()
def reset(
    topic: Annotated[str, typer.Argument(help="telemetry, capacity, cells, or a source's name.")],
    to: Annotated[str, typer.Option(help="earliest, latest, or a time such as 2026-01-31T12:00 (UTC by default).")],
    store: options.Store = None,
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    config: options.Config = None,
) -> None:
    """Move the ingestors' place in a topic. They may be running. What they read a second time is not counted twice."""
    target = _target(to)
    settings = load_settings(config, store=store, kafka=kafka, redis=redis)
    with open_store(settings) as opened:
        bus = StoreBus(opened.database, settings.topics.dead_letters) if settings.is_small_site else open_bus(settings)
        moved = offsets.reset(settings, opened, bus, topic, target)
    rows = [
        [partition.topic, str(partition.number), "none" if before is None else str(before), str(after)]
        for partition, before, after in moved
    ]
    print_table(["Topic", "Partition", "Offset before", "Offset now"], rows)
    out.print("Running ingestors follow at their next checkpoint.")


def _target(text: str) -> offsets.Target:
    if text == "earliest":
        return "earliest"
    if text == "latest":
        return "latest"
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise BadInput(f"--to must be earliest, latest, or a time such as 2026-01-31T12:00, not {text}") from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)
