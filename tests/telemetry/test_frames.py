import numpy as np
import pandas as pd
import pytest

from kneecast import histories_from_frames
from kneecast.errors import BadInput
from kneecast.history import SOURCES
from kneecast.telemetry.trace import read_trace

START_S = 1_700_000_100
PACK = pd.DataFrame({"cell_id": ["a", "b", "c"], "pack_id": "bus", "nominal_capacity_ah": 50})


def test_cells_of_a_pack_are_compared_without_their_false_values(caplog):
    rows = [
        (cell_id, time_s, -5, 0 if (cell_id, time_s) == ("b", START_S + 100) else volts, 60)
        for cell_id, volts in zip("abc", (3.5, 3.6, 3.8), strict=True)
        for time_s in (0, 10, START_S, START_S + 100, START_S + 200)
    ]
    telemetry = pd.DataFrame(rows, columns=["cell_id", "time_s", "current_a", "voltage_v", "soc_percent"])
    trace = read_trace(histories_from_frames(telemetry=telemetry, cells=PACK)[1].windows)
    assert trace.start_s.tolist() == [START_S]
    # For one sample the median is of the two cells that gave a voltage.
    found = [trace.voltage_v, trace.min_cell_voltage_v, trace.max_cell_voltage_v, trace.soc_percent]
    np.testing.assert_allclose(found, [[3.625], [3.5], [3.8], [60]], atol=1e-4)
    np.testing.assert_allclose(trace.deviation_v, [[-0.125, 0, 0.175]], atol=1e-4)
    assert "left out 2 samples with a time from a clock" in caplog.text


def test_cells_that_carry_different_currents_are_not_compared():
    telemetry = pd.DataFrame({"cell_id": list("abab"), "time_s": [0, 0, 9, 9], "current_a": [1, 2] * 2, "voltage_v": 4})
    trace = read_trace(histories_from_frames(telemetry=telemetry, cells=PACK)[0].windows)
    assert (len(trace), trace.cells) == (1, ())


def test_a_packs_state_of_health_reaches_its_cells_as_a_test_of_the_whole():
    table = pd.DataFrame({"cell_id": "bus", "time_s": [0, START_S, START_S + 9], "soh_percent": [99, 90, 255]})
    histories = histories_from_frames(table, cells=PACK)
    assert [history.readings.tolist() for history in histories] == [[(START_S, 45, SOURCES.index("pack_test"))]] * 3
    [alone] = histories_from_frames(table)
    assert (alone.cell.has_stand_in_nominal, alone.readings["capacity_ah"].tolist()) == (True, [0.9])


def test_an_absurd_nominal_capacity_is_refused_by_name():
    with pytest.raises(BadInput, match="cell 'a': nominal_capacity_ah"):
        histories_from_frames(cells=PACK.assign(nominal_capacity_ah=1e-300))
