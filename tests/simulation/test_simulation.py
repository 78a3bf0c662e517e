from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kneecast.errors import BadInput
from kneecast.evidence.discharges import find_discharges, full_discharges
from kneecast.settings import CohortSettings
from kneecast.simulation import simulate_fleet

DAY_S = 86_400


def columns(samples):
    return np.column_stack([samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(cuts=st.lists(st.floats(-DAY_S, 9 * DAY_S), max_size=5), interval_s=st.sampled_from([77.7, 120, 600]))
def test_data_is_the_same_however_the_span_is_cut(cuts, interval_s):
    (cell,) = simulate_fleet(1, typical_life_days=5, sample_interval_s=interval_s, start_s=1.7e9)
    edges = [-np.inf, *sorted(1.7e9 + cut for cut in cuts), np.inf]
    spans = list(pairwise(edges))
    assert np.array_equal(np.vstack([columns(cell.samples(*span)) for span in spans]), columns(cell.samples()))
    assert np.array_equal(np.concatenate([cell.readings(*span) for span in spans]), cell.readings())


def test_the_seed_decides_everything_and_the_fleet_size_nothing():
    assert simulate_fleet(3, seed=4) == simulate_fleet(9, seed=4)[:3]
    assert simulate_fleet(1, seed=4)[0].eol_s != simulate_fleet(1, seed=5)[0].eol_s


@pytest.mark.parametrize(("life_days", "interval_s"), [(30, 120), (30, 600), (200, 1800)])
def test_full_discharges_integrate_to_the_capacity(life_days, interval_s):
    for cell in simulate_fleet(4, typical_life_days=life_days, sample_interval_s=interval_s):
        found = full_discharges(find_discharges(cell.history().windows))
        cycle_s = cell.cycle_s
        assert len(found) >= (cell.end_s - cell.start_s) // cycle_s
        true_ah = cell.capacity_ah(found["time_s"] // cycle_s * cycle_s)
        assert found["capacity_ah"] == pytest.approx(true_ah, rel=0.003)


def test_charging_puts_back_what_discharging_takes_out():
    for cell in simulate_fleet(20):
        current_a = cell.samples().current_a
        cycles = current_a[: len(current_a) // 120 * 120].reshape(-1, 120)
        assert np.abs(cycles.sum(axis=1) * 120 / 3600).max() < 0.02
        assert (np.diff(np.sign(cycles), axis=1) != 0).sum(axis=1).max() == 3


def test_every_cell_has_a_knee_and_reaches_end_of_life_when_it_says():
    for cell in simulate_fleet(20, stagger_days=10):
        soh = cell.capacity_ah(cell.start_s + np.array([0, 0.5, 0.9, 1]) * (cell.eol_s - cell.start_s)) / 5
        assert soh[-1] == pytest.approx(0.8)
        assert (soh[2] - soh[3]) / 0.1 > 4 * (soh[0] - soh[1]) / 0.5
        assert cell.history().capacity(CohortSettings()).capacity_ah[-1] < 4


def test_fast_charging_shortens_life():
    fleet = simulate_fleet(200)
    lives_s = [cell.eol_s for cell in fleet]
    assert -0.95 < np.corrcoef([cell.charge_rate for cell in fleet], lives_s)[0, 1] < -0.5
    assert np.median(lives_s) == pytest.approx(30 * DAY_S, rel=0.07)


def test_telemetry_shows_the_ageing():
    for cell in simulate_fleet(5):
        new, old = cell.samples(0, DAY_S), cell.samples(cell.eol_s - DAY_S, cell.eol_s)
        assert np.mean(old.voltage_v > 4.195) > 1.15 * np.mean(new.voltage_v > 4.195)
        assert old.temperature_c.max() > new.temperature_c.max()


def test_a_record_tells_of_retirement_only_once_it_has_happened():
    (cell,) = simulate_fleet(1)
    assert cell.record(cell.eol_s).retired_at_s is None
    assert cell.record(cell.end_s).retired_at_s == cell.end_s
    assert cell.record(cell.end_s).simulated


@pytest.mark.parametrize("bad", [{"cells": 0}, {"seed": -1}, {"sample_interval_s": 3600}, {"stagger_days": np.nan}])
def test_bad_options_are_named(bad):
    with pytest.raises(BadInput, match=next(iter(bad))):
        simulate_fleet(**bad)
