"""Pictures of a report. Each carries the report's label."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from kneecast.evaluation.example import Example
from kneecast.units import DAY_S

_COLOURS = ("#0072b2", "#e69f00", "#009e73")
_EVENTS = {"eol": "End of life", "knee": "Knee"}
_STAGE_EDGES = np.linspace(0, 1, 11)


def draw(
    protocol: str,
    label: str,
    tables: dict[str, pd.DataFrame],
    records: pd.DataFrame,
    examples: list[Example],
    similarity: pd.DataFrame | None,
) -> dict[str, Figure]:
    """The figures that the parts of a report allow, by file name."""
    records = records[records["study"] == "main"] if protocol == "paper" else records
    figures = {}
    if protocol == "health":
        figures["health_against_checkups"] = _health_against_checkups(records)
    elif protocol in ("live", "calendar", "paper"):
        figures["predicted_against_observed"] = _predicted_against_observed(records)
        if "age_s" in records:
            figures["error_against_age"] = _error_against_age(records)
            figures["calibration"] = _calibration(records, tables.get("knee_probability"))
    if examples:
        figures["trajectories"] = _trajectories(examples)
    if similarity is not None:
        figures["feature_similarity"] = _similarity(similarity)
    for figure in figures.values():
        figure.suptitle(textwrap.fill(label, 110), fontsize=10, parse_math=False)
    return figures


def _panels(rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure((11, 1 + 3.6 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _health_against_checkups(records: pd.DataFrame) -> Figure:
    figure, panels = _panels(1, records["given"].nunique())
    for panel, (given, rows) in zip(panels, records.groupby("given", sort=False), strict=True):
        panel.axline((100, 100), slope=1, color="grey", linewidth=1)
        panel.plot(100 * rows["true_soh"], 100 * rows["soh"], ".", color=_COLOURS[0], alpha=0.6)
        panel.set(title=f"Given {given}", xlabel="Health at the check-up, %", ylabel="Estimated health, %")
    return figure


def _trajectories(examples: list[Example]) -> Figure:
    figure, panels = _panels(-(-len(examples) // 3), 3)
    for panel, example in zip(panels, examples, strict=False):
        for number, (colour, (age_s, soh, lower, upper)) in enumerate(
            zip(_COLOURS, example.trajectories, strict=False)
        ):
            panel.fill_between(age_s / DAY_S, 100 * lower, 100 * upper, color=colour, alpha=0.18, linewidth=0)
            name = f"from {25 * (number + 1)}% of life" if len(example.trajectories) > 1 else "forecast"
            panel.plot(age_s / DAY_S, 100 * soh, color=colour, label=name)
        panel.plot(
            example.age_s / DAY_S,
            100 * example.soh,
            "k.",
            markersize=1.5 if len(example.soh) > 100 else 6,
            label="measured",
        )
        panel.set(xlabel="Age, days", ylabel="State of health, %")
        panel.set_ylim(100 * max(example.soh.min(), example.soh.max() - 0.26) - 1, 100 * example.soh.max() + 1.5)
        panel.set_title(example.cell_id, fontsize=10, parse_math=False)
    for panel in panels[len(examples) :]:
        panel.set_visible(False)
    panels[0].legend(loc="lower left", fontsize=8)
    return figure


def _predicted_against_observed(records: pd.DataFrame) -> Figure:
    figure, panels = _panels(1, 2)
    groups = [("", records)]
    if "moment" in records:
        groups = [(str(name), rows) for name, rows in records.groupby("moment") if str(name).endswith("of life")]
    for panel, (event, title) in zip(panels, _EVENTS.items(), strict=True):
        for colour, (name, rows) in zip(_COLOURS, groups, strict=False):
            days = rows[[f"{event}_true_s", f"{event}_forecast_s"]] / DAY_S
            panel.plot(*days.to_numpy().T, ".", color=colour, alpha=0.55, label=f"at {name}" if name else "forecasts")
        ends = [records[f"{event}_true_s"].min() / DAY_S, records[f"{event}_true_s"].max() / DAY_S]
        panel.plot(ends, ends, color="black", linewidth=0.8)
        panel.set(title=title, xlabel="Observed, days", ylabel="Predicted, days")
    panels[0].legend()
    return figure


def _by_stage(records: pd.DataFrame) -> "pd.api.typing.DataFrameGroupBy[Any, Any]":
    stage = records["age_s"] / records["eol_true_s"]
    living = records[stage < 1]
    tenth = np.searchsorted(_STAGE_EDGES, stage[stage < 1], side="right")
    return living.groupby(10 * tenth - 5)


def _error_against_age(records: pd.DataFrame) -> Figure:
    figure, panels = _panels(1, 2)
    sizes = _by_stage(
        records.assign(**{str(name): records[name].abs() for name in records if str(name).endswith("_error")})
    )
    for panel, (event, title) in zip(panels, _EVENTS.items(), strict=True):
        errors = sizes[f"{event}_error"]
        middle = errors.median()
        panel.fill_between(middle.index, errors.quantile(0.25), errors.quantile(0.75), color=_COLOURS[0], alpha=0.18)
        panel.plot(middle, "o-", color=_COLOURS[0], label="median, and middle half")
        panel.set(title=title, xlabel="Age at the forecast, % of life", ylabel="Absolute error, %")
    panels[0].plot(sizes["fleet_median_error"].median(), "--", color="grey", label="fleet-median baseline")
    panels[0].legend()
    for panel in panels:
        panel.set_ylim(bottom=0)
    return figure


def _calibration(records: pd.DataFrame, probability: pd.DataFrame | None) -> Figure:
    has_probability = probability is not None and len(probability) > 0
    figure, panels = _panels(1, 1 + has_probability)
    stages = _by_stage(records)
    for colour, (event, title) in zip(_COLOURS, {**_EVENTS, "trajectory": "Trajectory"}.items(), strict=True):
        panels[0].plot(100 * stages[f"{event}_covered"].mean(), "o-", color=colour, label=title)
    panels[0].axhline(90, color="black", linewidth=0.8)
    panels[0].set(title="90% intervals", xlabel="Age at the forecast, % of life", ylabel="Truth held, %", ylim=(0, 102))
    panels[0].legend(loc="lower left")
    if probability is not None and has_probability:
        panels[1].plot([0, 100], [0, 100], color="black", linewidth=0.8)
        panels[1].plot(probability["stated"], probability["came"], "o-", color=_COLOURS[0])
        panels[1].set(title="Knee within the horizon", xlabel="Stated probability, %", ylabel="Came, %")
    return figure


def _similarity(matrix: pd.DataFrame) -> Figure:
    figure = Figure((11, 10.4), layout="constrained")
    panel = figure.subplots()
    figure.colorbar(panel.imshow(matrix, vmin=0, vmax=1), label="|Pearson r|", shrink=0.7)
    panel.set_xticks(range(len(matrix)), matrix.columns, rotation=90, fontsize=7)
    panel.set_yticks(range(len(matrix)), matrix.index, fontsize=7)
    panel.set_title("Similarity of features and fade, over all cells (★ selected)", fontsize=10)
    return figure
