"""`kneecast serve`."""

from typing import Annotated

import typer

from kneecast_services.cli import options
from kneecast_services.runtime import logs
from kneecast_services.settings import load_settings
from kneecast_services.web import serve


def command(
    store: options.Store = None,
    port: Annotated[int | None, typer.Option(help="By default 8000; 0 takes any free port.")] = None,
    host: Annotated[
        str | None, typer.Option(help="By default 127.0.0.1. Beyond loopback, KNEECAST_WEB__TOKEN must be set.")
    ] = None,
    config: options.Config = None,
) -> None:
    """Serve the pages and the read-only JSON API."""
    settings = load_settings(config, store=store, web={"host": host, "port": port})
    logs.configure("web", settings.log_level)
    serve(settings)
