"""What cyclers export besides plain records: summaries, further sheets, late rows and their own dates."""

import numpy as np
import pandas as pd
import pytest

from kneecast.errors import BadInput
from kneecast.readers import NotData
from kneecast.readers.containers import bytes as file_bytes
from tests.readers.made import START, as_text, assert_reads_as, clock, cycling, inspect, warned, write

CELL = cycling()
STEPS = CELL.groupby(["cycle", "step"], as_index=False).last()
MEASURED = {"Current(A)": CELL["current_a"], "Voltage(V)": CELL["voltage_v"]}
CYCLES, FADE = np.arange(1, 4), np.array([1, 0.99, 0.98])
PLAN = {"Step Index": [1, 2, 3], "Step Time(hh:mm:ss)": "01:00:00", "Voltage(V)": [4.2, 0, 3], "Current(A)": [1, 0, 1]}


def arbin(table):
    names = {"time_s": "Test Time (s)", "step_s": "Step Time (s)", "cycle": "Cycle Index", "step": "Step Index"}
    names |= {"current_a": "Current (A)", "voltage_v": "Voltage (V)", "temperature_c": "Aux_Temperature_1 (C)"}
    return table[list(names)].rename(columns=names)


def statistics(table):
    return arbin(table).assign(**{"Discharge Capacity (Ah)": 1.0, "V_Max_On_Cycle (V)": 4.2})


def workbook(folder, sheets):
    with pd.ExcelWriter(folder / "cell.xlsx") as book:
        for name, table in sheets.items():
            pd.DataFrame(table).to_excel(book, sheet_name=name, index=False)
    return folder / "cell.xlsx"


@pytest.mark.parametrize("block_bytes", [300, 100_000])
def test_a_discharge_does_not_run_on_into_a_slowly_logged_rest(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr(file_bytes, "BLOCK_BYTES", block_bytes)
    logged = CELL[(CELL["current_a"] != 0) | (CELL["step_s"] == 300)]
    summary = inspect(write(tmp_path, arbin(logged)))
    assert summary["capacities_ah"] == pytest.approx([1, 1], rel=1e-5)
    assert (summary["rows"], summary["duration_s"]) == (len(logged), CELL["time_s"].max())
    assert warned(summary, "count from their start")


CYCLE_SUMMARIES = {
    "maccor": "TesterID:\t2\n\t\t\tCharge\tDischarge\n"
    + as_text(
        {"Cycle": CYCLES, "Test Time": clock(CYCLES * 9000), "Current": 0.1, "Voltage": 4.2}
        | {"AH-IN": 1.1, "AH-OUT": FADE},
        sep="\t",
    ),
    "neware": {"ToTal of Cycle": CYCLES, "Capacity of charge(mAh)": 1100, "Capacity of discharge(mAh)": FADE * 1000},
    "neware in Chinese": {"循环序号": CYCLES, "充电容量(mAh)": 1100, "放电容量(mAh)": FADE * 1000},
    "neware layered": "Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah)\n,Step Index,Step Type,Capacity(Ah)\n"
    + "1,1.1,1,1,CC Chg,1.1\n,2,CC DChg,1\n2,1.1,0.99\n,1,Rest,0\n3,1.1,0.98\n,1,Rest,0\n",
}


@pytest.mark.parametrize("layout", CYCLE_SUMMARIES)
def test_a_summary_of_cycles_gives_capacities(tmp_path, layout):
    assert inspect(write(tmp_path, CYCLE_SUMMARIES[layout]))["capacities_ah"] == pytest.approx(FADE)


def test_statistics_of_only_two_cycles_belong_to_the_cell_of_the_records(tmp_path):
    summary = inspect(write(tmp_path, statistics(STEPS[STEPS["step"] == 4]), "A7_StatisticByCycle.CSV"))
    assert (summary["cell_ids"], summary["capacities_ah"]) == (["A7"], [1, 1])


@pytest.mark.parametrize(
    "table",
    [
        statistics(STEPS),
        {"CyCle": STEPS["cycle"], "Step": STEPS["step"], "CapaCity(mAh)": 900, "Absolute Time": STEPS["date"]},
        PLAN,
        ",,TEST REPORT\nChannel,Start DateTime,Schedule File Name,Capacity(Ah)\n4,3/21/2024 8:00,a.sdx,1\n",
    ],
    ids=["arbin steps", "neware steps", "plan", "arbin report"],
)
def test_plans_reports_and_summaries_of_steps_are_not_data(tmp_path, table):
    with pytest.raises(NotData):
        inspect(write(tmp_path, table))


def test_a_profile_with_a_step_for_each_row_is_data(tmp_path):
    assert_reads_as(write(tmp_path, arbin(CELL.assign(step=CELL.index, step_s=60))), CELL)


def test_a_workbook_without_records_gives_its_cycles(tmp_path):
    steps = {"Cycle Index": STEPS["cycle"], "Step Index": STEPS["step"], "DChg. Cap.(Ah)": 0.5}
    sheets = {"test": PLAN, "cycle": {"Cycle Index": CYCLES, "DChg. Cap.(Ah)": FADE}, "step": steps}
    assert inspect(workbook(tmp_path, sheets))["capacities_ah"] == pytest.approx(FADE)


def test_a_channel_continues_on_a_further_sheet(tmp_path):
    path = workbook(tmp_path, {"Channel-6_1": arbin(CELL[:100]), "Channel-6_2": arbin(CELL[100:])})
    assert inspect(path)["cell_ids"] == ["cell"]


def test_temperature_on_a_sheet_of_its_own_is_joined_by_record(tmp_path):
    records = {"Record Index": CELL.index, "Absolute Time": CELL["date"], **MEASURED}
    heat = pd.DataFrame({"Record ID": CELL.index, "Auxiliary channel TU1 T(°C)": CELL["temperature_c"]})
    sheets = {"Detail_1_2_3": records, "DetailTemp_1_2_3": heat[5:100], "DetailTemp_1_2_3_1": heat[100:]}
    assert_reads_as(workbook(tmp_path, sheets), CELL.assign(temperature_c=CELL["temperature_c"].where(CELL.index >= 5)))


@pytest.mark.parametrize(
    "columns",
    [
        {
            "记录时间(h:min:s.ms)": clock(CELL["step_s"]),
            "真实时间": CELL["date"],
            "辅助通道 TU1 T(°C)": CELL["temperature_c"],
        },
        {
            "TestTime(s)": CELL["time_s"],
            "DesignCapacity (0x3C)": 1000,
            "Temperature Chamber [C]": CELL["temperature_c"],
        },
    ],
    ids=["neware", "maccor with a fuel gauge"],
)
def test_further_names_of_columns(tmp_path, columns):
    assert_reads_as(write(tmp_path, columns | MEASURED), CELL)


def test_hours_that_a_spreadsheet_dropped_are_restored(tmp_path):
    columns = {"Total Time": clock(CELL["time_s"], "{m:02}:{s:02}.0"), "Date": CELL["date"].dt.strftime("%F %H:%M")}
    assert_reads_as(write(tmp_path, columns | MEASURED), CELL, temperature=False)


@pytest.mark.parametrize("spelling", ["%m.%d.%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S.000", "%m/%d/%Y %H.%M.%S"])
@pytest.mark.parametrize("dated_rows", [False, True])
def test_biologic_puts_the_month_first(tmp_path, spelling, dated_rows):
    dates = CELL["date"] - pd.Timedelta(days=17)
    columns = {"time/s": dates.dt.strftime(spelling) if dated_rows else CELL["time_s"]}
    columns |= {"Ewe/V": CELL["voltage_v"], "I/mA": CELL["current_a"] * 1000}
    path = write(tmp_path, f"EC-Lab ASCII FILE\nAcquisition started on : {dates[0]:{spelling}}\n{as_text(columns)}")
    assert (summary := inspect(path))["start_s"] == dates[0].timestamp()
    assert warned(summary, "as BioLogic writes them")
    assert inspect(path, date_order="day-first")["start_s"] == START.replace(month=4, day=3).timestamp()


def test_novonix_with_a_long_protocol_and_an_unnamed_column(tmp_path):
    table = as_text({"Run Time (h)": CELL["time_s"] / 3600, **MEASURED, "x": 22.5}).replace(",x\n", "\n")
    protocol = "[Protocol]\n" + "[Open circuit storage]\n   [Storage_time 1 hours]\n[End storage]\n" * 600
    assert_reads_as(write(tmp_path, f"{protocol}[End Protocol]\n[Data]\n{table}"), CELL, temperature=False)
    with pytest.raises(BadInput, match="more fields than the header"):
        inspect(write(tmp_path, table))
