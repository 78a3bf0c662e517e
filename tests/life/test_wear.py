"""Time in range, the wear that it gives, and what a cohort's packs teach of that."""

from dataclasses import replace

import numpy as np
import pytest

from kneecast import CohortSettings
from kneecast.evidence.time_in_range import MOST_PERIODS, Spread, TimeInRange
from kneecast.health.curve import Curve
from kneecast.health.inputs import Observations
from kneecast.history import CellHistory
from kneecast.life.cohort import Cohort, Prior
from kneecast.life.curve import Record, others_behind
from kneecast.life.futures import Draws, Futures
from kneecast.life.habits import Change, Habits
from kneecast.life.outlook import CellOutlook, PackOutlook, interval
from kneecast.life.records import Place
from kneecast.life.throughput import Throughput
from kneecast.messages import Cell
from kneecast.parameters.life import COHORT_MEAN, KNEE_SCALE, POWER, STRESSES
from kneecast.spans import SPAN_WINDOWS, Span
from kneecast.telemetry import Window
from kneecast.units import YEAR_S
from tests.life.made import log


def habits_of(windows):
    history = CellHistory(Cell(cell_id="a", nominal_capacity_ah=100), windows=windows)
    return Habits.of(Observations(history, CohortSettings()))


def stresses(habits):
    return dict(zip(STRESSES, habits.shares(0, habits.age_s) @ habits.stresses, strict=True))


def test_time_in_range_is_the_same_however_it_is_added_up_stored_or_merged():
    windows = log(70)
    whole = TimeInRange().extended(windows)
    in_parts = TimeInRange.from_bytes(TimeInRange().extended(windows[:37]).to_bytes()).extended(windows[37:])
    stretches = sorted({window.index // SPAN_WINDOWS for window in windows})
    spans = [Span.of([one for one in windows if one.index // SPAN_WINDOWS == stretch]) for stretch in stretches]
    assert whole.to_bytes() == in_parts.to_bytes() == TimeInRange().extended(spans).to_bytes()

    monthly = [Window(month * SPAN_WINDOWS, windows[0].counts, windows[0].segments) for month in range(150)]
    old = TimeInRange().extended(monthly)
    assert len(old) <= MOST_PERIODS
    assert old.to_bytes() == TimeInRange().extended(monthly[:70]).extended(monthly[70:]).to_bytes()
    assert old.spread("temperature_c").seconds.sum() == 150 * windows[0].covered_s


@pytest.mark.parametrize(
    ("change", "use"),
    [
        (Change(warmer_by=-12), {"celsius": 23}),
        (Change(kept_within_c=(-np.inf, 25)), {"celsius": 25}),
        (Change(soc_limit=80), {"top": 80}),
        (Change(charge_rate_limit=0.15), {"charge_hours": 4}),
        (Change(use_factor=0.5), {"daily": 0.5}),
    ],
)
def test_a_what_if_gives_the_stresses_of_a_pack_that_is_really_used_so(change, use):
    changed, true = habits_of(log(40, celsius=35)).changed(change), habits_of(log(40, **{"celsius": 35} | use))
    assert changed.coming_cycles_per_year == pytest.approx(true.coming_cycles_per_year, rel=0.07)
    assert stresses(changed) == pytest.approx(stresses(true), abs=0.06)


def test_a_limit_that_is_already_kept_changes_nothing_and_slow_charging_needs_the_time():
    habits = habits_of(log(20))
    assert stresses(habits.changed(Change(soc_limit=100, charge_rate_limit=0.5))) == pytest.approx(stresses(habits))
    too_slow = habits.changed(Change(charge_rate_limit=0.02))  # a charge would take 30 hours
    assert too_slow.coming_cycles_per_year < 0.7 * habits.coming_cycles_per_year


def steady(years, cycles_per_year=300.0, celsius=25.0):
    months = np.linspace(0, years * YEAR_S, 25)
    unknown, warmth = Spread(*np.zeros((2, 24, 1))), Spread(np.ones((24, 1)), np.full((24, 1), celsius))
    return Habits(np.column_stack([months[:-1], months[1:]]), cycles_per_year + np.zeros(24), warmth, *[unknown] * 3)


def test_coming_use_follows_a_change_but_not_a_spell_of_parking_that_has_ended():
    usual, parked, busier, back_in_use = (
        steady(2, 300.0 * np.repeat(rates, [13, 7, 4])).coming_cycles_per_year
        for rates in ([1, 1, 1], [1, 1, 0], [1, 1, 2], [1, 0, 1])
    )
    assert 1.5 * parked < usual < busier / 1.3
    assert back_in_use == pytest.approx(usual, rel=0.1)


def record(life_years, years, **use):
    age_s = np.linspace(0, min(years, 1.1 * life_years), 13) * YEAR_S
    stage = age_s / YEAR_S / life_years
    soh = 1 - 0.08 * np.sqrt(stage) - 0.4 * np.maximum(stage - 0.7, 0)
    return Record.of(Curve(age_s, soh), None, steady(age_s[-1] / YEAR_S, **use))


def outlook(cohort, young, **change):
    return PackOutlook(Futures(Draws.of(young, cohort), young.last_s, Change(**change)), 0.8, 1)


def years_left(cohort, young, **change):
    futures = outlook(cohort, young, **change).futures
    return (interval(futures.ages_at(futures.paths(), 0.8)) - young.last_s) / YEAR_S


@pytest.mark.parametrize(("by_use", "per_degree"), [(1, 0), (0, 0.07)])
def test_the_cohorts_own_packs_decide_whether_use_or_heat_wears_them(by_use, per_degree):
    """Both cohorts start from the same priors. The gently used packs outlive their records."""
    random, records = np.random.default_rng(0), []
    for busy, celsius in zip(np.linspace(0.5, 1.6, 16), random.permutation(np.linspace(20, 42, 16)), strict=True):
        life_years = 4 * random.lognormal(0, 0.05) / busy**by_use / np.exp(per_degree * (celsius - 30))
        records.append(record(life_years, 5, cycles_per_year=300 * busy, celsius=celsius))
    cohort = Cohort.fit(records, [0] * 16, Prior.published(), seed=0, lives=10)
    young = record(4, 1, celsius=30)
    left, lower, upper = years_left(cohort, young)
    assert lower < 3 < upper
    assert left == pytest.approx(3, rel=0.15)
    assert years_left(cohort, young, warmer_by=-5)[0] / left == pytest.approx(np.exp(5 * per_degree), rel=0.15)
    assert years_left(cohort, young, use_factor=0.7)[0] / left == pytest.approx(0.7**-by_use, rel=0.15)
    assert outlook(cohort, young, warmer_by=-5).evidence(0.8) > 0.5


def test_packs_that_are_all_as_warm_leave_the_gain_from_cooling_to_the_priors():
    cohort = Cohort.fit([record(years, 5, celsius=35) for years in (3.5, 4, 4.5)], [0] * 3, Prior.published(), 0, 3)
    young = record(4, 1, celsius=35)
    assert years_left(cohort, young, warmer_by=-8)[0] > years_left(cohort, young)[0]
    assert outlook(cohort, young, warmer_by=-8).evidence(0.8) < 0.5


def test_until_a_life_has_ended_the_interval_allows_for_a_knee_that_nothing_has_shown():
    young = [record(years, 1) for years in np.linspace(2.2, 3, 6)]
    _, lower, upper = years_left(Cohort.fit(young, [0] * 6, Prior.published(), 0), young[0])
    assert lower < 1.2 < upper


def test_a_near_knee_is_not_expected_at_an_age_that_older_packs_have_passed_soundly():
    new = record(40, 1)
    alone, with_elders = (
        years_left(Cohort.fit([record(40, years)] * 6, [0] * 6, Prior.published(), 0), new)[1] for years in (1, 10)
    )
    assert alone < 2 < 5 < with_elders


def test_packs_that_show_nothing_of_a_knee_leave_it_where_the_prior_has_it():
    barely_used = [record(years, 0.3, cycles_per_year=60, celsius=35) for years in np.linspace(4, 6, 20)]
    means = Cohort.fit(barely_used, [0] * 20, Prior.published(), 0).means
    assert means[:, KNEE_SCALE].mean() == pytest.approx(COHORT_MEAN[KNEE_SCALE], abs=0.6)


def test_a_new_fleet_is_not_expected_to_collapse_within_months():
    new = record(40, 0.08)
    _, lower, _ = years_left(Cohort.fit([new], [0], Prior.published(), 0), new)
    assert lower > 0.4


def test_no_chain_takes_a_knee_for_gradual_fade_of_a_high_power():
    rough = [replace(record(years, 5), error=np.full(13, 0.008)) for years in np.linspace(2, 4, 10)]
    means = Cohort.fit(rough, [0] * 10, Prior.published(), 0, 10).means
    assert np.exp(means[:, POWER]).max() < 1.1
    assert np.exp(means[:, KNEE_SCALE]).max() < 6


def test_an_effect_far_from_its_prior_is_learnt():
    """Life halves with each 5 °C of cold, which is over two standard deviations from the prior."""
    records = [record(4 * 2 ** ((celsius - 20) / 5), 5, celsius=celsius) for celsius in np.linspace(13, 20, 6)]
    cohort = Cohort.fit(records, [0] * 6, Prior.published(), 0, 6)
    young = record(4, 0.5, celsius=20)
    assert years_left(cohort, young, warmer_by=-5)[0] / years_left(cohort, young)[0] < 0.62


@pytest.mark.parametrize("kept", [1.0, 0.0])
def test_use_is_expected_to_return_to_the_typical_only_where_it_has(kept):
    """After three years of six, each pack keeps its own use or takes the typical one."""
    logged = [steady(6, 300 * np.repeat([own, own**kept], [12, 12])) for own in np.geomspace(0.6, 1 / 0.6, 30)]
    throughput = Throughput.fit(logged)
    quiet, seldom_used = (throughput.busier(steady(1, cycles), np.zeros(1))[0] for cycles in (200.0, 30.0))
    assert quiet == pytest.approx(0, abs=0.01) if kept else quiet > 0.1
    assert abs(seldom_used) < 0.03


@pytest.mark.parametrize(("longer", "least", "most"), [(1.02, 1, 1.08), (1.5, 1.25, 1.5)])
def test_middle_cells_teach_how_long_a_cell_outlives_the_first_which_it_may_also_be(longer, least, most):
    firsts = [record(years, 6) for years in np.linspace(2.8, 3.2, 8)]
    middles = [replace(record(longer * years, 6), behind=others_behind(4)) for years in np.linspace(2.8, 3.2, 8)]
    young = record(3, 0.8)
    pack = replace(outlook(Cohort.fit(firsts + middles, [0] * 16, Prior.published(), 0, 8), young), cells=4)
    first, other = (
        interval(CellOutlook.of(pack, Place(young, 4, 0.0, is_weakest)).ages_at(0.8)) for is_weakest in (True, False)
    )
    assert least < other[0] / first[0] < most
    assert other[1] < first[0]


def test_a_few_packs_with_a_weak_cell_move_the_early_end_of_the_interval_and_hardly_its_middle():
    lives = [*np.linspace(3.9, 4.1, 11), 2.7, 2.8, 2.9, 2.8]
    cohort = Cohort.fit([replace(record(years, 6), behind=0.0) for years in lives], [0] * 15, Prior.published(), 0, 15)
    middle, lower, _ = 0.4 + years_left(cohort, replace(record(4, 0.4), behind=0.0))
    assert cohort.weak_share == pytest.approx(4 / 15, abs=0.1)
    assert lower < 2.9 < 3.7 < middle < 4.2
