import numpy as np
import pytest

from kneecast.errors import BadInput
from kneecast.messages import Cell, Event, Knee
from kneecast.messages.outputs import Cycles
from kneecast.planning import Warranty, forecast_packs, plan_replacements, warranty_risks
from kneecast.planning.dates import SHARED_SCORES, SHARED_WEIGHTS, chance_of_any, chances_given
from kneecast.planning.packs import NAMESAKE_SUFFIX
from tests.planning.made import at, ended, forecast, records


def pack_of(*forecasts):
    [pack] = forecast_packs(forecasts, records(forecasts))
    return pack


@pytest.mark.parametrize(("cells", "share", "spread"), [(2, 0, 0.1), (4, 0.7, 0.3), (96, 0.3, 0.1), (96, 0.95, 0.05)])
def test_a_packs_interval_is_that_of_the_first_of_its_correlated_cells(cells, share, spread):
    random = np.random.default_rng(cells)
    lives = random.uniform(950, 1100, cells)
    forecasts = [forecast(f"p/{n}", life, spread, shares=(share, 0)) for n, life in enumerate(lives)]
    scores = share**0.5 * random.normal(size=(20_000, 1)) + (1 - share) ** 0.5 * random.normal(size=(20_000, cells))
    ends_s = at((lives * np.exp(spread * scores)).min(axis=1))
    pack = pack_of(*forecasts)
    reached = [(ends_s <= time_s).mean() for time_s in (pack.eol.lower_s, pack.eol.time_s, pack.eol.upper_s)]
    assert reached == pytest.approx([0.05, 0.5, 0.95], abs=0.012)
    assert pack == pack_of(*reversed(forecasts))
    assert pack.first_cell == f"p/{lives.argmin()}"


def test_one_clearly_first_cell_gives_the_pack_its_own_dates_and_cycles():
    cycles = Cycles(so_far=300, per_day=1, remaining=200)
    first = forecast("p/2", 500, 0.03, cycles=cycles, soh=0.85, soh_lower=0.84, soh_upper=0.86, weak=True)
    pack = pack_of(forecast("p/1", soh=0.95), first)
    assert [pack.eol.lower_s, pack.eol.upper_s] == pytest.approx([first.eol.lower_s, first.eol.upper_s], abs=3600)
    assert (pack.soh, pack.soh_lower, pack.weakest_cell, pack.weak_cells) == (0.85, 0.84, "p/2", ["p/2"])
    assert pack.cycles.remaining == pytest.approx(200, abs=0.2)


def test_a_pack_is_not_dated_before_its_living_cells_were_last_seen():
    pack = pack_of(*(forecast(f"p/{n}", 310) for n in range(30)))
    assert (pack.eol.state, pack.eol.lower_s) == ("ahead", at(300))
    assert at(300) <= pack.eol.time_s < at(310) < pack.eol.upper_s


def test_a_pack_ends_with_its_first_cell_until_that_is_retired():
    forecasts = [ended("p/1"), forecast("p/2")]
    assert pack_of(*forecasts).eol == forecasts[0].eol
    cells = [Cell(cell_id="p/1", pack_id="p", retired_at_s=at(260)), Cell(cell_id="p/2", pack_id="p")]
    [pack] = forecast_packs(forecasts, cells)
    assert (pack.eol, pack.cells, pack.retired) == (forecasts[1].eol, 1, False)
    assert forecast_packs(forecasts[:1], cells)[0].retired


def test_cells_without_a_date_are_owned_up_to_and_a_weak_one_is_named_without_a_capacity():
    unknown = forecast("p/2", eol=Event(), weak=True)
    pack = pack_of(forecast("p/1"), unknown)
    assert (pack.status, pack.undated_cells, pack.weakest_cell, pack.soh) == ("uncalibrated", 1, "p/2", None)
    assert pack_of(forecast("p/1", eol=Event(state="beyond_horizon")), unknown).eol.state == "undetermined"


def test_a_packs_chance_of_a_knee_lies_between_one_cells_and_that_of_independent_cells():
    knee = Knee(state="ahead", time_s=at(700), lower_s=at(600), upper_s=at(800), probability_within_horizon=0.2)
    pack = pack_of(*(forecast(f"p/{n}", knee=knee) for n in range(4)), forecast("p/9", knee=Knee(state="none")))
    assert 0.3 < pack.knee.probability_within_horizon < 0.45
    assert at(650) < pack.knee.time_s < at(690)
    assert pack_of(forecast("p/1", knee=knee), forecast("p/2", 500, knee=Knee(state="none"))).knee.state == "none"


def test_a_lone_cell_is_a_pack_of_one_with_exactly_its_own_figures():
    knee = Knee(state="ahead", time_s=at(1100), probability_within_horizon=0.1234)
    cell = forecast("van", knee=knee, soh=0.9, cycles=Cycles(so_far=300, per_day=1, remaining=700.25))
    pack = pack_of(cell)
    assert (pack.pack_id, pack.cells, pack.lone, pack.cohort_error_share) == ("van", 1, True, cell.shared_error.cohort)
    for name in ("status", "soh", "knee", "eol", "cycles", "as_of_s", "started_at_s"):
        assert getattr(pack, name) == getattr(cell, name)


@pytest.mark.parametrize("retired_at_s", [None, 1])
def test_a_lone_cell_is_kept_apart_from_a_pack_of_the_same_id(retired_at_s):
    forecasts = [ended("p"), forecast("p/1"), forecast("p/2")]
    cells = records(forecasts[:1]) + records(forecasts[1:], retired_at_s=retired_at_s)
    found = [(pack.pack_id, pack.cells, pack.eol.state) for pack in forecast_packs(forecasts, cells)]
    assert found == [("p", 2, "ahead"), ("p" + NAMESAKE_SUFFIX, 1, "passed")]
    [plan] = plan_replacements(forecasts, cells)
    assert (plan.past_end_of_life, plan.dated) == (1, int(not retired_at_s))
    claim = warranty_risks(forecasts, cells, Warranty(0.8, years=1))[0]
    assert (claim.pack_id, claim.cell_id, claim.chance) == ("p" + NAMESAKE_SUFFIX, "p", 1)
    with pytest.raises(ValueError, match="printable"):
        Cell(cell_id="p" + NAMESAKE_SUFFIX)


def test_a_packs_total_voltage_is_not_a_cell_and_tells_of_it_only_until_its_cells_do():
    def judged(*forecasts):
        cells = [Cell(cell_id=one.cell_id, pack_id="7") for one in forecasts]
        [pack], [risk] = forecast_packs(forecasts, cells), warranty_risks(forecasts, cells, Warranty(0.8, years=2))
        return pack.cells, pack.weakest_cell, risk.cell_id, pack.started_at_s

    total = forecast("7", 500, soh=0.85).model_copy(update={"started_at_s": at(-9)})
    assert judged(total) == (1, "7", "7", at(-9))
    assert judged(total, forecast("7-01", eol=Event()), forecast("7-02", eol=Event())) == (2, "7", "7", at(-9))
    assert judged(total, forecast("7-01", soh=0.9), forecast("7-02", 2000, soh=0.95)) == (2, "7-01", "7-01", at(-9))
    assert judged(total, forecast("8", soh=0.9)) == (2, "7", "7", at(-9))  # cell 7 happens to be in pack 7


@pytest.mark.parametrize("share", [0, 0.3, 0.7, 0.95, 0.99])
@pytest.mark.parametrize("cells", [2, 96, 400])
def test_the_grid_gives_the_chance_that_each_cell_taken_singly_would(cells, share):
    scores = np.clip(np.random.default_rng(cells).normal(np.linspace(-7, 3, 24), 0.5, (cells, 24)), -8, 8)
    singly = 1 - np.prod(1 - chances_given(scores[:, :, None], share, SHARED_SCORES), axis=0) @ SHARED_WEIGHTS
    assert chance_of_any(scores, share) == pytest.approx(singly, abs=5e-4)


def test_forecasts_must_match_the_records():
    one = forecast("p/1")
    with pytest.raises(BadInput, match="not among"):
        forecast_packs([one], [])
    with pytest.raises(BadInput, match="two forecasts"):
        forecast_packs([one, one], records([one]))
