import numpy as np
import pytest

from kneecast import train
from kneecast.health.curve import Curve
from kneecast.health.swaps import find_swap, swap_doubt
from kneecast.history import CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.model.forecast.present import forecast_without_model
from kneecast.settings import CohortSettings
from tests.health.packs import pack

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


def test_a_forecast_of_a_swapped_cell_says_so_and_is_not_ok():
    def history(name, soh):
        return CellHistory(Cell(cell_id=name, nominal_capacity_ah=1), make_readings(np.arange(len(soh)) * DAY_S, soh))

    model = train([history(str(days), 1 - 0.25 * np.linspace(0, 1, days) ** 3) for days in range(56, 61)])
    dead, swapped = model.forecast([history("a", LIFE), history("a", np.append(LIFE, LIFE[:8]))])
    assert (dead.status, swapped.status) == ("ok", "unfamiliar_use")
    assert "cells replace" in swapped.reason


@pytest.mark.parametrize(("later_soh", "noticed"), [(0.94, True), (0.81, False)])
def test_a_swap_shows_in_the_health_that_is_estimated_from_the_bms(later_soh, noticed):
    (cell,) = pack(120, lambda day: max(0.94 - day / 300, 0.81) if day < 70 else later_soh)
    assert ("cells replace" in forecast_without_model(cell, CohortSettings(), "no model").reason) == noticed
