"""Files that reproduce reported faults of real BMSs, through the commands that a user would run."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from kneecast.history import CellHistory, make_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.telemetry import make_windows, pack_samples
from kneecast.units import YEAR_S
from tests.health.test_without_a_model import holds, judged
from tests.importing.conftest import kneecast  # noqa: F401

TRAPS = [
    "charge_over_midnight.parquet", "dead_band.parquet", "hourly_means_aged.csv", "lfp_emptied.parquet",
    "near_empty_nights.parquet", "soc_follows_voltage.parquet", "soc_window.parquet", "soc_window_narrowed.parquet",
    "soh_reset.parquet", "string_offline.parquet", "stuck_soh.parquet", "winter_capacity.parquet", "winter_soc.parquet",
    "winter_then_summer.parquet", "power_and_voltage.csv", "capacity_in_kwh.csv",
]  # fmt: skip


def log_of(rows):
    time_s, current_a, *others = rows[["time_s", "current_a", "temperature_c", "soc_percent"]].to_numpy(float).T
    return Log(make_windows(pack_samples(time_s, current_a, rows.filter(like="cell_").to_numpy(float), *others)))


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


@pytest.mark.parametrize("name", ["serial_dates.csv", "repeated_columns.csv"])
def test_a_misleading_table_is_read_as_it_was_meant(kneecast, shared_data, name):  # noqa: F811
    case = json.loads((shared_data / "traps/expected.json").read_text())[name]
    [summary] = kneecast("inspect", shared_data / "traps" / name, "--json", *case["options"]).lines
    assert {figure: summary[figure] for figure in case["right"]} == case["right"]


@pytest.mark.parametrize("pack_id", ["storage-00", "storage-05"])
def test_a_rack_first_logged_slowly_in_its_fourth_year_is_unknown_or_within_its_band(shared_data, pack_id):
    """The rack is simulated. Its SOC is counted against the nameplate, and reads over 100% at this rate of logging."""
    folder = shared_data / "field/storage"
    rows = pd.read_parquet(folder / f"packs/{pack_id}.parquet")
    rows = rows[(rows["time_s"] - rows["time_s"][0]).between(3 * YEAR_S, 3.3 * YEAR_S)][::3]
    time_s, log = rows["time_s"].to_numpy(float), log_of(rows)
    truth = pd.read_parquet(folder / "truth.parquet", filters=[("pack_id", "==", pack_id), ("cell", "==", 1)])
    tested_s = time_s[len(time_s) // 2]
    tested_ah, true_ah = np.interp([tested_s, time_s[-1]], truth["time_s"], truth["capacity_ah"])
    untested = CellHistory(Cell(cell_id="a", pack_id="p", nominal_capacity_ah=280), windows=log, position="1")
    assert (forecast := judged(untested)).soh is None or holds(forecast, true_ah / 280)
    assert holds(judged(replace(untested, readings=make_readings([tested_s], [tested_ah]))), true_ah / 280)


@pytest.mark.parametrize("pack_id", ["cabinets-06", "cabinets-12", "cabinets-14", "cabinets-18"])
def test_a_cabinet_that_was_worn_when_its_log_began_is_unknown_or_within_its_band(shared_data, pack_id):
    """The cabinet is simulated. The season changes the shape of its charges more than half a year's fade does."""
    folder = shared_data / "field/cabinets"
    whole = pd.read_parquet(folder / f"packs/{pack_id}.parquet")
    truth = pd.read_parquet(folder / "truth.parquet", filters=[("pack_id", "==", pack_id), ("cell", "==", 1)])
    for years in (3.25, 4.5):
        rows = whole[(whole["time_s"] - whole["time_s"][0]).between(years * YEAR_S, (years + 0.5) * YEAR_S)]
        cell = Cell(cell_id="a", pack_id="p", nominal_capacity_ah=75)
        forecast = judged(CellHistory(cell, windows=log_of(rows), position="1"))
        true_ah = np.interp(rows["time_s"].max(), truth["time_s"], truth["capacity_ah"])
        assert forecast.soh is None or holds(forecast, true_ah / 75)
