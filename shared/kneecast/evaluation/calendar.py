"""The calendar protocol: what would the service have said, training only on what was known at each date?"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kneecast.arrays import Floats
from kneecast.errors import NotEnoughData
from kneecast.evaluation.report import Report
from kneecast.evaluation.scoring import Truth, describe, event_summary, score, spread_of
from kneecast.history import CellHistory
from kneecast.logs import Log
from kneecast.model import forecast_without_model, train
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S
from kneecast.units import DAY_S


def evaluate_calendar(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    dates: int = 10,
    dead_share: float | None = None,
    stagger_lives: float = 0.0,
    seeds: int = 1,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """At each of several dates, train on the fleet as it was known then, and score the forecasts of its living cells.

    Args:
        histories: The whole histories of one cohort's cells.
        settings: The cohort's settings.
        dates: How many dates to use. They are spread evenly between the first start and the last end of life.
        dead_share: Use one date instead: the first by which this share of the started cells had died.
        stagger_lives: Spreads the starts at random over so many median lives, for cells that all start at zero.
        seeds: How many times to repeat it all, with other starts and folds.
        progress: Called with a few words before each fit.

    Raises:
        NotEnoughData: If at those dates no cell was alive whose end of life is known.

    >>> from kneecast.simulation import simulate_fleet
    >>> cells = [CellHistory(one.cell, one.readings()) for one in simulate_fleet(4)]
    >>> evaluate_calendar(cells, dead_share=0.5).tables["eol"][["started", "dead"]].values.tolist()
    [[4.0, 2.0]]
    """
    settings = settings or CohortSettings()
    lives_s = np.array([Truth.of(history, settings).life_s for history in histories])
    if not np.isfinite(lives_s).any():
        raise NotEnoughData("scoring forecasts needs at least one cell that has reached end of life")
    records, fleets = [], []
    for seed in range(seeds):
        delays = np.random.default_rng(seed).uniform(
            0, stagger_lives * np.nanmedian(lives_s) / WINDOW_S, len(histories)
        )
        truths = [Truth.of(delayed(one, int(delay)), settings) for one, delay in zip(histories, delays, strict=True)]
        truths = [truth for truth in truths if truth.history.last_s is not None]
        starts_s = np.array([truth.history.start_s for truth in truths])
        ends_s = starts_s + np.array([truth.life_s for truth in truths])
        for number, date_s in enumerate(_dates(starts_s, ends_s, dates, dead_share), 1):
            if progress:
                progress(f"seed {seed + 1} of {seeds}, date {number}")
            started = [truth for truth in truths if truth.history.start_s < date_s]
            records += [{"seed": seed, "date": number, **one} for one in _at_date(started, date_s, settings, seed)]
            day = (date_s - starts_s.min()) / DAY_S
            fleets.append({"date": number, "day": day, "started": len(started), "dead": int((ends_s <= date_s).sum())})
    if not records:
        raise NotEnoughData("at those dates no cell was alive whose end of life is known")
    frame = pd.DataFrame(records)
    summaries = pd.DataFrame({"date": date, **_summary(rows)} for date, rows in frame.groupby("date"))
    table = pd.DataFrame(fleets).groupby("date", as_index=False).mean().merge(summaries, on="date")
    label = f"Forecasts for the living among {describe(histories)}, trained on what was known at each date"
    label += f"; starts spread at random over {stagger_lives:g} median lives" * bool(stagger_lives)
    return Report("calendar", label, {"eol": table}, frame)


def delayed(history: CellHistory, windows: int) -> CellHistory:
    """The same history, begun so many 12-hour windows later."""
    readings = history.readings.copy()
    readings["time_s"] += windows * WINDOW_S
    cell = history.cell.model_copy(update={"started_at_s": history.start_s + windows * WINDOW_S})
    of_pack = history.pack_readings.copy()
    of_pack["time_s"] += windows * WINDOW_S
    log = history.log.once(
        ("moved", windows), lambda: Log(replace(one, index=one.index + windows) for one in history.log)
    )
    return replace(history, cell=cell, readings=readings, pack_readings=of_pack, windows=log)


def _dates(starts_s: Floats, ends_s: Floats, dates: int, dead_share: float | None) -> list[float]:
    if dead_share is None:
        return [float(date_s) for date_s in np.linspace(starts_s.min(), np.nanmax(ends_s), dates + 2)[1:-1]]
    deaths_s = np.sort(ends_s[np.isfinite(ends_s)])
    shares = np.arange(1, len(deaths_s) + 1) / np.searchsorted(np.sort(starts_s), deaths_s)
    if shares.max() < dead_share:
        raise NotEnoughData(f"at no date had {dead_share:.0%} of the cells reached end of life")
    return [float(deaths_s[np.argmax(shares >= dead_share)]) + WINDOW_S]


def _at_date(started: list[Truth], date_s: float, settings: CohortSettings, seed: int) -> list[dict[str, Any]]:
    known = [truth.history.until(date_s) for truth in started]
    living = [at for at, truth in enumerate(started) if truth.history.start_s + truth.life_s > date_s]
    try:
        forecasts = train(known, settings, seed=seed).forecast([known[at] for at in living])
    except NotEnoughData as error:
        forecasts = [forecast_without_model(known[at], settings, str(error)) for at in living]
    lives_s = np.array([truth.life_s for truth in started if truth.history.start_s + truth.life_s <= date_s])
    return [
        score(started[at], forecast, date_s - started[at].history.start_s, lives_s)
        for at, forecast in zip(living, forecasts, strict=True)
    ]


def _summary(records: pd.DataFrame) -> dict[str, float]:
    dated = records[records["eol_missing"] == 0]
    return {
        **event_summary(records, "eol"),
        "coverage_of_dated": 100 * dated["eol_covered"].mean(),
        "knee_median": spread_of(records, "knee_error")["median"],
        "fleet_median_error": spread_of(records, "fleet_median_error")["median"],
    }
