import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.alerts import AlertMemory, advance
from kneecast.messages import Event, Forecast, Knee


def forecast(as_of_s, probability, knee="ahead", eol="ahead", version="1", status="ok", observed=False):
    return Forecast(
        cell_id="a",
        cohort="default",
        model_version=version,
        as_of_s=as_of_s,
        status=status,
        knee=Knee(state=knee, probability_within_horizon=probability),
        eol=Event(state=eol, observed=observed),
    )


def states(*forecasts):
    memory, seen = AlertMemory(), []
    for one in forecasts:
        memory = advance(memory, one)
        seen.append(memory.state)
    return seen


def test_a_life_passes_through_every_state():
    life = forecast(1, 0.49), forecast(2, 0.5), forecast(3, 1, "passed"), forecast(4, 1, "passed", "passed")
    assert states(*life) == ["healthy", "knee_imminent", "knee_passed", "end_of_life"]


def test_an_alert_clears_only_after_three_calm_forecasts_in_a_row():
    probabilities = [0.6, 0.1, 0.1, 0.2, 0.1, 0.1, 0.1]
    assert states(*(forecast(*one) for one in enumerate(probabilities))) == ["knee_imminent"] * 6 + ["healthy"]


def test_a_knee_that_wavers_around_today_stays_passed():
    assert set(states(forecast(0, 1, "passed"), *(forecast(time, 0.9) for time in range(1, 9)))) == {"knee_passed"}


def test_an_end_of_life_that_later_readings_disprove_is_taken_back():
    assert states(forecast(0, 1, eol="passed"), *(forecast(time, 0.9) for time in (1, 2, 3)))[-1] == "knee_imminent"


def test_new_models_alone_neither_raise_nor_clear_until_data_comes():
    raised = states(
        forecast(1, 0), forecast(1, 1, version="2"), forecast(1, 1, version="2"), forecast(2, 1, version="2")
    )
    assert raised == ["healthy"] * 3 + ["knee_imminent"]
    assert set(states(forecast(1, 1), *(forecast(1, 0, version=version) for version in "2345"))) == {"knee_imminent"}


@pytest.mark.parametrize("status", ["uncalibrated", "unfamiliar_use"])
@pytest.mark.parametrize("later_status", ["ok", "uncalibrated"])
def test_a_provisional_forecast_does_not_hold_back_a_later_models_alert(status, later_status):
    provisional, later = forecast(1, 0.35, status=status), forecast(1, 0.9, version="2", status=later_status)
    assert states(provisional, later) == ["healthy", "knee_imminent"]


@pytest.mark.parametrize(
    ("status", "probability", "state"),
    [("ok", 0.1, "healthy"), ("ok", 0.3, "knee_imminent"), ("uncalibrated", 0.1, "knee_imminent")],
)
def test_a_provisional_forecasts_alert_clears_at_once_only_if_a_sound_one_is_calm(status, probability, state):
    provisional, later = forecast(1, 0.6, status="uncalibrated"), forecast(1, probability, version="2", status=status)
    assert states(provisional, later) == ["knee_imminent", state]


def test_once_a_sound_forecast_has_judged_the_data_new_models_wait_again():
    judged = forecast(1, 0.3, status="uncalibrated"), forecast(1, 0.1, version="2")
    assert set(states(*judged, forecast(1, 0.9, version="3"))) == {"healthy"}


def test_a_cohorts_first_model_does_raise_alerts_on_loaded_history():
    assert states(forecast(1, None, version=None, status="no_model"), forecast(1, 0.9))[-1] == "knee_imminent"


def test_a_late_reading_or_a_measured_end_counts_without_a_later_time():
    assert states(forecast(1, 0), forecast(1, 0.9))[-1] == "knee_imminent"
    assert states(forecast(1, 0), forecast(1, None, eol="passed", version="2", observed=True))[-1] == "end_of_life"


def test_a_cell_without_history_raises_nothing():
    assert states(forecast(1, 0.9, status="too_little_history")) == ["healthy"]


def test_retiring_resolves_and_returning_raises_again():
    imminent = forecast(1, 0.9)
    retired = advance(advance(AlertMemory(), imminent), imminent, retired=True)
    assert (retired.state, retired.transitions) == ("healthy", 2)
    assert advance(retired, imminent).state == "knee_imminent"


@given(st.lists(st.tuples(st.none() | st.floats(0, 1), *[st.sampled_from(["ahead", "passed"])] * 2, st.booleans())))
def test_transitions_count_the_changes_and_a_repeat_changes_nothing(steps):
    memory = AlertMemory()
    for time_s, (probability, knee, eol, retired) in enumerate(steps):
        one = forecast(time_s, probability, knee, eol)
        after = advance(memory, one, retired=retired)
        assert after.transitions - memory.transitions == (after.state != memory.state)
        assert advance(after, one, retired=retired) == after
        memory = after


@given(st.lists(st.tuples(st.floats(0, 1), st.sampled_from(["ok", "uncalibrated"]))))
def test_any_run_of_models_on_the_same_data_raises_at_most_once_and_a_repeat_changes_nothing(opinions):
    memory = AlertMemory()
    for version, (probability, status) in enumerate(opinions):
        one = forecast(1, probability, version=str(version), status=status)
        memory = advance(memory, one)
        assert advance(memory, one) == memory
    assert memory.transitions <= 2


def test_a_false_end_of_life_clears_without_a_model_and_at_once_when_the_record_is_corrected():
    def measured(as_of_s, soh, version=None):
        one = forecast(
            as_of_s, None, eol="passed" if soh < 0.8 else "undetermined", version=version, observed=soh < 0.8
        )
        return one.model_copy(update={"soh": soh, "eol_soh": 0.8})

    recovering = measured(1, 0.75), measured(2, 1), measured(2, 1), measured(3, 1), measured(4, 1)
    assert states(*recovering) == ["end_of_life"] * 4 + ["healthy"]
    assert states(measured(1, 0.49), measured(1, 0.98, version="2")) == ["end_of_life", "healthy"]
    assert states(measured(1, 0.79), measured(1, 0.81, version="2")) == ["end_of_life"] * 2
