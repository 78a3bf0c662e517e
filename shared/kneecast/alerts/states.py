"""The alert states, and what is remembered of a cell from one forecast to the next."""

from pydantic import BaseModel, ConfigDict

from kneecast.messages import AlertState, Forecast

SEVERITY: tuple[AlertState, ...] = ("healthy", "end_near", "knee_imminent", "knee_passed", "end_of_life")
"""`end_near` is the warning for those that get none of a knee, and so gives way to one."""
RAISE_AT = 0.5
"""An alert is raised once a knee within the horizon is as likely as not."""
CLEAR_BELOW = 0.2
"""A forecast is *calm* if that probability is below this. The gap up to `RAISE_AT` keeps a state from flapping."""
CALM_FORECASTS = 3
"""A state falls after this many calm forecasts in a row, each on new data."""
MARGIN_SOH = 0.02
"""A health disproves an earlier one only if it lies this far above it."""


class AlertMemory(BaseModel):
    """What the state machine remembers of one cell."""

    model_config = ConfigDict(frozen=True)

    state: AlertState = "healthy"
    transitions: int = 0
    calm_forecasts: int = 0
    calm_since_s: float | None = None
    as_of_s: float | None = None
    model_version: str | None = None
    """With `as_of_s`, names the last forecast that counted."""
    provisional: bool = False
    """Whether that forecast's status was other than `ok`."""
    soh_at_most: float | None = None
    """The upper end of the health in the last forecast that called for the state."""
    doubted_s: float | None = None
    """The time of that model's last forecast that was not trustworthy."""

    def entering(self, state: AlertState) -> "AlertMemory":
        if state == self.state:
            return self
        return self.model_copy(update={"state": state, "calm_forecasts": 0, "calm_since_s": None})

    def having_counted(self, forecast: Forecast) -> "AlertMemory":
        named = {"as_of_s": forecast.as_of_s, "model_version": forecast.model_version}
        return self.model_copy(update=named | {"provisional": forecast.status != "ok"})

    def is_second_opinion(self, forecast: Forecast) -> bool:
        """Whether this is another model's forecast from data that has been judged already."""
        return forecast.as_of_s == self.as_of_s and forecast.model_version != self.model_version


def knee_state(forecast: Forecast, least_chance: float = RAISE_AT) -> AlertState:
    """The state that the chance of a knee calls for."""
    if (forecast.knee.probability_within_horizon or 0) < least_chance:
        return "healthy"
    return "knee_passed" if forecast.knee.state == "passed" else "knee_imminent"


def has_no_grounds(forecast: Forecast) -> bool:
    """Whether the cell's data was judged, and shows neither a health nor a date. A forecast that failed is not such."""
    undated = forecast.eol.time_s is None and forecast.knee.time_s is None
    return forecast.health_reason is not None and forecast.soh is None and undated


def is_well_above_end(soh: float | None, forecast: Forecast) -> bool:
    return soh is not None and soh > (forecast.eol_soh or 1) + MARGIN_SOH
