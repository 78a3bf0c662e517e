"""Health against the truth, by the protocols of docs/results.md.

`python -m benchmarks.health packs FOLDER NOMINAL_AH` scores a simulated fleet. The folder holds a log for each pack in
`packs/`, tests of whole packs in `pack_tests.csv`, and each cell's true capacity in `truth.parquet`.

`python -m benchmarks.health cells FOLDER` scores real cells of which only parts of charges were logged. The folder
holds `telemetry.parquet`, `capacity.parquet` and `cells.csv`.
"""

import argparse
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import kneecast
from kneecast.arrays import Floats, Records, evenly_spaced
from kneecast.errors import NotEnoughData
from kneecast.history import CellHistory, make_readings, with_pack_readings
from kneecast.logs import Log
from kneecast.messages import Cell, Forecast
from kneecast.model import Model, forecast_without_model
from kneecast.telemetry import Samples, make_windows, pack_samples
from kneecast.units import DAY_S

EOL_SOH = 0.8
SHARES_OF_LIFE, SHARES_OF_RECORD = (0.25, 0.5, 0.75), (0.3, 0.6, 0.9)
TESTS_OF_A_CELL = 8
_CLEARLY_ALIVE_SOH = 0.83
_WEEK_S = 7 * DAY_S
LATE_STARTS = {"for six weeks": 90, "for half a year": 365, "for two years": 1460}
"""The windows that a late log holds. It ends at each of these shares of the whole log, if that leaves it late."""
LATE_ENDS = (0.5, 0.75, 1)
_LEAST_MISSED_WINDOWS = 200
_SMOOTHED_OVER = 9
"""The truth of a real cell is the running median of so many of its capacities, since some are false."""

Score = dict[str, float]


@dataclass
class KnownPack:
    histories: list[CellHistory]
    tests: Records
    time_s: Floats
    weakest_soh: Floats

    def with_tests(self, count: int | None) -> list[CellHistory]:
        tests = self.tests[:count]
        readings = with_pack_readings(self.histories[0].cell, make_readings(), tests)
        return [replace(history, readings=readings, pack_readings=tests) for history in self.histories]

    def with_start_date(self) -> "KnownPack":
        dated = {"started_at_s": self.histories[0].start_s}
        return replace(self, histories=[replace(one, cell=one.cell.model_copy(update=dated)) for one in self.histories])

    @property
    def eol_s(self) -> float:
        return float(np.interp(-EOL_SOH, -np.minimum.accumulate(self.weakest_soh), self.time_s, right=np.inf))

    @property
    def last_s(self) -> float:
        return self.histories[0].log[-1].last_s

    @property
    def scored_s(self) -> list[float]:
        """Shares of its life, or of its log if that is shorter."""
        end_s = min(self.eol_s, self.last_s)
        return [self.time_s[0] + share * (end_s - self.time_s[0]) for share in SHARES_OF_LIFE]


def read_packs(folder: Path, nominal_ah: float, *, extremes_only: bool) -> Iterator[KnownPack]:
    """No pack is given a start date. With `extremes_only` it sends only its total, lowest and highest voltage."""
    tests = pd.read_csv(folder / "pack_tests.csv")
    for pack_id, truth in pd.read_parquet(folder / "truth.parquet").groupby("pack_id"):
        rows = pd.read_parquet(folder / "packs" / f"{pack_id}.parquet")
        time_s, current_a, temperature_c, soc = (
            rows[name].to_numpy(float) for name in ("time_s", "current_a", "temperature_c", "soc_percent")
        )
        cells_v = rows.filter(like="cell_").to_numpy(float)
        cell = Cell(cell_id=str(pack_id), pack_id=str(pack_id), nominal_capacity_ah=nominal_ah)
        if extremes_only:
            extremes = {"min_cell_voltage_v": cells_v.min(axis=1), "max_cell_voltage_v": cells_v.max(axis=1)}
            samples = Samples.of(time_s, current_a, cells_v.sum(axis=1), temperature_c, soc, **extremes)
            histories = [CellHistory(cell, windows=Log(make_windows(samples)))]
        else:
            log = Log(make_windows(pack_samples(time_s, current_a, cells_v, temperature_c, soc)))
            histories = [
                CellHistory(cell.model_copy(update={"cell_id": f"{pack_id}-{place}"}), windows=log, position=str(place))
                for place in range(1, cells_v.shape[1] + 1)
            ]
        own, weakest = tests[tests["pack_id"] == pack_id], truth.groupby("time_s")["capacity_ah"].min() / nominal_ah
        readings = make_readings(own["time_s"], own["capacity_ah"])
        yield KnownPack(histories, readings, weakest.index.to_numpy(float), weakest.to_numpy(float))


def _trained(histories: Sequence[CellHistory]) -> Model | None:
    try:
        return kneecast.train(histories)
    except NotEnoughData:
        return None


def _score(model: Model | None, histories: Sequence[CellHistory], time_s: float, true: float) -> Score:
    """The weakest cell's forecast against the truth."""
    known = [history.until(time_s) for history in histories]
    settings = kneecast.CohortSettings()
    forecasts: list[Forecast] = (
        model.forecast(known) if model else [forecast_without_model(history, settings, "") for history in known]
    )
    falsely_dead = float(true > _CLEARLY_ALIVE_SOH and any(one.eol.state == "passed" for one in forecasts))
    weakest = min(forecasts, key=lambda one: np.inf if one.soh is None else one.soh)
    soh, lower, upper = np.array([weakest.soh, weakest.soh_lower, weakest.soh_upper], float)
    held = np.nan if np.isnan(soh) else float(lower <= true <= upper)
    return {"error": abs(soh - true), "held": held, "width": upper - lower, "falsely_dead": falsely_dead}


def score_packs(packs: Sequence[KnownPack], *, tested: bool) -> tuple[list[Score], list[Score]]:
    """Packs 0, 1, 4, 5 and so on train and the rest are scored, and then the reverse.

    Returns the scores at shares of their lives, and those at the ends of their logs.
    """
    in_life, at_end = [], []
    halves = [[pack for number, pack in enumerate(packs) if number // 2 % 2 == half] for half in (0, 1)]
    for training, scored in (halves, halves[::-1]):
        model = _trained([history for pack in training for history in pack.with_tests(None if tested else 0)])
        for pack in scored:
            *earlier, last = (
                _score(model, pack.with_tests(int(tested)), at_s, float(np.interp(at_s, pack.time_s, pack.weakest_soh)))
                for at_s in (*pack.scored_s, pack.last_s)
            )
            in_life += earlier
            at_end.append(last)
    return in_life, at_end


def score_late(packs: Sequence[KnownPack], windows: int) -> Iterator[Score]:
    """Only a late part of each log is known, with no test, no start date and no model."""
    for pack, share in product(packs, LATE_ENDS):
        whole = pack.histories[0].log
        if (first := int(share * len(whole)) - windows) > _LEAST_MISSED_WINDOWS:
            log = Log(whole[first : first + windows])
            true = float(np.interp(log[-1].last_s, pack.time_s, pack.weakest_soh))
            yield _score(None, [replace(history, windows=log) for history in pack.histories], np.inf, true)


def weeks_until_end_is_seen(packs: Sequence[KnownPack]) -> dict[str, float]:
    """How long after its true end of life an untested pack is called dead, looking every second week."""
    delays, settings = [], kneecast.CohortSettings()
    for pack in (one for one in packs if one.eol_s < one.last_s):
        seen_s = (
            at_s
            for at_s in np.arange(pack.eol_s, pack.last_s, 2 * _WEEK_S)
            if any(
                forecast_without_model(one.until(at_s), settings, "").eol.state == "passed" for one in pack.histories
            )
        )
        delays.append((next(seen_s, np.inf) - pack.eol_s) / _WEEK_S)
    seen = [weeks for weeks in delays if weeks < np.inf]
    return {"ended": len(delays), "seen": len(seen), "median_where_seen": round(float(pd.Series(seen).median()), 1)}


def score_cells(folder: Path) -> Iterator[Score]:
    """Three cells in four train, with eight tests each. Each fourth in turn has only its first, and is scored."""
    capacity, telemetry = (pd.read_parquet(folder / f"{name}.parquet") for name in ("capacity", "telemetry"))
    cells = pd.read_csv(folder / "cells.csv")[["cell_id", "nominal_capacity_ah"]]
    histories = kneecast.histories_from_frames(capacity, telemetry, cells)
    tested = [
        replace(one, readings=one.readings[evenly_spaced(len(one.readings), TESTS_OF_A_CELL)]) for one in histories
    ]
    for fold in range(4):
        model = _trained([history for number, history in enumerate(tested) if number % 4 != fold])
        for history in histories[fold::4]:
            times_s, measured_ah = history.readings["time_s"], pd.Series(history.readings["capacity_ah"])
            true = (
                measured_ah.rolling(_SMOOTHED_OVER, center=True, min_periods=1).median()
                / history.cell.nominal_capacity_ah
            )
            for time_s in times_s[0] + np.array(SHARES_OF_RECORD) * np.ptp(times_s):
                first_only = replace(history, readings=history.readings[:1])
                yield _score(model, [first_only], time_s, float(np.interp(time_s, times_s, true)))


def summarise(scores: Iterable[Score]) -> dict[str, float]:
    """Errors and widths are in points, and an unknown health counts as 100. `held` is a percentage of the known."""
    table = pd.DataFrame(scores)
    figures = {
        "checks": len(table),
        "known": table["error"].count(),
        "median_error": 100 * table["error"].fillna(1).median(),
        "error_90th_percentile": 100 * table["error"].fillna(1).quantile(0.9),
        "median_error_where_known": 100 * table["error"].median(),
        "held": 100 * table["held"].mean(),
        "median_width": 100 * table["width"].median(),
        "falsely_dead": table["falsely_dead"].sum(),
    }
    return {name: round(float(value), 2) for name, value in figures.items()}


def measure_packs(folder: Path, nominal_ah: float) -> dict[str, dict[str, float]]:
    packs, figures = list(read_packs(folder, nominal_ah, extremes_only=False)), {}
    for name, fleet in {
        "tested": packs,
        "untested": packs,
        "untested, with start dates": [pack.with_start_date() for pack in packs],
        "untested, from extremes": list(read_packs(folder, nominal_ah, extremes_only=True)),
    }.items():
        figures[name], figures[f"{name}, at the end"] = map(summarise, score_packs(fleet, tested=name == "tested"))
    for name, windows in LATE_STARTS.items():
        figures[f"untested, logged late {name}"] = summarise(score_late(packs, windows))
    return figures | {"untested, weeks until the end of life is seen": weeks_until_end_is_seen(packs)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.health", description=__doc__)
    parser.add_argument("kind", choices=["packs", "cells"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("nominal_ah", type=float, nargs="?")
    given = parser.parse_args()
    if given.kind == "packs" and not given.nominal_ah:
        parser.error("packs need their nominal capacity")
    found = (
        measure_packs(given.folder, given.nominal_ah) if given.kind == "packs" else summarise(score_cells(given.folder))
    )
    print(json.dumps(found, indent=2))
