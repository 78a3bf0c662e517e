"""Builds the Typer program. Only the command that was called is imported, so that each starts quickly."""

from collections.abc import Mapping
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"kneecast {version('kneecast')}")
        raise typer.Exit


def _root(
    _version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Live knee and end-of-life forecasts for battery fleets."""


def _listed_only() -> None:
    """Gives a command that was not called its line in the help."""


def build_app(commands: Mapping[str, tuple[str, str]], called: str | None) -> typer.Typer:
    """The program, with the command named `called` loaded. `commands` gives each one's module and summary."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, callback=_root)
    for name, (module_name, summary) in commands.items():
        if name != called:
            app.command(name, help=summary)(_listed_only)
            continue
        module = import_module(f"{__package__}.{module_name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app
