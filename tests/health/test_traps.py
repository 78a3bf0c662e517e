"""Files that reproduce reported faults of real BMSs, through the commands that a user would run."""

import json

import pytest

from tests.importing.conftest import kneecast  # noqa: F401

TRAPS = [
    "charge_over_midnight.parquet", "dead_band.parquet", "hourly_means_aged.csv", "lfp_emptied.parquet",
    "near_empty_nights.parquet", "soc_follows_voltage.parquet", "soc_window.parquet", "soc_window_narrowed.parquet",
    "soh_reset.parquet", "string_offline.parquet", "stuck_soh.parquet", "winter_capacity.parquet", "winter_soc.parquet",
    "winter_then_summer.parquet", "power_and_voltage.csv", "capacity_in_kwh.csv",
]  # fmt: skip


@pytest.mark.parametrize("name", TRAPS)
def test_a_misleading_log_gets_a_band_that_holds_the_truth_or_no_health(kneecast, shared_data, name):  # noqa: F811
    case = json.loads((shared_data / "traps/expected.json").read_text())[name]
    right = case["right"]
    kneecast("import", shared_data / "traps" / name, *case["options"])
    kneecast("train")
    cells = kneecast("forecast", "--json").lines
    weakest = min(cells, key=lambda cell: cell["soh"] or 9)
    if weakest["soh"] is not None or right["must_answer"]:
        assert weakest["soh_lower"] - 0.01 <= right["true_soh"] <= weakest["soh_upper"] + 0.01
    if right["must_answer"]:
        assert weakest["soh_upper"] - weakest["soh_lower"] <= 0.15
    if "end_of_life" in right:
        assert any(cell["eol"]["state"] == "passed" for cell in cells) == right["end_of_life"]
    if "weak_cells" in right:
        assert not any(cell["weak"] for cell in cells)
