"""Files as real BMSs write them: extremes, modules, power, kilowatt-hours, and ids that might be confused."""

import json

import numpy as np
import pandas as pd
import pytest

import kneecast as library
from kneecast.errors import BadInput
from kneecast.telemetry.trace import read_trace
from tests.importing.test_import import stored
from tests.readers.made import START, cycling, inspect, write

LIFE = cycling(3)
TIME_S, CELL_V = (LIFE["time_s"] + START.timestamp()).to_numpy(), LIFE["voltage_v"].to_numpy()
CURRENT_A = 100 * LIFE["current_a"].to_numpy()
BASE = {"time_s": TIME_S, "current_a": CURRENT_A}
TEST_TIMES_S = TIME_S[-1] + 86_400 * np.arange(1, 4)


def cells(count, name="cell_{}_voltage_v"):
    return {name.format(number + 1): (CELL_V + number / 10_000).round(4) for number in range(count)}


def trace_of(cell_id):
    return read_trace(stored()[cell_id].windows)


def from_frames(path, **options):
    frames = library.read(path, **options)
    return library.histories_from_frames(frames.capacity, frames.telemetry, frames.cells)


@pytest.mark.parametrize(
    "name", ["M{:02}_C{:02}_V", "module_{}_cell_{}_voltage", "M{} Cell{} (V)", "BMU{:02}_CellVolt{:02}"]
)
def test_columns_of_modules_become_cells_in_modules(kneecast, tmp_path, name):
    places = [(module, cell) for module in (10, 2) for cell in (1, 2)]
    voltages = {name.format(module, cell): (CELL_V + module / 100 + cell / 1000).round(4) for module, cell in places}
    kneecast("import", path := write(tmp_path, BASE | voltages, "bus.csv"))
    for histories in (stored().values(), from_frames(path)):
        assert [(each.cell.cell_id, each.cell.module, each.position) for each in histories] == [
            (f"bus-m{module:02}-c{cell:02}", module, f"m{module}c{cell}") for module, cell in sorted(places)
        ]
        trace = read_trace(next(iter(histories)).windows)
        np.testing.assert_allclose(trace.deviation_v.mean(axis=0), [-0.0405, -0.0395, 0.0395, 0.0405], atol=2e-4)


@pytest.mark.parametrize("name", ["scut01", "scut08", "scut10"])
def test_real_vehicles_extremes_are_used_less_their_codes(shared_data, name):
    written = pd.read_parquet(path := shared_data / f"cars/{name}.parquet")
    summary = inspect(path)
    assert summary["ignored_columns"] == []
    lowest, highest = (written[f"bcell_{end}_voltage"].loc[lambda v: (v > 0) & (v < 6)] for end in ("min", "max"))
    assert (summary["cell_voltage_min_v"], summary["cell_voltage_max_v"]) == (lowest.min(), highest.max())
    assert -39 < summary["temperature_min_c"] < summary["temperature_max_c"] < 60
    read = library.read(path).telemetry
    assert len(read) > 0.99 * len(written)
    assert read["min_cell_voltage_v"].count() == pytest.approx(len(lowest), rel=0.01)
    assert read["max_temperature_c"].mean() == pytest.approx(written["bcell_max_temp"].median(), abs=3)


@pytest.mark.parametrize(
    "names",
    [
        ("min_cell_voltage_v", "max_cell_voltage_v", "min_cell_place", "min_temperature_c", "max_temperature_c"),
        ("BrickVoltageMin", "BrickVoltageMax", "NumBrickVoltageMin", "ModuleTempMin", "ModuleTempMax"),
        ("Lowest Cell (mV)", "Highest Cell (mV)", "Lowest Cell No", "Lowest Temp (°C)", "Highest Temp (°C)"),
        ("bms_MinCellVoltage", "bms_MaxCellVoltage", "MinVoltageCellId", "MinCellTemperature", "MaxCellTemperature"),
    ],
)
@pytest.mark.parametrize("has_total", [True, False])
def test_extremes_are_read_with_their_places(tmp_path, names, has_total):
    scale = 1000 if "mV" in names[0] or "bms" in names[0] else 1
    values = (CELL_V - 0.02) * scale, (CELL_V + 0.02) * scale, "M2C7" if scale > 1 else 82, 21, 34
    total = {"voltage_v": (96 * CELL_V).round(2)} if has_total else {}
    read = library.read(write(tmp_path, BASE | total | dict(zip(names, values, strict=True)))).telemetry
    np.testing.assert_allclose(read["voltage_v"], CELL_V * (96 if has_total else 1), rtol=1e-4)
    np.testing.assert_allclose(read["min_cell_voltage_v"], CELL_V - 0.02)
    assert set(read["min_cell_place"]) == {library.telemetry.positions.place_of("m2c7" if scale > 1 else "82")}
    assert read[["min_temperature_c", "temperature_c", "max_temperature_c"]].mean().tolist() == [21, 27.5, 34]


def test_the_peak_of_the_total_voltage_is_no_cell(tmp_path):
    summary = inspect(write(tmp_path, BASE | {"voltage_v": 4 * CELL_V, "Min Voltage": 12.0, "Max Voltage": 16.8}))
    assert summary["ignored_columns"] == ["Min Voltage", "Max Voltage"]


def test_a_code_in_one_cell_costs_the_pack_no_current(kneecast, tmp_path):
    millivolts = {name: (1000 * volts).round() for name, volts in cells(4, "cell_{}_mv").items()}
    kneecast("import", write(tmp_path, BASE | millivolts, "sound.csv"))
    millivolts["cell_2_mv"][len(LIFE) // 4 : -len(LIFE) // 4] = 65535
    kneecast("import", write(tmp_path, BASE | millivolts, "coded.csv"))
    sound, coded = trace_of("sound-02"), trace_of("coded-02")
    np.testing.assert_array_equal([coded.current_a, coded.covered_s], [sound.current_a, sound.covered_s])
    assert np.isnan(coded.deviation_v).mean(axis=0) == pytest.approx([0, 0.5, 0, 0], abs=0.02)


@pytest.mark.parametrize("voltages", [cells(4), {"voltage_v": 96 * CELL_V}], ids=["cells", "total"])
@pytest.mark.parametrize("name", ["temp_{}", "M{:02}_T1", "module_{}_temperature_c"])
def test_a_hot_module_is_kept(kneecast, tmp_path, voltages, name):
    probes = {name.format(number): 25 + number % 3 for number in range(1, 40)}
    probes[name.format(40)] = 41 + np.arange(len(LIFE)) // 80
    kneecast("import", write(tmp_path, BASE | voltages | {"temperature_c": 26} | probes, "bus.csv"))
    trace = trace_of(min(stored()))
    assert (trace.min_temperature_c.min(), trace.max_temperature_c.max()) == (25, 45)
    assert trace.temperature_c.max() < 27


@pytest.mark.parametrize("order", ["ab", "ba"])
@pytest.mark.parametrize(
    ("other", "count"),
    [(cells(108), 108), (cells(96) | {f"cell_{number}_voltage_v": 0 for number in range(97, 129)}, 96)],
    ids=["more columns", "padded"],
)
def test_files_that_differ_in_columns_give_one_id_for_each_cell(kneecast, tmp_path, order, other, count):
    parts = {"a": pd.DataFrame(BASE | cells(96))[:60], "b": pd.DataFrame(BASE | other)[60:120]}
    for name in order:
        kneecast("import", write(tmp_path, parts[name], f"{name}.csv"), "--cell-id", "bus")
    histories = stored()
    assert sorted(int(cell_id.removeprefix("bus-")) for cell_id in histories) == list(range(1, count + 1))
    assert sum(window.covered_s for window in histories[min(histories)].windows) == 119 * 60


@pytest.mark.parametrize("order", [("bus-7", "bus-7-01"), ("bus-7-01", "bus-7")])
def test_packs_whose_ids_look_like_each_others_cells_are_kept_apart(kneecast, tmp_path, order):
    for pack_id in order:
        kneecast("import", write(tmp_path, BASE | cells(3), f"{pack_id}.csv"))
    write(tmp_path, {"pack_id": ["bus-7", "bus-7-01"], "nominal_capacity_ah": [100, 105]}, "packs.csv")
    kneecast("import", tmp_path / "packs.csv")
    found = sorted((each.cell.pack_id, each.position, each.cell.nominal_capacity_ah) for each in stored().values())
    assert found == [(pack_id, cell, ah) for pack_id, ah in (("bus-7", 100), ("bus-7-01", 105)) for cell in "123"]


def test_a_whole_vehicle_never_shares_an_id_with_a_packs_cell(kneecast, tmp_path, monkeypatch):
    pack, whole = (
        write(tmp_path, BASE | cells(3), "bus-7.csv"),
        write(tmp_path, BASE | {"voltage_v": 96 * CELL_V}, "bus-7-01.csv"),
    )
    kneecast("import", pack)
    assert "is a cell of the pack 'bus-7'" in kneecast("import", whole, code=2).err
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path / "other")
    kneecast("import", whole)
    kneecast("import", pack)
    histories = stored()
    assert sorted(each.position for each in histories.values() if each.cell.pack_id == "bus-7") == ["1", "2", "3"]
    assert trace_of("bus-7-01").voltage_v.min() > 200


@pytest.mark.parametrize("layout", ["json", "csv", "long"])
def test_two_batteries_told_apart_by_a_tag_are_never_merged(kneecast, tmp_path, layout):
    rows = pd.DataFrame({"timestamp": TIME_S, "slave_id": np.arange(len(LIFE)) // 195 + 1, "host": "pi"})
    rows = rows.assign(current=CURRENT_A, voltage=16 * CELL_V)
    if layout == "json":
        lines = (
            {
                "fields": {"current": i, "voltage": v},
                "name": "modbus",
                "tags": {"host": host, "shed": f"s{tag}"},
                "timestamp": t,
            }
            for t, tag, host, i, v in rows.itertuples(index=False)
        )
        path, tag = write(tmp_path, "\n".join(map(json.dumps, lines)), "site.jsonl"), "tags.shed"
    else:
        table = rows.melt(["timestamp", "slave_id", "host"], var_name="field") if layout == "long" else rows
        path, tag = write(tmp_path, table, "site.csv"), "slave_id"
    assert f"cell_id={tag}" in " ".join(kneecast("import", path, code=2).err.split())
    assert inspect(path, columns={"cell_id": tag})["cells"] == 2
    assert inspect(path, cell_id="one")["cells"] == 1


@pytest.mark.parametrize(
    ("name", "per_watt"), [("power_w", 1), ("Battery Power (kW)", -1e-3), ("sensor.shed_battery_power (W)", 1)]
)
@pytest.mark.parametrize("voltages", [cells(4), {"Battery Voltage (V)": 4 * CELL_V}], ids=["cells", "total"])
def test_power_and_voltage_give_the_current(tmp_path, name, per_watt, voltages):
    power = CURRENT_A * 4 * CELL_V * per_watt
    power[7] = 65535
    table = pd.DataFrame({"time_s": TIME_S, name: power} | voltages)
    if "cell_4_voltage_v" in table:
        table.loc[20:40, "cell_4_voltage_v"] = np.nan
    read = library.read(write(tmp_path, table)).telemetry.drop_duplicates("time_s")
    np.testing.assert_allclose(read["current_a"], np.delete(CURRENT_A, 7), rtol=1e-3)


def test_power_is_never_guessed_or_taken_for_amperes(tmp_path):
    path = write(tmp_path, {"time_s": TIME_S, "voltage_v": CELL_V, "Power": CURRENT_A * CELL_V, "P2 (kW)": 0})
    with pytest.raises(BadInput, match="--unit power=W"):
        inspect(path)
    with pytest.raises(BadInput, match="--column power=NAME"):
        inspect(path, columns={"current": "P2 (kW)"})
    assert inspect(path, units={"power": "W"})["current_max_a"] == pytest.approx(100)
    table = pd.DataFrame({"cell_id": "a", "time_s": TIME_S, "voltage_v": CELL_V, "power_w": CURRENT_A * CELL_V})
    assert read_trace(library.histories_from_frames(telemetry=table)[0].windows).current_a.max() == pytest.approx(100)


@pytest.mark.parametrize(
    ("name", "per_kwh", "options"),
    [
        ("energy_kwh", 1, {}),
        ("Capacity (Wh)", 1000, {}),
        ("capacity_kwh", 1, {}),
        ("nominal_full_pack_energy_wh", 1000, {}),
        ("Result (kWh)", 1, {"columns": {"capacity": "Result (kWh)"}}),
        ("capacity", 1, {"units": {"capacity": "kWh"}}),
    ],
)
def test_tests_in_kwh_are_shares_of_the_nominal_energy(tmp_path, name, per_kwh, options):
    path = write(tmp_path, {"time_s": TEST_TIMES_S, name: np.array([50, 48, 45]) * per_kwh})
    summary = inspect(path, **options)
    assert (summary["energies_kwh"], summary["capacities_ah"]) == ([50, 48, 45], [])
    (history,) = from_frames(path, nominal_energy_kwh=50, nominal_capacity_ah=200, **options)
    assert history.readings["capacity_ah"].tolist() == [200, 192, 180]
    with pytest.raises(BadInput, match="nominal_energy_kwh"):
        from_frames(path, nominal_capacity_ah=200, **options)


def test_kilowatt_hours_are_never_taken_for_ampere_hours(kneecast, tmp_path):
    bare = write(tmp_path, {"time_s": TEST_TIMES_S, "capacity": [50, 48, 45]}, "bare.csv")
    assert "--unit capacity=kWh" in kneecast("import", bare, "--nominal-energy", 50, code=2).err
    tests = write(tmp_path, {"time_s": TEST_TIMES_S, "energy_kwh": [50, 48, 45]}, "van.csv")
    assert "in kWh" in kneecast("import", tests, "--nominal-energy", 50_000, code=2).err
    assert "--nominal-energy" in kneecast("import", tests, "--nominal-capacity", 50).err
    assert not len(stored()["van"].readings)
    kneecast("cells", "set", "van", "--nominal-energy", 60)
    kneecast("readings", "correct", "van", "--at", TEST_TIMES_S[-1], "--energy", 42)
    np.testing.assert_allclose(stored()["van"].readings["capacity_ah"], np.array([50, 48, 42]) / 60 * 50)


@pytest.mark.parametrize("order", ["ltr", "rtl", "trl"])
@pytest.mark.parametrize(
    ("voltages", "rated_v"),
    [
        (cells(4), 4 * 3.65),
        ({"voltage_v": 4 * CELL_V, "min_cell_voltage_v": CELL_V - 0.01, "max_cell_voltage_v": CELL_V}, 4 * 3.65),
        ({"voltage_v": 4 * CELL_V, "soc_percent": (CELL_V - 3.1) * 100}, 4 * 3.6),
    ],
    ids=["cells", "extremes", "total"],
)
def test_a_pack_with_only_a_nominal_energy_is_rated_by_its_own_voltage(kneecast, tmp_path, order, voltages, rated_v):
    files = {
        "l": write(tmp_path, BASE | voltages, "bus.csv"),
        "t": write(tmp_path, {"pack_id": "bus", "time_s": TEST_TIMES_S, "energy_kwh": [1.5, 1.44, 1.35]}, "tests.csv"),
        "r": write(tmp_path, {"pack_id": ["bus"], "Rated energy (Wh)": [1500]}, "packs.csv"),
    }
    for name in order:
        kneecast("import", files[name])
    nominal_ah = pytest.approx(1500 / rated_v, rel=0.01)
    for history in stored().values():
        assert history.cell.nominal_capacity_ah == nominal_ah
        assert history.readings["capacity_ah"] / history.cell.nominal_capacity_ah == pytest.approx([1, 0.96, 0.9])
    assert from_frames(files["l"], nominal_energy_kwh=1.5)[0].cell.nominal_capacity_ah == nominal_ah
    assert "may be a few percent out" in kneecast("forecast", "--json").out

    kneecast("cells", "set", "bus", "--nominal-capacity", 110)
    for history in stored().values():
        assert (history.cell.labels, history.readings["capacity_ah"][-1]) == ({}, pytest.approx(99))


def test_tests_in_kwh_alone_give_a_health(kneecast, tmp_path):
    days = np.arange(0, 400, 20)
    table = {"time_s": TIME_S[0] + days * 86_400, "energy_kwh": 13.5 * (1 - 0.12 * days / days[-1])}
    kneecast("import", write(tmp_path, table, "wall.csv"), "--nominal-energy", 13.5)
    assert kneecast("forecast", "--json").lines[0]["soh"] == pytest.approx(0.88, abs=0.01)
