"""Prints what the installed Kneecast offers to programs, as JSON. It must run under every release.

Whatever is in `offers` must stay, and nothing may be added to `demands`.
"""

import inspect
import json
import tempfile
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import typer
from pydantic import BaseModel

CALLS = [
    *(f"kneecast:{name}" for name in ("histories_from_frames", "train", "observe", "feature_frame", "forecast_frame")),
    *(f"kneecast:Model.{name}" for name in ("forecast", "to_bytes", "from_bytes")),
    *(f"kneecast:GaussianProcess.{name}" for name in ("__init__", "fit", "predict")),
    *(f"kneecast.evaluation:evaluate_{name}" for name in ("live", "paper", "calendar")),
    *(f"kneecast.evaluation:Report.{name}" for name in ("to_dict", "write")),
    *(f"kneecast.simulation:SimulatedCell.{name}" for name in ("samples", "readings", "history")),
    "kneecast.simulation:simulate_fleet",
]
MESSAGES = ["Telemetry", "CapacityReading", "Cell", "Forecast", "Alert", "Event", "Knee", "Trajectory"]

offers, demands, enumerations = set(), set(), {}


def note_call(name):
    for position, parameter in enumerate(inspect.signature(resolve_name(name)).parameters.values()):
        offers.add(f"{name} takes {parameter.name}")
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            offers.add(f"{name} takes {parameter.name} at {position}")
        if parameter.default is parameter.empty and parameter.kind < parameter.VAR_KEYWORD:
            demands.add(f"{name}: {parameter.name}")


def note_command(name, command):
    offers.add(name)
    for parameter in command.params:
        spellings = [each for each in parameter.opts + parameter.secondary_opts if each.startswith("-")]
        offers.update(f"{name} {each}" for each in spellings or ["ARGUMENT"])
        if parameter.required:
            demands.add(f"{name}: {(spellings or ['ARGUMENT'])[0]}")
    for below, subcommand in getattr(command, "commands", {}).items():
        note_command(f"{name} {below}", subcommand)


def note_commands():
    from kneecast_services.cli.app import COMMANDS

    for name, (module_name, _) in COMMANDS.items():
        try:
            module = import_module(f"kneecast_services.cli.{module_name}")
        except ModuleNotFoundError:
            continue  # it is then missing from the offers
        app = getattr(module, "app", None) or typer.Typer(add_completion=False)
        if not hasattr(module, "app"):
            app.command()(module.command)
        note_command(f"kneecast {name}", typer.main.get_command(app))


def note_message(name):
    schema = resolve_name(f"kneecast.messages:{name}").model_json_schema()
    offers.add(name)
    demands.update(f"{name}: {field}" for field in schema.get("required", []))
    for field, described in schema["properties"].items():
        offers.add(f"{name}.{field}")
        if "enum" in described:
            enumerations[f"{name}.{field}"] = sorted(described["enum"])


def note_settings(prefix, section):
    for name, field in section.model_fields.items():
        offers.add(f"setting {prefix}{name}")
        if isinstance(field.default, BaseModel):
            note_settings(f"{prefix}{name}.", type(field.default))


def note_metrics(metrics):
    for metric in vars(metrics).values():
        if hasattr(metric, "_labelnames") and not isinstance(metric, type):
            offers.add(f"{metric._type} {metric._name} by {metric._labelnames}")
    for name in ("Reason", "Outcome"):
        enumerations[name] = sorted(getattr(metrics, name).__args__)


def note_routes(settings, open_store):
    from kneecast_services.web.app import create_app

    with tempfile.TemporaryDirectory() as folder, open_store(Path(folder, "store.db"), create=True) as store:
        for path, methods in create_app(store, settings).openapi()["paths"].items():
            for method, operation in methods.items():
                offers.add(f"{method} {path}")
                offers.update(f"{method} {path}?{each['name']}" for each in operation.get("parameters", []))


def private(*places):
    """Modules of kneecast_services may move between releases: the first of these that is there."""
    for place in places[:-1]:
        try:
            return resolve_name(f"kneecast_services.{place}")
        except (ImportError, AttributeError):
            continue
    return resolve_name(f"kneecast_services.{places[-1]}")


if __name__ == "__main__":
    from kneecast_services.settings import Settings

    for each in CALLS:
        note_call(each)
    for each in MESSAGES:
        note_message(each)
    note_commands()
    note_settings("", Settings)
    note_metrics(private("runtime.metrics:", "metrics:"))
    note_routes(Settings(), private("store:open_store", "backends.store:open_store"))
    print(json.dumps({"offers": sorted(offers), "demands": sorted(demands), "enumerations": enumerations}))
