"""The alert state of a cell, moved on by each of its forecasts."""

from pydantic import BaseModel, ConfigDict

from kneecast.messages import AlertState, Forecast

SEVERITY: tuple[AlertState, ...] = ("healthy", "knee_imminent", "knee_passed", "end_of_life")
RAISE_AT = 0.5
CLEAR_BELOW = 0.2
CALM_FORECASTS = 3


class AlertMemory(BaseModel):
    """What the state machine remembers of one cell."""

    model_config = ConfigDict(frozen=True)

    state: AlertState = "healthy"
    transitions: int = 0
    calm_forecasts: int = 0
    as_of_s: float | None = None


def advance(memory: AlertMemory, forecast: Forecast, *, retired: bool = False) -> AlertMemory:
    """Return the memory after `forecast`. Its `transitions` rises exactly when the state changes."""
    if retired:
        return _enter(memory, "healthy")
    if forecast.as_of_s == memory.as_of_s:
        return memory  # a new model alone moves nothing
    probability = forecast.knee.probability_within_horizon
    calm = memory.calm_forecasts + 1 if probability is not None and probability < CLEAR_BELOW else 0
    memory = memory.model_copy(update={"calm_forecasts": calm, "as_of_s": forecast.as_of_s})
    called_for: AlertState = "healthy"
    if forecast.eol.state == "passed":
        called_for = "end_of_life"
    elif forecast.knee.state == "passed":
        called_for = "knee_passed"
    elif probability is not None and probability >= RAISE_AT:
        called_for = "knee_imminent"
    if SEVERITY.index(called_for) > SEVERITY.index(memory.state) or calm >= CALM_FORECASTS:
        return _enter(memory, called_for)
    return memory


def _enter(memory: AlertMemory, state: AlertState) -> AlertMemory:
    if state == memory.state:
        return memory
    return memory.model_copy(update={"state": state, "transitions": memory.transitions + 1})
