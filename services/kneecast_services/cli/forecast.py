"""`kneecast forecast`"""

from itertools import islice
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from kneecast.errors import BadInput
from kneecast_services.backends.store import Store, open_store
from kneecast_services.backends.store.forecasts import Outlook
from kneecast_services.backends.store.summary import summarise
from kneecast_services.cli import forecast_table, options
from kneecast_services.cli.output import out, progress
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings, load_settings

TABLE_ROWS = 200


def command(
    store: options.Store = None,
    cohort: options.Cohort = None,
    cell: Annotated[str | None, typer.Option(help="Only this cell, with the reasons for its forecast.")] = None,
    within_days: Annotated[float | None, typer.Option(min=0, help="Only cells whose knee is this near.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, help=f"At most this many; a table shows {TABLE_ROWS}.")] = None,
    as_json: options.Json = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    config: options.Config = None,
) -> None:
    """Bring every cell's forecast up to date with the active model, and list the cells by risk. Never trains."""
    if as_json and as_csv:
        raise BadInput("give --json or --csv, not both")
    settings = load_settings(config, store=store)
    with open_store(settings) as opened:
        options.chosen_cohorts(opened.cohorts(), cohort)
        if cell is not None and opened.history(cell) is None:
            raise BadInput(f"the store has no cell {cell}")
        _catch_up(settings, opened)
        wanted = (
            outlook
            for outlook in opened.forecasts.by_risk(cohort, cell)
            if within_days is None or _knees_within(outlook, within_days * 86_400)
        )
        if as_json:
            for outlook in islice(wanted, limit):
                print(outlook.forecast.model_dump_json())
        elif as_csv:
            forecast_table.write_csv(islice(wanted, limit))
        else:
            shown = list(islice(wanted, limit or TABLE_ROWS))
            forecast_table.show(shown)
            if next(wanted, None):
                out.print("More cells follow: raise --limit, or use --csv or --json.")
            if cell is not None and shown:
                out.print(f"Resembles: {', '.join(shown[0].forecast.similar_cells) or 'no training cell'}")
                out.print(f"Fade driven by: {'; '.join(shown[0].forecast.drivers) or 'no feature that the model has'}")


def _catch_up(settings: Settings, store: Store) -> None:
    """Works off the backlog as it stands: on a live store, more keeps coming."""
    left = sum(cohort.behind for cohort in summarise(store).cohorts.values())
    if not left:
        return
    forecaster = Forecaster(settings, store)
    with progress() as bar, threadpool_limits(1):
        task = bar.add_task("Forecasting", total=left)
        while left > 0 and (done := forecaster.forecast_due()):
            left -= done
            bar.advance(task, done)


def _knees_within(outlook: Outlook, seconds: float) -> bool:
    knee, as_of_s = outlook.forecast.knee, outlook.forecast.as_of_s
    return not outlook.retired and knee.state == "ahead" and (knee.time_s or 0) - (as_of_s or 0) <= seconds
