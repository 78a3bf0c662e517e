import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.paper.features.ranges import paper_ranges
from kneecast.telemetry import WINDOW_S, Accumulator, Samples, Window, grid, make_windows
from kneecast.telemetry.open_logs import ROW
from kneecast.telemetry.sequencing import GAP_EDGES_KEPT, MOST_PENDING
from kneecast.telemetry.window import histogram, merge
from tests.support.streams import UNIX_WINDOW_EDGE_S, MemoryWindows, random_samples

seeds = st.integers(0, 2**32)


def steady(time_s, current_a=1.0, voltage_v=3.6):
    return Samples.of(time_s, np.full(len(time_s), current_a), np.full(len(time_s), voltage_v))


def bins(axis, values):
    finder = axis.finder
    return np.array([grid.bin_of(value, finder) for value in values]) - axis.offset


def stream(*batches):
    stored = MemoryWindows()
    accumulator = Accumulator(coverage=stored.coverage)
    for batch in batches:
        stored.put(accumulator.add_one("a", batch))
    stored.put(accumulator.flush())
    assert stored.lost_ms == 0
    return stored.of("a")


def split(samples, size):
    return [samples[start : start + size] for start in range(0, len(samples), size)]


@given(seeds, st.integers(1, 60), st.sampled_from([0, 5]))
def test_splitting_duplicates_reordering_and_restarts_change_nothing(seed, batches, size):
    random = np.random.default_rng(seed)
    cells = {
        "a": random_samples(seed, cells=size),
        "b": random_samples(seed + 1, start_s=40_000, cells=size),
        "c": random_samples(seed + 2, 3, cells=size),
    }
    samples = Samples.joined(list(cells.values()))
    owners = np.repeat(range(3), [len(own) for own in cells.values()])
    elapsed = np.concatenate([own.time_s - own.time_s[0] for own in cells.values()])
    repeats = random.integers(0, len(samples), 100)
    sent_at = np.r_[elapsed + random.uniform(0, 59, len(samples)), elapsed[repeats] + random.uniform(0, 9000, 100)]
    order = np.r_[np.arange(len(samples)), repeats][np.argsort(sent_at)]

    stored = MemoryWindows()
    accumulator, position, checkpoint = Accumulator(coverage=stored.coverage), 0, ({}, 0)
    crashes = 4
    while position < len(order):
        rows = order[position : position + random.integers(1, 2 * len(order) // batches)]
        stored.put(accumulator.add(list(cells), owners[rows], samples[rows]))
        position += len(rows)
        if random.random() < 0.3:
            checkpoint = accumulator.dump(), position
        elif crashes and random.random() < 0.3:
            accumulator, position, crashes = Accumulator(coverage=stored.coverage), checkpoint[1], crashes - 1
            accumulator.restore(checkpoint[0])
    stored.put(accumulator.flush())

    assert stored.lost_ms == 0
    assert {cell_id: stored.of(cell_id) for cell_id in cells} == {
        name: make_windows(own) for name, own in cells.items()
    }


@given(seeds)
def test_features_from_histograms_equal_features_from_the_samples(seed):
    samples = random_samples(seed)
    windows = make_windows(samples, longest_gap_s=310)
    start, end = samples.time_s[:-1], samples.time_s[1:]
    current, voltage = samples.current_a[:-1], samples.voltage_v[:-1]
    streams = {"I": current, "V": voltage, "T": samples.temperature_c[:-1], "P": current * voltage}
    streams |= {"|I|": abs(current), "|P|": abs(current * voltage)}
    ranges = paper_ranges(histogram(windows))
    assert {each.stream for each in ranges} == set(streams)
    for window in windows:
        inside = np.minimum(end, (window.index + 1) * WINDOW_S) - np.maximum(start, window.index * WINDOW_S)
        held_s = np.where(end - start <= 310, np.maximum(inside, 0), 0)
        assert window.covered_s == pytest.approx(held_s.sum(), abs=1e-3)
        for each in ranges:
            values = streams[each.stream]
            straight = held_s[(values >= each.low) & (values < each.high)].sum()
            assert histogram([window])[each.bins].sum() == pytest.approx(straight, abs=1e-3)


@pytest.mark.parametrize("size", [1, 7, 5000])
@pytest.mark.parametrize("newest_first", [False, True])
def test_six_buffered_hours_sent_after_the_live_data_fill_their_gap_exactly(size, newest_first):
    samples = random_samples(1, 900, UNIX_WINDOW_EDGE_S - 20_000, gaps=False)
    buffered = (samples.time_s > samples.time_s[50]) & (samples.time_s < samples.time_s[50] + 6 * 3600)
    live, late = samples[~buffered], split(samples[buffered], size)
    assert len(live) > 100
    batches = [*split(live[:-30], size), *(late[::-1] if newest_first else late), *split(live[-30:], size)]
    assert stream(*batches) == make_windows(samples)


@given(seeds)
def test_overlapping_files_in_any_order_count_nothing_twice(seed):
    samples, stored = random_samples(seed), MemoryWindows()
    files = [samples[:200], samples[150:330], samples[300:], samples[100:120], samples[:200]]
    for number in np.random.default_rng(seed).permutation(len(files)):
        accumulator = Accumulator(coverage=stored.coverage)
        stored.put(accumulator.add_one("a", files[number]))
        stored.put(accumulator.flush())
    assert (stored.of("a"), stored.lost_ms) == (make_windows(samples), 0)


def test_a_sample_on_a_windows_edge_at_unix_times_counts_every_second_once():
    windows = stream(*split(steady(UNIX_WINDOW_EDGE_S + np.arange(-100, WINDOW_S + 101, 100.0)), 50))
    assert [window.covered_s for window in windows] == [100, WINDOW_S, 100]


def test_a_window_closes_once_the_allowance_has_passed():
    accumulator = Accumulator()
    assert accumulator.add_one("a", steady(np.arange(0, WINDOW_S + 60, 10.0))) == []
    [(_, window)] = accumulator.add_one("a", steady([WINDOW_S + 60]))
    assert (window.index, window.covered_s) == (0, WINDOW_S)


def test_no_time_or_charge_is_counted_across_a_gap():
    windows = make_windows(steady([0, 100, 48 * 3600, 48 * 3600 + 80], current_a=-1))
    assert [(window.covered_s, window.discharged_ah * 3600) for window in windows] == [
        (100, 100),
        (80, pytest.approx(80)),
    ]


def test_of_conflicting_duplicates_the_first_wins():
    first, second = steady([0, 10, 20]), steady([0, 10, 20], current_a=5)
    assert stream(first, second) == stream(Samples.joined([first, second])) == make_windows(first)


def test_an_impossible_temperature_is_missing_and_its_sample_is_kept():
    seconds = histogram(make_windows(Samples.of([0, 10, 20, 30], [1] * 4, [3.6] * 4, [-2500, 1e300, 25, 25])))
    assert (seconds[grid.VOLTAGE.span].sum(), seconds[grid.TEMPERATURE.span].sum()) == (30, 10)


@pytest.mark.parametrize("set_point", [2.0, 2.5, 2.75, 3.0, 3.6, 3.65, 4.1, 4.2, 4.35, 14.4, 800.0])
def test_a_hold_with_a_millivolt_of_jitter_stays_in_one_bin(set_point):
    assert len(set(bins(grid.VOLTAGE, set_point + np.linspace(-0.00099, 0.001, 21)))) == 1


@pytest.mark.parametrize("axis", [grid.CURRENT, grid.POWER, grid.TEMPERATURE, grid.VOLTAGE, grid.SOC, grid.MIN_CELL])
def test_a_value_lies_between_the_edges_of_its_bin(axis):
    anywhere = np.random.default_rng(0).choice([-1, 1], 500) * np.geomspace(1e-300, 1e300, 500)
    values = np.r_[0, anywhere, axis.edges[1:-1], np.nextafter(axis.edges[1:-1], -np.inf)]
    found = bins(axis, values)
    assert (axis.edges[found] <= values).all()
    assert (values < axis.edges[found + 1]).all()


def test_merging_adds_what_is_disjoint_and_counts_what_an_overlap_loses():
    [early], [late], [whole], [across] = (
        make_windows(steady(np.arange(start, end + 1, 10.0)))
        for start, end in [(0, 100), (100, 300), (0, 300), (250, 330)]
    )
    assert merge(late, early) == (whole, 0)
    assert merge(whole, early) == merge(early, whole) == (whole, 0)
    assert merge(whole, across) == (whole, 30_000)


def test_a_window_survives_its_stored_form_and_a_later_format_is_refused():
    window = make_windows(random_samples(0))[0]
    assert Window.from_bytes(window.to_bytes()) == window
    with pytest.raises(ValueError, match="newer Kneecast"):
        Window.from_bytes(b"\x04" + window.to_bytes()[1:])


@pytest.mark.parametrize("spacing_s", [0.001, 400])
def test_a_cells_state_stays_bounded(spacing_s):
    accumulator = Accumulator()
    for batch in split(steady(np.arange(50_000) * spacing_s), 5000):
        accumulator.add_one("a", batch)
    assert len(accumulator.dump()["a"]) < (MOST_PENDING + GAP_EDGES_KEPT) * ROW.itemsize + 1000


def test_the_hold_that_a_moving_cell_loses_is_counted():
    stored = MemoryWindows()
    old, new = Accumulator(coverage=stored.coverage), Accumulator(coverage=stored.coverage)
    old.add_one("moved", steady([0, 30, 60]))
    old.add_one("stopped", steady([0, 30, 60]))
    new.add_one("moved", steady([85, 100]))
    stored.put(old.flush() + new.flush())
    assert old.forget(["moved", "stopped"]) == [25]
    assert old.dump() == {}
