import time
from dataclasses import replace

import numpy as np
import pytest

from kneecast.errors import BadInput, NotEnoughData
from kneecast.evaluation.plans import evaluate_plans
from kneecast.messages import Cell, Event, Forecast, Trajectory
from kneecast.messages.outputs import Cycles
from kneecast.planning import Warranty, plan_replacements, usable_energy, warranty_risks
from kneecast.units import DAY_S
from tests.model.cells import capacity_fleet
from tests.planning.made import at, ended, forecast, records


def plan_of(forecasts, **options):
    [plan] = plan_replacements(forecasts, records(forecasts), **{"as_of_s": at(300)} | options)
    return plan


@pytest.mark.parametrize(("packs", "cells", "shares"), [(3, 1, (0, 0)), (12, 4, (0.7, 0.2)), (150, 3, (0.5, 0.4))])
def test_a_plans_ranges_are_those_of_fleets_drawn_from_its_forecasts(packs, cells, shares):
    random, draws = np.random.default_rng(packs), 4000
    lives = random.uniform(450, 1100, (packs, 1)) * random.uniform(0.97, 1.03, (packs, cells))
    plan = plan_of([forecast(f"{p}/{c}", life, shares=shares) for (p, c), life in np.ndenumerate(lives)])
    parts = [(shares[1], (1, 1)), (shares[0] - shares[1], (packs, 1)), (1 - shares[0], (packs, cells))]
    scores = sum(share**0.5 * random.normal(size=(draws, *shape)) for share, shape in parts)
    ends_s = at((lives * np.exp(0.1 * scores)).min(axis=2))
    before = 0
    for period in plan.periods:
        total = (ends_s <= period.end_s).sum(axis=1)
        for count, expected, ends in (
            (total, period.total_expected, [period.total_lower, period.total_upper]),
            (total - before, period.expected, [period.lower, period.upper]),
        ):
            assert expected == pytest.approx(count.mean(), rel=0.02, abs=0.06)
            assert ends == pytest.approx(np.quantile(count, [0.05, 0.95]), abs=1.1, rel=0.03)
            assert ((ends[0] <= count) & (count <= ends[1])).mean() > 0.885
        before = total


def test_every_pack_is_in_a_period_or_counted_apart():
    forecasts = [
        ended("dead/1"),
        forecast("dead/2"),
        forecast("silent", 100, age_days=50, status="stale"),
        forecast("undated", eol=Event()),
        forecast("level", eol=Event(state="beyond_horizon")),
        forecast("lab", as_of_s=1000),
        forecast("sound", 800, 0.01),
    ]
    plan = plan_of(forecasts)
    apart = plan.past_end_of_life, plan.undated, plan.beyond_horizon, plan.other_clock
    assert (plan.in_service, plan.dated, plan.overdue, plan.doubtful, apart) == (6, 2, 1, 1, (1, 1, 1, 1))
    assert [(one.total_lower, one.total_upper) for one in plan.periods] == [(1, 1)] * 5 + [(2, 2)] * 3
    assert len(plan.notes()) == 6
    assert plan_of(forecasts[:2], as_of_s=at(200)).periods[0].lower == 1


def test_a_plan_starts_today_or_at_a_lab_clocks_latest_living_datum():
    plan = plan_of([forecast("a")], as_of_s=None)
    assert 0 <= time.time() - plan.periods[0].start_s < DAY_S + 60
    assert plan.periods[-1].end_s - plan.periods[0].start_s == 730.5 * DAY_S
    lab = [forecast("a", as_of_s=500, eol=Event()), forecast("b", as_of_s=900, eol=Event(state="passed", time_s=800))]
    assert plan_of(lab, as_of_s=None).periods[0].start_s == 500


def test_groups_add_up_to_the_whole():
    forecasts = [forecast(f"{n // 2}/{n}", 600 + 50 * n, cohort="ab"[n // 4]) for n in range(8)]
    cells = records(forecasts[:3], labels={"site": "north"}) + records(forecasts[3:], labels={"site": "south"})
    whole = plan_of(forecasts).periods[-1].total_expected
    for by, groups in (("cohort", ["a", "b"]), ("site", ["north", "south", None])):
        plans = plan_replacements(forecasts, cells, as_of_s=at(300), by=by)
        assert [plan.group for plan in plans] == groups
        assert sum(plan.periods[-1].total_expected for plan in plans) == pytest.approx(whole, abs=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"periods": 10**9}, "periods"),
        ({"period_days": float("nan")}, "days"),
        ({"as_of_s": 2027}, "give a date"),
        ({"by": "site"}, "label named"),
    ],
)
def test_a_plan_that_makes_no_sense_is_refused(options, cause):
    with pytest.raises(BadInput, match=cause):
        plan_of([forecast("a")], **options)


def test_a_fleet_without_data_has_no_plan():
    with pytest.raises(NotEnoughData):
        plan_of([forecast("a", as_of_s=None, eol=Event())])


def fading(cell_id):
    """It is at 94% now, and loses a point every 50 days. Its band agrees with its end of life."""
    days = np.linspace(300, 1200, 50)
    middle, lower, upper = ((1 - 0.2 * days / (1000 * np.exp(0.1645 * side))).tolist() for side in (0, -1, 1))
    path = Trajectory(time_s=at(days).tolist(), soh=middle, lower=lower, upper=upper)
    return forecast(cell_id, soh=0.94, trajectory=path, cycles=Cycles(so_far=600, per_day=2))


def risk_of(*forecasts, **warranty):
    [risk] = warranty_risks(forecasts, records(forecasts), Warranty(**warranty))
    return risk


@pytest.mark.parametrize(("soh", "day"), [(0.9, 500), (0.8, 1000), (0.7, 1500)])
def test_a_warrantys_chance_is_even_where_the_forecast_crosses_its_health(soh, day):
    for limit in ({"until_s": at(day)}, {"years": day / 365.25}, {"cycles": 2 * day, "years": 20}):
        risk = risk_of(fading("a"), soh=soh, **limit)
        assert (risk.chance, risk.ends_s, risk.extrapolated) == (pytest.approx(0.5, abs=0.01), at(day), soh == 0.7)
    assert risk_of(fading("a"), soh=soh, until_s=at(day * 0.848)).chance == pytest.approx(0.05, abs=0.01)
    assert 0.55 < risk_of(fading("p/1"), fading("p/2"), soh=soh, until_s=at(day)).chance < 0.7


def test_a_warranty_is_settled_by_what_was_seen_or_else_unknown_with_a_reason():
    pack = ended("p/1"), fading("p/2")
    assert [risk_of(*pack, soh=0.8, until_s=at(day)).chance for day in (200, 280, 900)] == [0, 1, 1]
    assert risk_of(*pack, soh=0.9, until_s=at(280)).chance == 1
    assert risk_of(fading("a"), soh=0.85, until_s=at(100)).expired
    for risk, cause in (
        (risk_of(*pack, soh=0.7, years=3), "past end of life"),
        (risk_of(*pack, soh=0.9, until_s=at(200)), "has ended"),
        (risk_of(forecast("a"), soh=0.8, cycles=1000), "cycles are not known"),
        (risk_of(forecast("a"), soh=0.8, until_s=1000), "lab clock"),
        (risk_of(forecast("a", eol=Event(), soh=0.95, reason="no model"), soh=0.8, years=8), "no model"),
    ):
        assert risk.chance is None
        assert cause in risk.reason


@pytest.mark.parametrize("wrong", [{"soh": 80, "years": 8}, {"soh": 0.8}, {"soh": 0.8, "cycles": float("nan")}])
def test_a_warranty_that_makes_no_sense_is_refused(wrong):
    with pytest.raises(BadInput):
        Warranty(**wrong)


def test_the_back_test_counts_packs_and_lone_cells_that_were_alive_on_each_date():
    cells = capacity_fleet(36, readings=40)
    for number in range(16):
        record = cells[number].cell.model_copy(update={"pack_id": f"p{number // 2}"})
        cells[number] = replace(cells[number], cell=record)
    report = evaluate_plans(cells, dates=2, periods=4, stagger_lives=2)
    assert report.tables["plans"]["period"].tolist() == ["1", "2", "3", "4", "all"]
    assert report.tables["packs"]["kind"].tolist() == ["lone cells", "packs"]
    assert report.tables["plans"]["in_range"].iloc[-1] >= 75
    assert 0 < report.records["came"].max() <= report.records["in_service"].max() < 28


def test_replacements_before_a_later_start_are_counted_apart():
    forecasts = [forecast(str(number), 400 + 100 * number, 0.01) for number in range(8)]
    whole = plan_of(forecasts, period_days=150, periods=6)
    later = plan_of(forecasts, as_of_s=at(750), period_days=150, periods=3)
    assert (whole.before_start, later.before_start) == (0, pytest.approx(4))
    assert [one.expected for one in later.periods] == [one.expected for one in whole.periods[3:]]
    assert (later.periods[0].expected, later.periods[-1].total_upper) == (pytest.approx(1.5), 4)
    assert "before the plan starts, and counted in no period: 4.0 of 8" in later.notes()[0]


def test_a_pack_that_cannot_be_dated_is_not_extrapolated_into_a_claim_or_a_shortfall():
    path = Trajectory(time_s=[0, 90 * DAY_S], soh=[0.94, 0.9], lower=[0.9, 0.8], upper=[0.98, 0.95])
    figures = {"soh": 0.94, "usable_kwh": 50, "trajectory": path}
    forecasts = [Forecast(cell_id="a", cohort="vans", as_of_s=0, started_at_s=0, status="no_model", **figures)]
    cells = [Cell(cell_id="a", started_at_s=0)]
    near, far = (warranty_risks(forecasts, cells, Warranty(0.8, years=years))[0].chance for years in (0.2, 8))
    [site] = usable_energy(forecasts, cells, contract_kwh=40)
    assert (near < 0.1, far, site.unforecast, site.below_contract.time_s) == (True, None, 1, None)
