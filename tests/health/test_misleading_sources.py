"""Sources that mislead, and what is known of dates, on packs whose every capacity is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kneecast
from kneecast.alerts import AlertMemory, advance
from kneecast.evidence.discharges import DISCHARGE, full_discharges
from kneecast.health import pack as pack_filter
from kneecast.health.lag import speed_of_fall
from kneecast.health.mates import Mates
from kneecast.health.plateaus import kept_by_both_steps
from kneecast.history import SOURCES, CellHistory, make_readings, with_pack_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.planning import Warranty, warranty_risks
from kneecast.telemetry import Samples, make_windows, pack_samples
from kneecast.units import DAY_S
from tests.health.packs import NOMINAL_AH, START_S, pack, route
from tests.health.test_without_a_model import holds, judged

CELL = Cell(cell_id="a", nominal_capacity_ah=NOMINAL_AH)


def on_days(days, soh, source="checkup"):
    return make_readings(START_S + np.asarray(days) * DAY_S, NOMINAL_AH * np.asarray(soh), SOURCES.index(source))


def flat_pack(days, soh, plateau):
    """An LFP cell that is filled each night, with its SOC counted against the nameplate. The arguments take a day."""
    time_s, current_a = route(days, 0.55)
    day = (time_s - START_S) // DAY_S
    drawn = -np.cumsum(current_a) * 300 / 3600 / NOMINAL_AH
    step_v = 0.02 * np.tanh((plateau(day) - drawn) / 0.03)
    voltage_v = 3.31 + step_v - 0.05 * drawn / soh(day) + 0.25 * np.exp(-np.maximum(drawn, 0) / 0.01) + 5e-4 * current_a
    samples = Samples.of(time_s, current_a, voltage_v.round(3), None, (100 * (1 - drawn)).round())
    return CellHistory(CELL, windows=Log(make_windows(samples)))


@pytest.fixture(scope="module")
def steady():
    """A pack at 92% whose SOC follows it, as a table to tamper with."""
    time_s, current_a = route(120, 0.45)
    state = 0.97 + np.cumsum(current_a) * 300 / 3600 / 92
    return time_s, current_a, (3.45 + 0.7 * state + 0.001 * current_a).round(3), state


def test_a_test_of_the_whole_pack_outweighs_a_bms_that_says_100_percent_daily():
    of_pack = np.sort(np.concatenate([on_days(range(300), 1.0, "bms"), on_days([280.5], 0.78)]), order="time_s")
    cell = CELL.model_copy(update={"pack_id": "p"})
    forecast = judged(CellHistory(cell, with_pack_readings(cell, make_readings(), of_pack)))
    assert (forecast.soh, forecast.health_sources) == (pytest.approx(0.78, abs=0.015), ["pack_test"])
    assert advance(AlertMemory(), forecast).state == "end_of_life"
    assert "Doubted: the BMS's own figure" in forecast.health_reason


def test_a_figure_for_the_pack_that_comes_daily_is_a_bms_though_it_names_no_source():
    forecast = judged(CellHistory(CELL, on_days(range(500), 1.0, "pack_test")))
    assert (forecast.soh, "has not moved" in forecast.health_reason) == (None, True)


def test_a_test_of_the_whole_pack_shows_its_weakest_cell_and_the_others_lie_above():
    cells = pack(20, [0.95, 0.85, 0.95, 0.95], soc=None)
    tested = [replace(one, readings=with_pack_readings(one.cell, one.readings, on_days([19], 0.85))) for one in cells]
    sound, weakest, *_ = (judged(history) for history in tested)
    assert weakest.soh == pytest.approx(0.85, abs=0.01)
    assert weakest.soh_upper < sound.soh_lower < 0.95 < sound.soh_upper


def test_the_filter_runs_once_for_all_the_cells_of_a_pack(monkeypatch):
    runs, run_filter = [], pack_filter.run_filter
    monkeypatch.setattr(pack_filter, "run_filter", lambda *given: runs.append(given) or run_filter(*given))
    assert all(judged(history).soh for history in pack(10, np.linspace(0.9, 0.93, 12)))
    assert len(runs) == 1


@pytest.mark.parametrize("share", [0.6, 0.8])
def test_a_rescaled_soc_is_a_step_in_its_bias_and_no_end_of_life(steady, share):
    time_s, current_a, voltage_v, state = steady
    soc = np.where(time_s < START_S + 80 * DAY_S, state, 0.97 - (0.97 - state) / share)
    forecast = judged(
        CellHistory(CELL, windows=make_windows(Samples.of(time_s, current_a, voltage_v, None, 100 * soc)))
    )
    assert forecast.eol.state == "undetermined"
    assert forecast.soh is None or holds(forecast, 0.92)
    assert "the charge over its SOC fell by" in forecast.health_reason


@pytest.mark.parametrize("shift_s", [0, 7.25 * 3600, 8.5 * 3600])
@pytest.mark.parametrize("every", [1, 3])
def test_neither_the_hour_of_a_charge_nor_a_slow_logger_moves_the_health(steady, shift_s, every):
    time_s, current_a, voltage_v, state = (column[: 15 * 288 : every] for column in steady)
    samples = Samples.of(time_s + shift_s, current_a, voltage_v, None, 100 * state)
    forecast = judged(CellHistory(CELL, windows=make_windows(samples)))
    assert forecast.soh == pytest.approx(0.92, abs=0.01 * every + 0.005)
    assert holds(forecast, 0.92)


@pytest.mark.parametrize("relearns_every_days", [1, 90])
def test_past_a_knee_the_band_holds_whether_the_bms_relearns_at_once_or_late(relearns_every_days):
    days = np.arange(715)
    soh = 0.98 - 0.02 * days / 365 - 0.15 * np.maximum(days - 300, 0) / 365
    relearnt = soh[np.maximum(days // relearns_every_days - 1, 0) * relearns_every_days]
    forecast = judged(CellHistory(CELL, on_days(days, relearnt, "bms")))
    assert holds(forecast, soh[-1])
    assert abs(forecast.soh - soh[-1]) < max(0.01, (relearnt[-1] - soh[-1]) / 2)


def test_a_noisy_figure_that_does_not_fall_gives_no_lag_worth_an_end_of_life():
    wear, noise = np.linspace(0, 0.8, 25), np.full(25, 0.03)
    figures = np.random.default_rng(0).normal(0.9, 0.04, (100, 25))
    assert max(speed_of_fall(wear, soh, noise).max() for soh in figures) < 0.1


def test_a_pack_that_was_never_seen_warm_has_the_health_that_it_delivers_and_a_band_that_reaches_up(steady):
    time_s, current_a, voltage_v, state = steady
    samples = Samples.of(time_s, current_a, voltage_v, np.full(len(time_s), -5.0), 97 - (97 - 100 * state) * 92 / 82)
    forecast = judged(CellHistory(CELL.model_copy(update={"started_at_s": START_S}), windows=make_windows(samples)))
    assert forecast.soh == pytest.approx(0.82, abs=0.02)
    assert forecast.soh_lower < 0.82 < 0.92 < forecast.soh_upper
    assert "only been seen in the cold" in forecast.health_reason


def cycled(soh, temperature_c=25.0):
    """A cell on a cycler, which fills and empties it once a day, and finds each of these healths."""
    time_s, current_a = route(len(soh), np.asarray(soh))
    drawn = -np.cumsum(current_a) * 300 / 3600 / NOMINAL_AH / np.asarray(soh)[(time_s - START_S) // DAY_S]
    current_a = np.where(current_a < 0, -np.repeat(soh, 288) * NOMINAL_AH / 8, current_a)
    samples = Samples.of(time_s, current_a, 4.2 - 0.7 * drawn - 0.7 * drawn**8, np.full(len(time_s), temperature_c))
    return CellHistory(CELL, windows=Log(make_windows(samples)))


def test_a_cell_that_is_emptied_in_each_cycle_has_the_health_of_the_last_from_its_first_week():
    assert judged(cycled(np.linspace(0.96, 0.86, 6))).soh == pytest.approx(0.86, abs=0.005)


@pytest.mark.parametrize(("last", "state"), [(0.77, "undetermined"), (0.6, "passed")])
def test_a_cell_cycled_only_in_the_cold_has_ended_only_if_warmth_could_not_bring_it_back(last, state):
    forecast = judged(cycled(np.linspace(0.84, last, 30), temperature_c=4.0))
    assert (forecast.soh, forecast.eol.state) == (pytest.approx(last, abs=0.01), state)


def test_one_discharge_far_above_the_rating_does_not_become_the_health():
    assert judged(cycled([0.9, 0.9, 0.9, 1.4])).soh == pytest.approx(0.9, abs=0.02)


def test_untested_lfp_gets_a_health_only_if_its_plateau_shortens():
    def soh(day):
        return 1 - 0.15 * np.sqrt(day / 300)

    by_lithium = judged(flat_pack(300, soh, lambda day: 0.42 - (1 - soh(day))))
    assert (holds(by_lithium, 0.85), by_lithium.health_sources) == (True, ["charge_curve"])
    by_graphite = judged(flat_pack(300, soh, lambda day: 0.42))
    assert by_graphite.soh is None
    assert "nameplate" in by_graphite.health_reason


def deep_rack(days, soh, *, graphite=lambda day: 1.0, depth=0.75, **record):
    """Four LFP cells whose graphite has two steps, and whose BMS counts against the nameplate until a cell is empty."""
    time_s, current_a = route(days, np.minimum(depth, soh(np.arange(days))))
    day = (time_s - START_S) // DAY_S
    drawn = -np.cumsum(current_a) * 300 / 3600 / NOMINAL_AH
    filled = (soh(day) - drawn) / (1.2 * graphite(day))
    steps_v = 0.02 * np.tanh((filled - 0.55) / 0.03) + 0.04 * np.tanh((filled - 0.22) / 0.06)
    voltage_v = 3.27 + steps_v + 0.25 * np.exp(-np.maximum(drawn, 0) / 0.02) + 5e-4 * current_a
    soc = np.where(drawn > soh(day) - 1e-6, 0, 100 * (1 - drawn)).round()
    log = Log(make_windows(pack_samples(time_s, current_a, np.tile(voltage_v.round(3), (4, 1)).T, None, soc)))
    return CellHistory(CELL.model_copy(update=record), windows=log, position="1")


@pytest.mark.parametrize("graphite_lost", [0, 1.8])
def test_both_steps_of_a_flat_curve_show_the_capacity_whether_lithium_or_graphite_was_lost(graphite_lost):
    def soh(day):
        return 1 - 0.12 * day / 400

    rack = deep_rack(400, soh, graphite=lambda day: 1 - graphite_lost * (1 - soh(day)), started_at_s=START_S)
    time_s, kept = kept_by_both_steps(rack.periods.mates, rack.log.offsets.resistance.median_ohm, NOMINAL_AH)
    true = soh((time_s - START_S) / DAY_S)
    assert len(kept) > 8
    assert kept == pytest.approx(true / true[0], abs=0.025)
    forecast = judged(rack)
    assert (holds(forecast, 0.88), forecast.health_sources) == (True, ["charge_curve"])


def test_a_bms_that_finds_its_pack_empty_at_a_quarter_has_measured_its_capacity():
    forecast = judged(deep_rack(30, lambda day: 0.74 + 0 * day, depth=np.resize([0.8, 0.5, 0.6], 30)))
    assert (forecast.soh, forecast.health_sources) == (pytest.approx(0.74, abs=0.02), ["full_discharge"])
    assert forecast.eol.state == "passed"


def test_drops_to_empty_that_later_ones_exceed_do_not_set_the_bias_of_the_rest():
    def delivered(day):  # a cell is out of balance for a while, and is then mended
        return np.where(day < 12, 0.7, 0.86)

    forecast = judged(deep_rack(60, delivered, depth=np.resize([0.9, 0.5, 0.6], 60)))
    assert (forecast.soh, holds(forecast, 0.86)) == (pytest.approx(0.86, abs=0.025), True)


def test_a_cell_that_was_the_largest_shows_its_fall_from_its_own_best():
    def soh(day):
        return [0.95, 0.95, 0.95, 0.95 + 0.03 * min(day / 100, 1) - 0.05 * np.clip((day - 250) / 50, 0, 1)]

    history = pack(450, soh)[3]
    mates, age_s = Mates.of(history, NOMINAL_AH), np.array([449.0 * DAY_S])
    offset, fall, _ = mates.signs_at(age_s, history.position)[0]
    assert fall < 1.7 * offset < -0.02


def test_a_count_that_drifts_on_a_rack_that_is_never_filled_is_no_end_of_life():
    time_s, current_a = route(30, np.resize([0.7, 0.5, 0.6], 30))
    drawn = -np.cumsum(current_a) * 300 / 3600 / NOMINAL_AH
    soc = np.where(drawn > 0.7 - 1e-6, 0, 100 * (1 - drawn)).round()  # its 100% is truly 75%
    log = Log(make_windows(Samples.of(time_s, current_a, 3.3 - 0.05 * drawn + 5e-4 * current_a, None, soc)))
    forecast = judged(CellHistory(CELL, windows=log))
    assert log.periods["emptied"].sum() >= 9
    assert forecast.eol.state == "undetermined"
    assert forecast.soh is None or holds(forecast, 0.95)


def test_a_zero_that_a_logger_sends_for_no_soc_is_not_an_empty_pack():
    time_s, current_a = route(20, 0.6)
    soc = (100 + np.cumsum(current_a) * 300 / 3600).round()
    voltage_v, soc[100::288], soc[101::288] = 3.2 + soc / 1000, 0, 0
    log = Log(make_windows(Samples.of(time_s, current_a, voltage_v, None, soc)))
    assert not log.periods["emptied"].any()


def test_lfp_first_logged_late_in_life_is_unknown_until_it_is_tested():
    history = flat_pack(60, lambda day: 0.8, lambda day: 0.3)
    assert judged(history).soh is None
    assert judged(replace(history, readings=on_days([30], 0.84))).soh == pytest.approx(0.84, abs=0.01)


def test_a_short_fast_charge_that_touches_the_limit_does_not_make_a_cell_full():
    whole, after_a_burst = (0, 100, 4.2, 4.1, 3.0), (0, 50, 4.2, 3.75, 3.0)
    found = full_discharges(np.array([whole, whole, after_a_burst, whole], DISCHARGE), nominal_capacity_ah=100)
    assert found["capacity_ah"].tolist() == [100] * 3


def test_usable_energy_is_the_share_of_the_nominal_energy_that_the_weakest_cell_allows():
    rated = {"nominal_energy_kwh": 1.1}
    cells = [replace(one, cell=one.cell.model_copy(update=rated)) for one in pack(20, [0.93, 0.85, 0.93])]
    assert [judged(one).usable_kwh for one in cells] == pytest.approx([0.85 * 1.1] * 3, abs=0.025)


def test_a_factory_test_counts_at_age_zero():
    cell = CELL.model_copy(update={"started_at_s": START_S})
    forecast = judged(CellHistory(cell, on_days([-1], 0.97)))
    assert (forecast.soh, forecast.health_sources) == (0.97, ["checkup"])


def test_an_end_of_life_between_two_tests_may_have_come_at_any_time_between_them():
    eol = judged(CellHistory(CELL, on_days([0, 200, 400, 800], [1, 0.95, 0.9, 0.7]))).eol
    assert (eol.observed, eol.lower_s, eol.upper_s) == (True, START_S + 400 * DAY_S, START_S + 800 * DAY_S)


def test_an_end_of_life_in_a_gap_of_a_daily_record_may_have_come_at_any_time_in_it():
    days = np.append(np.arange(300), np.arange(500, 600))
    eol = judged(CellHistory(CELL, on_days(days, 1 - days / 2000))).eol
    assert (eol.lower_s, eol.upper_s) == (START_S + 299 * DAY_S, START_S + 500 * DAY_S)


def test_an_end_of_life_that_a_later_test_disproves_takes_its_alert_with_it():
    history = CellHistory(CELL, on_days([0, 200, 400, 500], [0.95, 0.88, 0.79, 0.85]))
    memory = advance(AlertMemory(), judged(history.until(START_S + 400 * DAY_S)))
    assert (memory.state, advance(memory, judged(history)).state) == ("end_of_life", "healthy")


def test_a_pack_first_seen_worn_claims_no_age_until_it_is_given_one():
    [history] = pack(60, lambda day: 0.85 - day / 2000)
    model = kneecast.train([history])
    [forecast] = model.forecast([history])
    assert (forecast.started_at_s, model.card.typical_life_s) == (None, None)
    assert "started_at_s" in forecast.health_reason
    [risk] = warranty_risks([forecast], [history.cell], Warranty(soh=0.8, years=2))
    assert (risk.ends_s, risk.reason) == (None, "its age is not known")
    dated = replace(history, cell=history.cell.model_copy(update={"started_at_s": START_S - 1200 * DAY_S}))
    assert judged(dated).started_at_s == START_S - 1200 * DAY_S


@given(
    st.lists(st.tuples(st.floats(0, 3000), st.floats(0.3, 1.2), st.sampled_from([0, 1, 3])), min_size=1, max_size=50),
    st.sampled_from([None, START_S]),
)
def test_any_mix_of_readings_gives_an_ordered_band_or_a_reason(rows, started_at_s):
    days, soh, source = np.array(rows).T
    cell = CELL.model_copy(update={"started_at_s": started_at_s})
    forecast = judged(CellHistory(cell, make_readings(START_S + days * DAY_S, NOMINAL_AH * soh, source)))
    assert "unknown" in forecast.health_reason if forecast.soh is None else holds(forecast, forecast.soh)
