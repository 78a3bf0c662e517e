import subprocess
import sys
import weakref
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kneecast.errors import BadInput, NotEnoughData
from kneecast.history import SOURCES
from kneecast.model import MOST_TRAINING_CELLS, Model, compare, observe, storage, train
from tests.model.cells import DAY_S, capacity_fleet, cell, kneeing, real_fleet
from tests.model.test_forecasts import assert_coherent

HEADER = storage.SIGNATURE + bytes([storage.FORMAT_VERSION])


def test_the_card_names_the_features_in_plain_terms(model):
    card = model.card
    assert (len(card.cell_ids), card.dead_cells, card.simulated, card.notes) == (20, 20, True, [])
    assert card.features[0] == "age"
    assert len(card.features) == 6
    assert card.alert_horizon_s == pytest.approx(0.15 * card.typical_life_s, abs=1)
    assert "time between" in "\n".join(card.lines())


def test_training_is_deterministic_and_a_stored_model_forecasts_the_same(model, capacity_model, simulated):
    assert train(capacity_fleet()).to_bytes() == capacity_model.to_bytes()
    assert train(capacity_fleet(), seed=1).to_bytes() != capacity_model.to_bytes()
    known = [history.until(15 * DAY_S) for history in simulated]
    assert Model.from_bytes(model.to_bytes()).forecast(known) == model.forecast(known)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not a Kneecast model"),
        (lambda data: b"\x80\x04pickle", "not a Kneecast model"),
        (lambda data: storage.SIGNATURE + b"\x63" + data[len(HEADER) :], "format 99"),
        (lambda data: data[:-50], "cut short"),
        (lambda data: data[:500] + bytes(20) + data[520:], "damaged"),
        (lambda data: storage.pack({"settings": 1}), "damaged"),
        (lambda data: HEADER + zlib.compress(bytes(storage.MOST_UNPACKED_BYTES + 99), 1), "over 128 MB"),
    ],
)
def test_a_damaged_model_is_refused(capacity_model, damage, message):
    with pytest.raises(BadInput, match=message):
        Model.from_bytes(damage(capacity_model.to_bytes()))


def test_a_model_whose_arrays_do_not_fit_together_is_refused(capacity_model):
    [predictor] = capacity_model.parts.predictors
    broken = replace(capacity_model.parts, predictors=(replace(predictor, spread=predictor.spread[:3]),))
    with pytest.raises(BadInput, match="damaged"):
        Model.from_bytes(Model(broken).to_bytes())


@pytest.mark.parametrize("histories", [[], [cell([], [])], [cell([0], [1])], [cell([0, 1, 2], [0.5, 0.5, 0.5])]])
def test_with_nothing_to_learn_from_training_says_what_is_missing(histories):
    with pytest.raises(NotEnoughData, match="two capacity readings"):
        train(histories)


def test_with_no_dead_cell_cells_are_ranked_and_any_date_is_extrapolated():
    days = np.arange(20)
    fleet = [cell(days * DAY_S, 1 - rate * days / 1e4, f"c{rate}") for rate in range(1, 11)]
    model = Model.from_bytes(train(fleet).to_bytes())
    forecasts = model.forecast(fleet)
    assert [forecast.fade_rank for forecast in forecasts] == pytest.approx(np.arange(0.05, 1, 0.1), abs=0.051)
    outcomes = {(one.status, one.eol.extrapolated, one.knee.time_s) for one in forecasts}
    assert outcomes == {("no_model", False, None), ("uncalibrated", True, None)}
    assert "no cell has reached end of life" in model.card.notes[0]


@pytest.mark.parametrize("dead", [1, 2, 8])
def test_under_nine_dead_cells_give_wide_uncalibrated_dates(dead):
    fleet = capacity_fleet(12)
    known = fleet[:dead] + [one.until(0.6 * one.last_s) for one in fleet[dead:]]
    [forecast] = train(known).forecast(known[-1:])
    assert forecast.status in ("uncalibrated", "unfamiliar_use")
    assert forecast.eol.lower_s < observe(fleet[-1]).eol.time_s < forecast.eol.upper_s
    assert forecast.eol.upper_s > 1.3 * forecast.eol.time_s


def test_survivors_of_one_age_bring_a_warning():
    known = [one.until(36 * DAY_S) for one in capacity_fleet(30)]
    assert any("one age" in note for note in train(known).card.notes)


def test_lives_far_beyond_any_seen_get_honest_intervals_and_say_so(shared_data):
    fleet = real_fleet(shared_data, "severson-capacity")
    lives_s = np.array([observe(one).eol.time_s for one in fleet])
    now_s = np.quantile(lives_s, 0.25)
    known = [one.until(now_s) for one in fleet]
    living = [pair for pair in zip(train(known).forecast(known), lives_s, strict=True) if pair[1] > 1.02 * now_s]
    assert np.mean([one.eol.lower_s <= life_s <= one.eol.upper_s for one, life_s in living]) > 0.8
    assert "ok" not in {one.status for one, _ in living if one.eol.time_s > 1.6 * now_s} != set()


def test_a_sudden_last_reading_below_the_end_is_doubted_aloud(capacity_model):
    stage = np.linspace(0, 0.5, 40)
    soh = kneeing(stage)
    sound, sudden = (cell(stage * 40 * DAY_S, np.r_[soh[:-1], last]) for last in (soh[-1], 0.6))
    forecasts = capacity_model.forecast([sound, sudden])
    assert [(one.status, one.eol.state) for one in forecasts] == [("ok", "ahead"), ("unfamiliar_use", "ahead")]
    assert "latest reading, 60%" in forecasts[1].reason


@settings(max_examples=25)
@given(
    st.lists(st.lists(st.tuples(st.floats(0, 1e7), st.floats(0.6, 1.1)), max_size=12), min_size=1, max_size=8),
    st.booleans(),
)
def test_any_fleet_trains_or_says_why_not(simulated, fleet, telemetry):
    windows = simulated[0].windows[:40] if telemetry else ()
    histories = [replace(cell(*np.reshape(rows, (-1, 2)).T, f"c{n}"), windows=windows) for n, rows in enumerate(fleet)]
    try:
        model = Model.from_bytes(train(histories).to_bytes())
    except NotEnoughData:
        return
    for forecast in model.forecast([one.until(time_s) for one in histories for time_s in (1e5, 2e6, 1e7)]):
        assert_coherent(forecast)


def test_a_huge_lazy_fleet_is_sampled_read_at_most_twice_and_not_held():
    fleet, reads, held = capacity_fleet(readings=12), Counter(), weakref.WeakSet()

    class Lazy(Sequence):
        def __len__(self):
            return 1_000_000

        def __getitem__(self, position):
            assert len(held) < 3
            reads[position] += 1
            held.add(history := replace(fleet[position % 20]))
            return history

    assert len(train(Lazy()).card.cell_ids) == len(reads) == MOST_TRAINING_CELLS
    assert max(reads.values()) <= 2


def test_a_refit_on_more_cells_is_accepted_though_it_saw_every_test_cell(capacity_model):
    fleet = capacity_fleet(30)
    refit = train(fleet)
    assert compare(refit, capacity_model, fleet).accepted
    assert compare(refit, refit, fleet).accepted


def test_a_bad_model_is_refused_even_if_it_fits_its_own_cells_well(capacity_model):
    fleet = capacity_fleet()
    wrong_shape = train(capacity_fleet(shape=lambda stage: 1 - 0.2 * stage))
    rank_only = train([one.until(10 * DAY_S) for one in fleet])
    assert wrong_shape.card.score < 3
    for bad in (wrong_shape, rank_only):
        verdict = compare(bad, capacity_model, fleet)
        assert not verdict.accepted
        assert "20 cells" in verdict.reason
        assert compare(capacity_model, bad, fleet).accepted


def test_ends_of_life_that_only_a_bms_reports_test_no_model(capacity_model):
    reported = [replace(one, readings=one.readings.copy()) for one in capacity_fleet(prefix="other")]
    for one in reported:
        one.readings["source"] = SOURCES.index("bms")
    assert "no cell here can test them" in compare(capacity_model, capacity_model, reported).reason


def test_a_young_fleets_ranking_does_not_replace_an_imported_model(capacity_model):
    young = [one.until(10 * DAY_S) for one in capacity_fleet(prefix="young")]
    assert not compare(train(young), capacity_model, young).accepted
    assert compare(train(young), train(young[:5]), young).accepted


def test_importing_the_package_loads_nothing_heavy_and_forecasting_needs_no_scikit_learn():
    code = (
        "import sys, kneecast; assert 'numpy' not in sys.modules; kneecast.Model; assert 'sklearn' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_model_of_one_life_is_not_scored_on_that_life():
    fleet = capacity_fleet(2)
    assert compare(train(fleet), train(fleet[:1]), fleet).accepted
