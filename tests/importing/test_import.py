"""A lab's week: many files, in any order, more than once."""

import itertools

import numpy as np
import pandas as pd
import pytest

from kneecast.readers import spool
from kneecast.readers.containers import bytes as file_bytes
from kneecast.settings import CohortSettings
from kneecast.telemetry import Samples, make_windows
from kneecast.telemetry.samples import COLUMNS
from kneecast_services.store import Writer, open_store
from tests.readers.made import START, as_text, clean, cycling, write
from tests.readers.matlab_batch import write_batch
from tests.support.streams import random_samples

LIFE = cycling(8)


def stored(where="kneecast.db"):
    with open_store(str(where)) as store:
        return {history.cell.cell_id: history for history in store.histories()}


def windows_of(table, offset_s=0.0):
    return make_windows(Samples.of(table["time_s"] + offset_s, *clean(table).to_numpy().T[1:]))


def covered_s(history):
    return sum(window.covered_s for window in history.windows)


def export(table, dates="%Y-%m-%d %H:%M:%S"):
    """As a cycler writes it."""
    names = {"time_s": "Test_Time(s)", "current_a": "Current(A)", "voltage_v": "Voltage(V)", "temperature_c": "T1(C)"}
    columns = clean(table).rename(columns=names).assign(Cycle_Index=table["cycle"], Step_Index=table["step"])
    return columns.assign(Date_Time=table["date"].dt.strftime(dates)) if dates else columns


def restarted(seed, days):
    test = cycling(2, seed)
    return test.assign(date=test["date"] + pd.Timedelta(days=days))


def test_a_fleet_folder(kneecast, tmp_path, store_url, monkeypatch):
    monkeypatch.setattr(spool, "CHUNK_ROWS", 600)
    fleet = {name: random_samples(2 * seed, 900) for seed, name in enumerate("ab")}
    folder = tmp_path / "fleet"
    write(folder, "cell_id,nominal_capacity_ah,batch\na,1.1,007\nb,2,x\n", "cells.csv")
    write(folder, "cell_id,time_s,capacity_ah\na,1728000000,1.05\n", "capacity.csv")
    write(folder, "cell_id,knee_cycle\na,400\n", "published_knees.csv")
    write(folder, "Our fleet", "README")
    tables = (pd.DataFrame(samples.table, columns=COLUMNS).assign(cell_id=name) for name, samples in fleet.items())
    pd.concat(tables).to_parquet(folder / "telemetry.parquet")
    arguments = "import", folder, "--store", store_url, "--json"
    report = kneecast(*arguments).lines[0]
    assert (report["imported"], report["skipped"], report["failed"]) == (3, 2, 0)
    cells = stored(store_url)
    assert {name: list(history.windows) for name, history in cells.items()} == {
        name: make_windows(samples) for name, samples in fleet.items()
    }
    assert (cells["a"].cell.nominal_capacity_ah, cells["a"].cell.labels) == (1.1, {"batch": "007"})
    assert cells["a"].readings["capacity_ah"].tolist() == [1.05]
    assert kneecast(*arguments).lines[0]["unchanged"] == 3


@pytest.mark.parametrize("dates", ["%Y-%m-%d %H:%M:%S", None])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[::2])
def test_parts_and_overlaps_in_any_order_make_the_whole(kneecast, tmp_path, order, dates):
    drifting = LIFE.assign(date=LIFE["date"] + pd.to_timedelta(LIFE.index // 300 * 7, "s"))
    parts = [drifting[:340], drifting[340:700], drifting[500:]]
    for number in (*order, order[0]):
        kneecast("import", write(tmp_path, export(parts[number], dates), f"{number}.csv"), "--cell-id", "a")
    history = stored()["a"]
    assert history.windows[0].first_s == pytest.approx(START.timestamp() if dates else 0, abs=7)
    assert list(history.windows) == windows_of(LIFE, history.windows[0].first_s)


def test_a_file_that_has_grown_adds_only_what_is_new(kneecast, tmp_path):
    kneecast("import", write(tmp_path, export(LIFE[:400], None)), "--nominal-capacity", 1, "--cohort", "lab")
    report = kneecast("import", write(tmp_path, export(LIFE, None)), "--json").lines[0]
    assert report["files"][0]["new_seconds"] == (len(LIFE) - 400) * 60
    assert list(stored()["cell"].windows) == windows_of(LIFE)
    assert (stored()["cell"].cell.nominal_capacity_ah, stored()["cell"].cell.cohort) == (1, "lab")


def test_nothing_is_counted_between_restarted_tests(kneecast, tmp_path):
    first, second = restarted(1, 0)[:100], restarted(2, 2)
    assert first["current_a"].iloc[-1] == -1
    for name, test in (("a", second), ("b", first)):
        kneecast("import", write(tmp_path, export(test), f"{name}.csv"), "--cell-id", "x")
    history = stored()["x"]
    assert covered_s(history) == (len(first) + len(second) - 2) * 60
    assert history.last_s - history.start_s == 2 * 86_400 + second["time_s"].max()
    assert history.capacity(CohortSettings()).capacity_ah == pytest.approx([1, 1])


def test_undated_restarts_go_by_name_or_are_asked_about(kneecast, tmp_path):
    paths = [write(tmp_path, export(restarted(seed, 0), None), f"x_{seed}.csv") for seed in (10, 9)]
    named = "--cell-id-pattern", "(.*)_"
    assert "placed after x_9.csv" in kneecast("import", *paths, *named).err
    assert stored()["x"].capacity(CohortSettings()).capacity_ah == pytest.approx([1] * 4)

    earlier = write(tmp_path, export(restarted(8, 0), None), "x_8.csv")
    assert "--replace" in kneecast("import", earlier, *named, code=2).err
    kneecast("import", *paths, earlier, *named, "--replace")
    kneecast("import", *paths, earlier, *named, "--store", "fresh.db")
    assert stored()["x"].windows == stored("fresh.db")["x"].windows
    assert covered_s(stored()["x"]) == 3 * 259 * 60


def test_a_clear_date_settles_its_siblings(kneecast, tmp_path):
    for name, days in (("a", 12), ("b", 0)):
        write(tmp_path / "lab", export(restarted(days, days), "%m/%d/%Y %H:%M:%S"), f"{name}.csv")
    assert "like those of this cycler's other files" in kneecast("import", "lab", "--cell-id", "x").err
    assert stored()["x"].last_s == START.timestamp() + 12 * 86_400 + 259 * 60


def test_clocks_are_never_mixed_silently(kneecast, tmp_path):
    kneecast("import", write(tmp_path, export(restarted(1, 0))), "--cell-id", "x")
    undated = write(tmp_path, export(restarted(2, 0), None))
    assert "--start" in kneecast("import", undated, "--cell-id", "x", code=2).err
    kneecast("import", undated, "--cell-id", "x", "--start", "2024-04-01")
    assert stored()["x"].last_s == pd.Timestamp("2024-04-01").timestamp() + 259 * 60
    by_cycle = write(tmp_path, "cycle,capacity_ah\n1,1\n2,0.9\n")
    assert "--hours-per-cycle" in kneecast("import", by_cycle, "--cell-id", "x", code=2).err


def test_a_cycle_table_follows_its_dated_telemetry(kneecast, tmp_path):
    paused = LIFE.assign(date=LIFE["date"] + pd.to_timedelta((LIFE["cycle"] > 4) * 3, "D"))
    write(tmp_path / "lab", export(paused), "x_timeseries.csv")
    ends = paused.groupby("cycle").last()
    write(tmp_path / "lab", {"Test_Time (s)": ends["time_s"], "Discharge_Capacity (Ah)": 1}, "x_cycle_data.csv")
    kneecast("import", "lab")
    assert stored()["x"].readings["time_s"].tolist() == [date.timestamp() for date in ends["date"]]


def test_a_manifest(kneecast, tmp_path):
    lab = tmp_path / "lab"
    for name, seed in (("w1/ch1.csv", 1), ("w2/ch1.csv", 2), ("w2/ch2_a.csv", 3), ("w2/stray.csv", 4)):
        write(lab, export(restarted(seed, 0), None), name)
    rows = "w1\\ch1.csv;A;1,1;2024-01-01;hot\nw2/ch1.csv;A;;2024-02-01;\nw2/ch2_*.csv;B;2;;\nlost.csv;C;;;\n"
    write(lab, "File;Cell ID;Nominal capacity (Ah);Start;Chamber\n" + rows, "manifest.csv")
    done = kneecast("import", lab, "--cohort", "lfp", code=2)
    assert "stray.csv: skipped: manifest.csv does not list it" in done.err
    assert "lost.csv: FAILED: there is no such file" in done.err
    cells = stored()
    assert [(one.cell.nominal_capacity_ah, one.cell.labels, one.cell.cohort) for one in cells.values()] == [
        (1.1, {"Chamber": "hot"}, "lfp"),
        (2, {}, "lfp"),
    ]
    assert cells["A"].last_s - cells["A"].start_s == 31 * 86_400 + 259 * 60


def test_files_of_one_name_in_two_folders_are_a_question(kneecast, tmp_path):
    for seed, cell in enumerate("AB"):
        write(tmp_path / "lab" / cell, export(restarted(seed, 0)), "data.csv")
    assert "--cell-id '{folder}'" in kneecast("import", "lab", code=2).err
    kneecast("import", "lab", "--cell-id", "{folder}")
    assert list(stored()) == ["A", "B"]


def test_a_bad_file_stores_nothing_and_stops_no_other(kneecast, tmp_path, monkeypatch):
    monkeypatch.setattr(file_bytes, "BLOCK_BYTES", 4000)
    text = as_text(clean(LIFE))
    write(tmp_path / "lab", text.replace("\n54000,", "\n54ooo,"), "a.csv")
    write(tmp_path / "lab", text, "b.csv")
    write(tmp_path / "lab", "", "c.csv")
    done = kneecast("import", "lab", code=2)
    assert "line 902: cannot read '54ooo'" in done.err
    assert "2 of 3 files failed" in done.err
    assert list(stored()) == ["b"]
    write(tmp_path / "lab", text, "a.csv")
    kneecast("import", "lab/a.csv")
    assert stored()["a"].windows == stored()["b"].windows


def test_an_interrupted_import_resumes(kneecast, tmp_path, store_url, monkeypatch):
    for name in "ab":
        write(tmp_path / "lab", clean(LIFE), f"{name}.csv")
    merge = Writer.merge_windows

    def interrupted(writer, parts):
        result = merge(writer, parts)
        if any(cell_id == "b" for cell_id, _ in parts):
            raise KeyboardInterrupt
        return result

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "merge_windows", interrupted)
        kneecast("import", "lab", "--store", store_url, code=130)
    assert list(stored(store_url)) == ["a"]
    report = kneecast("import", "lab", "--store", store_url, "--json").lines[0]
    assert [file["status"] for file in report["files"]] == ["unchanged", "imported"]
    assert list(stored(store_url)["b"].windows) == windows_of(LIFE)


def test_replace_undoes_a_wrong_option(kneecast, tmp_path):
    path = write(tmp_path, clean(LIFE))
    kneecast("import", path, "--sign", "discharge-positive")
    assert "--replace redoes it" in kneecast("import", path).err
    kneecast("import", path, "--replace")
    assert list(stored()["cell"].windows) == windows_of(LIFE)


def test_states_of_health_and_a_nominal_in_the_wrong_unit(kneecast, tmp_path):
    kneecast("import", write(tmp_path, "days,SoH (%)\n0,100\n9,90\n"), "--nominal-capacity", 2)
    assert stored()["cell"].readings["capacity_ah"].tolist() == [2, 1.8]
    path = write(tmp_path, "days,capacity_ah\n0,1.1\n", "other.csv")
    assert "give the nominal in Ah" in kneecast("import", path, "--nominal-capacity", 1100, code=2).err


def test_the_papers_batches_are_joined_and_culled(kneecast, tmp_path):
    second = write_batch(tmp_path / "2017-06-30_batchdata.mat", "2017-06-30", 9)
    assert "left out the cells that continue" in kneecast("import", second).err
    kneecast("import", second, write_batch(tmp_path / "2017-05-12_batchdata.mat", "2017-05-12", 9))
    cells = stored()
    assert set(cells) == {f"b1c{number}" for number in range(8)} | {f"b2c{number}" for number in range(7)}
    assert [len(cells[name].readings) for name in ("b1c0", "b1c1", "b1c2")] == [4, 4, 2]
    assert covered_s(cells["b1c0"]) == pytest.approx(4 * 129 * 60, abs=0.01)
    assert cells["b1c0"].cell.labels == {"batch": "2017-05-12", "policy": "4C(80%)-4C"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.csv"], "missing.csv: there is no such file"),
        (["cell.csv", "--column", "current"], "ROLE=VALUE"),
        (["cell.csv", "--column", "current=I"], "there is no column 'I'"),
        (["cell.csv", "--nominal-capacity", "nan"], "--nominal-capacity is wrong"),
        (["cell.csv", "--cell-id", "x" * 200], "at most 128 bytes"),
        (["cell.csv", "--cell-id-pattern", "("], "not a regular expression"),
        (["cell.csv", "--start", "soon"], "--start: 'soon' is not a time"),
        ([], "give a file"),
    ],
)
def test_bad_input_is_named(kneecast, tmp_path, arguments, cause):
    write(tmp_path, clean(LIFE[:9]))
    assert cause in kneecast("import", *arguments, code=2).err


def test_a_real_fleets_derived_capacities(kneecast, shared_data):
    folder = shared_data / "fleets" / "calce"
    kneecast("import", folder / "telemetry.parquet")
    cells, errors = stored(), []
    for cell_id, recorded in pd.read_parquet(folder / "capacity.parquet").groupby("cell_id"):
        derived = cells[cell_id].capacity(CohortSettings())
        errors += list(derived.capacity_ah / np.interp(derived.time_s, recorded["time_s"], recorded["capacity_ah"]) - 1)
    assert len(errors) > 5000
    assert np.median(np.abs(errors)) < 0.01


def test_going_back_to_an_earlier_option_brings_its_facts_back(kneecast, tmp_path, store_url, monkeypatch):
    monkeypatch.setenv("KNEECAST_STORE", store_url)
    path = write(tmp_path, clean(LIFE))
    for nominal_ah, imported in ((1, 1), (2, 1), (1, 1), (1, 0)):
        assert kneecast("import", path, "--nominal-capacity", nominal_ah, "--json").lines[0]["imported"] == imported
        with open_store(store_url) as store:
            history = store.history("cell")
        assert (history.cell.nominal_capacity_ah, list(history.windows)) == (nominal_ah, windows_of(LIFE))


def test_replace_deletes_nothing_while_a_file_cannot_be_read(kneecast, tmp_path):
    path = write(tmp_path, clean(LIFE))
    kneecast("import", path)
    half = write(tmp_path, clean(LIFE[:50]), "half.csv")
    broken = write(tmp_path, "", "broken.csv")
    assert "nothing was replaced" in kneecast("import", half, broken, "--cell-id", "cell", "--replace", code=2).err
    assert list(stored()["cell"].windows) == windows_of(LIFE)


def test_two_cells_under_one_id_draw_a_note_and_the_same_cell_twice_does_not(kneecast, tmp_path):
    def dated(name, hours, volts):
        rows = (f"2024-03-25 {n // 60:02}:{n % 60:02}:00,1,{volts + n / 1e4:.4f}\n" for n in range(60 * hours))
        return write(tmp_path, "date,current (A),voltage (V)\n" + "".join(rows), name)

    kneecast("import", dated("a.csv", 2, 3.5), "--cell-id", "x")
    assert "other values" not in kneecast("import", dated("b.csv", 3, 3.5), "--cell-id", "x").err
    assert "overlaps a.csv" in kneecast("import", dated("c.csv", 4, 3.6), "--cell-id", "x").err
    assert "not {dir}" in kneecast("import", "a.csv", "--cell-id", "{dir}", code=2).err


def test_a_doubtful_nominal_capacity_is_noted(kneecast, tmp_path):
    table = write(tmp_path, "days,capacity_ah\n0,5\n9,4.9\n", "table.csv")
    assert "probably wrong" in kneecast("import", table, "--nominal-capacity", 1.1).err
    assert "check the units" in kneecast("train").out
    assert "C/100" in kneecast("import", write(tmp_path, clean(LIFE)), "--nominal-capacity", 1100).err


def test_simulated_capacities_stay_labelled_through_an_export(kneecast, tmp_path):
    path = write(tmp_path, "cell_id,simulated,time_s,capacity_ah\na,True,0,1\na,True,9000,0.9\nb,False,0,1\n")
    kneecast("import", path)
    kneecast("export", "capacities", "-o", "out.parquet")
    kneecast("import", "out.parquet", "--store", "other.db")
    forecasts = kneecast("forecast", "--json", "--store", "other.db").lines
    assert {one["cell_id"]: one["simulated"] for one in forecasts} == {"a": True, "b": False}
