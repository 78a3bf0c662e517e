import numpy as np
import pytest

from kneecast.errors import BadInput
from kneecast.simulation import simulate_packs
from kneecast.simulation.field import PackLog
from kneecast.units import DAY_S


def capacity_from_soc(log, nominal_ah):
    """Health as charge over the rise in SOC, over all charging samples."""
    charging = (log.current_a[:-1] > 0.1 * nominal_ah) & (np.diff(log.time_s) == 300)
    return log.current_a[:-1][charging].sum() / 12 / (np.diff(log.soc_percent)[charging].sum() / 100) / nominal_ah


def test_a_log_is_seeded_and_the_same_however_it_is_cut():
    pack, again, other = (simulate_packs(packs=1, years=0.3, seed=seed)[0] for seed in (1, 1, 2))
    cut_s = pack.start_s + 40.3 * DAY_S
    whole, pieces = pack.log(), PackLog.joined([again.log(until_s=cut_s), again.log(cut_s)])
    assert np.array_equal(whole.time_s, pieces.time_s)
    assert np.array_equal(whole.cell_voltage_v, pieces.cell_voltage_v)
    assert np.array_equal(whole.soc_percent, pieces.soc_percent)
    assert pack.eol_s().min() != other.eol_s().min()
    assert not len(pack.log(until_s=pack.start_s))
    assert not len(pack.log(pack.end_s, pack.end_s + DAY_S))


@pytest.mark.parametrize("duty", ["buses", "vans", "storage"])
def test_an_old_pack_is_never_emptied_and_its_soc_is_counted_against_what_its_bms_believes(duty):
    pack = simulate_packs(duty, packs=1)[0]
    eol_s = pack.eol_s().min()
    log = pack.log(eol_s - 60 * DAY_S, eol_s + 60 * DAY_S)
    assert pack.soh(eol_s).min() == pytest.approx(0.8, abs=1e-4)
    assert 3 < log.soc_percent.min() < log.soc_percent.max() == 100
    nominal_ah = pack.cells[0].nominal_capacity_ah
    believed = pack.believed_ah(log.time_s).mean() / nominal_ah
    assert believed == 1 if duty == "storage" else 0.8 < believed < 0.95
    assert capacity_from_soc(log, nominal_ah) == pytest.approx(believed, abs=0.025)


def test_the_logged_current_adds_up_to_the_true_throughput():
    pack = simulate_packs("storage", packs=1, years=0.3)[0]
    log = pack.log(until_s=pack.start_s + 100 * DAY_S)
    logged_cycles = pack.diary.cycles[:100][pack.diary.logged[:100]].sum()
    assert -log.current_a[log.current_a < -1].sum() / 12 / 230 == pytest.approx(logged_cycles, rel=0.03)


def test_less_use_lengthens_life_only_as_far_as_throughput_ages_the_pack():
    gains = []
    for calendar_share in (0, 0.5, 1):
        pack = simulate_packs(packs=1, calendar_share=calendar_share)[0]
        from_s = pack.start_s + 365 * DAY_S
        gains.append((pack.eol_s(use_factor=0.5, from_s=from_s).min() - from_s) / (pack.eol_s().min() - from_s))
    assert gains == pytest.approx([2, 1.33, 1], rel=0.2)
    assert gains[2] == 1


def test_histories_hold_check_ups_on_some_packs_and_show_the_weak_cell():
    fleet = simulate_packs("vans", packs=4, years=1.2, stagger_years=0.1, weak_share=1)
    assert [len(pack.readings()[0]) for pack in fleet] == [3, 3, 3, 1]
    pack = fleet[0]
    log = pack.log(pack.present_s - 60 * DAY_S)
    assert np.diff(log.time_s).max() > 3600
    assert pack.cells[log.cell_voltage_v[log.soc_percent < 60].mean(axis=0).argmin()].cell_id == pack.weak_cell_id
    histories = pack.histories(pack.start_s + 20 * DAY_S, checkups=False)
    assert all(history.cell.simulated and history.windows and not len(history.readings) for history in histories)


@pytest.mark.parametrize(
    "wrong",
    [
        {"duty": "trams"},
        {"calendar_share": 2},
        {"sample_interval_s": 77},
        {"packs": 0},
        {"cells_per_pack": 501},
        {"fault_kind": "fire"},
        {"fault_share": 2},
    ],
)
def test_bad_arguments_are_named(wrong):
    with pytest.raises(BadInput, match=next(iter(wrong))):
        simulate_packs(**wrong)
