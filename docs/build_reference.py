"""Fills the tables of reference.md from the code. Run it after a change to a command, setting, message or metric."""

import ast
import inspect
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from kneecast import CohortSettings, messages
from kneecast.messages.findings import Finding
from kneecast.messages.outputs import Gain
from kneecast.messages.packs import PackForecast
from kneecast_services import settings
from kneecast_services.cli.app import COMMANDS
from kneecast_services.cli.program import build_app
from kneecast_services.runtime import metrics
from kneecast_services.settings.sources import Server, Source

PAGE = Path(__file__).with_name("reference.md")
Row = tuple[str, ...]


def commands() -> Iterator[tuple[str, Any]]:
    """Each command by its full name, such as `models import`."""
    for name in COMMANDS:
        command = typer.main.get_command(build_app(COMMANDS, name)).commands[name]  # type: ignore[attr-defined]
        parts = {f"{name} {word}": each for word, each in getattr(command, "commands", {}).items()}
        yield from (parts or {name: command}).items()


def command_rows() -> Iterator[Row]:
    yield "Command", "What it does"
    for name, command in commands():
        yield f"`{name}`", _plain(command.help.split("\n\n")[0])


def metric_rows() -> Iterator[Row]:
    yield "Metric", "Labels", "Meaning"
    for metric in vars(metrics).values():
        if hasattr(metric, "_labelnames") and not isinstance(metric, type):
            [family] = metric.describe()
            name = family.name + "_total" * (family.type == "counter")
            yield f"`{name}`", ", ".join(metric._labelnames), family.documentation


def field_rows(model: type[BaseModel], *, are_settings: bool) -> Iterator[Row]:
    """A row for each of a class's own fields. Those with no description share the row of the next that has one."""
    yield ("Setting and default" if are_settings else "Field"), "Meaning"
    docstrings, names = _docstrings(model), []
    for name in inspect.get_annotations(model):
        field = model.model_fields[name]
        meaning = docstrings.get(name) or field.description
        if are_settings and not meaning and _is_section(field.annotation):
            continue
        names.append(f"`{name}`{_values(field, with_default=are_settings)}")
        if meaning:
            yield ", ".join(names), _plain(meaning)
            names = []
    assert not names, f"{model.__name__} ends in fields that have no description"


def _docstrings(model: type[BaseModel]) -> dict[str, str]:
    """The text that follows each field in the source."""
    body = ast.parse(inspect.getsource(model)).body[0].body  # type: ignore[attr-defined]
    return {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _is_section(kind: Any) -> bool:
    return any(hasattr(each, "model_fields") for each in (kind, *get_args(kind)))


def _values(field: FieldInfo, *, with_default: bool) -> str:
    """The choices if there are a few, with the default first, or else a setting's default."""
    if get_origin(field.annotation) is Literal:
        choices = sorted(get_args(field.annotation), key=lambda each: each != field.default)
        return f" ({', '.join(map(str, choices))})"
    if with_default and isinstance(field.default, str | int | float):
        return f" ({json.dumps(field.default).strip(chr(34))})"
    return ""


def _plain(text: str) -> str:
    return " ".join(text.split()).removesuffix(".").replace("|", "\\|")


def _table(rows: Iterable[Row]) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([head, "|---" * (head.count("|") - 1) + "|", *body])


def _fields(model: type[BaseModel], *, are_settings: bool) -> Callable[[], Iterator[Row]]:
    return lambda: field_rows(model, are_settings=are_settings)


_SECTIONS = (
    *(settings.Settings, settings.Topics, settings.Web, settings.Monitoring, settings.Ingest, settings.Retention),
    *(settings.Mapping, Source, Server, settings.Mqtt, settings.Registry, CohortSettings),
)
_MESSAGES = (messages.Forecast, messages.Event, messages.Knee, Gain, PackForecast, Finding, messages.Alert)
TABLES = {
    "commands": command_rows,
    "metrics": metric_rows,
    **{model.__name__: _fields(model, are_settings=True) for model in _SECTIONS},
    **{model.__name__: _fields(model, are_settings=False) for model in _MESSAGES},
}


def filled(page: str) -> str:
    """The page with a fresh table after each of its marks, such as `<!-- metrics -->`."""
    return re.sub(r"<!-- (\w+) -->\n(\|.*\n)*", lambda mark: f"<!-- {mark[1]} -->\n{_table(TABLES[mark[1]]())}\n", page)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
