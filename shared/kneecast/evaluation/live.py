"""The live protocol: how good is a forecast made today, for a cell that the model never saw?"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kneecast.arrays import Floats, evenly_spaced
from kneecast.errors import NotEnoughData
from kneecast.evaluation.backtest import alert_table, probability_table, replay_alerts
from kneecast.evaluation.example import Example
from kneecast.evaluation.health import health_table, score_health
from kneecast.evaluation.paper import feature_similarity
from kneecast.evaluation.report import Report
from kneecast.evaluation.scoring import (
    Truth,
    describe,
    event_summary,
    score,
    spread_of,
    straight_line_error,
    trajectory_rows,
)
from kneecast.evaluation.splits import describe_splits, splits
from kneecast.evidence.discharges import find_discharges
from kneecast.evidence.periods import Periods
from kneecast.history import CellHistory
from kneecast.messages import Forecast
from kneecast.model import Model, train
from kneecast.settings import CohortSettings
from kneecast.units import DAY_S

STAGES = (0.25, 0.5, 0.75)
"""Test cells are cut at these shares of life. In the tables, the column `moment` names the cut."""
WALK = "every step"
"""The `moment` of the forecasts that follow a cell through its whole life."""
_EXAMPLES = 6
"""A report plots this many cells."""
_MOST_STEPS = 200
"""A cell is followed through its life in at most this many forecasts."""


def evaluate_live(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    folds: int = 5,
    seeds: int = 3,
    hold_out_label: str | None = None,
    first_reading_only: bool = False,
    alerts: bool = True,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """Cross-validate live forecasts, each made from only what was known of a held-out cell at the time.

    Test cells are cut at 25, 50 and 75% of their own lives, and at those shares of the fleet's median life.

    Args:
        histories: The whole histories of one cohort's cells.
        settings: The cohort's settings.
        folds: Whole packs, or cells where there are no packs, are held out in so many folds.
        seeds: How many times the folds are drawn.
        hold_out_label: Hold out each value of this label in turn, instead.
        first_reading_only: Test cells keep their telemetry, and lose every capacity reading but the first.
        alerts: Also forecast each cell at every step of its life, and score the alerts that it would have had.
        progress: Called with a few words before each fit.

    Raises:
        NotEnoughData: If fewer than two cells have reached end of life.

    >>> from kneecast.simulation import simulate_fleet
    >>> cells = [CellHistory(one.cell, one.readings()) for one in simulate_fleet(8)]
    >>> report = evaluate_live(cells, folds=2, seeds=1, alerts=False)
    >>> report.label, list(report.tables)
    ('Live forecasts on 8 simulated cells, 2 folds by pack, 1 seed', ['eol', 'knee', 'beside'])
    """
    settings = settings or CohortSettings()
    truths = [Truth.of(history, settings) for history in histories]
    lives_s = np.array([truth.life_s for truth in truths])
    if np.isfinite(lives_s).sum() < 2:
        raise NotEnoughData("scoring forecasts needs at least two cells that have reached end of life")
    fixed_s = np.array(STAGES) * np.nanmedian(lives_s)
    records, alerted, examples = [], [], list[Example]()
    healths: list[dict[str, Any]] = []
    for seed in range(seeds):
        for fold, (training, testing) in enumerate(splits(histories, folds, seed, hold_out_label)):
            if progress:
                progress(f"seed {seed + 1} of {seeds}, fold {fold + 1}")
            model = train([histories[cell] for cell in training], settings, seed=seed)
            trial = Trial(model, lives_s[training], first_reading_only)
            for truth in (truths[cell] for cell in testing):
                if truth.dead:
                    scored, example = trial.at_cuts(truth, fixed_s)
                    records += [{"seed": seed, **record} for record in scored]
                    examples += [example] if seed == 0 else []
                if model.parts.in_field:
                    healths += [{"seed": seed, **record} for record in score_health([truth.history], model, settings)]
                if alerts:
                    scored, outcome = trial.through_life(truth)
                    records += [{"seed": seed, **record} for record in scored]
                    alerted.append({"cell_id": truth.history.cell.cell_id, **outcome})
    frame = pd.DataFrame(records)
    tables = _tables(frame[frame["moment"] != WALK])
    if healths:
        tables["health"] = health_table(pd.DataFrame(healths))
    if alerts:
        tables["alerts"] = alert_table(pd.DataFrame(alerted))
        tables["knee_probability"] = probability_table(frame[frame["moment"] == WALK])
    split = describe_splits(histories, folds, hold_out_label)
    label = f"Live forecasts on {describe(histories)}, {split}, {seeds} seed{'s' * (seeds > 1)}"
    label += "; test cells have only their first capacity reading" * first_reading_only
    examples.sort(key=lambda example: example.age_s[-1])
    shown = evenly_spaced(len(examples), _EXAMPLES)
    return Report("live", label, tables, frame, [examples[at] for at in shown], feature_similarity(histories, settings))


class Trial:
    """One fold's model, tried on test cells."""

    def __init__(self, model: Model, training_lives_s: Floats, first_reading_only: bool) -> None:
        self._model, self._lives_s, self._first_reading_only = model, training_lives_s, first_reading_only

    def forecast(
        self, truth: Truth, ages_s: Sequence[float], model: Model | None = None
    ) -> tuple[list[CellHistory], list[Forecast]]:
        known, model = [truth.until(age_s) for age_s in ages_s], model or self._model
        if not self._first_reading_only:
            return known, model.forecast(known)
        usages = [model.meter.count(one.windows, one.start_s) for one in known]
        known = [_with_first_reading_only(one, model) for one in known]
        return known, model.forecast(known, usages)

    def at_cuts(self, truth: Truth, fixed_s: Floats) -> tuple[list[dict[str, Any]], Example]:
        """Score a dead cell's forecasts from `STAGES` of its own life, and from the ages `fixed_s`."""
        cuts = {f"{stage:.0%} of life": stage * truth.life_s for stage in STAGES}
        cuts |= {f"age {age_s / DAY_S:.3g} days": age_s for age_s in fixed_s if age_s < truth.life_s}
        known, forecasts = self.forecast(truth, list(cuts.values()))
        unaided = forecasts
        if self._model.parts.fade:
            unaided = self.forecast(truth, list(cuts.values()), Model(self._model.parts.without_fade_model()))[1]
        records = [
            {
                "moment": moment,
                **score(truth, forecast, age_s, self._lives_s),
                "straight_line_error": straight_line_error(truth, history, self._model.settings),
                "without_gp_error": score(truth, without, age_s, self._lives_s)["eol_error"],
            }
            for (moment, age_s), history, forecast, without in zip(cuts.items(), known, forecasts, unaided, strict=True)
        ]
        paths = [trajectory_rows(one, truth.history.start_s) for one in forecasts[: len(STAGES)]]
        shown = truth.curve.age_s <= 1.15 * truth.life_s
        return records, Example(truth.history.cell.cell_id, truth.curve.age_s[shown], truth.curve.soh[shown], paths)

    def through_life(self, truth: Truth) -> tuple[list[dict[str, Any]], dict[str, float]]:
        """Score a cell's forecast at every step that brought new data, and the alerts that those forecasts raise."""
        end_s = (
            np.fmax(truth.life_s, truth.knee_s) if truth.dead else (truth.history.last_s or 0) - truth.history.start_s
        )
        step_s = max(self._model.card.step_s, end_s / _MOST_STEPS)
        ages_s = np.arange(step_s, end_s, step_s).tolist()
        fresh: dict[float | None, tuple[float, Forecast]] = {}
        for age_s, forecast in zip(ages_s, self.forecast(truth, ages_s)[1], strict=True):
            fresh.setdefault(forecast.as_of_s, (age_s, forecast))
        records = [
            {"moment": WALK, **score(truth, forecast, age_s, self._lives_s)} for age_s, forecast in fresh.values()
        ]
        return records, replay_alerts(truth, [forecast for _, forecast in fresh.values()])


def _with_first_reading_only(history: CellHistory, model: Model) -> CellHistory:
    """The history with no reading but its first. Its discharges go too, or capacity would be derived from them.

    In a field cohort it keeps its other evidence of health.
    """
    light, first = history.without_windows(), history.best_readings(model.settings)[:1]
    if not light.rolled_up:
        return replace(light, readings=first)
    periods = light.rolled_up.periods if model.parts.in_field else Periods()
    return replace(
        light, readings=first, rolled_up=replace(light.rolled_up, discharges=find_discharges(()), periods=periods)
    )


def _tables(records: pd.DataFrame) -> dict[str, pd.DataFrame]:
    cuts = list(records.groupby("moment", sort=False))
    cuts.insert(len(STAGES), ("all three", records[records["moment"].str.endswith("of life")]))
    tables = {
        event: pd.DataFrame([{"moment": moment, **event_summary(rows, event)} for moment, rows in cuts])
        for event in ("eol", "knee")
    }
    tables["knee"]["median_if_sharp"] = [
        spread_of(rows[rows["sharp_knee"]], "knee_error")["median"] for _, rows in cuts
    ]
    tables["beside"] = pd.DataFrame(
        {
            "moment": moment,
            "fleet_median_error": spread_of(rows, "fleet_median_error")["median"],
            "straight_line_error": spread_of(rows, "straight_line_error")["median"],
            "with_gp_error": spread_of(rows, "eol_error")["median"],
            "without_gp_error": spread_of(rows, "without_gp_error")["median"],
            "trajectory_coverage": 100 * rows["trajectory_covered"].mean(),
            "knee_agreement": 100 * rows["knee_agreed"].mean(),
            "unfamiliar": 100 * (rows["status"] == "unfamiliar_use").mean(),
        }
        for moment, rows in cuts
    )
    return tables
