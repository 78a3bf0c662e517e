"""The kinds of table that BMSs, inverters and time-series databases write, made from one known battery."""

import json

import numpy as np
import pandas as pd
import pytest

import kneecast
from kneecast.errors import BadInput
from kneecast.readers.containers import bytes as file_bytes
from kneecast.telemetry import Samples, make_windows
from tests.readers.made import as_text, assert_reads_as, clean, cycling, inspect, samples_of, warned, write

CELL = cycling()
AMPS, VOLTS, CELSIUS, DATE = (CELL[name] for name in ("current_a", "voltage_v", "temperature_c", "date"))
SOC = (VOLTS - 3).clip(0, 1.2).mul(80).round()
ISO = DATE.dt.strftime("%Y-%m-%dT%H:%M:%SZ")
MAINS = {"Voltage": 230 + CELL.index % 3, "Current": 4.0 + CELL.index % 5}
PACK = {number: (VOLTS + offset).round(4) for number, offset in enumerate((0, 0.01, -0.05), 1)}


def long(signals, names=("signal", "value", "time"), times=ISO, on_change=False, **constants):
    parts = []
    for signal, values in signals.items():
        part = pd.DataFrame(dict(zip(names, (signal, values, times), strict=True)) | constants)
        parts.append(part[part[names[1]].ne(part[names[1]].shift())] if on_change else part)
    return pd.concat(parts)


def home_assistant(signals):
    return long(
        {f"sensor.{name}": values for name, values in signals.items()},
        ("entity_id", "state", "last_changed"),
        on_change=True,
    )


def influx(*series):
    """Each series is a table of its own, under its own annotations."""
    text = ""
    for number, (measurement, field, tags, values) in enumerate(series):
        columns = {"": "", "result": "", "table": number, "_start": ISO[0], "_time": ISO, "_value": values}
        text += "#group,false,false,true,false,false,true,true\n#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339"
        text += ",double,string,string\n#default,_result,,,,,,\n"
        text += as_text(columns | {"_field": field, "_measurement": measurement} | tags) + "\n"
    return text


def vrm(*devices, spanning=False):
    columns = [(device, *signal) for device, signals in devices for signal in signals]
    headings = [
        "" if spanning and at and columns[at - 1][0] == device else device for at, (device, *_) in enumerate(columns)
    ]
    rows = [
        ["timestamp", *headings],
        ["Europe/Oslo (+01:00)", *(c[1] for c in columns)],
        ["", *(c[2] for c in columns)],
    ]
    body = as_text({"date": DATE} | {index: column[3] for index, column in enumerate(columns)}, header=False)
    return "".join(",".join(row) + "\n" for row in rows) + body


def telegraf(batched):
    metrics = [
        {"fields": {field: values[row]}, "name": "bms", "tags": {"host": "pi"}, "timestamp": int(DATE[row].timestamp())}
        for row in CELL.index
        for field, values in (("current", AMPS), ("voltage", VOLTS), ("temperature", CELSIUS))
    ]
    records = [{"metrics": metrics[at : at + 100]} for at in range(0, len(metrics), 100)] if batched else metrics
    return "".join(json.dumps(record) + "\n" for record in records)


CHARGER = (
    "Solar Charger [279]",
    [("Voltage", "V", VOLTS + 0.2), ("Current", "A", AMPS.clip(0) + 3), ("PV voltage", "V", 80)],
)
MONITOR = (
    "Battery Monitor [512]",
    [("Voltage", "V", VOLTS), ("Current", "A", AMPS), ("Battery temperature", "C", CELSIUS)],
)
SYSTEM = "System overview [0]", [("Voltage", "V", VOLTS + 0.1), ("Current", "A", AMPS + 0.3)]
BATTERY = {"timestamp": DATE, "voltage_v": VOLTS, "temperature_c": CELSIUS}
SIGNALS = {"current": AMPS, "voltage": VOLTS, "temperature": CELSIUS}

KINDS = {
    "home assistant among other sensors": home_assistant(
        {"jk_bms_current": AMPS, "jk_bms_total_voltage": VOLTS, "jk_bms_temperature_sensor_1": CELSIUS}
        | {"jk_bms_max_cell_voltage": VOLTS + 1, "jk_bms_balancing_current": 0.1, "jk_bms_power_tube_temperature": 60}
        | {"kettle_current": MAINS["Current"], "kettle_voltage": MAINS["Voltage"], "pv_current": 3, "door": "open"}
    ),
    "home assistant's inverter": home_assistant(
        {"inverter_battery_current": AMPS, "inverter_battery_voltage": VOLTS, "inverter_battery_temperature": CELSIUS}
        | {"inverter_voltage": 230, "inverter_grid_current": 4, "inverter_temperature": 55}
    ),
    "home assistant's second device of a kind": home_assistant(
        {f"battery_{name}_2": SIGNALS[name] for name in SIGNALS}
    ),
    "home assistant's one name that was taken": home_assistant(
        {"battery_current_2": AMPS, "battery_voltage": VOLTS, "battery_temperature": CELSIUS}
    ),
    "grafana's series with labels": {"Time": DATE} | {f'{name} {{host="pi"}}': SIGNALS[name] for name in SIGNALS},
    "prometheus's series": {"Time": DATE}
    | {f'bms_{name}{{job="a", instance="pi:9100"}}': SIGNALS[name] for name in SIGNALS},
    "home assistant's statistics in influx": influx(
        *(
            (unit, "value", {"domain": "sensor", "entity_id": f"van_battery_{name}"}, SIGNALS[name] * factor)
            for unit, name, factor in (("mA", "current", 1000), ("V", "voltage", 1), ("°C", "temperature", 1))
        )
    ),
    "influx with two measurements": influx(
        *(("solar", field, {"site": "a"}, values + 9) for field, values in SIGNALS.items()),
        *(("battery", field, {"site": "a"}, values) for field, values in SIGNALS.items()),
    ),
    "signals that sound like ids, and one in two spellings": long(
        SIGNALS | {"battery": 3, "runtime": CELL.index, "cycles": 12}
    ).pipe(lambda table: table.assign(signal=table["signal"].mask(table.index < 9, table["signal"].str.upper()))),
    "decoded can": long(
        {"BMS_PackCurrent": AMPS, "BMS_PackVoltage": VOLTS, "BMS_CellTemp": CELSIUS, "MotorCurrent": 80.0},
        ("Signal", "Physical Value", "TimeStamp"),
    ).sort_values("TimeStamp"),
    "mqtt topics": long({f"van/battery/{name}": values for name, values in SIGNALS.items()}, ("topic", "value", "ts")),
    "a column of units that change": pd.concat(
        [
            long({"current": AMPS[:100] * 1000}, times=ISO[:100], unit="mA"),
            long({"current": AMPS[100:]}, times=ISO[100:], unit="A"),
            long({"voltage": VOLTS * 1000}, unit="mV"),
            long({"temperature": CELSIUS * 1.8 + 32}, unit="°F"),
        ]
    ),
    "telegraf, a field a line": telegraf(batched=False),
    "telegraf in batches": telegraf(batched=True),
    "series one below another": pd.concat(
        [pd.DataFrame({"time": ISO, name: values}) for name, values in SIGNALS.items()]
    ),
    "blank unless changed": BATTERY | {"current_a": AMPS.where(AMPS.shift() != AMPS)},
    "temperature on rows of its own": pd.concat(
        [CELL[["date", "current_a", "voltage_v"]], CELL[["date", "temperature_c"]]]
    ).sort_values("date"),
    "vrm with the charger first": vrm(CHARGER, SYSTEM, MONITOR),
    "vrm with spanning headings": vrm(CHARGER, MONITOR, spanning=True),
    "an inverter": {"Time": DATE, **MAINS, "Battery Volts": VOLTS, "Battery Amps": AMPS}
    | {"Temperature": 55, "Battery Temperature": CELSIUS},
    "an inverter with two currents": {"Time": DATE, **MAINS, "Battery voltage": VOLTS, "Temperature": CELSIUS}
    | {"Battery charging current": AMPS.clip(0), "Battery discharge current": -AMPS.clip(None, 0)},
    "two currents, blank when idle": BATTERY
    | {"Charge current (mA)": AMPS.where(AMPS >= 0) * 1000, "Discharge current (A)": AMPS.where(AMPS < 0)},
    "a vehicle's names": {
        "time": DATE,
        "hv_voltage": VOLTS,
        "hv_current": -AMPS,
        "bcell_maxVoltage": 4,
        "bcell_temp": CELSIUS,
    },
    "only the units say what it is": {"Updated Time": DATE, **MAINS, "Batt V": VOLTS, "Battery (A)": AMPS}
    | {"Temperature- Battery(℃)": CELSIUS},
    "units beside values": {"Time": DATE, "Current": [f"{a * 1000:g} mA" if a > 0 else f"{a:g}A" for a in AMPS]}
    | {"Voltage": [f"{v:.4f} V".replace(".", ",") for v in VOLTS], "Temp (C)": [f"{c + 273.15} K" for c in CELSIUS]},
    "units in the next column": {"Time": DATE, "Current": AMPS * 1000, "Unit": "mA", "Voltage": VOLTS * 1000}
    | {"Voltage unit": "mV", "Temp": CELSIUS},
    "direction as 1 for charge": BATTERY | {"Current": AMPS.abs(), "Direction": (AMPS > 0).astype(int)},
    "direction as 1 for discharge": BATTERY
    | {"Current": AMPS.abs(), "Status": np.select([AMPS < 0, AMPS > 0], [1, 2])},
    "direction as true": BATTERY | {"current_a": AMPS.abs(), "is_charging": AMPS > 0},
    "newest first, discharge positive": pd.DataFrame(BATTERY | {"current_a": -AMPS})[::-1],
    "packed without a year": clean(CELL).drop(columns="time_s").assign(time=DATE.dt.strftime("%m%d%H%M%S").astype(int)),
    "packed in september": clean(CELL).drop(columns="time_s").assign(time=DATE.dt.strftime("9%d%H%M%S")),
    "packed with a short year": clean(CELL).drop(columns="time_s").assign(time=DATE.dt.strftime("%y%m%d%H%M%S")),
    "remaining charge beside prefixed names": {"time": DATE, "daly_current": AMPS, "daly_voltage": VOLTS}
    | {"daly_temperature": CELSIUS, "Capacity (Ah)": SOC / 100},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_batterys_samples(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(file_bytes, "BLOCK_BYTES", 9000)
    assert_reads_as(write(tmp_path, KINDS[kind]), CELL)


def test_home_assistants_battery_is_the_state_of_charge_of_its_own_device_only(tmp_path):
    signals = {"shed_current": AMPS, "shed_voltage": VOLTS, "phone_battery": 100 - SOC}
    assert "soc" not in inspect(write(tmp_path, home_assistant(signals)))["columns"]
    path = write(tmp_path, home_assistant(signals | {"shed_battery": SOC}))
    np.testing.assert_array_equal(samples_of(path)["soc_percent"], SOC)


def on_change(hourly_steps):
    """A quarter of an hour under load and two long rests, ten times over; then a load that is logged hourly."""
    rows = [(minute * 60, 5 - minute / 4, 3.3) for minute in range(15)] + [(900, 0, 3.3), (15_000, 0, 3.3)]
    rows = [(time_s + 30_000 * turn, *rest) for turn in range(10) for time_s, *rest in rows]
    rows += [(300_000 + 3600 * step, (-1) ** step * 5, 3.3 + (-1) ** step / 4) for step in range(hourly_steps)]
    return dict(zip(("time_s", "current_a", "voltage_v"), zip(*rows, strict=True), strict=True))


def test_the_note_on_long_steps_counts_only_what_is_lost_and_its_advice_loses_no_rest(tmp_path):
    assert not warned(inspect(write(tmp_path, on_change(0))), "does not count")
    path = write(tmp_path, on_change(30))
    lost = 1 - sum(window.covered_s for window in make_windows(Samples.of(*on_change(30).values()))) / (
        300_000 + 29 * 3600
    )
    assert warned(summary := inspect(path), f"{lost:.0%} of the time is logged about 3,600 s apart")
    assert not warned(summary, "longest-gap")


def test_the_standards_own_file_names_are_of_one_cell(tmp_path):
    for test in ("20221125__POCV__25degC__Basytec", "20230301__HPPC__10degC__Basytec", "20230302_001"):
        assert inspect(write(tmp_path, BATTERY | {"current_a": AMPS}, f"DLR__Cell__{test}.bdf.csv"))["cell_ids"] == [
            "DLR__Cell"
        ]


def test_vrm_names_its_time_zone(tmp_path):
    assert inspect(write(tmp_path, vrm(MONITOR)))["start_s"] == DATE[0].timestamp() - 3600


def two_batteries():
    signals = {f"battery_{n}_{name}": SIGNALS[name] + 0.5 * (n == 1) for n in (1, 2) for name in SIGNALS}
    return home_assistant(signals)


OTHER_MONITOR = "Battery Monitor [1]", [("Voltage", "V", VOLTS + 1), ("Current", "A", AMPS * 2)]
AMBIGUOUS = {
    "two batteries": (two_batteries(), "--column current=", {"columns": {"current": "sensor.battery_2_current"}}),
    "two devices of a kind": (
        home_assistant({f"battery_{name}{n}": SIGNALS[name] + (n == "") for n in ("", "_2") for name in SIGNALS}),
        "--column current=",
        {"columns": {"current": "sensor.battery_current_2"}},
    ),
    "two hosts": (
        {"Time": DATE} | {f'{name} {{host="{n}"}}': SIGNALS[name] + (n == "a") for n in "ab" for name in SIGNALS},
        "--column current=",
        {"columns": {"current": 'current {host="b"}'}},
    ),
    "two monitors": (vrm(OTHER_MONITOR, MONITOR), "--column current=", {"columns": {"current": "#5"}}),
    "two monitors, by name": (
        vrm(OTHER_MONITOR, MONITOR),
        r"Battery Monitor \[512\] Current",
        {"columns": {"current": "Battery Monitor [512] Current"}},
    ),
    "an inverter's two sides": (
        {"Time": DATE, **MAINS, "DC Voltage": VOLTS, "DC Current": AMPS, "Temp": CELSIUS},
        "'Current'.*'DC Current'.*--column current=",
        {"columns": {"current": "DC Current"}},
    ),
    "the bare names are the battery's": (
        BATTERY | {"current_a": AMPS, "DC Voltage": 300, "DC Current": 2},
        "--column current=",
        {"columns": {"current": "current_a"}},
    ),
    "unknown signals": (
        long({"x7": AMPS, "x8": VOLTS, "temp": CELSIUS}),
        "'x7', 'x8'.*--column current=",
        {"columns": {"current": "x7", "voltage": "x8"}},
    ),
    "unknown columns of a long table": (
        long(SIGNALS, ("what", "much", "time")),
        "--column signal=",
        {"columns": {"signal": "what", "value": "much"}},
    ),
    "limits": (
        BATTERY | {"Charge current": 50, "Discharge current": 100, "Net": AMPS},
        "may be limits.*--column current=",
        {"columns": {"current": "Net"}},
    ),
    "a log with health": (
        {"Date": DATE, "Ia": AMPS, "Ua": VOLTS, "Temp": CELSIUS, "SOH": 97},
        "BMS's log.*--column current=",
        {"columns": {"current": "Ia", "voltage": "Ua"}},
    ),
}


@pytest.mark.parametrize("kind", AMBIGUOUS)
def test_the_option_that_a_refusal_names_settles_it(tmp_path, kind):
    content, complaint, options = AMBIGUOUS[kind]
    path = write(tmp_path, content)
    with pytest.raises(BadInput, match=complaint):
        inspect(path)
    assert_reads_as(path, CELL, **options)


def test_codes_that_the_voltage_does_not_explain_are_asked_for(tmp_path):
    path = write(tmp_path, BATTERY | {"voltage_v": 3.3, "current_a": AMPS.abs(), "Way": (AMPS < 0) * 7})
    with pytest.raises(BadInput, match="--discharge-code"):
        inspect(path, columns={"state": "Way"})
    assert_reads_as(path, CELL.assign(voltage_v=3.3), columns={"state": "Way"}, discharge_code="7")


def test_remaining_charge_is_no_capacity_however_slowly_it_is_logged(tmp_path):
    with pytest.raises(BadInput, match="BMS's log"):
        inspect(write(tmp_path, {"Date": DATE[0] + (DATE - DATE[0]) * 60, "Capacity (Ah)": SOC}))


def test_check_ups_with_their_conditions_stay_a_capacity_table(tmp_path):
    table = {"date": pd.date_range("2024-01-01", periods=30, freq="7D"), "capacity_ah": np.linspace(5, 4, 30)}
    table |= {"Charge current": 1, "Discharge current": 2, "Voltage": 3.7, "SOC": 100}
    assert inspect(write(tmp_path, table))["kind"] == "capacity"


def test_an_unavailable_sensor_leaves_a_gap(tmp_path):
    states = AMPS.astype(object).where((CELL.index < 20) | (CELL.index >= 40), "unavailable")
    path = write(tmp_path, home_assistant({"battery_current": states, "battery_voltage": VOLTS}))
    assert_reads_as(path, CELL.drop(range(20, 40)), temperature=False)


def test_batteries_that_a_long_table_does_not_tell_apart_are_refused(tmp_path):
    table = pd.concat([long({"current": AMPS + shift, "voltage": VOLTS}, bank=bank) for shift, bank in enumerate("ab")])
    with pytest.raises(BadInput, match="--column cell_id="):
        inspect(path := write(tmp_path, table))
    assert inspect(path, columns={"cell_id": "bank"})["cell_ids"] == ["a", "b"]


PACK_LOGS = {
    "wide": {"time": DATE, "Pack Current": AMPS, "SOC": SOC / 100} | {f"CellVoltage[{n}]": v for n, v in PACK.items()},
    "home assistant": home_assistant(
        {"bms_current": AMPS, "bms_state_of_charge": SOC} | {f"bms_cell_voltage_{n}": v for n, v in PACK.items()}
    ),
    "influx": influx(
        ("bms", "current", {"cell": ""}, AMPS),
        ("bms", "soc", {"cell": ""}, SOC * 10),
        *(("bms", "voltage", {"cell": n}, v) for n, v in PACK.items()),
    ),
    "can, a frame at a time": pd.concat(
        [
            long({"BMS_Status.PackCurrent": AMPS, "BMS_Status.SOC": SOC}),
            long(
                {f"BMS_Cells{n}.CellVoltage{n}": v * 1000 for n, v in PACK.items()},
                times=DATE.dt.strftime("%Y-%m-%dT%H:%M:%S.250Z"),
            ),
        ]
    ),
}


@pytest.mark.parametrize("kind", PACK_LOGS)
def test_a_packs_cells_carry_its_charge_and_voltages(tmp_path, kind):
    samples = samples_of(write(tmp_path, PACK_LOGS[kind], "bus.csv"))
    assert sorted(set(samples["cell_id"])) == ["bus-01", "bus-02", "bus-03"]
    second = samples[samples["cell_id"] == "bus-02"]
    right = {
        "current_a": AMPS,
        "soc_percent": SOC,
        "voltage_v": PACK[2],
    }
    for name, values in right.items():
        np.testing.assert_allclose(second[name], values, err_msg=name)
    np.testing.assert_allclose(samples[samples["cell_id"] == "bus-03"]["voltage_v"], PACK[3])


def test_a_bmss_health_becomes_a_reading_a_day(tmp_path):
    days = cycling(cycles=25)
    path = write(
        tmp_path,
        days[["date", "current_a", "voltage_v"]].assign(SOH=(98 - days["time_s"] // 86_400).mask(days.index < 3, 255)),
    )
    capacity = kneecast.read(path, nominal_capacity_ah=2).capacity
    assert capacity[["capacity_ah", "source"]].values.tolist() == [[1.96, "bms"], [1.96, "bms"], [1.94, "bms"]]
    unrated = kneecast.read(path)
    assert unrated.capacity.empty
    assert warned(vars(unrated), "--nominal-capacity")


@pytest.mark.parametrize(
    ("name", "packs", "cells", "ids"),
    [
        ("cell", "AABB", [1, 2, 1, 2], ["A-01", "A-02", "B-01", "B-02"]),
        ("cell_id", "AABB", [1, 2, 1, 2], ["A-01", "A-02", "B-01", "B-02"]),
        ("cell", "AA", [1, 2], ["A-01", "A-02"]),
        ("cell", "AB", [1, 3], ["A-01", "B-03"]),
        ("cell", "AABB", [1, 2, 3, 4], ["1", "2", "3", "4"]),
        ("cell", "AB", ["x1", "x2"], ["x1", "x2"]),
    ],
)
def test_cells_numbered_within_packs_get_a_pack_logs_ids(tmp_path, name, packs, cells, ids):
    path = write(tmp_path, {"pack_id": list(packs), name: cells, "time_s": 0, "capacity_ah": 60})
    assert kneecast.read(path).cells[["cell_id", "pack_id"]].values.tolist() == list(
        map(list, zip(ids, packs, strict=True))
    )


def test_frames_make_histories(tmp_path):
    frames = kneecast.read(write(tmp_path, clean(CELL)), cell_id="A7", nominal_capacity_ah=1)
    (history,) = kneecast.histories_from_frames(frames.capacity, frames.telemetry, frames.cells)
    assert (history.cell.cell_id, history.cell.nominal_capacity_ah) == ("A7", 1)
    assert history.capacity(kneecast.CohortSettings()).capacity_ah == pytest.approx([1, 1])
    with pytest.raises(BadInput, match="no option 'colums'"):
        kneecast.read("any.csv", colums={})


@pytest.mark.parametrize(
    ("encoding", "cell_id", "celsius"),
    [
        *(
            (encoding, "Zelle-Süd", "°C")
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(("cp1252", cell_id, "°C") for cell_id in ("A7", "éé", "Nº1", "Größe", "año", "µ1", "Ø7", "Å", "A–7")),
        *(("utf-8", cell_id, "C") for cell_id in ("é", "Δ1", "电池")),
        ("utf-16-le", "A7", "C"),
        ("cp1251", "Аккумулятор", "°C"),
        ("gb18030", "电池一号", "℃"),
        ("gb18030", "A7", "℃"),
        ("cp932", "バッテリー", "℃"),
        ("cp949", "배터리셀", "℃"),
        ("big5", "第一組電池的測試", "℃"),
        ("cp1250", "Článek 1", "°C"),
        ("cp1250", "ogniwo-żółte", "°C"),
    ],
)
def test_the_encoding_is_found(tmp_path, encoding, cell_id, celsius):
    table = clean(CELL[:30]).rename(columns={"temperature_c": f"Temperature ({celsius})"}).assign(cell_id=cell_id)
    summary = inspect(write(tmp_path, as_text(table).encode(encoding)))
    assert (summary["cell_ids"], summary["has_temperature"]) == ([cell_id], True)
    assert warned(summary, "--encoding") != encoding.startswith("utf-8")


@pytest.mark.parametrize("guess", ["cp1250", "cp1251", "cp1252"])
def test_a_unit_of_temperature_survives_a_wrong_guess_at_the_encoding(tmp_path, guess):
    table = clean(CELL[:30]).drop(columns="temperature_c").assign(**{"Temperature (°F)": 77.0 + np.arange(30) % 2})
    telemetry = kneecast.read(write(tmp_path, as_text(table).encode("gb18030")), encoding=guess).telemetry
    assert telemetry["temperature_c"].min() == pytest.approx(25)


def test_an_accent_far_down_a_plain_file(tmp_path, monkeypatch):
    monkeypatch.setattr(file_bytes, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(file_bytes, "HEAD_BYTES", 1000)
    table = clean(CELL).assign(cell_id=np.where(CELL.index < 200, "Nord", "Süd"))
    assert inspect(write(tmp_path, as_text(table).encode("cp1252")))["cell_ids"] == ["Nord", "Süd"]
