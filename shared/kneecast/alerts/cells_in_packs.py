"""The state of a cell in a pack.

A pack is in the state of its worst cell, so one cell in hundreds that flapped would make it flap. Its health is also
estimated from ordinary use, and wanders for weeks at a time. So the rules are stricter than a lone cell's.
"""

from collections.abc import Sequence

from kneecast.alerts import near_end
from kneecast.alerts.states import (
    CALM_FORECASTS,
    CLEAR_BELOW,
    MARGIN_SOH,
    SEVERITY,
    AlertMemory,
    has_no_grounds,
    is_well_above_end,
    knee_state,
)
from kneecast.messages import AlertState, Forecast

_STEADY_HORIZONS = 0.25
"""Forecasts must be calm for this share of the horizon before a state falls, and trustworthy for as long before they
raise a knee alert."""
_KNEE_CHANCE = 2 / 3
"""A knee must be twice as likely as not. The chance wanders with the health, and over a life of forecasts it would
touch one half long before the knee."""


def is_in_doubt(cells: Sequence[Forecast]) -> bool:
    """Whether the forecast of a pack with these cells is not trustworthy. As its status does, this goes by the cell
    that ends first: among hundreds, a few others may pass for trustworthy by chance."""
    dated = [cell for cell in cells if cell.eol.time_s is not None]
    return not dated or min(dated, key=lambda cell: cell.eol.time_s or 0).status != "ok"


def judge(
    memory: AlertMemory, forecast: Forecast, today_s: float | None, *, pack_in_doubt: bool = False
) -> AlertMemory:
    """A state rises at once. It falls after a calm spell, or at once if the health behind it is disproved."""
    if has_no_grounds(forecast):
        return memory.entering("healthy")
    if forecast.soh is None and forecast.eol.state == "undetermined":  # the forecast failed
        return memory
    steady_s = _STEADY_HORIZONS * near_end.horizon_s(forecast)
    doubted_s = memory.doubted_s if forecast.model_version == memory.model_version else None
    if forecast.status != "ok" or pack_in_doubt:
        doubted_s = forecast.as_of_s or 0
    is_trusted = doubted_s is None or (forecast.as_of_s or 0) - doubted_s > steady_s
    called_for = _called_for(forecast, today_s, is_trusted=is_trusted)
    if _is_disproved(memory, forecast):
        memory = memory.entering(called_for)
    elif memory.is_second_opinion(forecast) and not (memory.provisional or forecast.eol.observed or today_s):
        return memory

    memory = memory.model_copy(update={"doubted_s": doubted_s})
    if SEVERITY.index(called_for) >= SEVERITY.index(memory.state):
        renewed = {"calm_forecasts": 0, "calm_since_s": None, "soh_at_most": forecast.soh_upper}
        return memory.entering(called_for).having_counted(forecast).model_copy(update=renewed)
    after = _calmed(memory, forecast, today_s).having_counted(forecast)
    calm_s = (forecast.as_of_s or 0) - (after.calm_since_s or 0)
    falls = after.calm_forecasts >= CALM_FORECASTS and calm_s >= steady_s
    return after.entering(called_for) if falls else after


def _called_for(forecast: Forecast, today_s: float | None, *, is_trusted: bool) -> AlertState:
    if forecast.eol.state == "passed":
        return "end_of_life"
    if is_trusted and (of_knee := knee_state(forecast, _KNEE_CHANCE)) != "healthy":
        return of_knee
    return "end_near" if near_end.is_near(forecast, today_s) else "healthy"


def _is_disproved(memory: AlertMemory, forecast: Forecast) -> bool:
    """Whether the whole interval of its health now lies above the one on which its alert rests."""
    if memory.state == "end_of_life":
        return is_well_above_end(forecast.soh_lower, forecast)
    was_at_most = memory.soh_at_most
    return was_at_most is not None and (forecast.soh_lower or 0) > was_at_most + MARGIN_SOH


def _is_calm(state: AlertState, forecast: Forecast, today_s: float | None) -> bool:
    if state == "end_of_life":
        return (forecast.soh_lower or 0) > (forecast.eol_soh or 1) or is_well_above_end(forecast.soh, forecast)
    knee_is_unlikely = (forecast.knee.probability_within_horizon or 0) < CLEAR_BELOW
    return near_end.is_well_clear(forecast, today_s) and (knee_is_unlikely or state == "end_near")


def _calmed(memory: AlertMemory, forecast: Forecast, today_s: float | None) -> AlertMemory:
    """Count a forecast that calls for a milder state towards a calm spell, or end the spell if it is not calm."""
    if not _is_calm(memory.state, forecast, today_s):
        return memory.model_copy(update={"calm_forecasts": 0, "calm_since_s": None})
    if forecast.as_of_s == memory.as_of_s:
        return memory
    since_s = forecast.as_of_s if memory.calm_since_s is None else memory.calm_since_s
    return memory.model_copy(update={"calm_forecasts": memory.calm_forecasts + 1, "calm_since_s": since_s})
