"""The entry point. A command's module is imported only when it runs, so that each starts quickly."""

import logging
import os
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from kneecast.errors import BadInput, KneecastError
from kneecast_services.runtime.secrets import redact

COMMANDS = {
    "demo": ("demo", "Stream a simulated fleet through all three services, with nothing to set up."),
    "import": ("import_", "Load files or folders of history into the store."),
    "inspect": ("inspect", "Show how a file, or the messages on a topic, would be read."),
    "train": ("train", "Fit a model for each cohort."),
    "forecast": ("forecast", "Bring every cell's forecast up to date, and list the cells by risk."),
    "packs": ("packs", "List the packs by risk, each with its knee, its end of life and its weakest cell."),
    "plan": ("plan", "Count the packs that will reach end of life in each coming period."),
    "warranty": ("warranty", "Give each pack's chance of falling below a health before an age, date or cycle count."),
    "knee": ("knee", "Find the observed knee and end of life in a capacity table."),
    "evaluate": ("evaluate", "Cross-validate the forecasts by cell, beside baselines."),
    "models": ("models", "List, explain, activate, roll back, export and import models."),
    "export": ("export", "Write windows, features, capacities or forecasts as Parquet or CSV."),
    "serve": ("serve", "Serve the web page and its JSON API."),
    "run": ("run", "Run the ingestor, the trainer, the forecaster, or all three."),
    "replay": ("replay", "Send files to Kafka."),
    "simulate": ("simulate", "Send a simulated fleet to Kafka, or write it to a folder."),
    "status": ("status", "Tell whether everything is connected and current."),
    "dead-letters": ("dead_letters", "List rejected messages, or send them again."),
    "schema": ("schema", "Print the JSON Schema of a message."),
}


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


def build_app(called: str | None) -> typer.Typer:
    """The program, with the command named `called` loaded."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, callback=_root)
    for name, (module_name, summary) in COMMANDS.items():
        if name != called:
            app.command(name, help=summary)(_listed_only)
            continue
        module = import_module(f"{__package__}.{module_name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exits with 2 for bad input, and with 1 if the work could not be done."""
    arguments = sys.argv[1:] if arguments is None else arguments
    logging.getLogger("kafka").setLevel(logging.CRITICAL)  # its failures reach the user as our errors
    try:
        build_app(next((word for word in arguments if not word.startswith("-")), None))(arguments, "kneecast")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        sys.exit(1)
    except (KneecastError, OSError) as error:
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        wrong_path = FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError
        sys.exit(2 if isinstance(error, BadInput | wrong_path) else 1)
