"""The trace, and windows and checkpoints from before there was one."""

import struct
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kneecast.telemetry import Accumulator, Samples, Window, make_windows
from kneecast.telemetry.samples import in_volts
from kneecast.telemetry.trace import SLOT_S, read_trace
from kneecast.telemetry.window import merge
from kneecast_services.ingestor.partitions.log_states import LogState
from tests.support.streams import random_samples

RELEASED = Path(__file__).with_name("released")
"""Written by the first release from `steady(0, 300)` (the window) and `steady(0, 360)` (the state)."""


def steady(start_s, end_s):
    time_s = np.arange(start_s, end_s + 1, 10.0)
    return Samples.of(time_s, np.ones(len(time_s)), np.full(len(time_s), 3.6), np.full(len(time_s), 25))


@given(st.integers(0, 2**32))
def test_the_trace_equals_means_taken_from_the_samples(seed):
    samples = random_samples(seed, 100, cells=3 * (seed % 2))
    trace = read_trace(Window.from_bytes(window.to_bytes()) for window in make_windows(samples, longest_gap_s=310))
    start_s, end_s, slot_s = samples.time_s[:-1], samples.time_s[1:], trace.start_s[:, None]
    held_s = np.maximum(np.minimum(end_s, slot_s + SLOT_S) - np.maximum(start_s, slot_s), 0) * (end_s - start_s <= 310)
    np.testing.assert_allclose(trace.covered_s, held_s.sum(axis=1))
    assert trace.covered_s.sum() == np.sum((end_s - start_s) * (end_s - start_s <= 310))

    def expected(values):
        means = (np.fmin(values[:-1], values[1:]) + np.fmax(values[:-1], values[1:])) / 2
        with np.errstate(invalid="ignore"):
            return held_s @ np.nan_to_num(means) / (held_s @ ~np.isnan(means))

    assert len(trace.cells) == samples.cell_count
    for name in ("current_a", "voltage_v", "temperature_c", "soc_percent", "min_cell_voltage_v", "max_temperature_c"):
        np.testing.assert_allclose(getattr(trace, name), expected(getattr(samples, name)), rtol=1e-6, atol=1e-7)
    for own_v, sent in zip(trace.deviation_v.T, samples.deviations.T, strict=False):
        np.testing.assert_allclose(own_v, expected(in_volts(sent)), atol=0.51e-4)


def test_a_window_of_format_1_has_no_trace_and_merges_with_a_new_part():
    old = Window.from_bytes((RELEASED / "window-1.bin").read_bytes())
    assert (old.covered_s, len(read_trace([old]))) == (300, 0)
    merged, lost_ms = merge(old, make_windows(steady(300, 700))[0])
    assert (merged.counts.tolist(), lost_ms) == (make_windows(steady(0, 700))[0].counts.tolist(), 0)
    assert read_trace([merged]).covered_s.tolist() == [300, 100]


def test_a_checkpoint_of_version_1_resumes_without_loss():
    state = LogState.from_bytes(struct.pack("<d", 1.7e9) + (RELEASED / "state-1.bin").read_bytes())
    assert (state.heard_at, state.screen) == (1.7e9, b"")
    accumulator = Accumulator()
    [(_, before)] = accumulator.restore({"a": state.accumulator})
    accumulator.add_one("a", steady(370, 700))
    [(_, after)], [whole] = accumulator.flush(), make_windows(steady(0, 700))
    resumed = merge(before, after).window
    assert (resumed.counts.tolist(), resumed.segments.tolist()) == (whole.counts.tolist(), whole.segments.tolist())
    assert read_trace([resumed]).covered_s.tolist() == [300, 100]
