import numpy as np
import pytest

from kneecast.errors import BadInput
from kneecast.signals import CURRENT, LONGEST_FLOW_S, MOST_PENDING, SignalJoiner


def table(parts):
    return np.concatenate([np.column_stack(part) for part in parts])


def joined(observations, signals=2):
    joiner = SignalJoiner(signals)
    return table([joiner.add(*zip(*observations, strict=True)), joiner.flush()])


@pytest.mark.parametrize("seed", range(20))
def test_splitting_reordering_and_checkpoints_change_nothing(seed):
    random = np.random.default_rng(seed)
    time_s = np.cumsum(random.choice([0, 0.25, 1, 3, 40, 30_000], 300, p=[0.3, 0.2, 0.2, 0.15, 0.14, 0.01]))
    time_s, signal = np.unique(np.column_stack([time_s, random.integers(0, 4, 300)]), axis=0).T
    value = random.choice([0, 1, 2, 3, np.nan], len(time_s))
    expected = joined(zip(time_s, signal, value, strict=True), 4)

    arrival = np.argsort(time_s + random.uniform(0, 60, len(time_s)))
    joiner, parts = SignalJoiner(4, allowance_s=60), []
    for rows in np.split(arrival, np.sort(random.integers(0, len(arrival), 80))):
        parts.append(joiner.add(time_s[rows], signal[rows], value[rows]))
        joiner = SignalJoiner.from_bytes(joiner.to_bytes(), allowance_s=60)
    np.testing.assert_array_equal(table([*parts, joiner.flush()]), expected)


def test_a_sweep_over_many_cells_is_one_sample():
    sweeps = [(start + cell * 0.01, cell, 3 + start / 1000) for start in (0, 60) for cell in range(97)]
    assert joined(sweeps).tolist() == [[0, *[3] * 97], [60, *[3.06] * 97]]


def test_every_value_of_a_fast_current_is_kept():
    samples = joined([(0, 1, 3.6), *((step / 10, CURRENT, step) for step in range(50))])
    assert samples[:, 1].tolist() == list(range(50))


def test_an_unavailable_or_dead_sensor_is_not_held():
    late_s = 200 + LONGEST_FLOW_S + 1
    samples = joined([(0, CURRENT, 5), (100, CURRENT, np.nan), (200, CURRENT, 5), (late_s, 1, 3.6)])
    np.testing.assert_array_equal(samples[:, 1], [5, np.nan, 5, np.nan])
    assert joined([(0, CURRENT, 0), (late_s, 1, 3.6)])[-1].tolist() == [late_s, 0, 3.6]


def test_backfill_is_joined_with_itself():
    joiner = SignalJoiner(2)
    observations = [(1000, 0, 9), (1000, 1, 4.0), (1060, 1, 4.1), (0, 0, 1), (0, 1, 3.0), (60, 1, 3.1), (1120, 1, 4.2)]
    samples = table([*(joiner.add([t], [s], [v]) for t, s, v in observations), joiner.flush()])
    assert sorted(samples.tolist()) == [[0, 1, 3], [60, 1, 3.1], [1000, 9, 4], [1060, 9, 4.1], [1120, 9, 4.2]]


def test_the_state_stays_small_and_damage_is_named():
    joiner = SignalJoiner(2, allowance_s=1e9)
    for time_s in (np.arange(50_000.0), np.full(50_000, 6e4)):
        joiner.add(time_s, np.ones(50_000), time_s)
        assert joiner.pending <= 2 * MOST_PENDING
    with pytest.raises(BadInput, match="cannot be read"):
        SignalJoiner.from_bytes(joiner.to_bytes()[:-3])
