"""The state of a cell that is in no pack.

A state rises at once and falls only after several calm forecasts in a row, so that it does not flap.
"""

from kneecast.alerts import cells_in_packs
from kneecast.alerts.states import (
    CALM_FORECASTS,
    CLEAR_BELOW,
    SEVERITY,
    AlertMemory,
    has_no_grounds,
    is_well_above_end,
    knee_state,
)
from kneecast.messages import AlertState, Forecast
from kneecast.messages.packs import PackForecast
from kneecast.units import YEAR_S


def judge(memory: AlertMemory, forecast: Forecast, today_s: float | None) -> AlertMemory:
    """Judge its knee and its end. If those call for no alert, one that is in service may still be near its end."""
    was_near = memory.state == "end_near"
    after = _judge_knee_and_end(memory.entering("healthy") if was_near else memory, forecast)
    if after.state != "healthy" or not (was_near or (is_in_service(forecast) and not forecast.cycle_s)):
        return after
    as_a_pack = cells_in_packs.judge(
        memory if was_near else memory.entering("healthy"), forecast, today_s, pack_in_doubt=True
    )
    return as_a_pack if as_a_pack.state == "end_near" else after


def is_in_service(forecast: Forecast | PackForecast) -> bool:
    """Whether it is a vehicle or the like, and not a cell under test, which is worn out on purpose within a year.

    One whose start is not known counts from the zero of its clock, so on a calendar it is in service.
    """
    return (forecast.as_of_s or 0) - (forecast.started_at_s or 0) >= YEAR_S


def _judge_knee_and_end(memory: AlertMemory, forecast: Forecast) -> AlertMemory:
    """A new model's opinion of data that an earlier model has judged changes nothing.

    Each cell moves to the new model when its next data comes. Only a provisional judgement gives way at once, since a
    cohort's first model may have seen just the start of its history, and a cell's next data may be months off.
    """
    if has_no_grounds(forecast) and memory.state != "healthy":
        return memory.model_copy(update={"as_of_s": forecast.as_of_s}).entering("healthy")

    # A forecast counts only if it gives the probability of a knee, shows the end of life, or disproves that end.
    probability = None if forecast.status == "too_little_history" else forecast.knee.probability_within_horizon
    alive = forecast.eol.state != "passed" and (forecast.soh is not None or probability is not None)
    revived = alive and memory.state == "end_of_life"
    if probability is None and forecast.eol.state != "passed" and not revived:
        return memory
    has_new_data = forecast.as_of_s != memory.as_of_s
    # The same data now reads as clearly alive, so a nominal capacity or a threshold has been put right.
    corrected = revived and not has_new_data and not memory.calm_forecasts and is_well_above_end(forecast.soh, forecast)
    # Or new data has disproved the end: even the lower end of the health's interval lies well above it.
    corrected |= revived and is_well_above_end(forecast.soh_lower, forecast)
    second_opinion = memory.is_second_opinion(forecast)
    if second_opinion and not (memory.provisional or forecast.eol.observed or corrected):
        return memory

    called_for: AlertState = "healthy" if probability is None else knee_state(forecast)
    if forecast.eol.state == "passed":
        called_for = "end_of_life"

    rise = SEVERITY.index(called_for) - SEVERITY.index(memory.state)
    calm = rise < 0 and (memory.state == "end_of_life" or (probability or 0) < CLEAR_BELOW)
    calm_forecasts = memory.calm_forecasts + int(has_new_data) if calm else 0
    # A sound forecast finds no cause for the knee alert that a provisional one left standing on the same data.
    is_sound = forecast.status == "ok"
    overruled = second_opinion and memory.provisional and is_sound and calm and memory.state != "end_of_life"
    memory = memory.having_counted(forecast).model_copy(update={"calm_forecasts": calm_forecasts})
    falls = corrected or overruled or calm_forecasts >= CALM_FORECASTS
    return memory.entering(called_for) if rise > 0 or falls else memory
