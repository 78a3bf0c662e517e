"""`kneecast export`."""

import os
import sys
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import Progress

from kneecast.errors import BadInput, NotEnoughData
from kneecast.history import CellHistory
from kneecast.readers.notes import listed
from kneecast_services.cli import options, output
from kneecast_services.exporter import tables as exporting
from kneecast_services.settings import Settings, load_settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.progress.summary import summarise
from kneecast_services.store.telemetry.histories import Histories


class What(StrEnum):
    windows = "windows"
    features = "features"
    capacities = "capacities"
    forecasts = "forecasts"
    cells = "cells"


def command(
    what: Annotated[What, typer.Argument(help="The table to write.")],
    out: Annotated[
        Path | None,
        typer.Option("--output", "--out", "-o", help="A .parquet or .csv file; by default CSV on standard output."),
    ] = None,
    store: options.Store = None,
    cohort: options.Cohort = None,
    cell: Annotated[list[str] | None, typer.Option("--cell", help="Only this cell; may be repeated.")] = None,
    config: options.Config = None,
) -> None:
    """Write windows, features, capacities, forecasts or cells as Parquet or CSV."""
    if out and out.suffix.lower() not in (".csv", ".parquet"):
        raise BadInput("--output must end in .csv or .parquet")
    if out and (out.is_dir() or not out.absolute().parent.is_dir()):
        raise BadInput(f"--output: {out} is a folder" if out.is_dir() else f"--output: there is no folder {out.parent}")
    settings = load_settings(config, store=store)
    with open_store(settings) as opened, output.progress() as progress:
        table = _table(what, opened, settings, cohort, cell or [], progress)
        if out is None:
            exporting.write_csv(table, sys.stdout)
        else:
            rows = _write_whole(table, out)
    for name, meaning in (table.legend or {}).items():
        if not meaning.startswith("change in"):
            output.err.print(f"{name}: {meaning}")
    if out:
        output.err.print(f"Wrote {rows:,} rows of {what} to {out}")


def _table(
    what: What, store: Store, settings: Settings, cohort: str | None, cells: list[str], progress: Progress
) -> exporting.Export:
    cohorts = options.chosen_cohorts(store.cohorts(), cohort)
    everyone = store.histories(cohort)
    if unknown := sorted(set(cells) - set(everyone.cell_ids)):
        raise BadInput(f"--cell: there is no cell {listed(unknown)}" + (f" in cohort {cohort}" if cohort else ""))
    chosen = Histories(store.database, sorted(set(cells))) if cells else everyone

    def tracked(histories: Histories, description: str) -> Iterable[CellHistory]:
        return progress.track(histories, description=description) if output.err.is_terminal else histories

    if what == What.cells:
        return exporting.cells(store, chosen.cell_ids)
    if what == What.windows:
        return exporting.windows(tracked(chosen, "Writing"))
    if what == What.capacities:
        return exporting.capacities(tracked(chosen, "Writing"), settings)
    if what == What.features:
        if len(cohorts) > 1:
            raise BadInput(f"each cohort has features of its own; choose among {listed(cohorts)} with --cohort")
        return exporting.features(tracked(everyone, "Finding bounds"), tracked(chosen, "Writing"))
    if next(store.forecasts.by_risk(cohort), None) is None:
        raise NotEnoughData("there are no forecasts yet; run `kneecast forecast` first")
    if behind := sum(one.behind for name, one in summarise(store).cohorts.items() if name in cohorts):
        output.err.print(f"note: the forecasts of {behind:,} cells are missing or behind; run `kneecast forecast`")
    wanted = set(chosen.cell_ids)
    return exporting.forecasts(one for one in store.forecasts.by_risk(cohort) if one.forecast.cell_id in wanted)


def _write_whole(table: exporting.Export, out: Path) -> int:
    """An export that fails leaves no half-written file, and spares the one that was there."""
    partial = out.with_name(f".{out.name}.{os.getpid()}")
    try:
        if out.suffix.lower() == ".parquet":
            rows = exporting.write_parquet(table, partial)
        else:
            with partial.open("w", encoding="utf-8", newline="") as file:
                rows = exporting.write_csv(table, file)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    return rows
