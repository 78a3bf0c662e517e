"""How many packs will reach end of life in each coming period."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field
from scipy.special import ndtr

from kneecast.arrays import Floats
from kneecast.errors import BadInput, NotEnoughData
from kneecast.messages import Cell, Event, Forecast
from kneecast.messages.inputs import LATEST_TIME_S
from kneecast.messages.outputs import EventState, Gain, Status
from kneecast.messages.packs import PackForecast
from kneecast.planning.clocks import day_text, on_calendar
from kneecast.planning.counts import count_ranges
from kneecast.planning.dates import Dates
from kneecast.planning.packs import forecast_packs, mean_gain
from kneecast.units import DAY_S

QUARTER_DAYS = 365.25 / 4
DEFAULT_PERIODS = 8
MOST_PERIODS = 120
LONGEST_PERIOD_DAYS = 3660
MOST_GROUPS = 200
"""Past these limits a plan would be too long to read, and slow to make."""


class Unit(NamedTuple):
    """What is replaced as a whole, a pack, with its end of life."""

    group: str | None
    status: Status
    simulated: bool
    as_of_s: float | None
    state: EventState
    time_s: float | None
    lower_s: float | None
    upper_s: float | None
    extrapolated: bool
    cohort_error_share: float
    what_if: Gain | None = None


class Period(BaseModel):
    """The packs that reach end of life in one period. The ranges hold the count nine times in ten."""

    model_config = ConfigDict(frozen=True)

    start_s: float
    end_s: float
    expected: float
    lower: int
    upper: int
    total_expected: float = Field(description="From the plan's start until the end of this period")
    total_lower: int
    total_upper: int


class Plan(BaseModel):
    """The replacements of a fleet, or of one group in it. All counts are of packs in service."""

    model_config = ConfigDict(frozen=True)

    group: str | None = Field(description="The cohort or the label's value; null for all, or for those without it")
    periods: list[Period]
    in_service: int = Field(description="The sum of `dated` and the four counts that follow it")
    dated: int = Field(description="Those that the periods draw on")
    past_end_of_life: int = Field(description="Already past end of life, and in no period")
    undated: int = Field(description="With no date, and so in no period, though they may end in any")
    beyond_horizon: int = Field(description="Fading too slowly to be dated")
    other_clock: int = Field(description="On a lab clock in a plan of calendar dates, or the reverse")
    overdue: int = Field(description="Dated before the plan's start, but not seen to end")
    before_start: float = Field(default=0.0, description="Expected before a start that lies ahead; in no period")
    extrapolated: int = Field(description="Dated by continuing fade past all that has been seen")
    doubtful: int = Field(description="Dated by a forecast whose status is not `ok`")
    simulated: bool = Field(description="Some of the data is simulated")
    what_if: Gain | None = Field(default=None, description="The mean gain of the dated packs under a change of use")

    def notes(self) -> list[str]:
        """What a reader must know beside the periods, in plain sentences."""
        overdue = 0 if self.before_start else self.overdue
        counted = (
            (self.past_end_of_life, "Already past end of life, and counted in no period"),
            (self.undated, "Without a date, and counted in no period, so the true counts may be higher"),
            (self.beyond_horizon, "Fading too slowly to be dated, and counted in no period"),
            (self.other_clock, "Left out because lab clocks and calendar dates cannot share a plan"),
            (round(self.before_start, 1), "Expected to end before the plan starts, and counted in no period"),
            (overdue, "Due before the plan starts but not seen to end, and so expected in the first period"),
            (self.extrapolated, "Dated by extrapolating their fade, with no like life seen to its end"),
            (self.doubtful, "Dated by a doubtful forecast"),
        )
        notes = [f"{words}: {count:,} of {self.in_service:,}." for count, words in counted if count]
        return notes + ["These counts are for a change of use that has not been made."] * bool(self.what_if)


def plan_replacements(
    forecasts: Iterable[Forecast],
    cells: Iterable[Cell],
    *,
    as_of_s: float | None = None,
    period_days: float = QUARTER_DAYS,
    periods: int = DEFAULT_PERIODS,
    by: str | None = None,
) -> list[Plan]:
    """Count the packs that reach end of life in each period. A cell that is in no pack is a pack of one.

    Args:
        forecasts: The latest forecast of each cell.
        cells: The cells' records. Retired cells are left out.
        as_of_s: When the first period starts. By default it is today, or on lab clocks the living cells' latest datum.
        period_days: The length of a period; by default a quarter of a year.
        periods: How many periods there are.
        by: `cohort` or a label's name, for one plan for each of its values. Without it there is one plan.

    >>> eol = Event(state="ahead", time_s=100 * DAY_S, lower_s=70 * DAY_S, upper_s=140 * DAY_S)
    >>> forecasts = [Forecast(cell_id=str(n), cohort="lab", as_of_s=0, status="ok", eol=eol) for n in range(20)]
    >>> [plan] = plan_replacements(forecasts, [Cell(cell_id=str(n)) for n in range(20)], period_days=100, periods=2)
    >>> [(round(period.expected), period.total_lower, period.total_upper) for period in plan.periods]
    [(10, 3, 17), (10, 20, 20)]
    """
    units = [unit_of(pack, by) for pack in forecast_packs(forecasts, cells) if not pack.retired]
    return plan_units(units, as_of_s=as_of_s, period_days=period_days, periods=periods, by=by)


def group_of(cohort: str, labels: dict[str, str], by: str | None) -> str | None:
    """The group of a pack or cell in a plan that is divided `by` cohort or by a label."""
    return cohort if by == "cohort" else labels.get(by) if by else None


def unit_of(pack: PackForecast, by: str | None) -> Unit:
    eol: Event = pack.eol
    dates = eol.state, eol.time_s, eol.lower_s, eol.upper_s, eol.extrapolated
    group = group_of(pack.cohort, pack.labels, by)
    return Unit(group, pack.status, pack.simulated, pack.as_of_s, *dates, pack.cohort_error_share, pack.what_if)


def plan_units(
    units: Sequence[Unit],
    *,
    as_of_s: float | None,
    period_days: float,
    periods: int,
    by: str | None,
    today_s: float | None = None,
) -> list[Plan]:
    """`plan_replacements`, for units whose ends of life and groups are already known. A back-test gives `today_s`."""
    check_periods(period_days, periods)
    groups = defaultdict(list)
    for unit in units:
        groups[unit.group].append(unit)
    if by and units and list(groups) == [None]:
        raise BadInput(f"no pack in service has one value for a label named {by!r}")
    if len(groups) > MOST_GROUPS:
        raise BadInput(f"{by!r} has {len(groups):,} values, and a plan may have at most {MOST_GROUPS} groups")
    edges_s = _start_s(units, as_of_s) + np.arange(periods + 1) * period_days * DAY_S
    ended_by_s = np.inf if as_of_s is None else as_of_s
    names = sorted(groups, key=lambda name: (name is None, name))
    starts_later = as_of_s is not None and _lies_ahead(as_of_s, units, today_s or time.time())
    return [_plan(name, groups[name], edges_s, ended_by_s, starts_later) for name in names]


def _lies_ahead(as_of_s: float, units: Sequence[Unit], today_s: float) -> bool:
    """Whether a start that was asked for is neither today nor the time of the latest data."""
    calendar = on_calendar(as_of_s)
    latest_s = max(unit.as_of_s or 0 for unit in units if on_calendar(unit.as_of_s or 0) == calendar)
    return as_of_s > latest_s + DAY_S * calendar and abs(as_of_s - today_s) > DAY_S


def check_periods(period_days: float, periods: int) -> None:
    if not 1 <= periods <= MOST_PERIODS:
        raise BadInput(f"a plan has from 1 to {MOST_PERIODS} periods, not {periods}")
    if not 0 < period_days <= LONGEST_PERIOD_DAYS:
        raise BadInput(f"a period lasts more than 0 and at most {LONGEST_PERIOD_DAYS:,} days, not {period_days:g}")


def _start_s(units: Sequence[Unit], as_of_s: float | None) -> float:
    heard = [unit for unit in units if unit.as_of_s is not None]
    if not heard:
        raise NotEnoughData("no pack in service has any data, so there is nothing to plan")
    if as_of_s is None:
        latest_s = max(unit.as_of_s or 0.0 for unit in [one for one in heard if one.state != "passed"] or heard)
        return time.time() // DAY_S * DAY_S if on_calendar(latest_s) else latest_s
    if not 0 <= as_of_s <= LATEST_TIME_S:
        raise BadInput(f"a plan cannot start at {as_of_s:g} seconds")
    if not any(on_calendar(unit.as_of_s or 0) == on_calendar(as_of_s) for unit in heard):
        wanted = "a lab clock: give seconds" if on_calendar(as_of_s) else "the calendar: give a date such as 2027-01-31"
        raise BadInput(f"the plan would start on {day_text(as_of_s)}, but the cells' times are on {wanted}")
    return as_of_s


def _plan(group: str | None, units: Sequence[Unit], edges_s: Floats, ended_by_s: float, starts_later: bool) -> Plan:
    kinds: dict[str, list[Unit]] = {
        kind: [] for kind in ("dated", "past_end_of_life", "undated", "beyond_horizon", "other_clock")
    }
    calendar = on_calendar(edges_s[0])
    for unit in units:
        kinds[_kind(unit, calendar, ended_by_s)].append(unit)
    dated = kinds["dated"]
    periods, before_start = _periods(dated, edges_s, starts_later=starts_later)
    return Plan(
        group=group,
        periods=periods,
        before_start=round(before_start, 2),
        what_if=mean_gain(unit.what_if for unit in dated),
        in_service=len(units),
        **{kind: len(own) for kind, own in kinds.items()},
        overdue=sum((unit.time_s or 0) < edges_s[0] for unit in dated),
        extrapolated=sum(unit.extrapolated for unit in dated),
        doubtful=sum(unit.status != "ok" for unit in dated),
        simulated=any(unit.simulated for unit in units),
    )


def _kind(unit: Unit, calendar: bool, ended_by_s: float) -> str:
    if unit.as_of_s is not None and on_calendar(unit.as_of_s) != calendar:
        return "other_clock"
    if unit.state == "passed" and (unit.time_s or 0) <= ended_by_s:
        return "past_end_of_life"
    if unit.time_s is None or unit.as_of_s is None:
        return "beyond_horizon" if unit.state == "beyond_horizon" else "undated"
    return "dated"


def _periods(dated: Sequence[Unit], edges_s: Floats, *, starts_later: bool) -> tuple[list[Period], float]:
    """The periods, and the count before them. If they start at once, the first takes what is overdue instead."""
    rows = [(unit.time_s, unit.lower_s, unit.upper_s, unit.as_of_s, unit.cohort_error_share) for unit in dated]
    *columns, shares = np.array(rows, float).reshape(-1, 5).T
    scores = Dates.of(*columns).scores(edges_s)
    scores[:, 0] = scores[:, 0] if starts_later else -np.inf
    by_edges = ndtr(scores).sum(axis=0)
    totals = by_edges[1:] - by_edges[0]
    counts = np.diff(totals, prepend=0)
    count_ends, total_ends = count_ranges(scores, shares)
    return [
        Period(
            start_s=edges_s[number],
            end_s=edges_s[number + 1],
            expected=round(counts[number], 2),
            lower=count_ends[0, number],
            upper=count_ends[1, number],
            total_expected=round(totals[number], 2),
            total_lower=total_ends[0, number],
            total_upper=total_ends[1, number],
        )
        for number in range(len(totals))
    ], float(by_edges[0])
