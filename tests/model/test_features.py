import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kneecast
from kneecast.errors import BadInput
from kneecast.paper.features import Meter, Usage, paper_ranges, percentile_bounds, select_features
from kneecast.telemetry import WINDOW_S, Samples, make_windows
from kneecast.telemetry.window import histogram


def samples(seed, windows=3, start_s=0.0):
    """Irregular samples, each of which holds until the next."""
    random = np.random.default_rng(seed)
    time_s = start_s + np.r_[0, np.cumsum(random.integers(1, 280, windows * 330))].astype(float)
    size = len(time_s)
    return time_s, random.normal(0, 2, size), random.uniform(2.5, 4.2, size), random.normal(30, 4, size)


@given(st.integers(0, 10_000), st.sampled_from([0.0, 1.7e9]))
def test_features_from_histograms_equal_features_from_the_samples(seed, start_s):
    time_s, current, voltage, temperature = samples(seed, start_s=start_s)
    windows = make_windows(Samples.of(time_s, current, voltage, temperature), 300)
    meter = Meter(tuple(paper_ranges(histogram(windows))))
    usage = meter.count(windows, start_s)
    streams = {"I": current, "V": voltage, "T": temperature, "P": current * voltage}
    streams |= {"|I|": np.abs(current), "|P|": np.abs(streams["P"])}
    inside = np.array([(streams[one.stream] >= one.low) & (streams[one.stream] < one.high) for one in meter.ranges])
    assert len(inside) == 36
    for window, shares in zip(windows, meter.shares(usage.ms), strict=True):
        held_s = np.diff(np.clip(time_s, window.index * WINDOW_S, (window.index + 1) * WINDOW_S))
        np.testing.assert_allclose(shares, inside[:, :-1] @ held_s / held_s.sum(), atol=1e-12)


def test_bounds_are_weighted_by_time_and_not_by_samples():
    time_s = np.r_[np.arange(0, 1000, 1.0), np.arange(1000, 10_001, 100.0)]
    voltage = np.where(time_s < 1000, 3.0, 4.0)
    seconds = histogram(make_windows(Samples.of(time_s, -voltage, voltage), 300))
    np.testing.assert_allclose(percentile_bounds(seconds, "V"), [3, 4, 4, 4], atol=0.003)
    np.testing.assert_allclose(percentile_bounds(seconds, "|I|"), [2.95, 3.95, 3.95, 3.95])
    labels = [one.label for one in paper_ranges(seconds)]
    assert [label for label in labels if label[0] in "VT"] == ["V1,2"]  # no empty range, no repeat, no temperature


@given(st.lists(st.integers(0, 12), max_size=4), st.integers(1, 5))
def test_usage_extended_in_parts_equals_usage_from_scratch(cuts, windows_per_step):
    windows = make_windows(Samples.of(*samples(0, 12, 1.7e9)), 300)
    windows = windows[:3] + windows[7:]
    meter, usage = Meter(tuple(paper_ranges(histogram(windows))), windows_per_step), None
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), None], strict=True):
        usage = Usage.from_bytes(meter.count(windows[start:stop], 1.7e9, usage).to_bytes())
    assert usage == meter.count(windows, 1.7e9)
    assert usage.ms[:, -2].sum() == 1000 * sum(window.covered_s for window in windows)


@pytest.mark.parametrize("junk", [b"", b"\x01" * 60, b"\x02" + bytes(60)])
def test_junk_is_not_a_usage(junk):
    with pytest.raises(BadInput, match="usage"):
        Usage.from_bytes(junk)


def test_the_selection_skips_what_is_too_like_an_earlier_choice():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 500))
    features, fade = np.column_stack([b, -a, a + 0.2 * noise, np.zeros(500), noise]), a + 0.5 * b
    assert select_features(features, fade, 2) == [1, 0]
    assert select_features(features, fade, 2, correlation_limit=1) == [1, 2]
    assert select_features(features, fade, 10) == [1, 0, 4]


def test_the_frame_has_all_74_features_and_the_target():
    columns = dict(zip(["time_s", "current_a", "voltage_v", "temperature_c"], samples(1, 4), strict=True))
    columns["current_a"] = np.abs(columns["current_a"])  # or capacity would be derived from its discharges
    capacity = pd.DataFrame({"cell_id": "a", "time_s": [0, 4 * WINDOW_S], "capacity_ah": [1, 0.96]})
    frame = kneecast.feature_frame(kneecast.histories_from_frames(capacity, pd.DataFrame({"cell_id": "a", **columns})))
    assert len(frame.attrs["descriptions"]) == frame.shape[1] - 3 == 74
    np.testing.assert_allclose(frame["ΔV2,3"][1:], frame["V2,3"].diff()[1:], atol=1e-12)
    np.testing.assert_allclose(frame["change_soh"][:4], -0.01)
