"""What the commands that show forecasts do first."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from kneecast_services.cli import options
from kneecast_services.cli.output import progress
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.progress.summary import summarise


def catch_up(settings: Settings, store: Store) -> None:
    """Bring the forecasts of cells and packs up to date, with a progress bar."""
    summary, forecaster = summarise(store), Forecaster(settings, store)
    with threadpool_limits(1):
        if behind := sum(cohort.behind for cohort in summary.cohorts.values()):
            with progress() as bar:
                task = bar.add_task("Forecasting", total=behind)
                forecaster.catch_up(behind, lambda done: bar.advance(task, done))
        else:
            forecaster.catch_up(0)


@contextmanager
def current_store(settings: Settings, cohort: str | None) -> Iterator[Store]:
    """The store, once it is known to have the cohort and its forecasts are up to date."""
    with open_store(settings) as store:
        options.chosen_cohorts(store.cohorts(), cohort)
        catch_up(settings, store)
        yield store
