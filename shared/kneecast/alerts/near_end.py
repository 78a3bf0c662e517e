"""Whether a cell is near or past its expected end of life, with a knee or without."""

from kneecast.alerts.states import MARGIN_SOH
from kneecast.messages import Forecast
from kneecast.settings.cohort import HORIZON_OF_LIFE

_WORN_WITHIN = 0.08
"""A date that is not trustworthy counts only if the health may be this near to the threshold too."""
_SURE_WITHIN = 0.05
"""With no date, the whole interval of the health must lie this near to it."""
_WELL_CLEAR = 2
"""An end is well clear once it is no longer near by this many times the limits."""


def horizon_s(forecast: Forecast) -> float:
    """How far ahead alerts look. Where the cohort has no typical life yet, the cell's own stands in."""
    if forecast.knee.horizon_s:
        return forecast.knee.horizon_s
    end_s, start_s = forecast.eol.time_s or forecast.as_of_s, forecast.started_at_s
    return 0 if end_s is None or start_s is None else HORIZON_OF_LIFE * (end_s - start_s)


def is_near(forecast: Forecast, today_s: float | None, widened: float = 1) -> bool:
    """Whether its end is expected within the horizon or before today, or its health is all but at the threshold."""
    eol, eol_soh, as_of_s = forecast.eol, forecast.eol_soh or 0, forecast.as_of_s or 0
    if forecast.soh is None or forecast.soh_lower is None or forecast.soh_upper is None:
        is_worn = is_at_threshold = False
    else:
        is_worn = forecast.soh_lower <= eol_soh + widened * _WORN_WITHIN
        # A health far below the threshold that has not ended the life is in doubt, as by a wrong nominal capacity.
        is_at_threshold = abs(forecast.soh - eol_soh) <= widened * MARGIN_SOH
        is_at_threshold &= forecast.soh_upper <= eol_soh + widened * _SURE_WITHIN
    if eol.time_s is None or forecast.status == "too_little_history":
        return is_at_threshold
    is_overdue = today_s is not None and eol.time_s <= today_s
    is_due = eol.time_s <= as_of_s + widened * horizon_s(forecast)
    return is_overdue or (is_due and (forecast.status == "ok" or is_worn))


def is_well_clear(forecast: Forecast, today_s: float | None) -> bool:
    return not is_near(forecast, today_s, _WELL_CLEAR)
