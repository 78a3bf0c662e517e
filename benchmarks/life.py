"""Dates and what-ifs against the truth, by the protocols of docs/results.md.

`python -m benchmarks.life packs FOLDER NOMINAL_AH` scores a simulated fleet, in a folder as `benchmarks.health` reads
it. `truth_if_warmer_-8.parquet` has the truth had some packs been 8 °C cooler from week 78.
`python -m benchmarks.life large` scores packs of 96 cells from the product's own simulator.

`python -m benchmarks.life tests FOLDER` scores real systems of which only rare tests are known, and
`python -m benchmarks.life conditions FOLDER` real cells that were each used in one way, which `cells.csv` describes.
"""

import argparse
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kneecast
from benchmarks.health import EOL_SOH, SHARES_OF_LIFE, KnownPack, read_packs
from kneecast.arrays import Floats
from kneecast.history import CellHistory
from kneecast.messages import Event
from kneecast.model import Model
from kneecast.planning import forecast_packs
from kneecast.simulation import simulate_packs
from kneecast.units import DAY_S

COOLER_FROM_S, COOLER_BY_C = 78 * 7 * DAY_S, 8
FIRST_DAYS_S, SHORTEST_LIFE_S = 8 * DAY_S, 16 * DAY_S
SHARES_OF_TYPICAL_LIFE = (0.25, 0.4, 0.6)
HABITS = ("temperature_c", "soc_min", "soc_max", "charge_c", "discharge_c")

Score = dict[str, Any]


def end_of_life_s(time_s: Floats, soh: Floats) -> float:
    """Infinite if the truth ends first."""
    return float(np.interp(-EOL_SOH, -np.minimum.accumulate(soh), time_s, right=np.inf))


def _pack_end(model: Model, histories: Sequence[CellHistory], time_s: float, **what_if: float) -> Event:
    forecasts = model.forecast([history.until(time_s) for history in histories], **what_if)  # type: ignore[arg-type]
    return forecast_packs(forecasts, [history.cell for history in histories])[0].eol


def _score_date(eol: Event, start_s: float, true_s: float) -> Score:
    """A missing date counts as 100%, and as not held."""
    if eol.time_s is None or eol.lower_s is None or eol.upper_s is None:
        return {"error": 1.0, "held": False, "width": np.nan, "bias": np.nan}
    bias, width = (eol.time_s - true_s) / (true_s - start_s), (eol.upper_s - eol.lower_s) / (true_s - start_s)
    return {"error": abs(bias), "held": eol.lower_s <= true_s <= eol.upper_s, "width": width, "bias": bias}


def score_lives(packs: Sequence[KnownPack]) -> Iterator[Score]:
    """Packs 0, 1, 4, 5 and so on train with all their tests, and the rest have only their first. Then the reverse."""
    halves = [[pack for number, pack in enumerate(packs) if number // 2 % 2 == half] for half in (0, 1)]
    for training, scored in (halves, halves[::-1]):
        model = kneecast.train([history for pack in training for history in pack.with_tests(None)])
        for pack in scored:
            if np.isfinite(true_s := end_of_life_s(pack.time_s, pack.weakest_soh)):
                for share, time_s in zip(SHARES_OF_LIFE, pack.scored_s, strict=True):
                    eol = _pack_end(model, pack.with_tests(1), time_s)
                    yield {"of": f"end of life at {share:.0%}", **_score_date(eol, pack.time_s[0], true_s)}


def score_young_fleet(packs: Sequence[KnownPack]) -> Iterator[Score]:
    """All are cut at one age, with their tests until then. Those that go on to end are scored, if they get a date."""
    lives_s = np.array([end_of_life_s(pack.time_s, pack.weakest_soh) - pack.time_s[0] for pack in packs])
    for share in SHARES_OF_TYPICAL_LIFE:
        age_s = share * np.median(lives_s[np.isfinite(lives_s)])
        known = [[history.until(pack.time_s[0] + age_s) for history in pack.with_tests(None)] for pack in packs]
        model = kneecast.train([history for cells in known for history in cells])
        for pack, cells, life_s in zip(packs, known, lives_s, strict=True):
            if age_s < life_s < np.inf and (eol := _pack_end(model, cells, np.inf)).time_s is not None:
                yield {"of": f"young fleet at {share:.0%}", **_score_date(eol, pack.time_s[0], pack.time_s[0] + life_s)}


def score_cooling(packs: Sequence[KnownPack], cooler: pd.DataFrame) -> Iterator[Score]:
    """Every fourth pack is held out and cut at week 78. Its gain is its life left when cooler over that without."""
    model = kneecast.train([one for number, pack in enumerate(packs) if number % 4 for one in pack.with_tests(None)])
    for pack in packs[::4]:
        cell, now_s = pack.histories[0].cell, pack.time_s[0] + COOLER_FROM_S
        weakest_ah = cooler[cooler["pack_id"] == cell.pack_id].groupby("time_s")["capacity_ah"].min()
        cooler_s = end_of_life_s(weakest_ah.index.to_numpy(float), weakest_ah.to_numpy() / cell.nominal_capacity_ah)
        usual_s = end_of_life_s(pack.time_s, pack.weakest_soh)
        if np.isfinite(cooler_s + usual_s) and usual_s > now_s:
            ends = [_pack_end(model, pack.with_tests(None), now_s, warmer_by=by) for by in (-COOLER_BY_C, 0)]
            left_s = np.array([end.time_s for end in ends], float) - now_s
            bias = left_s[0] / left_s[1] / ((cooler_s - now_s) / (usual_s - now_s)) - 1
            yield {"of": "gain from cooling", "error": np.nan_to_num(abs(bias), nan=1), "bias": bias}


def score_last_tests(folder: Path) -> Iterator[Score]:
    """Each system's last test is forecast from all the earlier tests, in points. The clock starts at installation."""
    cells = pd.read_csv(folder / "cells.csv")[["cell_id", "nominal_capacity_ah"]].assign(started_at_s=0.0)
    whole = kneecast.histories_from_frames(pd.read_parquet(folder / "capacity.parquet"), None, cells)
    whole = [history for history in whole if len(history.readings) > 1]
    earlier = [replace(history, readings=history.readings[:-1]) for history in whole]
    for history, forecast in zip(whole, kneecast.train(earlier).forecast(earlier), strict=True):
        time_s, capacity_ah, _ = history.readings[-1].tolist()
        path, true = forecast.trajectory, capacity_ah / history.cell.nominal_capacity_ah
        if not path.time_s or path.time_s[-1] < time_s:
            yield {"of": "last test", "error": 1.0, "held": False}
            continue
        soh, lower, upper = (np.interp(time_s, path.time_s, row) for row in (path.soh, path.lower, path.upper))
        figures = {"error": abs(soh - true), "held": lower <= true <= upper, "width": upper - lower, "bias": soh - true}
        yield {"of": "last test", **figures}


def read_conditions(folder: Path) -> tuple[list[CellHistory], pd.DataFrame]:
    """The cells, without their labels; and those labels."""
    labels = pd.read_csv(folder / "cells.csv")
    capacity, telemetry = (pd.read_parquet(folder / f"{name}.parquet") for name in ("capacity", "telemetry"))
    return kneecast.histories_from_frames(capacity, telemetry, labels[["cell_id", "nominal_capacity_ah"]]), labels


def _change_between(known: pd.Series, wanted: pd.Series) -> dict[str, float] | None:
    """The what-if that turns one condition into another, if one alone does."""
    differing = [habit for habit in HABITS if known[habit] != wanted[habit]]
    if differing == ["temperature_c"]:
        return {"warmer_by": wanted["temperature_c"] - known["temperature_c"]}
    if differing == ["soc_max"] and wanted["soc_max"] < known["soc_max"]:
        return {"soc_limit": 100 * wanted["soc_max"]}
    if differing == ["charge_c"] and wanted["charge_c"] < known["charge_c"]:
        return {"charge_rate_limit": wanted["charge_c"]}
    return None


def score_conditions(histories: Sequence[CellHistory], labels: pd.DataFrame) -> Iterator[Score]:
    """Three folds of the cycled conditions that live over 16 days, each forecast from its first eight days.

    Each is also forecast as a what-if, from the first eight days of every training condition that differs in one habit.
    """
    labels = labels.set_index("cell_id")
    lives = [(history, kneecast.observe(history).eol.time_s) for history in histories]
    lives = [
        (history, life_s)
        for history, life_s in lives
        if labels["mode"][history.cell.cell_id] == "cyclic" and (life_s or 0) > SHORTEST_LIFE_S
    ]
    for fold in range(3):
        training = [history for number, (history, _) in enumerate(lives) if number % 3 != fold]
        model = kneecast.train(training)
        for history, life_s in lives[fold::3]:
            yield {"of": "from eight days", **_score_date(_pack_end(model, [history], FIRST_DAYS_S), 0, life_s)}
            for other in training:
                if change := _change_between(labels.loc[other.cell.cell_id], labels.loc[history.cell.cell_id]):
                    eol = _pack_end(model, [other], FIRST_DAYS_S, **change)
                    yield {"of": "as a what-if", **_score_date(eol, 0, life_s)}


def summarise(scores: Iterable[Score]) -> dict[str, dict[str, float]]:
    """Medians in percent, or in points for tests, and the percentage that the intervals held."""
    summary = {}
    for name, rows in pd.DataFrame(scores).groupby("of"):
        figures = {f"median_{column}": rows[column].median() for column in ("error", "bias", "width") if column in rows}
        if "held" in rows and rows["held"].notna().any():
            figures["held"] = rows["held"].astype(float).mean()
        summary[str(name)] = {"forecasts": len(rows)} | {
            key: round(100 * float(value), 1) for key, value in figures.items() if np.isfinite(value)
        }
    return summary


def simulated_packs(cells_per_pack: int) -> list[KnownPack]:
    """Twelve buses of the product's own simulator, which live for about a year and a half, each followed to its end."""
    fleet = simulate_packs(
        "buses", 12, cells_per_pack=cells_per_pack, years=4, stagger_years=0.5, typical_life_years=1.5,
        whole_pack_tests=True, checked_share=1, checkup_interval_days=91, sample_interval_s=900,
    )  # fmt: skip
    known = []
    for pack in fleet:
        histories, time_s = pack.histories(), np.linspace(pack.start_s, pack.end_s, 200)
        known.append(KnownPack(histories, histories[0].pack_readings, time_s, pack.soh(time_s).min(axis=1)))
    return known


def _scores(kind: str, folder: Path, nominal_ah: float) -> Iterator[Score]:
    if kind == "large":
        yield from score_lives(simulated_packs(96))
    elif kind == "tests":
        yield from score_last_tests(folder)
    elif kind == "conditions":
        yield from score_conditions(*read_conditions(folder))
    else:
        packs = list(read_packs(folder, nominal_ah, extremes_only=False))
        yield from score_lives(packs)
        yield from score_young_fleet(packs)
        yield from score_cooling(packs, pd.read_parquet(folder / f"truth_if_warmer_-{COOLER_BY_C}.parquet"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.life", description=__doc__)
    parser.add_argument("kind", choices=["packs", "large", "tests", "conditions"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("nominal_ah", type=float, nargs="?")
    given = parser.parse_args()
    if given.kind != "large" and not given.folder:
        parser.error("name a folder")
    if given.kind == "packs" and not given.nominal_ah:
        parser.error("packs need their nominal capacity")
    print(json.dumps(summarise(_scores(given.kind, given.folder, given.nominal_ah)), indent=2))
