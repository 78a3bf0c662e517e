"""The states of cells in packs, and the warning of a near end."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.alerts import AlertMemory, advance, is_in_doubt
from kneecast.messages import Event, Forecast, Knee
from kneecast.units import DAY_S

HORIZON_DAYS = 200


def forecast(day, chance=0.0, days_left=1000, soh=0.9, status="ok", version="1", knee="ahead", error=0.02):
    end = {} if days_left is None else {"state": "ahead" if days_left > 0 else "passed"}
    return Forecast(
        cell_id="a",
        cohort="default",
        model_version=version,
        as_of_s=day * DAY_S,
        started_at_s=0,
        status=status,
        health_reason="judged",
        **({} if soh is None else {"soh": soh, "soh_lower": soh - error, "soh_upper": soh + error}),
        eol_soh=0.8,
        knee=Knee(state=knee, probability_within_horizon=chance, horizon_s=HORIZON_DAYS * DAY_S),
        eol=Event(**end, time_s=(day + days_left) * DAY_S if end else None),
    )


def states(*forecasts, in_pack=True, **options):
    memory, seen = AlertMemory(), []
    for one in forecasts:
        memory = advance(memory, one, in_pack=in_pack, **options)
        seen.append(memory.state)
    return seen


@pytest.mark.parametrize("status", ["uncalibrated", "unfamiliar_use", "too_little_history", "stale", "no_model"])
def test_no_knee_alert_comes_from_a_forecast_that_is_not_trustworthy(status):
    assert states(forecast(1, 1, status=status), forecast(2, 1, status=status, knee="passed")) == ["healthy"] * 2


def test_nor_from_one_that_has_only_just_stopped_being_doubtful_unless_it_is_a_new_models():
    doubtful = forecast(100, 0.7, status="uncalibrated")
    assert states(doubtful, forecast(101, 0.7), forecast(151, 0.7)) == ["healthy", "healthy", "knee_imminent"]
    assert states(doubtful, forecast(100, 0.7, version="2")) == ["healthy", "knee_imminent"]


def test_nor_from_a_cell_that_passes_for_trustworthy_in_a_pack_that_is_not():
    sound, first_to_end = forecast(1, 0.9), forecast(1, days_left=900, status="uncalibrated")
    assert states(sound, pack_in_doubt=is_in_doubt([sound])) == ["knee_imminent"]
    assert states(sound, pack_in_doubt=is_in_doubt([sound, first_to_end])) == ["healthy"]


@pytest.mark.parametrize("in_pack", [True, False])
@pytest.mark.parametrize("status", ["ok", "uncalibrated", "unfamiliar_use"])
def test_a_car_24_days_from_its_end_with_no_knee_ahead_is_warned_of(in_pack, status):
    car = forecast(900, days_left=24, soh=0.803, status=status, knee="none")
    assert states(car, in_pack=in_pack) == ["end_near"]


def test_a_lone_cell_under_test_is_not():
    assert states(forecast(60, days_left=24, soh=0.803, knee="none"), in_pack=False) == ["healthy"]


def test_a_lone_cell_that_is_near_its_end_still_gets_its_other_alerts():
    life = forecast(900, days_left=150), forecast(901, 0.9, 150, status="uncalibrated"), forecast(902, days_left=-1)
    assert states(*life, in_pack=False) == ["end_near", "knee_imminent", "end_of_life"]


@pytest.mark.parametrize(
    ("soh", "error", "state"),
    [(0.803, 0.02, "end_near"), (0.77, 0.06, "end_near"), (0.81, 0.1, "healthy"), (0.6, 0.02, "healthy")],
)
def test_with_no_date_only_a_sure_health_at_the_threshold_warns(soh, error, state):
    assert states(forecast(900, None, None, soh, "no_model", error=error)) == [state]


def test_a_pack_of_unknown_age_is_warned_of_its_end_before_its_cohort_has_a_typical_life():
    ageless = {"started_at_s": None, "knee": Knee()}
    near, far = (forecast(900, None, days, 0.81, "uncalibrated").model_copy(update=ageless) for days in (10, 900))
    assert (states(near), states(far)) == (["end_near"], ["healthy"])


def test_a_doubtful_date_warns_only_if_the_health_bears_it_out():
    assert states(forecast(900, days_left=24, soh=0.97, status="unfamiliar_use")) == ["healthy"]


def test_a_silent_pack_is_warned_of_once_it_is_overdue():
    silent = forecast(900, days_left=400, status="stale")
    assert [states(silent, today_s=day * DAY_S) for day in (1299, 1301)] == [["healthy"], ["end_near"]]


def test_a_state_outlasts_weeks_of_calm_forecasts_but_not_months():
    seen = states(forecast(0, 1, knee="passed"), *(forecast(half_days / 2) for half_days in range(1, 120)))
    assert (set(seen[:100]), seen[-1]) == ({"knee_passed"}, "healthy")


def test_a_state_holds_while_the_end_wavers_about_the_horizon_or_about_today():
    assert set(states(*(forecast(day, days_left=190 + day % 100) for day in range(300)))) == {"end_near"}
    ended = forecast(0, days_left=-1, soh=0.795)
    assert set(states(ended, *(forecast(day, days_left=9, soh=0.805) for day in range(1, 200)))) == {"end_of_life"}


@pytest.mark.parametrize("in_pack", [True, False])
@pytest.mark.parametrize("days_left", [50, -1])
def test_a_health_that_is_disproved_or_withdrawn_takes_its_alert_with_it(in_pack, days_left):
    worn = forecast(900, days_left=days_left, soh=0.8)
    for later in (forecast(901, soh=0.95), forecast(901, None, None, None, "no_model")):
        first, last = states(worn, later, in_pack=in_pack)
        assert (first != "healthy", last) == (True, "healthy")


def test_an_end_of_life_that_was_a_few_points_too_early_gives_way_to_the_warning():
    later = (forecast(day, days_left=90, soh=0.83) for day in (20, 50, 80))
    assert states(forecast(0, days_left=-1, soh=0.795), *later) == ["end_of_life"] * 3 + ["end_near"]


def test_a_forecast_that_failed_changes_nothing():
    failed = Forecast(cell_id="a", cohort="default", as_of_s=500 * DAY_S, status="no_model")
    assert set(states(forecast(0, 1), failed, failed)) == {"knee_imminent"}


OPINIONS = st.tuples(st.floats(0, 1), st.integers(1, 1000), st.sampled_from(["ok", "uncalibrated"]))


@given(st.lists(OPINIONS))
def test_refits_within_a_month_never_lower_a_state_and_a_repeat_changes_nothing(opinions):
    memory = AlertMemory()
    for number, (chance, days_left, status) in enumerate(opinions[:60]):
        one = forecast(number // 2, chance, days_left, 0.86, status, version=str(number))
        memory = advance(memory, one, in_pack=True)
        assert advance(memory, one, in_pack=True) == memory
    assert memory.transitions <= 2
    assert (memory.state == "healthy") == (memory.transitions == 0)


def test_a_knee_that_is_only_as_likely_as_not_raises_an_alert_for_a_lone_cell_but_not_for_a_pack():
    assert states(forecast(100, 0.6), in_pack=False) == ["knee_imminent"]
    assert states(forecast(100, 0.6), forecast(101, 0.7)) == ["healthy", "knee_imminent"]
