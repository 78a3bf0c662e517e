"""`kneecast prune`"""

from dataclasses import asdict
from typing import Annotated

import typer

from kneecast.errors import BadInput, KneecastError
from kneecast_services.cli import options
from kneecast_services.cli.output import out, print_json
from kneecast_services.retention import prune
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store


def command(
    store: options.Store = None,
    keep_windows_days: Annotated[float | None, typer.Option(help="Merge windows older than this. Try 180.")] = None,
    keep_forecasts_days: Annotated[float | None, typer.Option(help="Thin forecasts older than this. Try 90.")] = None,
    keep_models: Annotated[int | None, typer.Option(help="Keep so many models of each cohort. Try 5.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would be done, and change nothing.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    config: options.Config = None,
) -> None:
    """Merge old windows, thin past forecasts and drop old models, for good. The services may be running."""
    limits = {
        "keep_windows_days": keep_windows_days,
        "keep_forecasts_days": keep_forecasts_days,
        "keep_models": keep_models,
    }
    settings = load_settings(config, store=store, retention=limits)
    if not settings.retention.is_on:
        raise BadInput(
            "no limit is set, so everything is kept; set the section `retention`, or try "
            "--keep-windows-days 180 --keep-forecasts-days 90 --keep-models 5 --dry-run"
        )
    with open_store(settings) as opened:
        pruned = prune(opened, settings.retention, dry_run=dry_run)
    if as_json:
        print_json(asdict(pruned) | {"dry_run": dry_run})
    else:
        merged, deleted = ("Would merge", "Would delete") if dry_run else ("Merged", "Deleted")
        out.print(f"{merged} {pruned.windows:,} windows into {pruned.spans:,} spans.")
        out.print(f"{deleted} {pruned.forecasts:,} past forecasts.")
        versions = ", ".join(map(str, pruned.models))
        out.print(f"{deleted} the model versions {versions}." if versions else f"{deleted} no model.")
    if pruned.unreadable_cells:
        raise KneecastError(f"some windows cannot be read, and were left, in {', '.join(pruned.unreadable_cells[:10])}")
