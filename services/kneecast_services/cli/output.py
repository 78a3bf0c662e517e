"""Results go to standard output, and everything else to standard error. Users' text is never read as markup."""

import json
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

_WIDTH_OF_A_PIPE = 400


def printable(text: str) -> str:
    """A terminal obeys control characters, so none of a user's may reach it."""
    return "".join(character if character.isprintable() else "?" for character in text)


def print_json(value: object) -> None:
    """One JSON value on one line."""
    print(json.dumps(value, allow_nan=False))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(_by_line(heading), overflow="fold")
    for row in rows:
        table.add_row(*map(_by_line, row))
    console = out if out.is_terminal else Console(markup=False, emoji=False, width=_WIDTH_OF_A_PIPE)
    console.print(table, soft_wrap=False)


def _by_line(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def progress() -> Progress:
    """A progress bar on standard error; off a terminal it prints each task once, at the end."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=err, redirect_stdout=False, transient=err.is_terminal)


def wall_time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%d %H:%M UTC")
