"""Young fleets of often measured cells. The fleet is cut at one age, and the model is fitted to what was known by then.

Run it with `python -m benchmarks.young PROTOCOL FOLDER`, where the folder holds `capacity.parquet` and `cells.csv`.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kneecast
from kneecast.errors import NotEnoughData
from kneecast.evaluation.example import Example
from kneecast.evaluation.report import Report
from kneecast.evaluation.scoring import Truth, score, trajectory_rows
from kneecast.health.curve import Curve
from kneecast.history import CellHistory
from kneecast.messages import Forecast
from kneecast.model import Model, train
from kneecast.settings import CohortSettings

_EXAMPLES = 6


def evaluate_adaptation(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    lab: Model | None = None,
    slower: float = 24.0,
    cuts: Sequence[float] = (0.25, 0.4, 0.6),
    seed: int = 0,
) -> Report:
    """Score how well a lab model dates a young fleet that ages on another clock.

    Args:
        histories: Whole lives. Half of the packs, or lone cells, train the lab model. The rest are the fleet, and keep
            only their capacity readings.
        settings: The cohort's settings.
        lab: A model to use instead, such as one of another chemistry. The cells that it did not train on are the fleet.
        slower: The fleet's clock is slowed so many times.
        cuts: The fleet is cut at each of these shares of its median life, and the cells still alive are scored.
        seed: Draws the lab's half, and seeds the fits.
    """
    settings = settings or CohortSettings()
    lab, truths = _lab_and_fleet(histories, settings, lab, slower, seed)
    typical_s = np.nanmedian([truth.life_s for truth in truths])
    records = []
    for cut in cuts:
        model = train([truth.until(cut * typical_s) for truth in truths], settings, base=lab, seed=seed)
        records += [row | {"cut": f"{cut:.0%}"} for row in _score_survivors(model, truths, cut * typical_s)]
    frame = pd.DataFrame(records)
    table = _life_summary(pd.concat([frame, frame.assign(cut="all")]), ["cut"])
    label = f"A lab model on other cells whose clock was slowed {slower:g} times. The slower clock is simulated."
    return Report("adaptation", label, {"end_of_life": table}, frame)


def evaluate_hand_over(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    lab: Model | None = None,
    slower: float = 24.0,
    deaths: Sequence[int] = (3, 5, 8, 15, 30),
    seed: int = 0,
) -> Report:
    """Score whether a fleet's first deaths make the dates of its survivors worse.

    The survivors are dated by the adapted lab model alone, by a model of the fleet's own lives alone, and by the blend
    of the two that `train` gives.

    Args:
        histories: Whole lives, which are divided into a lab and a fleet as in `evaluate_adaptation`.
        settings: The cohort's settings.
        lab: A model to use instead of one of half of the cells.
        slower: The fleet's clock is slowed so many times.
        deaths: The fleet is cut just after each of these numbers of deaths.
        seed: Draws the lab's half, and seeds the fits.
    """
    settings = settings or CohortSettings()
    lab, truths = _lab_and_fleet(histories, settings, lab, slower, seed)
    lives_s = np.sort([truth.life_s for truth in truths if truth.dead])
    records = []
    for count in (count for count in deaths if count < len(lives_s)):
        age_s = 1.01 * lives_s[count - 1]
        blend = train([truth.until(age_s) for truth in truths], settings, base=lab, seed=seed)
        lab_alone, own_alone = replace(blend.parts, predictors=()), replace(blend.parts, young=None)
        for name, model in {"lab": Model(lab_alone), "own": Model(own_alone), "blend": blend}.items():
            records += [row | {"deaths": count, "model": name} for row in _score_survivors(model, truths, age_s)]
    if not records:
        raise NotEnoughData(f"the fleet needs more than {min(deaths)} whole lives")
    frame = pd.DataFrame(records)
    label = f"Survivors' dates after a fleet's first deaths. Its clock, slowed {slower:g} times, is simulated."
    return Report("hand-over", label, {"end_of_life": _life_summary(frame, ["deaths", "model"])}, frame)


def evaluate_extrapolation(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    cuts: Sequence[float] = (0.25, 1 / 3, 0.5, 2 / 3),
) -> Report:
    """Score whether, with no whole life to learn from, later check-ups are forecast better than by a straight line.

    Each living cell's later readings are compared with its trajectory, with a line through all its known readings, and
    with a line through the later half of them. Errors are in points of health, averaged over each cell and then over
    cells. Cells that went on to reach end of life are also scored on that, where they were given a date.

    Args:
        histories: The cells, which need not have reached end of life.
        settings: The cohort's settings.
        cuts: The fleet is cut at each of these shares of the median length of its records.
    """
    settings = settings or CohortSettings()
    truths = [truth for history in histories if len((truth := Truth.of(history, settings)).curve)]
    length_s = np.median([truth.curve.age_s[-1] for truth in truths])
    records, examples = [], list[Example]()
    for cut in cuts:
        age_s = float(cut * length_s)
        known = [truth.until(age_s) for truth in truths]
        for truth, history, forecast in zip(truths, known, train(known, settings).forecast(known), strict=True):
            curve = Curve.of(history, settings)
            is_living = forecast.trajectory.time_s and not forecast.eol.observed
            if len(curve) >= 2 and is_living and truth.curve.age_s[-1] > age_s:
                row = score(truth, forecast, age_s, np.empty(0)) | _check_ups(truth, curve, forecast, age_s)
                records.append(row | {"cut": f"{cut:.0%}"})
                if cut == cuts[-1] and len(examples) < _EXAMPLES:
                    path = trajectory_rows(forecast, history.start_s)
                    examples.append(Example(forecast.cell_id, truth.curve.age_s, truth.curve.soh, [path]))
    if not records:
        raise NotEnoughData("no cell has two capacity readings before a cut and one after it")
    frame = pd.DataFrame(records)
    pooled = pd.concat([frame, frame.assign(cut="all")])
    columns = ["error_points", "line_error_points", "recent_line_error_points", "inside_band", "band_points"]
    tables = {"check_ups": pooled.groupby("cut", sort=False)[columns].mean().reset_index()}
    if pooled["eol_true_s"].notna().any():
        tables["end_of_life"] = _life_summary(pooled.dropna(subset="eol_true_s"), ["cut"])
    return Report(
        "extrapolation", "Later readings of a fleet that was cut young, with no model.", tables, frame, examples
    )


def _lab_and_fleet(
    histories: Sequence[CellHistory], settings: CohortSettings, lab: Model | None, slower: float, seed: int
) -> tuple[Model, list[Truth]]:
    groups = [history.cell.pack_id or history.cell.cell_id for history in histories]
    in_lab: set[str] = set()
    if lab is None:
        names = list(dict.fromkeys(groups))
        in_lab = {names[index] for index in np.random.default_rng(seed).permutation(len(names))[: len(names) // 2]}
        lab = train([one for one, group in zip(histories, groups, strict=True) if group in in_lab], settings, seed=seed)
    truths = [
        Truth.of(_slowed(history, slower), settings)
        for history, group in zip(histories, groups, strict=True)
        if group not in in_lab and history.cell.cell_id not in lab.card.cell_ids
    ]
    if not any(truth.dead for truth in truths):
        raise NotEnoughData("scoring dates needs cells outside the lab model that have reached end of life")
    return lab, truths


def _slowed(history: CellHistory, slower: float) -> CellHistory:
    readings = history.readings.copy()
    readings["time_s"] = history.start_s + slower * (readings["time_s"] - history.start_s)
    return CellHistory(history.cell, readings)


def _score_survivors(model: Model, truths: list[Truth], age_s: float) -> list[dict[str, Any]]:
    living = [truth for truth in truths if truth.life_s > age_s]
    forecasts = model.forecast([truth.until(age_s) for truth in living])
    return [
        score(truth, forecast, age_s, np.empty(0)) | {"extrapolated": forecast.eol.extrapolated}
        for truth, forecast in zip(living, forecasts, strict=True)
    ]


def _check_ups(truth: Truth, known: Curve, forecast: Forecast, cut_s: float) -> dict[str, float]:
    """A trajectory stops soon after end of life, and is held level from there."""
    later = truth.curve.age_s > cut_s
    age_s, soh = truth.curve.age_s[later], truth.curve.soh[later]
    path_s, *rows = trajectory_rows(forecast, truth.history.start_s)
    middle, lower, upper = (np.interp(age_s, path_s, row) for row in rows)

    def line_error(readings: int) -> float:
        line = np.polyfit(known.age_s[-readings:] / cut_s, known.soh[-readings:], 1)
        return float(100 * np.abs(np.polyval(line, age_s / cut_s) - soh).mean())

    return {
        "error_points": float(100 * np.abs(middle - soh).mean()),
        "line_error_points": line_error(len(known)),
        "recent_line_error_points": line_error(max(len(known) // 2, 2)),
        "inside_band": float(((lower <= soh) & (soh <= upper)).mean()),
        "band_points": float(100 * (upper - lower).mean()),
    }


def _life_summary(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Errors, coverage and widths are of the forecasts that gave a date; `dated` is their share."""
    dated = records["eol_missing"] == 0
    figures = records[by].assign(
        dated=dated,
        error=records["eol_error"].abs().where(dated),
        covered=records["eol_covered"].where(dated),
        width=records["eol_width"],
        confident=records["status"] == "ok",
    )
    return (
        figures.groupby(by, sort=False)
        .agg(
            forecasts=("dated", "size"),
            dated=("dated", "mean"),
            median_error=("error", "median"),
            mean_error=("error", "mean"),
            coverage=("covered", "mean"),
            median_width=("width", "median"),
            status_ok=("confident", "mean"),
        )
        .reset_index()
    )


if __name__ == "__main__":
    protocols = {
        "check-ups": evaluate_extrapolation,
        "lives": partial(evaluate_extrapolation, cuts=(0.25, 0.4, 0.6)),
        "adaptation": partial(evaluate_adaptation, seed=1),
        "hand-over": partial(evaluate_hand_over, seed=1),
    }
    parser = argparse.ArgumentParser("python -m benchmarks.young", description=__doc__)
    parser.add_argument("protocol", choices=protocols)
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    cells = pd.read_csv(given.folder / "cells.csv")[["cell_id", "nominal_capacity_ah"]]
    fleet = kneecast.histories_from_frames(pd.read_parquet(given.folder / "capacity.parquet"), None, cells)
    for name, table in protocols[given.protocol](fleet).tables.items():
        print(name, table.round(2).to_string(index=False), sep="\n")
