"""Forecasts set against what happened, beside two baselines: the fleet's median life, and a straight line."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.health.knees import LIFE, steepens
from kneecast.health.observation import observe_curve
from kneecast.history import CellHistory
from kneecast.messages import Event, Forecast
from kneecast.settings import CohortSettings

MISS_PERCENT = 100.0
"""The error given to a forecast that should have had a date and had none."""
_RESAMPLES = 400
"""The cells are drawn anew this many times to find the range of a median."""
_SHARP_RATIO = 2
"""A knee is sharp if the curve ends this many times as steeply as it began."""


@dataclass(frozen=True, eq=False)
class Truth:
    """A cell's whole record and what it shows. Times are ages, NaN where the event was not seen."""

    history: CellHistory
    curve: Curve
    life_s: float
    knee_s: float
    knee_known: bool
    sharp: bool
    """Whether its knee is sharp. On gentler bends the observed knee is itself unsteady."""

    @classmethod
    def of(cls, history: CellHistory, settings: CohortSettings) -> "Truth":
        curve = Curve.of(history, settings)
        seen = observe_curve(curve, 0.0, settings)
        life_s = np.nan if curve.starts_below(settings.eol_soh) else seen.eol.time_s or np.nan
        sharp = bool(np.isfinite(life_s) and steepens(curve.at(LIFE * life_s), _SHARP_RATIO))
        return cls(history, curve, life_s, seen.knee.time_s or np.nan, seen.knee.observed, sharp)

    @property
    def dead(self) -> bool:
        return bool(np.isfinite(self.life_s))

    def until(self, age_s: float) -> CellHistory:
        return self.history.until(self.history.start_s + age_s)


def score(truth: Truth, forecast: Forecast, age_s: float, training_lives_s: Floats) -> dict[str, Any]:
    """Compare one forecast with the truth, as a row of a report's records.

    Errors are signed percentages of the true age at the event, and NaN where there was no such event.
    """
    start_s, knee = truth.history.start_s, forecast.knee
    seen_s = (forecast.as_of_s or start_s) - start_s
    outlived = training_lives_s[training_lives_s > age_s]
    record = {
        "cell_id": forecast.cell_id,
        "age_s": age_s,
        "status": forecast.status,
        **_event("eol", forecast.eol, truth.life_s, start_s),
        **_event("knee", knee, truth.knee_s, start_s),
        "knee_agreed": float((knee.time_s is not None) == np.isfinite(truth.knee_s)) if truth.knee_known else np.nan,
        "sharp_knee": truth.sharp,
        "trajectory_covered": _band_coverage(truth, forecast, seen_s),
        "fleet_median_error": 100 * ((np.median(outlived) if len(outlived) else age_s) / truth.life_s - 1),
    }
    if knee.horizon_s and knee.probability_within_horizon is not None and truth.knee_known and not knee.observed:
        record["knee_probability"] = knee.probability_within_horizon
        record["knee_came"] = float(truth.knee_s <= seen_s + knee.horizon_s)
    return record


def _event(name: str, event: Event, true_s: float, start_s: float) -> dict[str, float]:
    if np.isnan(true_s):
        return dict.fromkeys(
            (f"{name}_{part}" for part in ("true_s", "forecast_s", "error", "covered", "width", "missing")), np.nan
        )
    time_s, lower_s, upper_s = np.array([event.time_s, event.lower_s, event.upper_s], float) - start_s
    return {
        f"{name}_true_s": true_s,
        f"{name}_forecast_s": time_s,
        f"{name}_error": MISS_PERCENT if np.isnan(time_s) else 100 * (time_s / true_s - 1),
        f"{name}_covered": float(lower_s - 1 <= true_s <= upper_s + 1),
        f"{name}_width": 100 * (upper_s - lower_s) / true_s,
        f"{name}_missing": float(np.isnan(time_s)),
    }


def trajectory_rows(forecast: Forecast, start_s: float) -> Floats:
    path = forecast.trajectory
    return np.array([np.array(path.time_s) - start_s, path.soh, path.lower, path.upper])


def _band_coverage(truth: Truth, forecast: Forecast, seen_s: float) -> float:
    """The share of the true curve, from the forecast to the true end of life, that lies in the band."""
    if not seen_s < truth.life_s:
        return np.nan
    if not forecast.trajectory.time_s:
        return 0.0
    age_s, _, lower, upper = trajectory_rows(forecast, truth.history.start_s)
    when_s = np.linspace(seen_s, truth.life_s, 21)[1:]
    soh = truth.curve.at(when_s)
    return float(np.mean((soh >= np.interp(when_s, age_s, lower)) & (soh <= np.interp(when_s, age_s, upper, right=0))))


def straight_line_error(truth: Truth, known: CellHistory, settings: CohortSettings) -> float:
    """The error of a line through the last quarter of the known readings, capped at ten lives."""
    curve = Curve.of(known, settings)
    if len(curve) < 2:
        return MISS_PERCENT
    first = min(int(np.searchsorted(curve.age_s, 0.75 * curve.age_s[-1])), len(curve) - 2)
    slope, intercept = np.polyfit(curve.age_s[first:] / truth.life_s, curve.soh[first:], 1)
    return float(min(100 * ((settings.eol_soh - intercept) / min(slope, -1e-9) - 1), 1000))


def spread_of(records: pd.DataFrame, column: str) -> dict[str, float]:
    """The median (the mean of each seed's), mean and 95th percentile of a column's size.

    The median's 90% range comes from resampling cells.
    """
    sizes = records.assign(size=records[column].abs()).dropna(subset="size")
    if sizes.empty:
        return dict.fromkeys(["median", "median_low", "median_high", "mean", "p95"], np.nan)
    by_cell = sizes.assign(turn=sizes.groupby("cell_id").cumcount()).pivot_table("size", "cell_id", "turn").to_numpy()
    resampled = by_cell[np.random.default_rng(0).integers(len(by_cell), size=(_RESAMPLES, len(by_cell)))]
    low, high = np.quantile(np.nanmedian(resampled.reshape(_RESAMPLES, -1), axis=1), [0.05, 0.95])
    return {
        "median": float(sizes.groupby("seed")["size"].median().mean()),
        "median_low": low,
        "median_high": high,
        "mean": float(sizes["size"].mean()),
        "p95": float(sizes["size"].quantile(0.95)),
    }


def event_summary(records: pd.DataFrame, event: str) -> dict[str, float]:
    """Errors, coverage and width of `eol` or `knee`, all in percent."""
    dated = records[records[f"{event}_missing"] == 0]
    return {
        "cells": records.dropna(subset=f"{event}_error")["cell_id"].nunique(),
        **spread_of(records, f"{event}_error"),
        "bias": dated[f"{event}_error"].median(),
        "coverage": 100 * records[f"{event}_covered"].mean(),
        "width": dated[f"{event}_width"].median(),
        "missing": 100 * records[f"{event}_missing"].mean(),
    }


def describe(histories: Sequence[CellHistory]) -> str:
    simulated = any(history.cell.simulated for history in histories)
    return f"{len(histories)} {'simulated ' if simulated else ''}cells"
