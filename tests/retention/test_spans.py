"""A span must tell a model what its windows would have."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from kneecast.errors import BadInput
from kneecast.paper.features import Meter, paper_ranges
from kneecast.spans import SPAN_WINDOWS, Span, discharges_of, end_s, evidence_of
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.window import histogram


def exactly(periods):
    mates = periods.mates
    return periods.pack.tobytes(), mates.cells, mates.series.tobytes(), mates.of_cells.tobytes()


def merged(windows, keep=10):
    spans = []
    for _, run in groupby(windows[: len(windows) - keep], lambda window: window.index // SPAN_WINDOWS):
        spans.append(Span.from_bytes(Span.of(list(run), spans[-1] if spans else None).to_bytes()))
    return [*spans, *windows[len(windows) - keep :]]


@pytest.mark.parametrize("seed", range(4))
def test_health_is_read_from_spans_exactly_as_from_their_windows(cell, seed):
    random = np.random.default_rng(seed)
    missing, keep = random.integers(0, 150, 10 * seed).tolist(), int(random.integers(0, 40)) * (seed % 2)
    whole = replace(cell, windows=[window for number, window in enumerate(cell.windows) if number not in missing])
    pruned = replace(whole, windows=merged(whole.windows, keep))
    assert len(pruned.windows) < 50
    assert len(discharges_of(whole.windows)) > 10
    assert discharges_of(pruned.windows).tobytes() == discharges_of(whole.windows).tobytes()
    assert exactly(pruned.periods) == exactly(whole.periods)
    assert (histogram(pruned.windows) == histogram(whole.windows)).all()
    assert (pruned.first_logged_s, pruned.last_s) == (whole.first_logged_s, whole.last_s)


@pytest.mark.parametrize("windows_per_step", [1, 7, 100])
@pytest.mark.parametrize("late_start_s", [0, 20 * WINDOW_S])
def test_usage_keeps_the_covered_time_of_every_step(cell, windows_per_step, late_start_s):
    meter, start_s = Meter(tuple(paper_ranges(histogram(cell.windows))), windows_per_step), cell.start_s + late_start_s
    pruned = merged(cell.windows)
    expected, found = meter.count(cell.windows, start_s), meter.count(pruned, start_s)
    assert found.steps.tolist() == expected.steps.tolist()
    assert found.ms[:, -2] == pytest.approx(expected.ms[:, -2], abs=2)
    if not late_start_s:
        assert found.ms.sum(axis=0) == pytest.approx(expected.ms.sum(axis=0), abs=len(cell.windows))
    assert meter.count(pruned[2:], start_s, meter.count(pruned[:2], start_s)) == found


def test_a_cut_history_knows_nothing_of_later_time(cell):
    pruned = replace(cell, windows=merged(cell.windows, keep=20))
    for time_s in (end_s(pruned.windows[1]) - 1, end_s(pruned.windows[1]), end_s(pruned.windows[-3])):
        known = pruned.until(time_s)
        assert end_s(known.windows[-1]) <= time_s < end_s(pruned.windows[len(known.windows)])
        assert exactly(known.periods) == exactly(cell.until(end_s(known.windows[-1])).periods)


def test_a_span_moves_in_time_as_a_window_does(cell):
    def delayed(windows):
        return [replace(window, index=window.index + 77) for window in windows]

    assert discharges_of(delayed(merged(cell.windows))).tobytes() == discharges_of(delayed(cell.windows)).tobytes()
    assert (
        evidence_of(delayed(merged(cell.windows))).pack["middle_s"]
        == evidence_of(delayed(cell.windows)).pack["middle_s"]
    ).all()


def test_cutting_a_span_loses_nothing(cell):
    span = merged(cell.windows)[1]
    parts = [Span.from_bytes(part.to_bytes()) for part in span.cut_at(span.index + 9)]
    assert [part.index for part in parts] == [span.index, span.index + 9]
    rejoined, whole = evidence_of(parts), span.evidence
    assert rejoined.cells == whole.cells
    for name in ("pack", "of_cells", "series"):
        assert getattr(rejoined, name).tobytes() == getattr(whole, name).tobytes()
    assert discharges_of(parts).tobytes() == discharges_of([span]).tobytes()
    assert np.array_equal(histogram(parts), histogram([span]))
    assert span.cut_at(span.index) == (None, span)


def test_a_later_format_and_damage_are_named(cell):
    data = merged(cell.windows)[0].to_bytes()
    with pytest.raises(BadInput, match="format 99, which needs a newer Kneecast"):
        Span.from_bytes(bytes([99]) + data[1:])
    with pytest.raises(BadInput, match="damaged"):
        Span.from_bytes(data[:-9])
