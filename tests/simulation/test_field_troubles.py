"""What makes a simulated pack as hard as a real one: its BMS, its balance, its faults and its resistance."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kneecast.errors import BadInput
from kneecast.simulation import Fault, simulate_packs
from kneecast.units import DAY_S


def sound_pack(duty="buses", **options):
    return simulate_packs(duty, packs=1, fault_share=0, weak_share=0, sample_interval_s=900, **options)[0]


def at(pack, days):
    return pack.start_s + np.asarray(days) * DAY_S


def with_fault(pack, kind, first_day, last_day, **more):
    return replace(pack, fault=Fault(kind, *at(pack, [first_day, last_day]), **more))


def hidden(pack, days):
    """The share of the nominal capacity that rebalancing would recover."""
    return pack.soh(at(pack, days)).min(axis=-1) - pack.usable_ah(at(pack, days)) / pack.cells[0].nominal_capacity_ah


def test_a_bms_relearns_the_capacity_in_rare_steps_and_is_late_after_the_knee():
    fleet = simulate_packs(packs=8, fault_share=0)
    late = [pack.believed_ah(pack.end_s) / pack.usable_ah(pack.end_s) for pack in fleet]
    assert 1.03 < np.median(late) < 1.15
    believed_ah = fleet[0].believed_ah(at(fleet[0], range(1000)))
    assert believed_ah[0] == 120
    assert 4 < np.count_nonzero(np.diff(believed_ah)) < 25


@pytest.mark.parametrize(("chemistry", "corrects_at_rest"), [("nmc", True), ("lfp", False)])
def test_a_count_against_the_nameplate_is_corrected_at_full_and_at_rest_only_on_a_steep_curve(
    chemistry, corrects_at_rest
):
    pack = sound_pack("storage", chemistry=chemistry)
    log = pack.log(*at(pack, [700, 800]))
    counted = 100 * log.current_a[:-1] / 4 / 230
    jumped = (np.abs(np.diff(log.soc_percent) - counted) > 2) & (np.diff(log.time_s) == 900)
    to_full = log.soc_percent[1:] == 100
    assert (np.count_nonzero(jumped & ~to_full) > 20) if corrects_at_rest else not (jumped & ~to_full).any()
    assert np.abs(log.current_a[:-1][jumped & ~to_full]).max(initial=0) < 2
    assert (jumped & to_full).any()


@pytest.mark.parametrize("duty", ["buses", "storage"])
def test_cells_drift_apart_while_the_balancer_is_out_and_are_rebalanced_by_the_repair(duty):
    sound = sound_pack(duty, cells_per_pack=96)
    assert 0.003 < hidden(sound, range(900)).max() < 0.025
    pack = with_fault(sound, "balancer", 100, 500)
    before, midway, last, repaired = pack.imbalance(at(pack, [99, 300, 499, 500])).max(axis=1)
    assert max(before, repaired) < 0.025 < midway < last
    assert hidden(pack, 499) > 0.03
    assert np.array_equal(pack.eol_s(), sound.eol_s())


def test_a_short_makes_its_cell_sink_at_rest_by_the_week_until_it_is_repaired():
    pack = with_fault(sound_pack(), "short", 100, 180, position=2, size=0.002)

    def resting_deviation_v(day):
        log = pack.log(*at(pack, [day, day + 14]))
        resting_v = log.cell_voltage_v[np.abs(log.current_a) < 1]
        return (resting_v - np.median(resting_v, axis=1, keepdims=True)).mean(axis=0)

    before, early, late, after = map(resting_deviation_v, (80, 125, 165, 180))
    assert late[2] < early[2] - 0.02 < before[2] - 0.04
    assert np.abs([*before, *after, *np.delete(late, 2)]).max() < 0.015
    assert hidden(pack, 179) > 0.07


def test_a_bad_connection_adds_a_voltage_in_step_with_the_current_to_one_cell_and_changes_nothing_else():
    sound = sound_pack()
    pack = with_fault(sound, "connection", 30, 60, position=1, size=1.0)
    log, usual = pack.log(until_s=at(pack, 90)), sound.log(until_s=at(pack, 90))
    during = (log.time_s >= pack.fault.start_s) & (log.time_s < pack.fault.end_s)
    expected_v = np.outer(during * log.current_a * 0.09 / 120, [0, 1, 0, 0])
    assert expected_v.max() > 0.02
    assert np.abs(log.cell_voltage_v - usual.cell_voltage_v - expected_v).max() < 0.002
    assert np.array_equal(log.soc_percent, usual.soc_percent)


def test_resistance_does_not_tell_how_much_capacity_is_lost():
    fleet = simulate_packs(packs=24, cells_per_pack=1, weak_share=0, fault_share=0, typical_life_years=2)
    risen = [pack.resistance(pack.eol_s()[0])[0] / pack.resistance(pack.start_s)[0] - 1 for pack in fleet]
    low, high = np.percentile(risen, [10, 90])
    assert 0.05 < low < high / 2
    pack = fleet[0]
    short_lived = replace(pack, pack_cells=replace(pack.pack_cells, life_s=pack.pack_cells.life_s / 2))
    assert short_lived.soh(at(pack, 200)) < pack.soh(at(pack, 200)) - 0.02
    assert short_lived.resistance(at(pack, 200)) == pack.resistance(at(pack, 200))


def test_a_test_of_a_whole_pack_shows_what_is_usable_and_takes_the_place_of_its_cells_checkups():
    options = {"cells_per_pack": 12, "checkup_interval_days": 10}
    pack = with_fault(sound_pack(whole_pack_tests=True, **options), "short", 100, 180, position=0, size=0.003)
    tests = pack.pack_tests()
    error = tests["capacity_ah"] / pack.usable_ah(tests["time_s"]) - 1
    assert (error.mean(), error.std()) == pytest.approx((0, 0.008), abs=0.002)
    assert tests["capacity_ah"][17] < 0.9 * 120 * pack.soh(at(pack, 170)).min()
    assert np.array_equal(tests, np.concatenate([pack.pack_tests(until_s=at(pack, 50)), pack.pack_tests(at(pack, 50))]))
    assert not any(map(len, pack.readings()))
    assert not len(sound_pack(**options).pack_tests())
    assert not len(pack.histories(at(pack, 1), checkups=False)[0].readings)


def test_a_default_fleet_has_every_kind_of_fault_in_some_packs_while_they_are_in_service():
    faulty = [pack for pack in simulate_packs(packs=40) if pack.fault]
    assert 6 < len(faulty) < 20
    assert {pack.fault.kind for pack in faulty} == {"short", "connection", "balancer"}
    assert all(pack.start_s < pack.fault.start_s < pack.end_s for pack in faulty)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    duty=st.sampled_from(["buses", "vans", "storage"]),
    kind=st.sampled_from(["short", "connection", "balancer"]),
    cells=st.sampled_from([1, 2, 120]),
    seed=st.integers(0, 1000),
)
def test_no_fault_takes_a_cell_past_full_or_empty(duty, kind, cells, seed):
    options = {"fault_share": 1, "weak_share": 1, "typical_life_years": 1, "sample_interval_s": 900}
    [pack] = simulate_packs(duty, 1, cells_per_pack=cells, seed=seed, fault_kind=kind, **options)
    worst_s = min(pack.fault.end_s, pack.end_s)
    log = pack.log(worst_s - 20 * DAY_S, worst_s + 5 * DAY_S)
    assert log.cell_voltage_v.shape == (len(log), cells)
    empty_v, full_v = (2.9, 3.56) if duty == "storage" else (3.1, 4.28)
    assert empty_v < log.cell_voltage_v.min() < log.cell_voltage_v.max() < full_v
    assert 0 <= log.soc_percent.min() <= log.soc_percent.max() <= 100
    assert pack.usable_ah(worst_s - 1) > 0
    assert hidden(pack, range(200)).min() > -1e-9


@pytest.mark.parametrize(
    ("kind", "last_day", "more", "cause"),
    [
        ("fire", 9, {}, "kind"),
        ("balancer", 0, {}, "before"),
        ("short", 9, {"size": 0.01}, "position"),
        ("connection", 9, {"position": 4, "size": 1}, "from 0 to 3"),
    ],
)
def test_a_fault_that_cannot_be_is_refused(kind, last_day, more, cause):
    with pytest.raises(BadInput, match=cause):
        with_fault(sound_pack(), kind, 1, last_day, **more)
