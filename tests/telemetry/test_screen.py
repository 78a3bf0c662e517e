import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.telemetry import Samples
from kneecast.telemetry.screening import Screen, screen_log, unwrapped

START_S = 1.7e9


def samples_of(current_a, voltage_v, temperature_c=np.nan):
    columns = np.broadcast_arrays(current_a, voltage_v, temperature_c)
    return Samples.of(START_S + 10 * np.arange(len(columns[0])), *columns)


def dropped(samples):
    return np.flatnonzero(~screen_log(samples).kept).tolist()


@pytest.mark.parametrize(
    ("current_a", "voltage_v"),
    [
        ([5e-5, -5e-5, -5e-5, -5e-5, -5e-5, 5e-5], [2.9, 0.8, 0.1, 0.0, -0.02, 1.5]),  # a half cell
        ([0.001, -0.001, 0.001, 500, 600, 600], [700, 700, 700, 720, 730, 740]),  # a first charge after a rest
        ([0, 0, 0, 600, 0, -1500], [3.6] * 6),  # pulses
        ([-400, -350, -327.67, -300, -10, 0], [657, 656, 655.35, 655, 660, 661]),  # true values that are codes too
        ([1, 1, 1, 1, 1, 1], [3.6, 3.6, 3.6, 2.0, 4.2, 3.2767]),
    ],
)
def test_true_values_of_any_scale_pass_unchanged(current_a, voltage_v):
    screened = screen_log(samples_of(current_a, voltage_v))
    assert screened.kept.all()
    assert screened.samples.current_a.tolist() == current_a


@pytest.mark.parametrize("level_v", [3.6, 52.0, 598.0])
@pytest.mark.parametrize("false_v", [0.0, 6553.5, 1310.7])
@pytest.mark.parametrize("rows", [[0], [5], list(range(2, 29))])
def test_codes_are_dropped_first_alone_or_in_a_run(level_v, false_v, rows):
    voltage_v = np.full(30, level_v)
    voltage_v[rows] = false_v
    assert dropped(samples_of(1, voltage_v)) == rows


def test_glitches_and_another_unit_are_dropped_but_a_false_start_is_outvoted():
    assert dropped(samples_of(1, [598] * 5 + [1310, 598, 0.1, 598])) == [5, 7]
    assert dropped(samples_of(1, [3.6] * 20 + [3600] * 10 + [3.6])) == list(range(20, 30))
    assert dropped(samples_of(1, [3600] + [3.6] * 5)) == []
    assert dropped(samples_of([30, 30, -3276.8, -3276.8, 30_000, 30], 52)) == [2, 3, 4]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wrapped_current_is_mended(sign):
    samples = samples_of(sign * np.array([30, 0, 625.36, 625.36, 655.35]), 52 + sign * np.array([1, 0, -1, -1, 0]))
    assert (sign * screen_log(samples).samples.current_a).tolist() == [30, 0, -30, -30, -0.01]


@pytest.mark.parametrize("current_a", [[0, 600, 600], [30, 300, 625], [-1, 30, 625], [np.nan]])
def test_a_log_that_may_be_true_is_not_unwrapped(current_a):
    assert unwrapped(np.array(current_a))[1] == 0


def test_a_dead_probe_is_missing_and_true_cold_is_not():
    screened = screen_log(samples_of(1, 3.6, [-40, -39, 25, 0, 140.5, -35, -40]))
    assert screened.kept.all()
    assert np.isnan(screened.samples.temperature_c).tolist() == [True, True, False, True, True, False, False]


def messy_samples(random, count):
    def mostly(usual, rare):
        return np.where(random.random(count) < 0.04, random.choice(rare, count), usual)

    return Samples.of(
        mostly(START_S + 10 * np.arange(count), [0, 946_684_900]),
        mostly(random.choice([0, 30, 400], count), [-3276.8, 625.36, 327.67, 5e4, -30]),
        mostly(random.uniform(0.9, 1.1, count) * random.choice([0.2, 3.6, 650]), [0, 655.35, 0.1, 3600, 8.4]),
        mostly(random.choice([np.nan, 5, 25], count), [-40, 0, 85]),
    )


@given(st.integers(0, 2**32))
def test_verdicts_depend_on_neither_batches_nor_restarts(seed):
    random = np.random.default_rng(seed)
    samples, cell_ids, cell_index = messy_samples(random, 150), ["a", "b", "c"], random.integers(0, 3, 150)
    in_turn = Screen()
    expected = in_turn.check(cell_ids, cell_index, samples.replaced())

    batched, parts = Screen(), []
    for rows in np.split(np.arange(150), np.sort(random.integers(0, 150, 20))):
        parts.append(batched.check(cell_ids, cell_index[rows], samples[rows]))
        states, batched = batched.dump(cell_ids), Screen()
        batched.restore(dict(zip(cell_ids, states, strict=True)))
    assert np.concatenate([part.kept for part in parts]).tolist() == expected.kept.tolist()
    np.testing.assert_equal(vars(Samples.joined([part.samples for part in parts])), vars(expected.samples))
    np.testing.assert_equal(*(np.frombuffer(b"".join(each.dump(cell_ids))) for each in (batched, in_turn)))


def test_real_vehicles_lose_only_their_glitches(shared_data):
    table = pd.read_parquet(shared_data / "fleets/scut-ev/telemetry.parquet").dropna(subset=["current_a", "voltage_v"])
    cell_index, cell_ids = pd.factorize(table["cell_id"])
    samples = Samples.of(*(table[name] for name in ("time_s", "current_a", "voltage_v", "temperature_c")))
    screened = Screen().check(list(cell_ids), cell_index, samples)
    assert samples.voltage_v[~screened.kept].tolist() == [1310.7] * 6
    assert screened.mended_currents == 0
    assert np.nanmax(screened.samples.temperature_c) < 50
