"""The plans protocol: did the replacements that a plan foresaw come, and did the packs end when they
were forecast to?
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kneecast.errors import NotEnoughData
from kneecast.evaluation.calendar import delayed
from kneecast.evaluation.report import Report
from kneecast.evaluation.scoring import Truth, describe
from kneecast.history import CellHistory
from kneecast.messages import Cell, Forecast
from kneecast.model import forecast_without_model, train
from kneecast.planning import forecast_packs
from kneecast.planning.packs import NAMESAKE_SUFFIX
from kneecast.planning.replacements import plan_units, unit_of
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S
from kneecast.units import DAY_S

FEWEST_FOR_ERROR = 10
"""Chance alone moves a smaller count by more than a fifth, so errors are taken only where at least so many ended."""
PLANNED_LIVES = 0.5
"""By default a plan looks this many median lives ahead, as eight quarters do for a pack that lasts four years."""

UnitId = tuple[str, bool]
"""The id of a pack or a lone cell, and whether it is the latter. One of each may have the same id."""


class Planned(NamedTuple):
    """What was forecast on one date, and when each pack or lone cell truly ended."""

    seed: int
    date: int
    date_s: float
    forecasts: list[Forecast]
    cells: list[Cell]
    ends_s: dict[UnitId, float]
    """It is infinite for one that outlasted the whole plan."""


def evaluate_plans(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    dates: int = 4,
    periods: int = 8,
    period_days: float | None = None,
    stagger_lives: float = 0.0,
    seeds: int = 1,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """Back-test plans and pack forecasts. At each date, a model is trained on what was known by then.

    A pack is scored if it was in service and alive on the date, and its records show how it fared until the plan's end.

    Args:
        histories: The whole histories of one cohort's cells.
        settings: The cohort's settings.
        dates: How many dates to plan from. They are spread between the first and the last end of life.
        periods: The periods in each plan.
        period_days: Their length; by default such that a plan covers half a median life.
        stagger_lives: Spreads the packs' starts at random over so many median lives, for cells that all start at zero.
        seeds: How many times to repeat it all, with other starts and folds.
        progress: Is told of each date.

    Raises:
        NotEnoughData: If at those dates no pack was alive whose end of life is known.

    >>> from kneecast.simulation import simulate_fleet
    >>> cells = [CellHistory(one.cell, one.readings()) for one in simulate_fleet(12)]
    >>> evaluate_plans(cells, dates=1, periods=2).tables["plans"]["period"].tolist()
    ['1', '2', 'all']
    """
    settings = settings or CohortSettings()
    lives_s = [truth.life_s for history in histories if (truth := Truth.of(history, settings)).dead]
    if not lives_s:
        raise NotEnoughData("scoring plans needs at least one cell that has reached end of life")
    life_s = float(np.median(lives_s))
    period_s = period_days * DAY_S if period_days else PLANNED_LIVES * life_s / periods
    planned: list[Planned] = []
    for seed in range(seeds):
        truths = staggered(histories, settings, stagger_lives * life_s, seed)
        for one in forecast_at_dates(truths, settings, dates, periods * period_s, seed):
            if progress:
                progress(f"seed {seed + 1} of {seeds}, date {one.date}")
            planned.append(one)
    label = f"Plans for {describe(histories)}, trained on what was known at each date"
    label += f"; starts spread at random over {stagger_lives:g} median lives" * bool(stagger_lives)
    return score_plans(planned, period_s, periods, label)


def staggered(histories: Sequence[CellHistory], settings: CohortSettings, span_s: float, seed: int) -> list[Truth]:
    """The cells, with the start of each pack or lone cell put off at random by up to `span_s`."""
    names = sorted({_unit_id(history.cell) for history in histories})
    delays = dict(zip(names, np.random.default_rng(seed).uniform(0, span_s / WINDOW_S, len(names)), strict=True))
    return [Truth.of(delayed(history, int(delays[_unit_id(history.cell)])), settings) for history in histories]


def forecast_at_dates(
    truths: Sequence[Truth], settings: CohortSettings, dates: int, span_s: float, seed: int
) -> Iterator[Planned]:
    """The forecasts, on each date, of the packs whose outcome over the following `span_s` is known."""
    packs = defaultdict(list)
    for truth in truths:
        packs[_unit_id(truth.history.cell)].append(truth)
    outcomes = {name: _outcome(own) for name, own in packs.items()}
    ends_s = [end_s for end_s, _ in outcomes.values() if np.isfinite(end_s)]
    for number, date_s in enumerate(np.linspace(min(ends_s), max(ends_s), dates + 2)[1:-1].tolist(), 1):
        scored = {
            name: end_s
            for name, (end_s, followed_until_s) in outcomes.items()
            if end_s > date_s and (np.isfinite(end_s) or followed_until_s >= date_s + span_s)
        }
        known = [_as_known(truth.history, date_s) for truth in truths if truth.history.start_s < date_s]
        living = [history for history in known if _unit_id(history.cell) in scored]
        if not living:
            continue
        try:
            forecasts = train(known, settings, seed=seed).forecast(living)
        except NotEnoughData as error:
            forecasts = [forecast_without_model(history, settings, str(error)) for history in living]
        cells = [history.cell.model_copy(update={"retired_at_s": None}) for history in living]
        yield Planned(seed, number, date_s, forecasts, cells, {_unit_id(one): scored[_unit_id(one)] for one in cells})


def score_plans(planned: Sequence[Planned], period_s: float, periods: int, label: str) -> Report:
    """The report on plans that are made from these forecasts."""
    planned = [one for one in planned if any(forecast.as_of_s is not None for forecast in one.forecasts)]
    if not planned:
        raise NotEnoughData("at those dates no pack was alive whose end of life is known")
    totals = pd.DataFrame([row for one in planned for row in _totals(one, period_s, periods)])
    lives = pd.DataFrame([row for one in planned for row in _lives(one)], columns=["kind", "dated", "covered", "error"])
    by_period = [{"period": str(period), **_summary(rows)} for period, rows in totals.groupby("period")]
    pack_rows = [
        {
            "kind": kind,
            "forecasts": len(rows),
            "dated": 100 * rows["dated"].mean(),
            "coverage": 100 * rows["covered"].mean(),
            "median_error": rows["error"].dropna().abs().median(),
        }
        for kind, rows in lives.groupby("kind")
    ]
    tables = {
        "plans": pd.DataFrame([*by_period, {"period": "all", **_summary(totals)}]),
        "packs": pd.DataFrame(pack_rows),
    }
    return Report("plans", label, tables, totals)


def _unit_id(cell: Cell) -> UnitId:
    return cell.pack_id or cell.cell_id, cell.pack_id is None


def _outcome(pack: Sequence[Truth]) -> tuple[float, float]:
    """When the pack's first cell ended, or infinity; and until when all its cells were measured."""
    end_s = min((truth.history.start_s + truth.life_s for truth in pack if truth.dead), default=np.inf)
    return end_s, min(truth.history.start_s + (truth.curve.age_s[-1] if len(truth.curve) else 0) for truth in pack)


def _as_known(history: CellHistory, date_s: float) -> CellHistory:
    """A date of retirement that was still to come would give the end of life away."""
    known = history.until(date_s)
    if (known.cell.retired_at_s or 0) <= date_s:
        return known
    return replace(known, cell=known.cell.model_copy(update={"retired_at_s": None}))


def _totals(planned: Planned, period_s: float, periods: int) -> Iterator[dict[str, Any]]:
    """A row for each running total. Packs that the plan could not date count against it when they end."""
    units, date_s = [unit_of(pack, None) for pack in forecast_packs(planned.forecasts, planned.cells)], planned.date_s
    [plan] = plan_units(units, as_of_s=date_s, period_days=period_s / DAY_S, periods=periods, by=None, today_s=date_s)
    for number, period in enumerate(plan.periods, 1):
        came = sum(end_s <= period.end_s for end_s in planned.ends_s.values())
        yield {
            "seed": planned.seed,
            "date": planned.date,
            "period": number,
            "in_service": plan.in_service,
            "dated": plan.dated,
            "came": came,
            "expected": period.total_expected,
            "lower": period.total_lower,
            "upper": period.total_upper,
        }


def _lives(planned: Planned) -> Iterator[tuple[str, bool, bool, float]]:
    """For each pack or lone cell that ended: whether it had a date, whether its interval held, and its error."""
    starts_s = {_unit_id(cell): cell.started_at_s or 0.0 for cell in planned.cells}
    for pack in forecast_packs(planned.forecasts, planned.cells):
        name, eol = (pack.pack_id.removesuffix(NAMESAKE_SUFFIX), pack.lone), pack.eol
        kind = "lone cells" if pack.lone else "packs"
        if np.isfinite(end_s := planned.ends_s[name]):
            time_s, lower_s, upper_s = np.array([eol.time_s, eol.lower_s, eol.upper_s], float)
            error = 100 * (time_s - end_s) / (end_s - starts_s[name])
            yield kind, eol.time_s is not None, bool(lower_s - 1 <= end_s <= upper_s + 1), error


def _summary(totals: pd.DataFrame) -> dict[str, float]:
    """All but the first two figures are percentages. Errors and widths are of the count that came."""
    large = totals[totals["came"] >= FEWEST_FOR_ERROR]
    errors = 100 * (large["expected"] / large["came"] - 1)
    return {
        "totals": len(totals),
        "mean_count": totals["came"].mean(),
        "in_range": 100 * totals["came"].between(totals["lower"], totals["upper"]).mean(),
        "median_error": errors.abs().median(),
        "bias": errors.mean(),
        "median_width": (100 * (large["upper"] - large["lower"]) / large["came"]).median(),
        "summed_error": 100 * (totals["expected"] - totals["came"]).abs().sum() / max(totals["came"].sum(), 1),
    }
