"""What the commands that make corrections share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from kneecast.errors import BadInput
from kneecast_services.bus import open_bus
from kneecast_services.cli.output import out
from kneecast_services.corrections.changes import Change
from kneecast_services.corrections.following import follow
from kneecast_services.settings import load_settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.corrections.routes import Kind

TIME = "A date such as 2024-03-01 or 2024-03-01T08:30 (UTC unless it says), or seconds on the cell's clock."

Id = Annotated[str, typer.Argument(metavar="ID", help="The id of a cell or a pack.")]
IsCell = Annotated[bool, typer.Option("--cell", help="The id is the cell's, where a pack has it too.")]
IsPack = Annotated[bool, typer.Option("--pack", help="The id is the pack's, where a cell has it too.")]


def kind_of(is_cell: bool, is_pack: bool) -> Kind | None:
    if is_cell and is_pack:
        raise BadInput("give either --cell or --pack")
    return "cell" if is_cell else "pack" if is_pack else None


def run(
    correct: Callable[[Store], Change],
    config: Path | None,
    store: str | None,
    kafka: str | None = None,
    redis: str | None = None,
) -> None:
    """Make a correction, do what follows from it, and print an account of both."""
    settings = load_settings(config, store=store, kafka=kafka, redis=redis)
    with open_store(settings) as opened, threadpool_limits(1):
        change = correct(opened)
        for line in change.lines:
            out.print(line)
        for line in follow(settings, opened, open_bus(settings) if settings.kafka else None, change):
            out.print(line)
