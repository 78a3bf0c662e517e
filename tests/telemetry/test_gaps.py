"""Loggers that are slow, sleep or write on change count without settings, and outages stay gaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.telemetry import Accumulator, Samples, Window, make_windows, pack_samples
from kneecast.telemetry.window import merge
from tests.support.streams import MemoryWindows

HOUR_S = 3600


def log(*rows):
    """Rows of time, current, voltage and perhaps state of charge."""
    time_s, current_a, voltage_v, *soc_percent = np.array(rows, float).T
    return Samples.of(time_s, current_a, voltage_v, None, *soc_percent)


def totals(samples, longest_gap_s=None):
    windows = make_windows(samples, longest_gap_s)
    return sum(each.covered_s for each in windows), round(sum(each.discharged_ah for each in windows) * HOUR_S, 3)


def streamed(*batches):
    stored = MemoryWindows()
    accumulator = Accumulator(coverage=stored.coverage)
    for batch in batches:
        stored.put(accumulator.add_one("a", batch))
        states, accumulator = accumulator.dump(), Accumulator(coverage=stored.coverage)
        accumulator.restore(states)
    stored.put(accumulator.flush())
    return stored.of("a")


def test_a_ten_minute_logger_counts_unless_the_gap_is_fixed():
    samples = log(*[(600 * row, -1, 4 - row / 10) for row in range(5)])
    assert (totals(samples), totals(samples, 310)) == ((2400, 2400), (0, 0))


def test_one_such_step_in_a_fast_log_is_a_gap():
    assert totals(log((0, 1, 3.5), (11, 0.005, 3.6), (731, 0.5, 2.1), (742, 1, 2.5)))[0] == 22


@pytest.mark.parametrize(
    ("woken", "is_rest"),
    [
        ((12 * HOUR_S, -0.2, 360.5, np.nan), True),
        ((12 * HOUR_S, -50, 352, 79), True),
        ((12 * HOUR_S, -50, 352, np.nan), False),
        ((12 * HOUR_S, -0.2, 360, 60), False),
        ((12 * HOUR_S, -0.2, 380, np.nan), False),
        ((72 * HOUR_S, -0.2, 360, 80), False),
    ],
)
def test_a_night_parked_is_a_rest_only_if_the_battery_is_unchanged(woken, is_rest):
    samples = log((0, -100, 350, 80), (10, -0.2, 360, 80), (20, -0.2, 360, 80), woken)
    assert totals(samples) == (woken[0] if is_rest else 20, 503)


@pytest.mark.parametrize("longest_gap_s", [None, 7200])
def test_a_rest_written_on_change_is_held_and_not_ramped(longest_gap_s):
    samples = log((0, 1, 4.2), (120, 0, 4.176), (7320, -1, 4.104), (7440, -1, 4.05))
    assert totals(samples, longest_gap_s) == (7440, 120)


def test_one_lost_sample_of_a_slow_log_is_no_gap_unless_the_current_changed():
    assert totals(log((0, -30, 52), (240, -30, 51), (720, -30, 49)))[0] == 720
    assert totals(log((0, -30, 52), (240, -30, 51), (720, 30, 53)))[0] == 240


def test_a_plateau_written_on_change_counts():
    assert totals(log((0, -5, 3.3), (200, -5, 3.29), (2000, -5, 3.28), (9000, -5, 3.27))) == (9000, 45_000)


def test_a_backlog_sent_after_reconnecting_replaces_what_looked_like_a_rest():
    before, after = log((0, 9, 4), (10, 0, 4)), log(*[(3010 + 10 * row, 0, 4) for row in range(100)])
    backlog = log(*[(10 * row, -9 if row < 150 else 9, 3.9) for row in range(2, 301)])
    assert streamed(before, after, backlog[:100], backlog[100:]) == make_windows(
        Samples.joined([before, backlog, after])
    )


@given(st.integers(0, 2**32))
def test_long_steps_count_the_same_however_samples_are_split_or_reordered(seed):
    random = np.random.default_rng(seed)
    time_s = np.cumsum(random.choice([10, 200, 600, 900, 5000, 30_000], 80, p=[0.4, 0.1, 0.2, 0.1, 0.1, 0.1]))
    current_a = random.choice([0, 0.05, -1, -1, 10], 80)
    samples = Samples.of(time_s, current_a, random.choice([3.3, 3.29, 3.2], 80), None, random.choice([np.nan, 50], 80))
    order = np.argsort(time_s + random.uniform(0, 59, 80))
    batches = np.split(order, np.sort(random.integers(0, 80, 25)))
    assert streamed(*(samples[rows] for rows in batches)) == make_windows(samples)


@pytest.mark.parametrize("cells", [0, 3])
@pytest.mark.parametrize("late_hours", [3, 30])
def test_trips_that_are_uploaded_hours_late_replace_the_rests_that_were_inferred(cells, late_hours):
    """A bus is live only in the depot, to which it comes back as full as it left."""
    time_s = np.arange(0, 72 * HOUR_S, 60.0)
    on_trip = (time_s % (24 * HOUR_S) > 9 * HOUR_S) & (time_s % (24 * HOUR_S) < 15 * HOUR_S)
    current_a = np.where(on_trip, np.where(time_s % (24 * HOUR_S) < 12 * HOUR_S, -50, 50), 0.0)
    current_a[0], voltage_v = 50, 3.7 + current_a / 1000
    samples = Samples.of(time_s, current_a, voltage_v)
    if cells:
        samples = pack_samples(time_s, current_a, voltage_v[:, None] + np.arange(cells) / 100)
    sent_s = np.where(on_trip, (time_s // (24 * HOUR_S) * 24 + 15 + late_hours) * HOUR_S, time_s)
    batches = np.array_split(np.argsort(sent_s, kind="stable"), 100)

    assert totals(samples[~on_trip]) == (time_s[-1], 0)
    assert streamed(*(samples[rows] for rows in batches)) == make_windows(samples)


def test_a_rest_that_a_later_file_disproves_in_part_counts_no_more():
    [parked] = make_windows(log((0, 9, 4), (10, 0, 4), (9000, 0, 4), (9010, 0, 4)))
    [trip] = make_windows(log((4000, -9, 3.9), (4100, -9, 3.9)))
    for first, second in ((parked, trip), (trip, parked)):
        merged, lost_ms = merge(Window.from_bytes(first.to_bytes()), second)
        assert (parked.covered_s, merged.covered_s, lost_ms) == (9010, 120, 0)
