"""Whether a cell is near or past its expected end of life, with a knee or without."""

import math

from kneecast.alerts.states import MARGIN_SOH
from kneecast.messages import Forecast
from kneecast.settings.cohort import HORIZON_OF_LIFE
from kneecast.units import DAY_S

_WORN_WITHIN = 0.1
"""A cell is worn once its health is this near to the threshold."""
_IF_LATE = 1.5
"""A worn cell whose date is doubtful is warned this many horizons ahead."""
_SURE_WITHIN = 0.05
"""With no date, the whole interval of the health must lie this near to it."""
_HORIZON_OF_UNKNOWN_AGE_S = 180 * DAY_S
"""For a pack that was already worn when it was first seen, and has no start date."""
_WELL_CLEAR = 2
"""An end is well clear once it is no longer near by this many times the limits."""


def horizon_s(forecast: Forecast) -> float:
    """How far ahead alerts look. Where the cohort has no typical life yet, the cell's own stands in."""
    if forecast.knee.horizon_s:
        return forecast.knee.horizon_s
    end_s, start_s = forecast.eol.time_s or forecast.as_of_s, forecast.started_at_s
    return _HORIZON_OF_UNKNOWN_AGE_S if end_s is None or start_s is None else HORIZON_OF_LIFE * (end_s - start_s)


def is_near(forecast: Forecast, today_s: float | None, widened: float = 1) -> bool:
    """Whether its end is expected within the horizon or before today, or its health is all but at the threshold."""
    eol = forecast.eol
    spare, most = (
        math.inf if soh is None else (soh - (forecast.eol_soh or 0)) / widened
        for soh in (forecast.soh, forecast.soh_upper)
    )
    if eol.time_s is None or forecast.status == "too_little_history":
        # A health that is surely below the threshold but has not ended the life is in doubt, as by a wrong nameplate.
        return (abs(spare) <= MARGIN_SOH or spare < 0 < most) and most <= _SURE_WITHIN
    if today_s is not None and eol.time_s <= today_s:
        return True
    left_s, ahead_s = eol.time_s - (forecast.as_of_s or 0), widened * horizon_s(forecast)
    if forecast.status == "ok":
        return left_s <= ahead_s
    # The health must bear a doubtful date out. Such a date may as well be late, so it is warned of sooner.
    return spare <= _WORN_WITHIN and left_s <= _IF_LATE * ahead_s


def is_well_clear(forecast: Forecast, today_s: float | None) -> bool:
    return not is_near(forecast, today_s, _WELL_CLEAR)
