"""What the forecaster costs on PostgreSQL beyond `Model.forecast`, for simulated cells that each gain a window."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.forecasting import COHORT, catch_up, only_window
from benchmarks.model import as_the_forecaster_has_them, forecast, timed
from kneecast.history import CellHistory
from kneecast.model import train
from kneecast.simulation import simulate_fleet
from kneecast.telemetry import WINDOW_S
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.support.servers import Postgres
from tests.support.streams import put_histories

TRAINING_CELLS, LIVING_CELLS = 30, 10
STAGES = np.linspace(0.15, 0.7, 20)
"""Each living cell appears at these shares of its life, which makes one full batch."""
TURNS = 5


def _at_each_stage(history: CellHistory) -> list[tuple[CellHistory, int]]:
    """Copies of the cell under new ids, each with the index of the first window that it has yet to send."""
    copies = []
    for number, stage in enumerate(STAGES):
        record = history.cell.model_copy(update={"cell_id": f"{history.cell.cell_id}-{number}", "retired_at_s": None})
        copies.append((replace(history, cell=record), int(stage * len(history.windows))))
    return copies


@threadpool_limits.wrap(1)
def measure() -> dict[str, float]:
    histories = [cell.history() for cell in simulate_fleet(TRAINING_CELLS + LIVING_CELLS)]
    model = train(histories[:TRAINING_CELLS])
    cells = [copy for history in histories[TRAINING_CELLS:] for copy in _at_each_stage(history)]
    service_s = library_s = 0.0
    with Postgres() as postgres, open_store(postgres.new_database()) as store:
        store.models.add(COHORT, model, "", activate=True)
        forecaster = Forecaster(Settings(), store)
        put_histories(store, (history.until(index * WINDOW_S) for history, index in cells))
        catch_up(forecaster)
        for turn in range(TURNS):
            put_histories(store, (only_window(history, index + turn) for history, index in cells))
            service_s += catch_up(forecaster) / TURNS
            known = [history.until((index + turn + 1) * WINDOW_S) for history, index in cells]
            seconds, made = timed(partial(forecast, model, *as_the_forecaster_has_them(model, known)))
            library_s += seconds / len(cells) / TURNS

        stored = [store.forecasts.get(each.cell_id) for each in made]
        dates_s = np.array([[each.eol.time_s for each in side] for side in (stored, made)], float)
        assert np.isfinite(dates_s[0]).mean() > 0.5, "most cells must get a whole forecast"
        np.testing.assert_allclose(*dates_s, rtol=1e-6)
    return {
        "service_over_library": library_s / service_s,
        "service_forecasts_per_cpu_s": 1 / service_s,
        "library_forecasts_per_cpu_s": 1 / library_s,
        "forecast_message_bytes": float(np.mean([len(each.model_dump_json()) for each in stored])),
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
