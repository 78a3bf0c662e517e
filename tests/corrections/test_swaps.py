import numpy as np
import pytest

from kneecast.health.curve import Curve
from kneecast.health.swaps import find_swap, swap_doubt
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.settings import CohortSettings

DAY_S = 86_400
LIFE = 1 - 0.25 * np.linspace(0, 1, 60) ** 3


def curve_of(*parts, seed=0):
    soh = np.concatenate(parts)
    soh = soh + np.random.default_rng(seed).normal(0, 0.003, len(soh))
    history = CellHistory(Cell(cell_id="a", nominal_capacity_ah=1), make_readings(np.arange(len(soh)) * DAY_S, soh))
    return Curve.of(history, CohortSettings())


@pytest.mark.parametrize("old_readings", [48, 60])
@pytest.mark.parametrize("new_readings", [6, 30, 60])
def test_a_lasting_jump_is_found_where_it_happened(old_readings, new_readings):
    swap = find_swap(curve_of(LIFE[:old_readings], LIFE[:new_readings]))
    assert swap.last_old_age_s < old_readings * DAY_S <= swap.first_new_age_s < (old_readings + 3) * DAY_S


@pytest.mark.parametrize("new_readings", [1, 2, 3, 5, 30])
def test_a_dead_cell_that_reads_as_new_is_doubted_from_its_first_reading(new_readings):
    assert "cells replace" in swap_doubt(curve_of(LIFE, LIFE[:new_readings]), 0.8)


@pytest.mark.parametrize("seed", range(10))
def test_spikes_dips_and_recoveries_are_no_swaps(seed):
    random = np.random.default_rng(seed)
    first, length = random.integers(5, 30), random.integers(1, 10)
    for change in (-0.2, -0.1, 0.15):
        soh = LIFE.copy()
        soh[first : first + length] += change
        assert find_swap(curve_of(soh, seed=seed)) is None
    assert swap_doubt(curve_of(LIFE[:55], LIFE[55:] + 0.04, seed=seed), 0.8) is None
