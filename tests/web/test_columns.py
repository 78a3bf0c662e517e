"""Each table of forecasts begins with the columns that it was released with."""

import pytest

from kneecast_services.exporter import forecasts

RELEASED = {
    "FORECAST_COMMAND": (
        "cell_id cohort model_version as_of_s status reason simulated soh fade_rank knee_state knee_time_s "
        "knee_lower_s knee_upper_s knee_observed eol_state eol_time_s eol_lower_s eol_upper_s eol_observed "
        "knee_method knee_horizon_s knee_probability_within_horizon alert_state pack_id retired "
    ),
    "EXPORT_COMMAND": (
        "cell_id cohort simulated model_version status reason as_of_s soh interval_level fade_rank knee_state "
        "knee_time_s knee_lower_s knee_upper_s knee_observed knee_method knee_horizon_s "
        "knee_probability_within_horizon eol_state eol_time_s eol_lower_s eol_upper_s eol_observed alert_state "
        "pack_id retired "
    ),
    "DOWNLOAD": (
        "cell_id pack_id cohort alert_state status retired simulated as_of_s soh horizon_s knee_state knee_time_s "
        "knee_lower_s knee_upper_s eol_state eol_time_s eol_lower_s eol_upper_s probability_within_horizon "
        "model_version days_to_knee days_to_eol "
    ),
}


@pytest.mark.parametrize("table", RELEASED)
def test_released_columns_keep_their_places(table):
    names, released = getattr(forecasts, table), RELEASED[table].split()
    assert list(names[: len(released)]) == released
    assert {"soh_lower", "soh_upper", "weak", "eol_date"} <= set(names) <= set(forecasts.COLUMNS)
