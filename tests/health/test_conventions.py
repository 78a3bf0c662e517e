"""A stream whose current or SOC is in another convention than its mapping says."""

import numpy as np
import pandas as pd
import pytest

import kneecast
from kneecast.evidence.conventions import misread_convention
from kneecast.model import forecast_without_model
from tests.health.packs import NOMINAL_AH, STEP_S, route


def forecast(sign=1, soc_scale=100):
    time_s, current_a = route(12, 0.5)
    state = 0.97 + np.cumsum(current_a) * STEP_S / 3600 / (0.85 * NOMINAL_AH)
    columns = {"current_a": sign * current_a, "voltage_v": 3.45 + 0.7 * state + 0.001 * current_a}
    telemetry = pd.DataFrame({"cell_id": "a", "time_s": time_s, "soc_percent": soc_scale * state, **columns})
    cells = pd.DataFrame({"cell_id": ["a"], "nominal_capacity_ah": NOMINAL_AH})
    [history] = kneecast.histories_from_frames(None, telemetry, cells)
    return forecast_without_model(history, kneecast.CohortSettings(), "there is no model")


@pytest.mark.parametrize(("wrong", "said"), [({"sign": -1}, "discharge_positive"), ({"soc_scale": 1}, "scale.soc")])
def test_the_forecast_names_the_convention_and_its_setting(wrong, said):
    assert (forecast().reason, forecast().soh) == ("there is no model", pytest.approx(0.85, abs=0.03))
    misread = forecast(**wrong)
    assert misread.soh is None
    assert said in misread.reason
    assert said in misread.health_reason


@pytest.mark.parametrize("sign", [1, -1])
def test_real_vehicles_are_taken_to_be_reversed_only_if_they_are(shared_data, sign):
    telemetry = pd.read_parquet(shared_data / "fleets" / "scut-ev" / "telemetry.parquet")
    telemetry["current_a"] *= sign
    histories = kneecast.histories_from_frames(None, telemetry)
    assert {misread_convention(history.log.periods) is None for history in histories} == {sign == 1}
