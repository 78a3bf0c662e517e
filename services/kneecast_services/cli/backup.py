"""`kneecast backup`"""

from pathlib import Path
from typing import Annotated

import typer

from kneecast_services.cli import options
from kneecast_services.cli.output import out
from kneecast_services.settings import load_settings
from kneecast_services.store.engines.backup import back_up


def command(
    file: Annotated[Path, typer.Argument(help="Where to write the copy.")],
    store: options.Store = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    config: options.Config = None,
) -> None:
    """Copy a SQLite store to one file, which is itself a store. The services may be running."""
    cell_count = back_up(load_settings(config, store=store), file, replace=force)
    out.print(f"Backed up {cell_count:,} cells to {file} ({file.stat().st_size / 1e6:,.1f} MB).")
