"""Importing what fleets in the field keep: pack logs, check-ups and large tables of capacities."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from kneecast.telemetry import make_windows
from kneecast.telemetry.packs import pack_samples
from kneecast.telemetry.trace import read_trace
from kneecast_services.importer import contents
from tests.importing.test_import import stored
from tests.readers.made import START, clean, cycling, write

LIFE = cycling(3)
TIME_S = (LIFE["time_s"] + START.timestamp()).to_numpy()
VOLTAGES = (LIFE["voltage_v"].to_numpy()[:, None] + [0, 0.01, -0.04]).round(4)
SOC = (LIFE["voltage_v"] * 50 - 120).round().to_numpy()
LOG = clean(LIFE).drop(columns="voltage_v").assign(time_s=TIME_S, soc_percent=SOC)
LOG = LOG.assign(**{f"cell_{number}_voltage_v": VOLTAGES[:, number - 1] for number in (1, 2, 3)})


def test_a_pack_log_in_two_files_gives_the_windows_of_the_whole(kneecast, tmp_path):
    for name, part in (("b", LOG[200:]), ("a", LOG[:200])):
        kneecast("import", write(tmp_path, part, f"{name}.csv"), "--cell-id", "bus")
    samples = pack_samples(TIME_S, LOG["current_a"].to_numpy(), VOLTAGES, LOG["temperature_c"].to_numpy(), SOC)
    right = make_windows(samples)
    for history in stored().values():
        assert [window.covered_s for window in history.windows] == [window.covered_s for window in right]
        assert_same_traces(history.windows, right)


def assert_same_traces(windows, right):
    found, expected = vars(read_trace(windows)), vars(read_trace(right))
    assert found.pop("cells") == expected.pop("cells")
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-4, atol=1e-4, err_msg=name)


def test_a_ledger_of_version_1_still_bridges_to_the_next_file(kneecast, tmp_path):
    first = write(tmp_path, clean(LIFE[:100]).assign(time_s=TIME_S[:100]), "a.csv")
    kneecast("import", first, "--cell-id", "x")
    with closing(sqlite3.connect("kneecast.db")) as database, database:
        detail = json.loads(database.execute("SELECT detail FROM imports").fetchone()[0])
        detail["entry"] |= {end: detail["entry"][end][:4] for end in ("head", "tail")}
        database.execute("UPDATE imports SET detail = ?", [json.dumps(detail | {"version": 1})])
    second = write(tmp_path, clean(LIFE[100:]).assign(time_s=TIME_S[100:]), "b.csv")
    report = kneecast("import", first, second, "--cell-id", "x", "--json").lines[0]
    assert (report["unchanged"], report["files"][1]["new_seconds"]) == (1, (len(LIFE) - 100) * 60)


def test_check_ups_by_cell_number_reach_the_cells_of_the_pack_log(kneecast, tmp_path):
    write(tmp_path, LOG, "fleet/bus.csv")
    times_s = np.repeat([TIME_S[0], 0, TIME_S[0] + 1e6], 3)
    write(tmp_path, {"pack_id": "bus", "cell": [1, 2, 3] * 3, "time_s": times_s, "capacity_ah": 1}, "fleet/tests.csv")
    assert "not set" in kneecast("import", tmp_path / "fleet").err
    assert {cell_id: history.readings["time_s"].tolist() for cell_id, history in stored().items()} == {
        f"bus-0{number}": [TIME_S[0], TIME_S[0] + 1e6] for number in (1, 2, 3)
    }


def test_readings_are_stored_in_batches_without_loss(kneecast, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_READINGS_AT_ONCE", 7)
    table = pd.DataFrame({"cell_id": list("abab") * 10 + ["c"], "cycle": np.arange(41), "capacity_ah": 1.0})
    assert kneecast("import", write(tmp_path, table), "--json").lines[0]["files"][0]["new_readings"] == 41
    assert {cell_id: (len(one.readings), one.cell.cycle_s) for cell_id, one in stored().items()} == {
        "a": (20, 3600),
        "b": (20, 3600),
        "c": (1, 3600),
    }


def test_wildcards_and_the_names_of_the_battery_data_format(kneecast, tmp_path):
    for number, part in enumerate((LIFE[:200], LIFE[200:]), 1):
        write(tmp_path, clean(part), f"exports [new]/Lab__A0001__20240101_00{number}.bdf.csv")
    write(tmp_path, clean(LIFE), "exports [new]/other.txt")
    kneecast("import", "exports [new]/*.csv")
    assert list(stored()) == ["Lab__A0001"]
    assert "no such file" in kneecast("import", "exports [new]/*.xlsx", code=2).err


def test_a_table_of_health_that_ends_in_no_data_codes(kneecast, shared_data):
    (result,) = kneecast("knee", shared_data / "loggers/health_sentinel.csv", "--json").lines
    assert result["soh"] == pytest.approx(0.94, abs=0.005)
    assert (result["knee"]["state"], result["eol"]["time_s"]) == ("none", None)


ABOUT_PACKS = {
    "a pack column": ("pack_id,time_s,soh\nbus,{},90\n", "pack_id,nominal_capacity_ah,depot\nbus,2,north\n"),
    "the pack as the id": (
        "cell_id,time_s,capacity_ah\nbus,{},1.8\n",
        "cell_id,nominal_capacity_ah,depot\nbus,2,north\n",
    ),
    "a blank cell": (
        "pack_id,cell,time_s,capacity_ah\nbus,,{},1.8\n",
        "pack_id,cell_id,nominal_capacity_ah,depot\nbus,,2,north\nbus,bus-01,,\n",
    ),
}


def facts_and_readings(where="kneecast.db"):
    return {
        cell_id: (one.cell.nominal_capacity_ah, one.cell.labels, one.readings["capacity_ah"].tolist())
        for cell_id, one in stored(where).items()
    }


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
@pytest.mark.parametrize("form", ABOUT_PACKS)
def test_what_is_said_of_a_pack_reaches_its_cells_in_any_order(kneecast, tmp_path, form, order):
    readings, records = ABOUT_PACKS[form]
    files = {"bus.csv": LOG[:30], "checkups.csv": readings.format(TIME_S[0]), "packs.csv": records}
    paths = [write(tmp_path, content, name) for name, content in files.items()]
    for position in order:
        kneecast("import", paths[position])
    assert facts_and_readings() == {f"bus-0{number}": (2, {"depot": "north"}, [1.8]) for number in (1, 2, 3)}


def test_a_packs_tables_can_be_corrected(kneecast, tmp_path, store_url):
    def run(content, name, *options):
        return kneecast("import", write(tmp_path, content, name), "--store", store_url, *options)

    run("pack_id,nominal_capacity_ah\nbus,2\n", "packs.csv")
    run(LOG[:30], "bus.csv")
    run(f"pack_id,time_s,soh\nbus,{TIME_S[0]},90\n", "checkups.csv")
    run(LOG[:30], "bus.csv", "--replace")
    run("pack_id,nominal_capacity_ah\nbus,4\n", "packs.csv")
    assert facts_and_readings(store_url)["bus-02"] == (4, {}, [3.6])
    assert "stored already" in run(f"pack_id,time_s,soh\nbus,{TIME_S[0]},80\n", "checkups.csv").err
    run(f"pack_id,time_s,soh\nbus,{TIME_S[0]},80\n", "checkups.csv", "--replace")
    assert facts_and_readings(store_url) == {f"bus-0{number}": (4, {}, [3.2]) for number in (1, 2, 3)}


def test_a_file_named_like_a_cell_is_of_that_cell(kneecast, tmp_path):
    kneecast("import", write(tmp_path, "pack_id,time_s,capacity_ah\nbus,0,2\n", "A7.csv"))
    assert [(cell_id, one.cell.pack_id) for cell_id, one in stored().items()] == [("A7", "bus")]


def test_check_ups_on_the_first_cells_of_a_long_pack(kneecast, tmp_path):
    kneecast("import", write(tmp_path, LOG[:30].rename(columns={"cell_3_voltage_v": "cell_108_voltage_v"}), "bus.csv"))
    kneecast("import", write(tmp_path, f"pack_id,cell,time_s,capacity_ah\nbus,2,{TIME_S[0]},2\n", "checkups.csv"))
    assert {name: len(one.readings) for name, one in stored().items()} == {"bus-001": 0, "bus-002": 1, "bus-108": 0}
