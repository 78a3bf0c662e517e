"""`kneecast evaluate`"""

from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from threadpoolctl import threadpool_limits

from kneecast.errors import BadInput, NotEnoughData
from kneecast.evaluation import (
    Report,
    evaluate_calendar,
    evaluate_health,
    evaluate_live,
    evaluate_paper,
    evaluate_plans,
)
from kneecast.evaluation.health import has_only_health_to_score
from kneecast.evaluation.scoring import Truth
from kneecast.history import CellHistory
from kneecast.settings import CohortSettings
from kneecast.units import DAY_S
from kneecast_services.cli import options
from kneecast_services.cli.output import err, out, print_json, print_table
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store
from kneecast_services.trainer.sampling import training_cells


class Protocol(StrEnum):
    paper = "paper"
    live = "live"
    calendar = "calendar"
    health = "health"
    plans = "plans"


_TITLES = {
    "eol": "End of life: absolute error (with the median's 90% range), bias, and the 90% interval, in %",
    "knee": "Knee, in %",
    "health": "Health just before held-out check-ups: errors and width in points, the rest in %",
    "plans": "Running totals of replacements against the true counts",
    "packs": "Packs' ends of life, in %",
    "beside": "Median end-of-life errors of baselines and with and without the paper's GP, and the band, in %",
    "alerts": "Alerts, in % of cells (false: of those that reached the end without a knee)",
    "knee_probability": "Probability of a knee within the horizon, in %",
    "errors": "Absolute errors (with the median's 90% range), in %",
    "calibration": "Capacities within the Gaussian process's own ±2σ, in %",
    "feature_count": "Median errors by the number of features besides time, in %",
    "correlation_limit": "Median errors by the correlation limit, in %",
    "whole_lives": "Median errors by the number of training cells known past half of life, in %",
}


def command(
    store: options.Store = None,
    protocol: Annotated[
        Protocol,
        typer.Option(
            help="live: forecasts made today. health: against held-out check-ups. calendar: date by date. "
            "plans: replacement plans, date by date. paper: with future telemetry known."
        ),
    ] = Protocol.live,
    cohort: options.Cohort = None,
    output: Annotated[Path | None, typer.Option(help="A folder for the tables, JSON and plots.")] = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, help="Repeats: by default 3 for live, 20 splits for paper, else 1.")
    ] = None,
    life_days: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="MIN MAX", help="Only cells whose observed life is in this range."),
    ] = None,
    folds: Annotated[int, typer.Option(min=2, help="live, health: folds by pack, else by cell.")] = 5,
    hold_out: Annotated[str | None, typer.Option(help="live, health: fold by this label, such as batch.")] = None,
    first_reading_only: Annotated[
        bool, typer.Option("--first-reading-only", help="live: test cells keep only their first capacity reading.")
    ] = False,
    horizon_days: Annotated[float | None, typer.Option(min=0.01, max=36_500, help="live: the alert horizon.")] = None,
    alerts: Annotated[bool, typer.Option(help="live: forecast at every step too, and replay the alerts.")] = True,
    studies: Annotated[bool, typer.Option(help="paper: run its three studies.")] = True,
    dates: Annotated[int, typer.Option(min=1, help="calendar, plans: how many dates.")] = 10,
    dead_share: Annotated[
        float | None, typer.Option(min=0, max=1, help="calendar: only the date when this share of cells had died.")
    ] = None,
    stagger_lives: Annotated[
        float, typer.Option(min=0, max=100, help="calendar, plans: spread the starts over so many lives.")
    ] = 0,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Cross-validate the forecasts by pack or cell, beside baselines. Stored models and forecasts are left alone."""

    def show_progress(stage: str) -> None:
        err.print(f"  {stage}")

    def run(histories: Sequence[CellHistory], settings: CohortSettings) -> Report:
        if life_days:
            histories = [
                one for one in histories if life_days[0] <= Truth.of(one, settings).life_s / DAY_S <= life_days[1]
            ]
        if protocol == Protocol.paper:
            return evaluate_paper(histories, settings, splits=seeds or 20, studies=studies, progress=show_progress)
        if protocol == Protocol.plans:
            return evaluate_plans(
                histories, settings, dates=dates, stagger_lives=stagger_lives, seeds=seeds or 1, progress=show_progress
            )
        # A young fleet has no lives to score, but its check-ups can still judge its health.
        if protocol == Protocol.health or (protocol == Protocol.live and has_only_health_to_score(histories, settings)):
            return evaluate_health(
                histories, settings, folds=folds, seeds=seeds or 1, hold_out_label=hold_out, progress=show_progress
            )
        if protocol == Protocol.calendar:
            return evaluate_calendar(
                histories,
                settings,
                dates=dates,
                dead_share=dead_share,
                stagger_lives=stagger_lives,
                seeds=seeds or 1,
                progress=show_progress,
            )
        if horizon_days:
            settings = settings.model_copy(update={"alert_horizon_s": horizon_days * DAY_S})
        return evaluate_live(
            histories,
            settings,
            folds=folds,
            seeds=seeds or 3,
            hold_out_label=hold_out,
            first_reading_only=first_reading_only,
            alerts=alerts,
            progress=show_progress,
        )

    if protocol != Protocol.live and ((hold_out and protocol != Protocol.health) or first_reading_only or horizon_days):
        raise BadInput("--hold-out, --first-reading-only and --horizon-days belong to --protocol live")
    if protocol != Protocol.calendar and (dead_share is not None or (stagger_lives and protocol != Protocol.plans)):
        raise BadInput("--dead-share and --stagger-lives belong to --protocol calendar")
    if life_days and life_days[0] > life_days[1]:
        raise BadInput("--life-days takes the shortest life first")
    if output:
        output.mkdir(parents=True, exist_ok=True)  # fail now, not after minutes of work
    settings, refusals = load_settings(config, store=store), []
    with open_store(settings) as opened, threadpool_limits(1):
        names = options.chosen_cohorts(opened.cohorts(), cohort)
        for number, name in enumerate(names, 1):
            err.print(f"Evaluating cohort {name}")
            try:
                own = settings.for_cohort(name)
                report = run(list(training_cells(opened, name, own)), own)
            except NotEnoughData as error:
                refusals.append(f"cohort {name}: {error}")
                continue
            if as_json:
                print_json({"cohort": name, **report.to_dict()})
            else:
                _show(name, report)
            if output:
                # A cohort's name is a user's text, and no fit name for a folder.
                folder = output if len(names) == 1 else output / f"cohort-{number}"
                err.print(f"Wrote {len(report.write(folder))} files for cohort {name} to {folder}")
    if len(refusals) == len(names):
        raise NotEnoughData("; ".join(refusals))
    for refusal in refusals:
        err.print(f"Left out {refusal}")


def _show(cohort: str, report: Report) -> None:
    out.print(f"Cohort {cohort}. {report.label}.")
    for name, table in report.tables.items():
        out.print(f"\n{_TITLES[name]}")
        rows = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
        print_table([str(column).replace("_", " ") for column in table], rows)


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "–" if pd.isna(value) else f"{value:.2f}" if abs(value) < 1 and value else f"{round(value, 1):g}"
