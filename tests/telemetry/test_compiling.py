"""The loops give the same bytes whether numba compiles them or not."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kneecast import compiling
from kneecast.telemetry import Accumulator, Samples
from kneecast.telemetry.screening import Screen
from tests.support.streams import random_samples
from tests.telemetry.test_screen import messy_samples


def everything(seed):
    """All that the screen and the accumulator make of messy samples that come late, twice and out of order."""
    random, results = np.random.default_rng(seed), []
    screened = Screen().check(["a", "b"], random.integers(0, 2, 300), messy_samples(random, 300))
    results += [screened.samples.table.tobytes(), screened.kept.tobytes()]
    for cells, longest_gap_s in ((0, None), (4, None), (2, 600)):
        samples, accumulator = random_samples(seed, 200, cells=cells), Accumulator(longest_gap_s)
        samples = Samples.joined([samples, samples[::7]]).replaced(min_cell_place=random.integers(1, 4, 229))
        order = np.argsort(samples.time_s + random.choice([0, 30, 5000], len(samples), p=[0.7, 0.2, 0.1]))
        for rows in np.array_split(order, 9):
            results += [window.to_bytes() for _, window in accumulator.add_one("a", samples[rows])]
            results.append(accumulator.dump())
        results += [window.to_bytes() for _, window in accumulator.flush()]
    return results


@pytest.mark.parametrize("seed", range(4))
def test_compiled_loops_give_what_plain_python_gives(seed, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(compiling, "ROWS_WORTH_COMPILING", np.inf)
    plain = everything(seed)
    monkeypatch.setattr(compiling, "ROWS_WORTH_COMPILING", 0)
    assert everything(seed) == plain


def test_a_long_log_is_counted_where_numba_is_not_installed():
    program = """
import sys
sys.modules["numba"] = None
from kneecast.telemetry import make_windows
from tests.support.streams import random_samples
print(sum(window.covered_s for window in make_windows(random_samples(0, 4000, gaps=False, cells=3))))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=Path(__file__).parents[2], text=True)
    assert float(printed) == pytest.approx(np.ptp(random_samples(0, 4000, gaps=False).time_s))
