"""Check-ups beside a less trusted source of readings."""

import numpy as np
import pytest

from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.model import observe
from kneecast.settings import CohortSettings
from kneecast.simulation import simulate_fleet
from tests.model.cells import DAY_S, kneeing

LIFE_S = 300 * DAY_S
CHECK_UPS, DAILY = np.linspace(0, 0.9, 10), np.linspace(0.002, 0.95, 285)


def history(check_ups, check_up_ah, estimates, estimate_ah):
    sources = [0] * len(check_ups) + [1] * len(estimates)
    readings = make_readings(np.r_[check_ups, estimates] * LIFE_S, np.r_[check_up_ah, estimate_ah], sources)
    return CellHistory(Cell(cell_id="a", nominal_capacity_ah=1), readings)


def worst_error(one):
    time_s, capacity_ah = one.capacity(CohortSettings())
    return np.abs(capacity_ah - kneeing(time_s / LIFE_S)).max()


@pytest.mark.parametrize("share", [0.6, 0.9, 1.05, 0.95 - 0.05 * DAILY], ids=["60%", "90%", "105%", "drifting"])
def test_a_biased_source_is_scaled_to_the_check_ups_and_still_adds_its_detail(share):
    both = history(CHECK_UPS, kneeing(CHECK_UPS), DAILY, share * kneeing(DAILY))
    assert worst_error(both) < 0.004
    assert observe(both).soh == pytest.approx(kneeing(0.95), abs=0.004)
    assert both.best_readings(CohortSettings(), as_measured=True)[-1] == both.readings[-1]


def test_capacities_derived_from_cycles_that_deliver_less_do_not_kill_a_cell():
    (simulated,) = simulate_fleet(1, seed=1)
    whole = simulated.history().until(0.5 * simulated.eol_s)
    check_ups = make_readings(whole.readings["time_s"][::4], whole.readings["capacity_ah"][::4] / 0.7)
    record = whole.cell.model_copy(update={"nominal_capacity_ah": whole.cell.nominal_capacity_ah / 0.7})
    both = CellHistory(record, check_ups, whole.windows)
    assert both.best_readings(CohortSettings())["source"].any()
    assert observe(both).soh == pytest.approx(observe(whole).soh, abs=0.01)


@pytest.mark.parametrize("where", range(10))
@pytest.mark.parametrize("spike", [0.4, 0.87, 1.08])
def test_one_bad_check_up_does_not_set_the_scale(where, spike):
    check_up_ah = kneeing(CHECK_UPS)
    check_up_ah[where] *= spike
    best = history(CHECK_UPS, check_up_ah, DAILY, 0.9 * kneeing(DAILY)).best_readings(CohortSettings())
    scaled = best[best["source"] == 1]
    assert scaled["capacity_ah"] == pytest.approx(kneeing(scaled["time_s"] / LIFE_S), abs=0.004)


@pytest.mark.parametrize("seed", range(5))
def test_cycles_of_changing_depth_are_left_out_at_every_age(seed):
    depth = np.random.default_rng(seed).uniform(0.55, 0.78, len(DAILY) // 9)
    both = history(CHECK_UPS, kneeing(CHECK_UPS), DAILY[4::9][:31], depth * kneeing(DAILY[4::9][:31]))
    assert [stage for stage in DAILY[::3] if observe(both.until(stage * LIFE_S)).eol.observed] == []


def test_a_steady_source_that_began_long_after_the_last_check_up_stands_as_it_is():
    late = DAILY[200:]
    assert worst_error(history([0], [1], late, kneeing(late))) < 1e-9
    assert observe(history([0], [1], late, kneeing(late))).soh == pytest.approx(kneeing(0.95), abs=0.002)
