"""`kneecast forecast`"""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Annotated

import typer

from kneecast.display.words import now_s
from kneecast.errors import BadInput
from kneecast.model import Change
from kneecast.units import DAY_S
from kneecast_services.cli import forecast_table, options, what_if
from kneecast_services.cli.catching_up import catch_up
from kneecast_services.cli.output import err, out, print_json, printable
from kneecast_services.exporter.csv_text import csv_pieces
from kneecast_services.exporter.forecasts import COLUMNS, WHAT_IF, forecast_csv
from kneecast_services.forecaster.what_if import WhatIf
from kneecast_services.settings import load_settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.forecasting.forecasts import StoredForecast
from kneecast_services.store.views import labels, queries
from kneecast_services.store.views.records import Selection

TABLE_ROWS = 200
_LABELS_SUGGESTED = 8
Label = Annotated[str | None, typer.Option(help="Only those with this label: NAME=VALUE, or part of a value.")]


def command(
    store: options.Store = None,
    cohort: options.Cohort = None,
    cell: Annotated[str | None, typer.Option(help="Only this cell, with the reasons for its forecast.")] = None,
    label: Label = None,
    by: Annotated[
        str | None, typer.Option(metavar="cohort|LABEL", help="Compare its values, instead of listing cells.")
    ] = None,
    within_days: Annotated[float | None, typer.Option(min=0, help="Only cells whose knee is this near.")] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, max=10**9, help=f"At most this many; a table shows {TABLE_ROWS}.")
    ] = None,
    use_factor: what_if.UseFactor = 1.0,
    warmer_by: what_if.WarmerBy = 0.0,
    soc_limit: what_if.SocLimit = None,
    charge_rate_limit: what_if.RateLimit = None,
    as_json: options.Json = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    config: options.Config = None,
) -> None:
    """Bring every cell's forecast up to date with the active model, and list the cells by risk. Never trains."""
    change = Change(use_factor, warmer_by, soc_limit, charge_rate_limit)
    if as_json and as_csv:
        raise BadInput("give --json or --csv, not both")
    if by is not None and (change or any(option is not None for option in (cell, label, within_days, limit))):
        raise BadInput("--by compares whole groups, and takes no filter but --cohort")
    if cell is not None and label is not None:
        raise BadInput("give --cell or --label, not both")
    settings = load_settings(config, store=store)
    with open_store(settings) as opened:
        options.chosen_cohorts(opened.cohorts(), cohort)
        if cell is not None and opened.history(cell) is None:
            raise BadInput(f"the store has no cell {cell}")
        check_label(opened, label)
        catch_up(settings, opened)
        if by is not None:
            _compare(labels.compare(opened.database, by, cohort), by, as_json, as_csv)
            return
        if cell is not None:
            wanted = opened.forecasts.by_risk(cohort, cell)
        else:
            selection = Selection.model_construct(cohort=cohort or "", label=label or "")
            wanted = queries.selected_forecasts(opened, selection, curves=as_json)
        if change:
            wanted = iter(WhatIf(opened).cells(wanted, change))
            what_if.announce(change, is_data=as_json or as_csv)
        unlisted = Counter[str]()
        if within_days is not None:
            wanted = iter(list(_knees_within(wanted, within_days * DAY_S, unlisted)))
        if as_json:
            for stored in islice(wanted, limit):
                print(stored.forecast.model_dump_json())
        elif as_csv:
            every_label = labels.labels_by_cell(opened.database)
            columns = COLUMNS | WHAT_IF if change else COLUMNS
            sys.stdout.writelines(forecast_csv(islice(wanted, limit), every_label, columns))
        else:
            shown = list(islice(wanted, limit or TABLE_ROWS))
            if shown:
                forecast_table.show(shown)
            else:
                out.print("No cell has such a forecast.")
            if next(wanted, None):
                out.print("More cells follow, with those past end of life last: raise --limit, or use --csv.")
            if cell is not None and shown:
                forecast_table.explain(shown[0].forecast)
        for why, count in unlisted.items():
            (err if as_json or as_csv else out).print(
                f"Living cells not listed, {why}: {count:,}. See them without --within-days."
            )


def check_label(store: Store, label: str | None) -> None:
    """A misspelt label must not pass for a group with nothing at risk."""
    if label is not None and not labels.is_known(store.database, label.strip()):
        known = printable(", ".join(labels.suggested_labels(store.database)[:_LABELS_SUGGESTED]))
        raise BadInput(f"no cell has the label {label}" + (f"; some that cells have are {known}" if known else ""))


def _compare(groups: list[labels.Group], by: str, as_json: bool, as_csv: bool) -> None:
    if as_json:
        for group in groups:
            print_json(group.model_dump())
    elif as_csv:
        rows = (list(group.model_dump().values()) for group in groups)
        sys.stdout.writelines(csv_pieces(list(labels.Group.model_fields), rows))
    else:
        forecast_table.show_groups(by, groups)


def _knees_within(listed: Iterable[StoredForecast], seconds: float, unlisted: Counter[str]) -> Iterator[StoredForecast]:
    """Living cells whose knee is this near, and may still be ahead. Counts those that must not pass for safe."""
    for stored in listed:
        knee, as_of_s = stored.forecast.knee, stored.forecast.as_of_s or 0
        if stored.retired or stored.forecast.eol.state == "passed":
            continue
        if knee.state == "undetermined":
            unlisted["since their knee cannot be dated"] += 1
        elif knee.state == "passed" and (knee.upper_s or as_of_s) <= as_of_s:
            unlisted["since they are already past their knee"] += 1
        elif knee.time_s is not None and knee.time_s - now_s(as_of_s, stored.forecast.cycle_s) <= seconds:
            yield stored
