"""The paper's protocol: how good is the fade model, given each test cell's future telemetry?

That telemetry itself shows the ageing, so these are not errors that a live forecast can reach.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kneecast.errors import NotEnoughData
from kneecast.evaluation.example import Example
from kneecast.evaluation.report import Report
from kneecast.evaluation.scoring import MISS_PERCENT, Truth, describe, spread_of
from kneecast.health.curve import Curve
from kneecast.health.observation import observe_curve
from kneecast.history import CellHistory
from kneecast.model.fade import FEWEST_ROWS, FadeTable, step_shares
from kneecast.model.training.survey import Survey
from kneecast.paper.features import Meter, feature_values, paper_ranges, similarity
from kneecast.settings import CohortSettings

FEATURE_COUNTS = (0, 1, 2, 3, 4, 5, 10)
"""With the next two, the values that the three studies try."""
CORRELATION_LIMITS = (0.7, 0.85, 0.95, 1.0)
WHOLE_LIVES = (3, 6, 12)
_TEST_SHARE = 0.2
"""The share of the cells that each split tests on."""
_EARLY_LIFE = 0.5
"""In the study of whole lives, the other training cells are known up to this share of their lives."""
_ERRORS = {"change_rmse": "ΔQ RMSE", "capacity_rmse": "Q RMSE", "eol_error": "end of life", "knee_error": "knee"}


def evaluate_paper(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    splits: int = 20,
    studies: bool = True,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """Score the fade model as the paper does, by summing each test cell's fade from its first capacity.

    The model is given the test cell's telemetry up to its end of life, so the results are not those of a forecast.

    Args:
        histories: The cells. Only those with telemetry that reached end of life are used.
        settings: The cohort's settings.
        splits: How many times a fifth of the cells is drawn at random for testing.
        studies: Also vary the number of features, the correlation limit, and how many training cells are known beyond
            half of their lives.
        progress: Called with a few words before each split.

    Raises:
        NotEnoughData: If there are fewer than three such cells.

    >>> from kneecast.simulation import simulate_fleet
    >>> cells = [one.history() for one in simulate_fleet(3, sample_interval_s=600)]
    >>> evaluate_paper(cells, splits=1, studies=False).tables["errors"]["error"].tolist()
    ['ΔQ RMSE', 'Q RMSE', 'end of life', 'knee']
    """
    settings = settings or CohortSettings()
    truths = [truth for one in histories if one.windows and (truth := Truth.of(one, settings)).dead]
    if len(truths) < 3:
        raise NotEnoughData("the paper's protocol needs at least three cells with telemetry up to end of life")
    records: list[dict[str, Any]] = []
    examples: dict[str, Example] = {}
    for split in range(splits):
        if progress:
            progress(f"split {split + 1} of {splits}")
        shuffled = [truths[cell] for cell in np.random.default_rng(split).permutation(len(truths))]
        tests = max(round(_TEST_SHARE * len(truths)), 1)
        testing, training = shuffled[:tests], shuffled[tests:]
        whole = _fade_table([truth.history for truth in training], settings)
        trials: list[tuple[str, float, tuple[Meter, FadeTable], CohortSettings]] = [("main", 0, whole, settings)]
        if studies:
            for study, values in (("feature_count", FEATURE_COUNTS), ("correlation_limit", CORRELATION_LIMITS)):
                trials += [(study, value, whole, settings.model_copy(update={study: value})) for value in values]
            for count in (count for count in WHOLE_LIVES if count < len(training)):
                known = [one.history for one in training[:count]]
                known += [one.until(_EARLY_LIFE * one.life_s) for one in training[count:]]
                trials.append(("whole_lives", count, _fade_table(known, settings), settings))
            trials.append(("whole_lives", len(training), whole, settings))
        done: dict[object, list[tuple[dict[str, Any], Example]]] = {}
        for study, value, (meter, table), varied in trials:
            chosen = table.select(varied)
            if (key := (id(table), *chosen)) not in done:
                done[key] = _try(table, meter, chosen, testing, settings, split)
            records += [{"study": study, "value": value, "split": split, **record} for record, _ in done[key]]
            if study == "main":
                examples |= {example.cell_id: example for _, example in done[key]}
    frame = pd.DataFrame(records).assign(seed=0)
    label = (
        f"Known future telemetry, not live forecasts: the paper's protocol on {describe([t.history for t in truths])}"
    )
    shown = list(examples.values())[:6]
    return Report(
        "paper", f"{label}, {splits} splits", _tables(frame), frame, shown, feature_similarity(histories, settings)
    )


def _fade_table(histories: Sequence[CellHistory], settings: CohortSettings) -> tuple[Meter, FadeTable]:
    survey = Survey(histories, settings, lambda _: None)
    meter = Meter(tuple(paper_ranges(survey.seconds)), survey.windows_per_step)
    table = FadeTable.of(survey.metered(meter, 0), meter, range(len(meter.ranges)), settings.eol_soh)
    if len(table.values) < FEWEST_ROWS:
        raise NotEnoughData(f"the fade model needs {FEWEST_ROWS} steps of telemetry between capacity readings")
    return meter, table


def feature_similarity(histories: Sequence[CellHistory], settings: CohortSettings) -> pd.DataFrame | None:
    """The paper's similarity matrix over all these cells, for display only. Selected features are starred."""
    try:
        meter, table = _fade_table(histories, settings)
    except NotEnoughData:
        return None
    chosen = table.select(settings)
    labels = ["★ " * (at in chosen) + one.label(meter.ranges) for at, one in enumerate(table.features)] + ["ΔQ"]
    return pd.DataFrame(similarity(np.column_stack([table.values, table.change_soh])), index=labels, columns=labels)


def _try(
    table: FadeTable, meter: Meter, chosen: list[int], testing: list[Truth], settings: CohortSettings, seed: int
) -> list[tuple[dict[str, Any], Example]]:
    """Fit the `chosen` columns of the table, and score the summed fade of each test cell."""
    process, features, results = table.fit(chosen, seed), [table.features[column] for column in chosen], []
    for truth in testing:
        curve, usage = truth.curve, meter.count(truth.history.windows, truth.history.start_s)
        ends_s = usage.ends_s[usage.ends_s > curve.age_s[0]]
        if not len(ends_s):
            continue
        values = feature_values(features, ends_s, *step_shares(meter, usage, ends_s))
        values = np.where(np.isnan(values), process.posterior.centre, values)
        rate, deviation = process.mean(values), process.standard_deviation(values)
        age_s = np.r_[curve.age_s[0], ends_s]
        steps = np.diff(age_s) / meter.step_s
        soh, band = (
            curve.smooth[0] + np.r_[0, np.cumsum(rate * steps)],
            2 * np.sqrt(np.r_[0, np.cumsum((deviation * steps) ** 2)]),
        )
        living = max(int(np.searchsorted(age_s, truth.life_s, side="right")), 2)
        residual = (soh - curve.at(age_s))[:living]
        # Where the telemetry ends before the forecast curve does, its last step is repeated.
        later = np.arange(1, len(age_s))
        forecast = Curve(np.r_[age_s, age_s[-1] + later * meter.step_s], np.r_[soh, soh[-1] + later * rate[-1]])
        seen = observe_curve(forecast, 0.0, settings)
        record = {
            "cell_id": truth.history.cell.cell_id,
            "change_rmse": 100 * np.sqrt(np.mean(np.diff(residual) ** 2)),
            "capacity_rmse": 100 * np.sqrt(np.mean(residual[1:] ** 2)),
            "within_two_sigma": np.mean(np.abs(residual[1:]) <= band[1:living]),
        }
        for event, time_s, true_s in (("eol", seen.eol.time_s, truth.life_s), ("knee", seen.knee.time_s, truth.knee_s)):
            error = 100 * (time_s / true_s - 1) if time_s else MISS_PERCENT + 0 * true_s
            record |= {f"{event}_true_s": true_s, f"{event}_forecast_s": time_s or np.nan, f"{event}_error": error}
        path = np.array([age_s, soh, soh - band, soh + band])
        results.append((record, Example(truth.history.cell.cell_id, curve.age_s, curve.soh, [path])))
    return results


def _tables(records: pd.DataFrame) -> dict[str, pd.DataFrame]:
    main = records[records["study"] == "main"]
    tables = {
        "errors": pd.DataFrame({"error": name, **spread_of(main, column)} for column, name in _ERRORS.items()),
        "calibration": pd.DataFrame([{"within_two_sigma": 100 * main["within_two_sigma"].mean(), "nominal": 95.0}]),
    }
    for study, rows in records[records["study"] != "main"].groupby("study", sort=False):
        medians = rows[list(_ERRORS)].abs().groupby(rows["value"].rename(study)).median()
        tables[str(study)] = medians.reset_index()
    return tables
