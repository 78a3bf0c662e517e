"""Health and dates on a simulated field fleet whose truth is known, by the protocol of docs/results.md.

Run it with `python -m benchmarks.field_accuracy FOLDER NOMINAL_AH`. The folder holds a log for each pack in `packs/`,
and `truth.parquet` with each cell's true capacity: `pack_id`, `cell`, `time_s` and `capacity_ah`, once a week.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import kneecast
from kneecast.arrays import Floats
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Event
from kneecast.model import Model, forecast_without_model
from kneecast.planning import forecast_packs

FOLDS = 4
WEEKS_BETWEEN_CHECKUPS = 26
CHECKUP_NOISE = 0.003
EOL_SOH = 0.8
SHARES_OF_LIFE = (0.25, 0.5, 0.75)


@dataclass
class KnownCell:
    """A cell's telemetry with check-ups twice a year, and its true health."""

    checked: CellHistory
    time_s: Floats
    soh: Floats

    @property
    def checked_when_new(self) -> CellHistory:
        return replace(self.checked, readings=self.checked.readings[:1])

    @property
    def life_s(self) -> float:
        """Infinite if the truth ends before the cell does."""
        lowest_yet = np.minimum.accumulate(self.soh)
        return float(np.interp(-EOL_SOH, -lowest_yet, self.time_s - self.time_s[0], right=np.inf))


def read_packs(folder: Path, nominal_ah: float) -> Iterator[list[KnownCell]]:
    truth, random = pd.read_parquet(folder / "truth.parquet"), np.random.default_rng(0)
    for pack_id, of_pack in truth.groupby("pack_id"):
        log = kneecast.read(folder / "packs" / f"{pack_id}.parquet")
        cells = log.cells.assign(nominal_capacity_ah=nominal_ah)
        histories, pack = kneecast.histories_from_frames(None, log.telemetry, cells), []
        for history, (_, true) in zip(histories, of_pack.groupby("cell"), strict=True):
            time_s, capacity_ah = true["time_s"].to_numpy(float), true["capacity_ah"].to_numpy(float)
            tested = slice(None, None, WEEKS_BETWEEN_CHECKUPS)
            measured_ah = random.normal(capacity_ah[tested], CHECKUP_NOISE * capacity_ah[tested])
            checked = replace(history, readings=make_readings(time_s[tested], measured_ah))
            pack.append(KnownCell(checked, time_s, capacity_ah / nominal_ah))
        yield pack


def score_health(model: Model, cell: KnownCell) -> Iterator[dict[str, object]]:
    """At each later check-up that the cell did not get, for as long as it was logged."""
    history = cell.checked_when_new
    weeks = np.arange(WEEKS_BETWEEN_CHECKUPS, len(cell.time_s), WEEKS_BETWEEN_CHECKUPS)
    weeks = weeks[cell.time_s[weeks] <= history.last_s]
    forecasts = model.forecast([history.until(cell.time_s[week]) for week in weeks])
    for true, forecast in zip(cell.soh[weeks], forecasts, strict=True):
        known = forecast.soh is not None
        error = abs(forecast.soh - true) if known else 1
        yield {"of": "health", "error": error, "held": known and forecast.soh_lower <= true <= forecast.soh_upper}


def score_untested(pack: list[KnownCell]) -> Iterator[dict[str, object]]:
    """The pack's weakest cell every half-year, with no check-up and no model."""
    first = pack[0]
    for week in range(WEEKS_BETWEEN_CHECKUPS, len(first.time_s), WEEKS_BETWEEN_CHECKUPS):
        if first.time_s[week] > first.checked.log[-1].last_s:
            break
        histories = [replace(cell.checked, readings=make_readings()).until(first.time_s[week]) for cell in pack]
        forecasts = [forecast_without_model(history, kneecast.CohortSettings(), "") for history in histories]
        weakest, true = min(forecasts, key=lambda one: one.soh or np.inf), min(cell.soh[week] for cell in pack)
        if weakest.soh is None:
            yield {"of": "health from the nameplate, where unknown", "error": 1, "held": False}
        else:
            held = weakest.soh_lower <= true <= weakest.soh_upper
            yield {"of": "health from the nameplate", "error": abs(weakest.soh - true), "held": held}


def score_lives(model: Model, pack: list[KnownCell]) -> Iterator[dict[str, object]]:
    """Each cell's end of life and the pack's, forecast at shares of the pack's life."""
    start_s, pack_life_s = pack[0].time_s[0], min(cell.life_s for cell in pack)
    for share in SHARES_OF_LIFE if np.isfinite(pack_life_s) else ():
        histories = [cell.checked_when_new.until(start_s + share * pack_life_s) for cell in pack]
        forecasts = model.forecast(histories)
        [of_pack] = forecast_packs(forecasts, [history.cell for history in histories])
        yield {"of": f"pack's life at {share:.0%}", **_score_date(of_pack.eol, start_s, pack_life_s)}
        for cell, forecast in zip(pack, forecasts, strict=True):
            if np.isfinite(cell.life_s):
                yield {"of": f"cell's life at {share:.0%}", **_score_date(forecast.eol, start_s, cell.life_s)}


def _score_date(eol: Event, start_s: float, life_s: float) -> dict[str, object]:
    if eol.time_s is None:
        return {"error": 1, "held": False}
    true_s = start_s + life_s
    return {"error": abs(eol.time_s - true_s) / life_s, "held": eol.lower_s <= true_s <= eol.upper_s}


def measure(folder: Path, nominal_ah: float) -> dict[str, dict[str, float]]:
    """Errors in points of health or in percent of life, and the percentage that the intervals held."""
    packs, scores = list(read_packs(folder, nominal_ah)), []
    for held_out in np.array_split(np.arange(len(packs)), FOLDS):
        others = [pack for number, pack in enumerate(packs) if number not in held_out]
        model = kneecast.train([cell.checked for pack in others for cell in pack])
        for pack in (packs[number] for number in held_out):
            scores += [score for cell in pack for score in score_health(model, cell)]
            scores += [*score_lives(model, pack), *score_untested(pack)]
    return {
        str(name): {
            "median_error": round(100 * rows["error"].median(), 2),
            "error_90th_percentile": round(100 * rows["error"].quantile(0.9), 2),
            "held": round(100 * rows["held"].mean(), 1),
            "forecasts": len(rows),
        }
        for name, rows in pd.DataFrame(scores).groupby("of")
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.field_accuracy", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("nominal_ah", type=float)
    arguments = parser.parse_args()
    print(json.dumps(measure(arguments.folder, arguments.nominal_ah), indent=2))
