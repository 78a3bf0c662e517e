"""The entry point. It imports nothing slow until `main` is ready for Ctrl-C."""

import errno
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from kneecast_services.runtime.memory import tune_memory

COMMANDS = {
    "demo": ("demo", "Stream a simulated fleet through all three services, with nothing to set up."),
    "import": ("import_", "Load files or folders of history into the store."),
    "inspect": ("inspect", "Show how a file, or the messages of a source, would be read."),
    "train": ("train", "Fit a model for each cohort."),
    "forecast": ("forecast", "Bring every cell's forecast up to date, and list the cells by risk."),
    "packs": ("packs", "List the packs by risk, each with its knee, its end of life and its weakest cell."),
    "plan": ("plan", "Count the packs that will reach end of life in each coming period."),
    "warranty": ("warranty", "Give each pack's chance of falling below a health before an age, date or cycle count."),
    "exposure": ("exposure", "Give each pack's hours beyond your limits of temperature, rate, SOC and voltage."),
    "habits": ("habits", "Name the habit that costs each pack the most life, and what mending it would gain."),
    "energy": ("energy", "Add up the packs' usable kWh, now and ahead, and date its fall below a contract."),
    "knee": ("knee", "Find the observed knee and end of life in a capacity table."),
    "evaluate": ("evaluate", "Cross-validate the forecasts by cell, beside baselines."),
    "models": ("models", "List, explain, activate, roll back, export and import models."),
    "cells": ("cells", "Replace, retire, rename, describe or delete cells and packs."),
    "readings": ("readings", "List, correct and remove capacity readings."),
    "alerts": ("alerts", "List alerts, and acknowledge them."),
    "prune": ("prune", "Merge old windows, thin past forecasts and drop old models."),
    "export": ("export", "Write windows, features, capacities, forecasts or cells as Parquet or CSV."),
    "serve": ("serve", "Serve the web page and its JSON API."),
    "run": ("run", "Run the ingestor, the trainer, the forecaster, the MQTT reader, or all."),
    "replay": ("replay", "Send files to Kafka."),
    "simulate": ("simulate", "Send a simulated fleet to Kafka, or write it to a folder."),
    "status": ("status", "Tell whether everything is connected and current."),
    "dead-letters": ("dead_letters", "List rejected messages, or send them again."),
    "offsets": ("offsets", "Make the ingestors read a topic again, or skip part of it."),
    "backup": ("backup", "Copy a SQLite store to one file, while the services run."),
    "schema": ("schema", "Print the JSON Schema of a message."),
}


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exits with 2 for bad input, and with 1 if the work could not be done."""
    if arguments is None:  # the process is ours
        arguments = sys.argv[1:]
        tune_memory()
    _print_any_character(is_data="--json" in arguments or "--csv" in arguments)
    with _interrupted_at_once():
        import logging

        from kneecast.errors import BadInput, KneecastError
        from kneecast_services.cli.program import build_app
        from kneecast_services.redaction import redact

        app = build_app(COMMANDS, next((word for word in arguments if not word.startswith("-")), None))
    logging.getLogger("kafka").setLevel(logging.CRITICAL)  # its failures reach the user as our errors
    try:
        app(arguments, "kneecast")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        sys.exit(1)
    except (KneecastError, OSError) as error:
        print(f"Error: {redact(str(error))}{_where_space_ran_out(error)}", file=sys.stderr)
        wrong_path = FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError
        sys.exit(2 if isinstance(error, BadInput | wrong_path) else 1)


def _print_any_character(*, is_data: bool) -> None:
    """Text keeps the output's encoding, and escapes what that lacks. JSON and CSV must lose nothing: they are UTF-8."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")


@contextmanager
def _interrupted_at_once() -> Iterator[None]:
    """Let Ctrl-C end the process on the spot. Raised inside a library's import, it can turn into any other error."""
    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _where_space_ran_out(error: Exception) -> str:
    """A failed write names no file, and the user may not know that large inputs pass through temporary ones."""
    if not isinstance(error, OSError) or error.errno not in (errno.ENOSPC, errno.EDQUOT) or error.filename:
        return ""
    import tempfile

    return f": check the disk being written to, and the temporary folder {tempfile.gettempdir()} (TMPDIR names another)"
