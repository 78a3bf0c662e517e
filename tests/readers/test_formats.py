"""Each vendor's layout, written here for a made-up cell; and the real exports, where they are at hand."""

import gzip
import json
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from kneecast.errors import BadInput
from kneecast.readers import read_file
from tests.readers.made import (
    START,
    as_text,
    assert_reads_as,
    clean,
    clock,
    cycling,
    inspect,
    samples_of,
    state,
    warned,
    write,
)
from tests.readers.matlab_batch import write_batch

CELL = cycling()
TIME, CURRENT, VOLTAGE, CELSIUS = (CELL[name] for name in ("time_s", "current_a", "voltage_v", "temperature_c"))
US_DATES = CELL["date"].dt.strftime("%m/%d/%Y %I:%M:%S %p")
ARBIN = {
    "Data_Point": CELL.index,
    "Date_Time": CELL["date"],
    "Test_Time(s)": TIME,
    "Step_Index": CELL["step"],
    "Cycle_Index": CELL["cycle"],
    "Current(A)": CURRENT,
    "Voltage(V)": VOLTAGE,
    "Aux_Temperature(¡æ)_1": CELSIUS,
}


def layered(header, columns):
    lines = ["Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh)", ",Step ID,Step Name,Step Time,Capacity(mAh)", ",," + header]
    for row, record in enumerate(as_text(dict(enumerate(columns)), header=False).splitlines()):
        if CELL["step_s"][row] == 60:
            lines += [f"{CELL['cycle'][row]},1000,1000"] * int(CELL["step"][row] == 1) + [",7,CC_Chg,1:00:00,1000,5,3"]
        lines.append(",," + record)
    return "\n".join(lines) + "\n"


LAYOUTS = {
    "bdf labels": as_text(
        {
            "Test Time / ms": TIME * 1000,
            "Current / A": CURRENT,
            "Voltage / V": VOLTAGE,
            "Ambient Temperature / degC": 20,
            "Surface Temperature T2 / degC": 50,
            "Surface Temperature T1 / degC": CELSIUS,
        }
    ),
    "bdf names": as_text(
        {
            "test_time_second": TIME,
            "voltage_volt": VOLTAGE,
            "current_ampere": CURRENT,
            "unix_time_second": TIME + 1_711_008_000,
            "temperature_t1_celsius": CELSIUS,
        }
    ),
    "battery-archive": as_text(
        {
            "Date_Time": CELL["date"],
            "Test_Time (s)": TIME,
            "Cycle_Index": CELL["cycle"] * 1.0,
            "Current (A)": CURRENT,
            "Voltage (V)": VOLTAGE,
            "Environment_Temperature (C)": None,
            "Cell_Temperature (C)": CELSIUS,
        }
    ),
    "arbin": as_text(ARBIN),
    "arbin with tabs in its dates": as_text(ARBIN | {"Date_Time": "\t" + US_DATES}, quoting=2),
    "maccor unsigned, in minutes without saying so": "Name:\tx\nTester\tMaccor #4\n\n"
    + as_text(
        {
            "Rec": CELL.index,
            "Cycle C": CELL["cycle"],
            "TestTime": TIME / 60,
            "Current [A]": CURRENT.abs(),
            "Voltage [V]": VOLTAGE,
            "Md": state(CELL),
            "DPT Time": US_DATES,
            "Temp 1": CELSIUS,
        },
        sep="\t",
        decimal=",",
    ),
    "maccor in millivolts called volts": "Today's Date\t03/28/2024\n"
    + as_text(
        {
            "Rec#": CELL.index,
            "Cyc#": CELL["cycle"],
            "TestTime": clock(TIME + 300_000, "  {d}d {h:02}:{m:02}:{s}.0"),
            "mAmps": CURRENT * 1000,
            "Volts": (VOLTAGE * 1000).round(2),
            "State": state(CELL),
            "Aux #1": 1.5,
            " Units": " V ",
            "Aux #2": CELSIUS,
            "Units": " C ",
        },
        sep="\t",
    ),
    "maccor with only a charge counter to give the unit of time": as_text(
        {
            "Rec#": CELL.index,
            "Cyc#": CELL["cycle"],
            "TestTime": TIME / 60,
            "Amp-hr": CURRENT.abs() * CELL["step_s"] / 3600,
            "Amps": -CURRENT,
            "Volts": VOLTAGE,
            "State": state(CELL),
            "EVTemp (C)": CELSIUS,
        }
    ),
    "maccor with days between colons": as_text(
        {
            "Rec#": CELL.index,
            "Cycle P": 0,
            "Test Time": clock(TIME + 80_000, ":{d}:{h:02}:{m:02}:{s:02}"),
            "Current (A)": CURRENT,
            "Voltage (V)": VOLTAGE,
            "DPT": None,
            "Temp 1": CELSIUS,
        }
    ),
    "neware flat": as_text(
        {
            "DataPoint": CELL.index,
            "Step Type": state(CELL, "CC Chg", "CC DChg", "Rest"),
            "Time": clock(CELL["step_s"]),
            "Total Time": clock(TIME + 90_000),
            "Current(μA)": CURRENT * 1e6,
            "Voltage(V)": VOLTAGE,
            "T1(℃)": CELSIUS,
        }
    ),
    "neware layered, with step times only": layered(
        "Record ID,Time(H:M:S:ms),Vol(mV),Cur(mA),Temperature(C),Realtime",
        [
            CELL.index,
            clock(CELL["step_s"], "{h}:{m:02}:{s:02}:000"),
            (VOLTAGE * 1000).round(1),
            CURRENT * 1000,
            CELSIUS,
            CELL["date"],
        ],
    ),
    "neware in Chinese": as_text(
        {
            "数据序号": CELL.index,
            "工步类型": state(CELL, "恒流充电", "恒流放电", "搁置"),
            "总时间": clock(TIME),
            "电流(mA)": CURRENT.abs() * 1000,
            "电压(V)": VOLTAGE,
            "温度(℃)": CELSIUS,
        }
    ).encode("gbk"),
    "biologic": (
        "EC-Lab ASCII FILE\nNb header lines : 5\n\nAcquisition started on : 03/21/2024 08:00:00.000\n"
        + as_text(
            {"mode": 1, "time/s": TIME, "Ewe/V": VOLTAGE, "<I>/mA": CURRENT * 1000, "Temperature/°C": CELSIUS},
            sep="\t",
            decimal=",",
            float_format="%.7E",
        )
    ).encode("cp1252"),
    "basytec between spaces": "~Resultfile from Basytec Battery Test System\n~\n"
    + as_text(
        {
            "~Time[h]": TIME / 3600,
            "DataSet": CELL.index,
            "DateTime": CELL["date"].dt.strftime("%d.%m.%Y %H:%M:%S"),
            "Command": state(CELL, "Charge", "Discharge", "Pause"),
            "U[V]": VOLTAGE,
            "I[A]": CURRENT,
            "T1[°C]": CELSIUS,
        }
    ).replace(",", " "),
    "novonix": '[Summary]\nNovonix\n[End Summary]\n[Protocol]\n{"a":"b","c":[1,2]}\n[End Protocol]\n[Data]\n'
    + as_text(
        {
            "Date and Time": CELL["date"],
            "Run Time (h)": (TIME / 3600).round(7),
            "Current (A)": CURRENT,
            "Potential (V)": VOLTAGE,
            "Circuit Temperature (°C)": 40,
            "Temperature (°C)": CELSIUS,
        }
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_vendor_layouts_are_recognised_by_content(tmp_path, layout):
    path = write(tmp_path, LAYOUTS[layout], "export.dat")
    assert_reads_as(path, CELL)
    summary = inspect(path)
    assert summary["format"] == layout.split()[0]
    assert summary["capacities_ah"] == pytest.approx([1, 1], rel=1e-4)


def test_a_date_in_the_preamble_dates_the_rows(tmp_path):
    assert inspect(write(tmp_path, LAYOUTS["biologic"]))["start_s"] == START.timestamp()
    summary = inspect(write(tmp_path, LAYOUTS["biologic"]), time_zone="Europe/Berlin")
    assert summary["start_s"] == START.timestamp() - 3600


def test_a_workbook_is_read_across_its_data_sheets(tmp_path):
    table = pd.DataFrame(ARBIN)
    with pd.ExcelWriter(tmp_path / "test.xlsx") as book:
        pd.DataFrame({"TEST REPORT": ["x"]}).to_excel(book, sheet_name="Global_Info")
        table.groupby("Cycle_Index", as_index=False).last().to_excel(book, sheet_name="Statistics_1", index=False)
        table[:150].to_excel(book, sheet_name="Channel_1_1", index=False)
        table[150:].to_excel(book, sheet_name="Channel_1_2", index=False, startrow=2, startcol=1)
    assert_reads_as(tmp_path / "test.xlsx", CELL)
    assert inspect(tmp_path / "test.xlsx")["cell_ids"] == ["test"]


def test_a_sheet_for_each_cell(tmp_path):
    with pd.ExcelWriter(tmp_path / "cells.xlsx") as book:
        for name in ("left", "right"):
            clean(CELL).to_excel(book, sheet_name=name, index=False)
    assert inspect(tmp_path / "cells.xlsx")["cell_ids"] == ["left", "right"]
    assert_reads_as(tmp_path / "cells.xlsx", CELL, sheet="right")
    with pytest.raises(BadInput, match="no sheet 'middle' among 'left', 'right'"):
        inspect(tmp_path / "cells.xlsx", sheet="middle")


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.csv", as_text(clean(CELL)))


def nested_json(path):
    rows = (
        {
            "ts": row.date.isoformat(),
            "data": {"current": row.current_a, "voltage": row.voltage_v, "temp": row.temperature_c},
        }
        for row in CELL.itertuples()
    )
    path.write_text("\n".join(map(json.dumps, rows)))


CONTAINERS = {
    "gzip": lambda path: clean(CELL).to_csv(path, compression="gzip", sep="\t"),
    "bzip2": lambda path: clean(CELL).to_csv(path, compression="bz2"),
    "xz": lambda path: clean(CELL).to_csv(path, compression="xz"),
    "zip": zipped,
    "json lines": lambda path: clean(CELL).to_json(path, orient="records", lines=True),
    "json array": lambda path: clean(CELL).to_json(path, orient="records", indent=1),
    "nested json": nested_json,
    "messages": lambda path: path.write_text(json.dumps({"cell_id": "a"} | clean(CELL).to_dict("list")) + "\n"),
    "parquet with timestamps": lambda path: CELL.drop(columns=["time_s", "step_s"]).to_parquet(path),
    "gzipped parquet": lambda path: path.write_bytes(gzip.compress(clean(CELL).to_parquet())),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_are_recognised_by_content(tmp_path, container):
    CONTAINERS[container](tmp_path / "data")
    assert_reads_as(tmp_path / "data", CELL)


def test_a_partitioned_folder_is_one_table_in_any_order(tmp_path):
    table = pd.concat([clean(CELL).assign(cell_id=name) for name in ("a/1", "b")]).sample(frac=1, random_state=0)
    table.assign(shard=table.index % 3).to_parquet(tmp_path / "lake", partition_cols=["shard", "cell_id"])
    (tmp_path / "lake" / "_SUCCESS").touch()
    for _, read in (groups := samples_of(tmp_path / "lake").groupby("cell_id")):
        np.testing.assert_array_equal(clean(read), clean(CELL))
    assert set(groups.groups) == {"a/1", "b"}


def test_a_pack_log_becomes_cells(tmp_path):
    log = {"Timestamp": CELL["date"], "Battery ID": 0, "Current (A)": CURRENT, "Pack Voltage (V)": VOLTAGE * 2}
    log |= {f"Cell Voltage {number} (mV)": (VOLTAGE * 1000).round() * (number < 3) for number in (1, 2, 3)}
    log |= {"Temperature 1 (C)": 20, "Temperature 2 (C)": 30, "Temperature 3 (C)": 0, "Temperature 4 (C)": 0}
    table = pd.DataFrame(log)
    table.loc[0, "Cell Voltage 2 (mV)"] = 65535
    path = write(tmp_path, table, "shed.csv")
    with read_file(path) as recording:
        assert recording.cells == {"shed-01": {"pack_id": "shed"}, "shed-02": {"pack_id": "shed"}}
    read = samples_of(path)
    assert read.groupby("cell_id").size().tolist() == [len(CELL), len(CELL) - 1]
    assert set(read["temperature_c"]) == {25}
    summary = inspect(path, cell_id="van")
    assert summary["cell_ids"] == ["van-01", "van-02"]
    assert summary["voltage_max_v"] == pytest.approx(2 * summary["cell_voltage_max_v"], rel=1e-3)


@pytest.mark.parametrize("current_in_c_rate", [True, False])
def test_a_matlab_batch(tmp_path, current_in_c_rate):
    path = write_batch(tmp_path / "renamed.mat", "2018-04-12", 4, current_in_c_rate=current_in_c_rate)
    summary = inspect(path)
    assert summary["cell_ids"] == ["b3c0", "b3c1", "b3c3"]
    assert warned(summary, "left out 'b3c2', as the authors do")
    assert (summary["current_min_a"], summary["current_max_a"]) == pytest.approx((-1, 1))
    assert summary["duration_s"] == pytest.approx(2 * 129 * 60, abs=0.01)
    assert summary["capacities_ah"] == [1, 0.99] * 3


def test_other_binaries_are_named(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = [1]
    with pytest.raises(BadInput, match="not a whole batch file"):
        inspect(tmp_path / "other.h5")
    with pytest.raises(BadInput, match=r"BioLogic \.mpr file.*export it as text"):
        inspect(write(tmp_path, b"BIO-LOGIC MODULAR FILE\x1a\0\0"))


def test_real_exports(shared_data):
    expected = json.loads((shared_data / "exports" / "expected.json").read_text())
    for name, figures in expected.items():
        summary = inspect(shared_data / "exports" / name)
        shared = figures.keys() & summary.keys()
        assert len(shared) >= 10
        assert {key: summary[key] for key in shared} == pytest.approx({key: figures[key] for key in shared}), name
        for key in figures.keys() & {"vendor_discharge_capacities_ah", "vendor_first_four_discharge_capacities_ah"}:
            assert summary["capacities_ah"][: len(figures[key])] == pytest.approx(figures[key], rel=0.001), name
