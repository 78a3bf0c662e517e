"""The alert state of a cell, moved on by each of its forecasts.

A state rises at once and falls only after several calm forecasts in a row, so that it does not flap.
"""

from pydantic import BaseModel, ConfigDict

from kneecast.messages import AlertState, Forecast

SEVERITY: tuple[AlertState, ...] = ("healthy", "knee_imminent", "knee_passed", "end_of_life")
RAISE_AT = 0.5
"""An alert is raised once a knee within the horizon is as likely as not."""
CLEAR_BELOW = 0.2
"""A forecast is *calm* if that probability is below this. The gap up to `RAISE_AT` keeps a state from flapping."""
CALM_FORECASTS = 3
"""A state falls after this many calm forecasts in a row, each on new data."""
_MARGIN_SOH = 0.02
"""A corrected health must lie this far above the end of life to clear that alert at once."""


class AlertMemory(BaseModel):
    """What the state machine remembers of one cell."""

    model_config = ConfigDict(frozen=True)

    state: AlertState = "healthy"
    transitions: int = 0
    calm_forecasts: int = 0
    as_of_s: float | None = None
    model_version: str | None = None
    """With `as_of_s`, names the last forecast that counted."""
    provisional: bool = False
    """Whether that forecast's status was other than `ok`."""


def advance(memory: AlertMemory, forecast: Forecast, *, retired: bool = False) -> AlertMemory:
    """Return the memory after `forecast`. Its `transitions` rises exactly when the state changes.

    Giving it the same forecast twice changes nothing. Nor does a new model's opinion of data that an earlier model has
    judged: each cell moves to the new model when its next data comes. Only a provisional judgement gives way at once,
    since a cohort's first model may have seen just the start of its history, and a cell's next data may be months off.
    A retired cell is `healthy`.
    """
    if retired:
        return _enter(AlertMemory(state=memory.state, transitions=memory.transitions), "healthy")
    if _has_no_grounds(forecast) and memory.state != "healthy":
        return _enter(memory.model_copy(update={"as_of_s": forecast.as_of_s}), "healthy")

    # A forecast counts only if it gives the probability of a knee, shows the end of life, or disproves that end.
    probability = None if forecast.status == "too_little_history" else forecast.knee.probability_within_horizon
    alive = forecast.eol.state != "passed" and (forecast.soh is not None or probability is not None)
    revived = alive and memory.state == "end_of_life"
    if probability is None and forecast.eol.state != "passed" and not revived:
        return memory
    has_new_data = forecast.as_of_s != memory.as_of_s
    # The same data now reads as clearly alive, so a nominal capacity or a threshold has been put right.
    corrected = revived and not has_new_data and not memory.calm_forecasts and _well_above_end(forecast)
    # Or new data has disproved the end: even the lower end of the health's interval lies well above it.
    corrected |= revived and (forecast.soh_lower or 0) > (forecast.eol_soh or 1) + _MARGIN_SOH
    second_opinion = not has_new_data and forecast.model_version != memory.model_version
    if second_opinion and not (memory.provisional or forecast.eol.observed or corrected):
        return memory

    called_for: AlertState = "healthy"
    if forecast.eol.state == "passed":
        called_for = "end_of_life"
    elif probability is not None and probability >= RAISE_AT:
        called_for = "knee_passed" if forecast.knee.state == "passed" else "knee_imminent"

    rise = SEVERITY.index(called_for) - SEVERITY.index(memory.state)
    calm = rise < 0 and (memory.state == "end_of_life" or (probability or 0) < CLEAR_BELOW)
    calm_forecasts = memory.calm_forecasts + int(has_new_data) if calm else 0
    provisional = forecast.status != "ok"
    # A sound forecast finds no cause for the knee alert that a provisional one left standing on the same data.
    overruled = second_opinion and memory.provisional and not provisional and calm and memory.state != "end_of_life"
    counted = {"as_of_s": forecast.as_of_s, "model_version": forecast.model_version, "provisional": provisional}
    memory = memory.model_copy(update=counted | {"calm_forecasts": calm_forecasts})
    falls = corrected or overruled or calm_forecasts >= CALM_FORECASTS
    return _enter(memory, called_for) if rise > 0 or falls else memory


def _has_no_grounds(forecast: Forecast) -> bool:
    """Whether the cell's data was judged, and shows neither a health nor a date. A forecast that failed is not such."""
    undated = forecast.eol.time_s is None and forecast.knee.time_s is None
    return forecast.health_reason is not None and forecast.soh is None and undated


def _well_above_end(forecast: Forecast) -> bool:
    return forecast.soh is not None and forecast.soh > (forecast.eol_soh or 1) + _MARGIN_SOH


def _enter(memory: AlertMemory, state: AlertState) -> AlertMemory:
    if state == memory.state:
        return memory
    return memory.model_copy(update={"state": state, "transitions": memory.transitions + 1, "calm_forecasts": 0})
