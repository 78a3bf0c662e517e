"""Training on 100,000 simulated ten-year-old cells, and forecasts for old cells against new."""

import json
import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.memory import peak_mb
from benchmarks.model import as_the_forecaster_has_them, forecast, timed
from kneecast.history import CellHistory
from kneecast.model import compare, train
from kneecast.simulation import simulate_fleet
from kneecast.telemetry import Window

YEAR_S = 365.25 * 86_400


class PackedFleet(Sequence):
    """A few cells repeated under many ids. Like the store, it unpacks a cell's windows each time it is asked."""

    def __init__(self, cells, size):
        histories = (cell.history() for cell in cells)
        self.packed = [(one.cell, one.readings, [window.to_bytes() for window in one.windows]) for one in histories]
        self.size = size

    def __len__(self):
        return self.size

    def __getitem__(self, position):
        cell, readings, windows = self.packed[position % len(self.packed)]
        cell = cell.model_copy(update={"cell_id": f"cell-{position}"})
        return CellHistory(cell, readings, [Window.from_bytes(window) for window in windows])


@threadpool_limits.wrap(1)
def measure():
    cells = simulate_fleet(13, typical_life_days=11.5 * 365, sample_interval_s=1800, checkup_interval_s=30 * 86_400)
    fleet = PackedFleet(cells, 100_000)
    start = time.process_time()
    model = train(fleet)
    figures = {"train_largest_fleet_s": time.process_time() - start}
    figures["compare_largest_fleet_s"], _ = timed(lambda: compare(model, model, fleet))
    figures |= {"train_largest_fleet_peak_mb": peak_mb(), "model_mb": len(model.to_bytes()) / 1e6}
    oldest = fleet[int(np.argmax([cell.eol_s for cell in cells]))]
    for name, age_s in (("new", 0.5 * YEAR_S), ("old", 10 * YEAR_S)):
        (history,), (usage,) = as_the_forecaster_has_them(model, [oldest.until(age_s)])
        seconds, made = timed(lambda: forecast(model, [history] * 200, [usage] * 200), 5)  # noqa: B023
        if made[0].eol.state != "ahead":
            raise AssertionError(f"the {name} cell got no forecast to time")
        figures |= {f"forecast_{name}_cell_ms": 1000 * seconds / 200, f"usage_{name}_cell_kb": len(usage) / 1000}
    return figures | {"forecast_old_over_new": figures["forecast_old_cell_ms"] / figures["forecast_new_cell_ms"]}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
