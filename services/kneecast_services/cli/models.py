"""`kneecast models`"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from kneecast_services.cli import options
from kneecast_services.cli.output import out, print_json, print_table, wall_time
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store
from kneecast_services.trainer import transfer

app = typer.Typer(help="List, explain, activate, roll back, export and import models.")
Version = Annotated[int, typer.Argument(help="A version from `kneecast models list`.")]


@app.callback(invoke_without_command=True)
def _group(
    context: typer.Context,
    store: options.Store = None,
    cohort: options.Cohort = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    if context.invoked_subcommand is None:
        list_(store, cohort, as_json, config)
    else:  # options may also stand before the subcommand
        given = {"store": store, "cohort": cohort, "as_json": as_json, "config": config}
        context.default_map = {context.invoked_subcommand: {name: value for name, value in given.items() if value}}


@app.command("list")
def list_(
    store: options.Store = None,
    cohort: options.Cohort = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """List the versions, newest first."""
    with open_store(load_settings(config, store=store)) as opened:
        versions = opened.models.versions(cohort)
    if as_json:
        for version in versions:
            print_json(asdict(version))
    elif not versions:
        out.print("There is no model yet: `kneecast train` fits one.")
    else:
        rows = [
            [
                str(each.version),
                each.cohort,
                "active" if each.active else "",
                wall_time(each.created_at),
                "" if each.score is None else f"{each.score:.1f}%",
                each.note,
            ]
            for each in versions
        ]
        print_table(["Version", "Cohort", "", "Made", "EoL error", "Note"], rows)


@app.command()
def explain(
    version: Version, store: options.Store = None, as_json: options.Json = False, config: options.Config = None
) -> None:
    """Show what a model learnt from, which features it chose, and how well it scored."""
    with open_store(load_settings(config, store=store)) as opened:
        stored = opened.models.get(version)
        if as_json:
            print_json(asdict(stored))
            return
        out.print(
            f"Model {version} of cohort {stored.cohort}, {'active' if stored.active else 'not active'}: {stored.note}"
        )
        for line in opened.models.load(version).card.lines():
            out.print(f"  {line}")


@app.command()
def activate(version: Version, store: options.Store = None, config: options.Config = None) -> None:
    """Make a version its cohort's active model. Running forecasters pick it up."""
    with open_store(load_settings(config, store=store)) as opened:
        opened.models.activate(version)
        out.print(f"Model {version} is now active for cohort {opened.models.get(version).cohort}.")


@app.command()
def rollback(store: options.Store = None, cohort: options.Cohort = None, config: options.Config = None) -> None:
    """Go back to the model that was active before, and keep scheduled refits from replacing it."""
    with open_store(load_settings(config, store=store)) as opened:
        name = opened.models.only_cohort() if cohort is None else cohort
        out.print(f"Model {opened.models.roll_back(name)} is active again for cohort {name}.")
        out.print("Scheduled refits will not replace it. `kneecast train` or `kneecast models activate` can.")


@app.command()
def export(
    version: Version,
    file: Annotated[Path, typer.Argument(help="A new file to write.")],
    store: options.Store = None,
    config: options.Config = None,
) -> None:
    """Write a model to a file, for instance to use one trained on lab cells in a young fleet."""
    with open_store(load_settings(config, store=store)) as opened:
        transfer.export_model(opened, version, file)
    out.print(f"Wrote model {version} to {file}.")


@app.command("import")
def import_(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A file from `kneecast models export`.")],
    store: options.Store = None,
    cohort: Annotated[str | None, typer.Option(help="The cohort that is to use it, if there are several.")] = None,
    activate: Annotated[bool, typer.Option("--activate", help="Even if the cohort has an active model.")] = False,
    config: options.Config = None,
) -> None:
    """Adapt a model from a file to the cohort. It is activated unless the cohort has a model of its own lives."""
    model = transfer.read_model(file)
    settings = load_settings(config, store=store)
    with open_store(settings, create=True) as opened:
        name = transfer.receiving_cohort(opened, cohort)
        imported = transfer.import_model(opened, name, settings.for_cohort(name), model, file.name, activate=activate)
    version = imported.version
    next_step = "It is now active." if imported.active else f"`kneecast models activate {version}` puts it to use."
    out.print(f"Imported as model {version} of cohort {name}. {next_step}")
    for note in imported.notes:
        out.print(f"  Note: {note}")


@app.command()
def score(
    store: options.Store = None,
    cohort: options.Cohort = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Score past forecasts on the cells that have since reached their knee or end of life."""
    with open_store(load_settings(config, store=store)) as opened:
        names = options.chosen_cohorts(opened.cohorts(), cohort)
        scores = [(name, each) for name in names for each in opened.track_record(name)]
    if as_json:
        for name, each in scores:
            print_json({"cohort": name, **asdict(each)})
    elif not scores:
        out.print("No cell that was given a dated forecast has reached its knee or end of life yet.")
    else:
        rows = [
            [
                name,
                each.event,
                each.stage,
                str(each.cells),
                f"{each.median_error_percent:.1f}%",
                "" if each.coverage is None else f"{each.coverage:.0%}",
            ]
            for name, each in scores
        ]
        print_table(["Cohort", "Event", "Forecast in", "Cells", "Median error", "Intervals held"], rows)
