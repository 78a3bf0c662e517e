"""The loggers' files and Neware's binaries among the shared data."""

import json

import pytest

from tests.readers.made import inspect

FILES = """bms_log_as_capacity current_sentinel dead_probe fahrenheit_values grafana_units home_assistant
    influx_annotated inverter_columns newest_first_sign numeric_direction on_change packed_time
    split_current staggered_signals unset_clock unsigned_wrap victron_vrm voltage_glitch
    overshoot_drops_full short_fast_charge"""


@pytest.mark.parametrize("name", FILES.split())
def test_a_loggers_file_gives_the_right_figures(shared_data, name):
    right = json.loads((shared_data / "loggers/expected.json").read_text())[f"{name}.csv"]["right"]
    summary = inspect(shared_data / f"loggers/{name}.csv")
    assert summary["capacities_ah"] == pytest.approx(right.pop("capacities_ah"), rel=0.025)
    assert {figure: summary[figure] for figure in right} == pytest.approx(right)


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("neware.nda", [439, -50.5e-6, 50.5e-6, -0.101, -0.0849]),
        ("neware.ndax", [1464, -119.9e-6, 120e-6, 1.4995, 4.3998]),
    ],
)
def test_newares_binary_files(shared_data, name, figures):
    summary = inspect(shared_data / "exports" / name)
    found = [summary[figure] for figure in ("rows", "current_min_a", "current_max_a", "voltage_min_v", "voltage_max_v")]
    assert found == pytest.approx(figures, rel=0.005)
    assert (summary["format"], summary["clock"], summary["cell_ids"]) == ("neware", "unix", ["neware"])
