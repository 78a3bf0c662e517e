import numpy as np
import pandas as pd
import pytest

from kneecast.evidence.discharges import find_discharges, full_discharges
from kneecast.frames import histories_from_frames
from kneecast.history import SOURCES, CellHistory, make_readings
from kneecast.messages import Cell
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S, Samples, make_windows

CHARGE, DISCHARGE = (3600, 1, 3.2, 4.2), (3600, -1, 4.1, 3.0)
REST_FULL, REST_EMPTY = (600, 0, 4.18, 4.17), (600, 0, 3.1, 3.2)
GAP = (5000, np.nan, 0, 0)


def cycle(*steps, start_s=WINDOW_S - 5000):
    """Steps of (seconds, current, first voltage, last voltage), sampled every two seconds."""
    current = np.concatenate([np.full(seconds // 2, amperes) for seconds, amperes, _, _ in steps])
    voltage = np.concatenate([np.linspace(first, last, seconds // 2) for seconds, _, first, last in steps])
    return make_windows(Samples.of(start_s + 2.0 * np.arange(len(current)), current, voltage))


def capacities(*steps, **limits):
    return full_discharges(find_discharges(cycle(*steps)), **limits)["capacity_ah"].tolist()


CASES = {
    "two cycles": ([CHARGE, REST_FULL, DISCHARGE, REST_EMPTY] * 2, [1, 1]),
    "no rests": ([DISCHARGE, CHARGE, DISCHARGE], [1, 1]),
    "unlogged charge": ([DISCHARGE, REST_FULL, DISCHARGE], [1, 1]),
    "pulses before": ([CHARGE, *[REST_FULL, (10, -3, 4.0, 3.9)] * 3, REST_FULL, DISCHARGE], [1]),
    "pulses after": ([CHARGE, DISCHARGE, *[REST_EMPTY, (10, -3, 3.0, 2.9)] * 3, REST_EMPTY], [1]),
    "pause": ([CHARGE, (1800, -1, 4.1, 3.6), (600, 0, 3.7, 3.7), (1800, -1, 3.6, 3.0)], [1]),
    "not empty": ([CHARGE, DISCHARGE, CHARGE, (1800, -1, 4.1, 3.5), CHARGE], [1]),
    "not full": ([CHARGE, DISCHARGE, (1800, 1, 3.2, 3.8), (1800, -1, 3.7, 3.0)], [1]),
    "gap": ([CHARGE, DISCHARGE, CHARGE, (1800, -1, 4.1, 3.6), GAP, (1700, -1, 3.55, 3.0)], [1]),
    "half cell": ([CHARGE, (3600, -5e-5, 2.6, 0.05)], [5e-5]),
    "none": ([CHARGE, REST_FULL], []),
}


@pytest.mark.parametrize(("steps", "expected"), CASES.values(), ids=CASES)
def test_only_full_discharges_give_readings(steps, expected):
    assert capacities(*steps) == pytest.approx(expected, rel=0.002)


def test_a_cell_never_seen_empty_gives_no_reading():
    shallow = [(1200, 1, 3.7, 4.2), (1200, -1, 4.1, 3.6)] * 3
    assert capacities(*shallow, nominal_capacity_ah=1) == capacities(*shallow, empty_voltage_v=3.0) == []


def test_a_check_up_outranks_a_derived_reading_and_both_a_bms_estimate():
    days = [0, 2, 4]
    windows = [window for day in days for window in cycle(CHARGE, DISCHARGE, start_s=day * 86_400)]
    readings = make_readings([7000, 7100, 2 * 86_400, 6 * 86_400], [1.01, 1.02, 1.03, 1.04], [1, 0, 1, 1])
    best = CellHistory(Cell(cell_id="a"), readings, windows).best_readings(CohortSettings(), as_measured=True)
    assert [SOURCES[source] for source in best["source"]] == ["checkup", "derived", "derived", "bms"]
    assert best["capacity_ah"] == pytest.approx([1.02, 1, 1, 1.04], rel=0.002)


def test_capacity_derived_on_calce_is_within_one_percent_of_the_record(shared_data):
    folder = shared_data / "fleets" / "calce"
    recorded = pd.read_parquet(folder / "capacity.parquet")
    for history in histories_from_frames(telemetry=pd.read_parquet(folder / "telemetry.parquet")):
        derived, own = history.capacity(CohortSettings()), recorded[recorded.cell_id == history.cell.cell_id]
        nearest = np.abs(derived.time_s[:, None] - own.time_s.to_numpy()).argmin(axis=1)
        assert len(nearest) > 0.95 * len(own)
        assert np.median(np.abs(derived.capacity_ah / own.capacity_ah.to_numpy()[nearest] - 1)) < 0.01
