"""What the suggested retention saves on a ten-year-old simulated cell in SQLite, and what it does to the forecast."""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from sqlalchemy import select
from starlette.testclient import TestClient
from threadpoolctl import threadpool_limits

from kneecast.history import CellHistory
from kneecast.messages import Forecast
from kneecast.model import Model, train
from kneecast.simulation import simulate_fleet, simulate_packs
from kneecast.spans import end_s
from kneecast.units import DAY_S
from kneecast_services.forecaster import Forecaster
from kneecast_services.retention import prune
from kneecast_services.settings import Retention, Settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.schema import forecast_history
from kneecast_services.web.app import create_app
from tests.support.streams import put_histories

SUGGESTED = Retention(keep_windows_days=180, keep_forecasts_days=90, keep_models=5)
YEAR_S = 365.25 * DAY_S
REPEATS = 3


def _cpu_s(work: Callable[[], object]) -> float:
    started_at = time.process_time()
    work()
    return time.process_time() - started_at


def _bytes(store: Store) -> int:
    with store.database.reading() as connection:
        connection.exec_driver_sql("VACUUM")
        pages, page_size = (
            connection.exec_driver_sql(f"PRAGMA {name}").scalar() for name in ("page_count", "page_size")
        )
    return pages * page_size


def _fill(store: Store, history: CellHistory) -> None:
    """The cell, and a past forecast for each of its windows. Those are copies of one, which take the same space."""
    put_histories(store, [history])
    Forecaster(Settings(), store).forecast_due()
    with store.database.writing() as connection:
        row = connection.execute(select(forecast_history)).mappings().one()
        connection.execute(forecast_history.insert(), [{**row, "as_of_s": end_s(one) - 1.5} for one in history.windows])


def _costs(store: Store, model: Model, history: CellHistory) -> tuple[float, float, Forecast]:
    """The least CPU seconds for the cell's first forecast under a new model and for its page, and that forecast."""
    first_s, cell_id, forecaster = [], history.cell.cell_id, Forecaster(Settings(), store)
    for _ in range(REPEATS):
        store.models.add(history.cell.cohort, model, "", activate=True)
        forecaster.forecast_due()  # loads the model, which a fleet pays for once
        with store.writer() as writer:
            for table in ("roll_ups", "log_roll_ups"):
                writer.connection.exec_driver_sql(f"DELETE FROM {table}")
            writer.forecast_again([cell_id])
        first_s.append(_cpu_s(forecaster.forecast_due))
    with TestClient(create_app(store, Settings()), base_url="http://127.0.0.1") as client:
        page_s = [_cpu_s(lambda: client.get(f"/cell/{cell_id}").raise_for_status()) for _ in range(REPEATS + 1)]
    return min(first_s), min(page_s), store.forecasts.get(cell_id)


def _compare(name: str, model: Model, history: CellHistory) -> dict[str, float]:
    young, old = (history.until(history.start_s + years * YEAR_S) for years in (0.5, 10))
    with (
        tempfile.TemporaryDirectory() as folder,
        open_store(Path(folder, "young.db"), create=True) as young_store,
        open_store(Path(folder, "old.db"), create=True) as store,
    ):
        for each in (young_store, store):
            each.models.add(history.cell.cohort, model, "", activate=True)
        without_cell = _bytes(store)
        _fill(young_store, young)
        _fill(store, old)
        whole_bytes = _bytes(store) - without_cell
        young_first_s, young_page_s, _ = _costs(young_store, model, young)
        whole_first_s, whole_page_s, whole = _costs(store, model, old)
        with store.database.writing() as connection:  # the models that were added for timing are not the cell's
            for table in ("activations", "models"):
                connection.exec_driver_sql(f"DELETE FROM {table} WHERE version > 1")
        prune_s = _cpu_s(lambda: prune(store, SUGGESTED))
        pruned_bytes = _bytes(store) - without_cell
        first_s, page_s, pruned = _costs(store, model, old)
    assert whole.eol.state == "ahead", "the comparison needs a forecast with a date"
    life_s = whole.eol.time_s - old.start_s
    dates = [
        (getattr(getattr(whole, event), part), getattr(getattr(pruned, event), part))
        for event in ("knee", "eol")
        for part in ("time_s", "lower_s", "upper_s")
    ]
    assert all((before is None) == (after is None) for before, after in dates)
    figures = {
        "whole_mb": whole_bytes / 1e6,
        "pruned_mb": pruned_bytes / 1e6,
        "space_pruned_over_whole": pruned_bytes / whole_bytes,
        "largest_date_change_percent_of_life": max(100 * abs(a - b) / life_s for a, b in dates if a is not None),
        "first_forecast_whole_over_young": whole_first_s / young_first_s,
        "first_forecast_pruned_over_young": first_s / young_first_s,
        "page_whole_over_young": whole_page_s / young_page_s,
        "page_pruned_over_young": page_s / young_page_s,
        "prune_cpu_s": prune_s,
    }
    return {f"retention_{name}_{key}": value for key, value in figures.items()}


def bus() -> dict[str, float]:
    """The longest-lived of six packs, under a model of the other five."""
    packs = simulate_packs("buses", 6, cells_per_pack=1, years=14, stagger_years=0, typical_life_years=11, weak_share=0)
    packs.sort(key=lambda pack: pack.eol_s().min() - pack.start_s)
    histories = [pack.histories()[0] for pack in packs]
    return _compare("bus", train(histories[:-1]), histories[-1])


def laboratory() -> dict[str, float]:
    """The longest-lived of eight cells that are fully cycled twice a day, under a model of the other seven."""
    fleet = simulate_fleet(8, typical_life_days=12 * 365, sample_interval_s=900, checkup_interval_s=30 * DAY_S)
    histories = sorted((cell.history() for cell in fleet), key=lambda history: len(history.windows))
    return _compare("laboratory", train(histories[:-1]), histories[-1])


def measure() -> dict[str, float]:
    with threadpool_limits(1):
        return bus() | laboratory()


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
