"""import, train, forecast and models, as a user runs them."""

import csv
import io
import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest

from kneecast.messages import Cell, Forecast
from kneecast.simulation import simulate_fleet
from kneecast_services.cli.app import COMMANDS, main
from kneecast_services.store import open_store
from tests.support.streams import put_histories

ODD_ID = "=HYPERLINK([bold]x)"


@pytest.fixture
def kneecast(capsys):
    """Runs a command in this process, expects an exit code, and gives its output, or its errors if it failed."""

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert stopped.value.code == code, printed.err
        return printed.err if code else printed.out

    return run


@pytest.fixture(scope="module")
def trained_once(tmp_path_factory):
    path = tmp_path_factory.mktemp("trained") / "store.db"
    fleet = [replace(cell.history(), windows=()) for cell in simulate_fleet(18, seed=4)]
    names = {ODD_ID: 0.7, "young": 0.3, "older": 0.55}
    for number, (name, share) in enumerate(names.items()):
        cell = fleet[number].cell.model_copy(update={"cell_id": name, "retired_at_s": None})
        fleet[number] = replace(fleet[number].until(share * fleet[number].last_s), cell=cell)
    with open_store(path, create=True) as store:
        put_histories(store, fleet)
    with pytest.raises(SystemExit):
        main(["train", "--store", str(path)])
    return path


@pytest.fixture
def store(trained_once, tmp_path):
    return shutil.copy(trained_once, tmp_path / "store.db")


@pytest.mark.parametrize("fleet", ["attia-charge", "severson-capacity", "rwth", "calce", "nasa"])
def test_every_real_cell_gets_a_forecast_or_a_reason(kneecast, shared_data, tmp_path, fleet):
    folder, store = shared_data / "fleets" / fleet, tmp_path / "store.db"
    kneecast("import", folder, "--store", store)
    kneecast("train", "--store", store)
    forecasts = [
        Forecast.model_validate_json(line) for line in kneecast("forecast", "--store", store, "--json").splitlines()
    ]
    assert sorted(forecast.cell_id for forecast in forecasts) == sorted(pd.read_csv(folder / "cells.csv").cell_id)
    for forecast in forecasts:
        assert forecast.reason or (forecast.status == "ok" and forecast.eol.state != "undetermined")
        assert "the model failed" not in (forecast.reason or "")


def test_forecasts_come_riskiest_first_and_ids_stay_text(kneecast, store):
    table = kneecast("forecast", "--store", store)
    assert table.startswith("Simulated data.")
    assert table.index(ODD_ID) < table.index("older") < table.index("young") < table.index("end_of_life")
    rows = list(csv.DictReader(io.StringIO(kneecast("forecast", "--store", store, "--csv"))))
    lines = [json.loads(line) for line in kneecast("forecast", "--store", store, "--json").splitlines()]
    assert (rows[0]["cell_id"], lines[0]["cell_id"]) == (f"'{ODD_ID}", ODD_ID)
    assert [float(row["eol_time_s"]) for row in rows] == [line["eol"]["time_s"] for line in lines]

    days = (lines[1]["knee"]["time_s"] - lines[1]["as_of_s"]) / 86_400
    soon = kneecast("forecast", "--store", store, "--within-days", days + 0.01)
    assert ("older" in soon, "young" in soon) == (True, False)
    assert "Resembles: sim-" in kneecast("forecast", "--store", store, "--cell", "young")


def test_the_command_and_the_export_give_one_table_of_forecasts(kneecast, store, tmp_path):
    printed = pd.read_csv(io.StringIO(kneecast("forecast", "--store", store, "--csv")))
    kneecast("export", "forecasts", "--store", store, "--output", tmp_path / "forecasts.csv")
    exported = pd.read_csv(tmp_path / "forecasts.csv")
    pd.testing.assert_frame_equal(printed.iloc[:, : exported.shape[1]], exported)


def test_models_are_listed_activated_rolled_back_and_carried_to_a_young_fleet(kneecast, store, tmp_path):
    def active(where):
        return [
            each["version"]
            for each in map(json.loads, kneecast("models", "--store", where, "--json").splitlines())
            if each["active"]
        ]

    assert json.loads(kneecast("train", "--store", store, "--force", "--json"))["model_version"] == "2"
    assert active(store) == [2]
    kneecast("models", "--store", store, "rollback")
    assert active(store) == [1]
    assert "no earlier" in kneecast("models", "rollback", "--store", store, code=2)
    kneecast("models", "activate", 2, "--store", store)
    assert "Trained on" in kneecast("models", "explain", 2, "--store", store)
    assert "no model version 9" in kneecast("models", "activate", 9, "--store", store, code=2)
    assert "yet" in kneecast("models", "score", "--store", store)

    young, file = tmp_path / "young.db", tmp_path / "lab.model"
    with open_store(young, create=True) as opened:
        put_histories(opened, [cell.history(12 * 86_400) for cell in simulate_fleet(5, seed=9)])
    assert "end of life" in kneecast("train", "--store", young)
    ends = [json.loads(line)["eol"] for line in kneecast("forecast", "--store", young, "--json").splitlines()]
    assert all(end["extrapolated"] for end in ends)
    kneecast("models", "export", 2, file, "--store", store)
    assert "adapted" in kneecast("models", "import", file, "--store", young)
    kneecast("train", "--store", young)
    assert active(young) == [3]
    assert all(
        json.loads(line)["eol"]["time_s"] for line in kneecast("forecast", "--store", young, "--json").splitlines()
    )
    file.write_bytes(file.read_bytes()[:500])
    assert "model" in kneecast("models", "import", file, "--store", young, code=2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["forecast", "--cohort", "simulate"], "did you mean simulated"),
        (["forecast", "--cell", "nobody"], "no cell nobody"),
        (["forecast", "--json", "--csv"], "not both"),
        (["train", "--config", "missing.toml"], "missing.toml"),
        (["evaluate", "--life-days", 9, 1], "shortest life first"),
        (["demo"], "exists already"),
    ],
)
def test_bad_input_is_explained(kneecast, store, arguments, cause):
    assert cause in kneecast(*arguments, "--store", store, code=2)


def test_the_demo_does_not_renew_a_store_that_holds_real_cells(kneecast, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open_store("kneecast-demo.db", create=True) as store, store.writer() as writer:
        writer.put_cells([Cell(cell_id="mine")])
    assert "not simulated" in kneecast("demo", code=2)
    with open_store("kneecast-demo.db") as store:
        assert store.cell_ids() == ["mine"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(kneecast, name):
    assert f"kneecast {name}" in kneecast(name, "--help")


def test_status_says_when_forecasts_are_behind(kneecast, store):
    kneecast("status", "--store", store, code=1)
    kneecast("forecast", "--store", store)
    assert json.loads(kneecast("status", "--store", store, "--json"))["ok"]


def test_a_schema_is_published(kneecast):
    schema = json.loads(kneecast("schema", "telemetry"))
    assert set(schema["required"]) == {"cell_id", "time_s", "voltage_v"}
    assert {"current_a", "power_w"} <= set(schema["properties"])
