"""The health protocol: how near is a cell's estimated health to check-ups that the estimate never saw?"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kneecast.arrays import evenly_spaced
from kneecast.errors import NotEnoughData
from kneecast.evaluation.report import Report
from kneecast.evaluation.scoring import Truth, describe
from kneecast.evaluation.splits import describe_splits, splits
from kneecast.health.inputs import Observations
from kneecast.history import SOURCES, CellHistory
from kneecast.messages import Forecast
from kneecast.model import Model, forecast_without_model, train
from kneecast.settings import CohortSettings
from kneecast.units import DAY_S

_MOST_CHECKUPS = 12
"""At most this many of a cell's check-ups are scored, evenly spread."""
_CURRENT_S = 14 * DAY_S
"""A check-up is scored only if the cell's telemetry reaches to within this of it."""
_CLEARLY_ALIVE_SOH = 0.03
"""An end of life counts as false if the check-up lies this far above it."""


def evaluate_health(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    folds: int = 5,
    seeds: int = 1,
    hold_out_label: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """Estimate each held-out cell's health just before each of its later check-ups, and compare.

    Each estimate is made three times: with none of the cell's check-ups, with its first, and with all the earlier ones.

    Args:
        histories: Cells with telemetry, of which some have had two check-ups or more, alone or as a whole pack.
        settings: The cohort's settings.
        folds: Whole packs are held out, in so many folds. A single pack is scored without a model.
        seeds: How many times the folds are drawn.
        hold_out_label: Hold out each value of this label in turn, instead.
        progress: Called with a few words before each fit.

    Raises:
        NotEnoughData: If no later check-up has telemetry leading up to it.

    >>> from kneecast.simulation import simulate_packs
    >>> [pack] = simulate_packs(packs=1, cells_per_pack=1, years=0.3, checkup_interval_days=40, checked_share=1)
    >>> evaluate_health(pack.histories()).tables["health"]["given"].tolist()
    ['no check-up', 'the first check-up', 'all earlier check-ups']
    """
    settings, records = settings or CohortSettings(), []
    alone = len({history.pack for history in histories}) < 2 and not hold_out_label
    for seed in range(1 if alone else seeds):
        everyone = [(np.empty(0, np.int64), np.arange(len(histories)))]
        for fold, (training, testing) in enumerate(
            everyone if alone else splits(histories, folds, seed, hold_out_label)
        ):
            if progress:
                progress(f"seed {seed + 1} of {seeds}, fold {fold + 1}")
            try:
                model = train([histories[cell] for cell in training], settings, seed=seed)
            except NotEnoughData:
                model = None
            packs = defaultdict(list)
            for history in (histories[cell] for cell in testing):
                packs[history.pack].append(history)
                records += [{"seed": seed, **record} for record in score_health([history], model, settings)]
            for cells in packs.values():
                records += [{"seed": seed, **record} for record in score_health(cells, model, settings, "pack_test")]
    if not records:
        raise NotEnoughData("scoring health needs a cell with two check-ups, and telemetry that leads up to the second")
    frame = pd.DataFrame(records)
    split = "with no model" if alone else describe_splits(histories, folds, hold_out_label)
    label = f"Health against held-out check-ups of {describe(histories)}, {split}"
    return Report("health", label, {"health": health_table(frame)}, frame)


def has_only_health_to_score(histories: Sequence[CellHistory], settings: CohortSettings) -> bool:
    """Whether the cells are partly cycled, and too few have been measured past end of life to score their dates."""
    if sum(Truth.of(history, settings).dead for history in histories) >= 2:
        return False
    return any(Observations(history, settings).partly_cycled for history in histories)


def score_health(
    cells: Sequence[CellHistory], model: Model | None, settings: CohortSettings, source: str = "checkup"
) -> list[dict[str, Any]]:
    """A record for each of some later tests, and each choice of the earlier ones.

    `cells` is one cell or, for the source `pack_test`, all those of a pack. That is set against what the pack delivers:
    its weakest cell's health, less what rebalancing would bring back.
    """
    history, code = cells[0], SOURCES.index(source)
    tests, records = history.readings[history.readings["source"] == code], []
    for time_s, capacity_ah, _ in tests[1:][evenly_spaced(max(len(tests) - 1, 0), _MOST_CHECKUPS)].tolist():
        known = [replace(cell.until(time_s - 0.001), first_s=cell.start_s) for cell in cells]
        if not known[0].windows or known[0].windows[-1].last_s < time_s - _CURRENT_S:
            continue
        usages = [model.meter.count(known[0].windows, history.start_s)] * len(cells) if model else []
        choices = {"no check-up": -np.inf, "the first check-up": tests["time_s"][0], "all earlier check-ups": time_s}
        for given, until_s in choices.items():
            trials = [_tested_until(cell, code, until_s) for cell in known]
            forecasts = (
                model.forecast(trials, usages)
                if model
                else [forecast_without_model(one, settings, "") for one in trials]
            )
            weakest = min(forecasts, key=lambda forecast: np.inf if forecast.soh is None else forecast.soh)
            reference_ah = history.cell.nominal_capacity_ah if settings.reference == "nominal" else None
            reference_ah = reference_ah or float(tests["capacity_ah"][0])
            hidden = (weakest.recoverable_share or 0) * (source == "pack_test")
            record = _compare(weakest, capacity_ah / reference_ah + hidden, settings.eol_soh)
            held_ah = tests["capacity_ah"][(tests["time_s"] <= until_s) & (tests["time_s"] < time_s)][-1:].sum()
            unchanged = 100 * ((held_ah or reference_ah) - capacity_ah) / reference_ah
            records.append({"given": given, "age_s": time_s - history.start_s, **record, "unchanged_error": unchanged})
    return records


def _tested_until(history: CellHistory, source: int, time_s: float) -> CellHistory:
    readings = history.readings[(history.readings["source"] != source) | (history.readings["time_s"] <= time_s)]
    return replace(history.without_windows(), readings=readings)


def _compare(forecast: Forecast, true_soh: float, eol_soh: float) -> dict[str, Any]:
    soh, lower, upper = np.array([forecast.soh, forecast.soh_lower, forecast.soh_upper], float)
    return {
        "cell_id": forecast.cell_id,
        "true_soh": true_soh,
        "soh": soh,
        "error": 100 * (soh - true_soh),
        "covered": np.nan if np.isnan(soh) else float(lower <= true_soh <= upper),
        "width": 100 * (upper - lower),
        "false_end": forecast.eol.state == "passed" and true_soh > eol_soh + _CLEARLY_ALIVE_SOH,
        "source": forecast.health_sources[0] if forecast.health_sources else "",
    }


def health_table(records: pd.DataFrame) -> pd.DataFrame:
    """Errors and widths in points of health; the rest in percent. `if_unchanged` assumes that nothing has faded."""
    return pd.DataFrame(
        {
            "given": given,
            "checkups": len(rows) // rows["seed"].nunique(),
            "known": 100 * rows["soh"].notna().mean(),
            "median": rows["error"].abs().dropna().median(),
            "p90": rows["error"].abs().dropna().quantile(0.9),
            "bias": rows["error"].dropna().median(),
            "coverage": 100 * rows["covered"].mean(),
            "width": rows["width"].dropna().median(),
            "falsely_dead": 100 * rows["false_end"].mean(),
            "if_unchanged": rows["unchanged_error"].abs().median(),
        }
        for given, rows in records.groupby("given", sort=False)
    )
