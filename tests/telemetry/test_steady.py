"""The compiled short cut for steady cells must leave exactly what the general rules leave."""

import numpy as np
import pytest

from kneecast.telemetry import Accumulator, Samples, accumulator
from tests.support.streams import UNIX_WINDOW_EDGE_S, MemoryWindows, random_samples

CELLS = 130


def troubled_samples(seed):
    """Samples across a window's edge, in the order of sending. Most cells also have one kind of trouble."""
    random = np.random.default_rng(seed)
    samples = random_samples(seed, 900, UNIX_WINDOW_EDGE_S - random.uniform(5000, 30_000), gaps=seed % 8 == 0)
    order = np.arange(len(samples))
    match seed % 8:
        case 1:  # an early pause, which may be a gap, a rest or a skip
            samples.time_s[60:] += random.choice([400, 900, 4000])
            samples.current_a[59:61], samples.voltage_v[59:61] = random.choice([0, 2]), 3.3
        case 2:  # repeats and swaps
            order[random.integers(1, 900, 20)] -= 1
            order[[300, 301]] = 301, 300
        case 3:  # a backlog that comes late
            order = np.r_[0:100, 150:400, 100:150, 400:900]
        case 4:  # a sensor's noise at rest, and broken probes
            samples.current_a[:] = random.normal(0, 0.01, 900).round(2)
            samples.temperature_c[::7], samples.soc_percent[::5] = 1e300, 255
        case 5:  # values at the ends of the grid, and times on the edges of slots
            samples.current_a[:] *= 2e4
            samples.voltage_v[::3] *= -2700
            samples.time_s[:] = UNIX_WINDOW_EDGE_S - 30_000 + 100 * order
    return samples[order]


def summed_states(of):
    """Counts are appended in any order, so states can be compared only once they are summed."""
    parts = [part for cell in of._cells.values() for part in cell.parts.values()]
    accumulator._sum(parts)
    return of.dump()


@pytest.mark.parametrize(("longest_gap_s", "allowance_s"), [(None, 60), (100, 0), (1000, 600)])
def test_windows_and_checkpoints_are_the_same_bytes(longest_gap_s, allowance_s, monkeypatch):
    cell_ids, cells = [f"cell-{seed}" for seed in range(CELLS)], [troubled_samples(seed) for seed in range(CELLS)]
    general, live = MemoryWindows(), MemoryWindows()
    sides = [(side, Accumulator(longest_gap_s, allowance_s, side.coverage, side is live)) for side in (general, live)]
    were_steady, short_cut = [], Accumulator._add_to_steady_cells

    def watched(*arguments):
        were_steady.append(short_cut(*arguments))
        return were_steady[-1]

    monkeypatch.setattr(Accumulator, "_add_to_steady_cells", watched)
    random, sent = np.random.default_rng(0), np.zeros(CELLS, int)
    for batch in range(70):
        until = sent + random.choice([0, 1, 2, 10, 60], CELLS)
        parts = [own[first:last] for own, first, last in zip(cells, sent, until, strict=True)]
        owners, sent = np.repeat(range(CELLS), [len(part) for part in parts]), until
        for stored, each in sides:
            stored.put(each.add(cell_ids, owners, Samples.joined(parts)))
            if batch == 30:
                stored.put(each.flush(cell_ids[::9]))
        assert summed_states(sides[1][1]) == summed_states(sides[0][1]), f"after batch {batch}"
    for stored, each in sides:
        stored.put(each.flush())

    assert live == general
    assert 0.05 < np.mean(were_steady) < 0.9, "both ways must have been taken often"
