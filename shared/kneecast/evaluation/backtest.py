"""What the alert state machine would have done over a cell's life."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kneecast.alerts import SEVERITY, AlertMemory, advance
from kneecast.evaluation.scoring import Truth
from kneecast.messages import Forecast
from kneecast.units import DAY_S


def replay_alerts(truth: Truth, forecasts: Sequence[Forecast]) -> dict[str, float]:
    """One cell's record, from its forecasts in order. A figure that does not apply to the cell is NaN."""
    memory, raised_s, horizon_s, flapped = AlertMemory(), np.nan, np.nan, False
    for forecast in forecasts:
        before, memory = memory, advance(memory, forecast)
        flapped |= SEVERITY.index(memory.state) < SEVERITY.index(before.state)
        if np.isnan(raised_s) and memory.state in ("knee_imminent", "knee_passed") and forecast.as_of_s is not None:
            raised_s, horizon_s = forecast.as_of_s - truth.history.start_s, forecast.knee.horizon_s or np.nan
    lead_s, bent = truth.knee_s - raised_s, np.isfinite(truth.knee_s)
    return {
        "in_time": float(lead_s > 0) if bent else np.nan,
        "premature": float(lead_s > 2 * horizon_s) if bent else np.nan,
        "false": float(np.isfinite(raised_s)) if truth.knee_known and not bent else np.nan,
        "alerted": float(np.isfinite(raised_s)),
        "flapping": float(flapped),
        "lead_s": lead_s,
    }


def alert_table(alerts: pd.DataFrame) -> pd.DataFrame:
    """The percentage of cells with each outcome.

    `false` counts only among those that reached the end without a knee.
    """
    row = {
        "cells": alerts["cell_id"].nunique(),
        "with_knee": alerts.dropna(subset="in_time")["cell_id"].nunique(),
        **{name: 100 * alerts[name].mean() for name in ("alerted", "in_time", "premature", "flapping", "false")},
        "median_lead_days": alerts["lead_s"].dropna().median() / DAY_S,
    }
    return pd.DataFrame([row])


def probability_table(records: pd.DataFrame) -> pd.DataFrame:
    """How often the knee came within the horizon, for each band of stated probability."""
    stated = records.reindex(columns=["knee_probability", "knee_came"]).dropna()
    edges = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]
    bands = stated.groupby(np.searchsorted(edges[1:-1], stated["knee_probability"], side="right"))
    return pd.DataFrame(
        {
            "forecasts": bands.size(),
            "stated": 100 * bands["knee_probability"].mean(),
            "came": 100 * bands["knee_came"].mean(),
        }
    ).reset_index(drop=True)
