"""Capacity tables and tables of cells."""

import numpy as np
import pandas as pd
import pytest

from kneecast.errors import BadInput
from kneecast.readers import NotData, ReadOptions, read_file
from tests.readers.made import as_text, inspect, warned, write

CYCLES = np.arange(1, 41) * 50
CAPACITY = (1.1 - CYCLES / 10_000).round(4)
DATES = pd.Timestamp("2021-01-01") + pd.to_timedelta(CYCLES, "h")


def readings(path, **options):
    with read_file(path, ReadOptions(**options)) as recording:
        return recording.readings


@pytest.mark.parametrize(
    "columns",
    [
        {"Cycle": CYCLES, "Discharge Capacity (mAh)": CAPACITY * 1000, "Charge Capacity (mAh)": 5},
        {"Cycle number": [f"{cycle:,}" for cycle in CYCLES], "Q": CAPACITY},
        {"hours": CYCLES, "capacity": -CAPACITY},
        {"age_days": CYCLES / 24, "capacity_ah": CAPACITY},
        {"cycle": CYCLES, "time": 3000 - CYCLES / 10, "capacity_ah": CAPACITY},
        {"Checkup date": DATES.strftime("%d/%m/%Y %H:%M"), "cycle": 1, "Capacity / Ah": CAPACITY},
        {"Cycle_Index": CYCLES, "End_Time": None, "Test_Time (s)": CYCLES * 3600, "Discharge_Capacity (Ah)": CAPACITY},
        {
            "Cycle_Index": CYCLES,
            "Test_Time(s)": CYCLES * 3600,
            "Current(A)": 0,
            "Voltage(V)": 3,
            "Discharge_Capacity(Ah)": CAPACITY.cumsum(),
        },
    ],
    ids=range(8),
)
def test_capacity_against_cycles_hours_days_or_dates(tmp_path, columns):
    read = readings(write(tmp_path, columns))["cell"]
    np.testing.assert_allclose(read["capacity_ah"], CAPACITY)
    np.testing.assert_allclose(np.diff(read["time_s"]), 50 * 3600)


def test_cycles_are_said_to_stand_for_time(tmp_path):
    path = write(tmp_path, {"cycle": CYCLES, "capacity_ah": CAPACITY})
    assert warned(inspect(path), "counts as one hour")
    assert readings(path, hours_per_cycle=24)["cell"]["time_s"][0] == 50 * 86_400


def test_a_column_for_each_cell(tmp_path):
    path = write(tmp_path, {"cycle": CYCLES, "A7": CAPACITY, "B2": np.where(CYCLES <= 500, CAPACITY, np.nan)})
    with pytest.raises(BadInput, match="give --wide"):
        readings(path)
    assert {name: len(read) for name, read in readings(path, wide=True).items()} == {"A7": 40, "B2": 10}


def test_cells_that_no_known_column_tells_apart_are_refused(tmp_path):
    table = pd.concat([pd.DataFrame({"x": slot, "cycle": CYCLES, "capacity_ah": CAPACITY}) for slot in "ab"])
    with pytest.raises(BadInput, match="--column cell_id=NAME"):
        readings(write(tmp_path, table.assign(capacity_ah=np.linspace(1, 0.8, 80))))
    assert list(readings(write(tmp_path, table), columns={"cell_id": "x"})) == ["a", "b"]


def test_ids_stay_text(tmp_path):
    path = write(tmp_path, "cell_id,time_s,capacity_ah\n007,0,1\n7,0,1\nNA,0,1\n1e3,0,1\n'=x,0,1\n")
    summary = inspect(path)
    assert summary["cell_ids"] == ["007", "7", "NA", "1e3", "=x"]
    assert warned(summary, "look alike but are kept apart: '007', '7'")
    with pytest.raises(BadInput, match="--cell-id names one cell"):
        inspect(path, cell_id="a")


def test_impossible_capacities_are_left_out_and_reported(tmp_path):
    summary = inspect(write(tmp_path, "time_s,capacity_ah\n0,1\n1,0\n2,0.9\n9e9,0.8\n3,0.7\n"))
    assert summary["capacities_ah"] == [1, 0.9, 0.7]
    assert warned(summary, "zero, negative or absurd")
    assert warned(summary, "future time")


def test_a_table_of_cells(tmp_path):
    text = "Cell ID;Nominal capacity (mAh);Cohort;Started at;Batch\na;1100,5;lfp;21.03.2024;007\n;;;;\nb;;;;\n"
    with read_file(write(tmp_path, text)) as recording:
        first = {"nominal_capacity_ah": 1.1005, "cohort": "lfp", "started_at_s": 1710979200, "labels": {"Batch": "007"}}
        assert recording.cells == {"a": first, "b": {}}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,big", "line 2: cannot read 'big'"),
        ("a,-1", "line 2: nominal_capacity_ah: Input should be greater than"),
        ("a,1\na,2", "line 3: an earlier row gives cell 'a' another nominal"),
        (",1", "line 2: it names no cell"),
    ],
)
def test_a_wrong_table_of_cells(tmp_path, rows, cause):
    with pytest.raises(BadInput, match=cause):
        inspect(write(tmp_path, f"cell_id,nominal_capacity_ah\n{rows}\n"))


def test_a_table_of_something_else_is_not_data(tmp_path):
    text = as_text({"cell_id": ["a"], "eol_cycle": [800]})
    with pytest.raises(NotData):
        inspect(write(tmp_path, text, "knees.csv"))
    assert inspect(write(tmp_path, text, "cells.csv"))["kind"] == "cells"
