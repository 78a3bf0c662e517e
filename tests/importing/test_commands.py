"""`inspect`, `knee`, `export` and `replay`."""

import io
import json
import time
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

from kneecast_services.bus import open_bus
from kneecast_services.settings import load_settings
from tests.readers.made import clean, cycling, write
from tests.support.servers import own_topics

CELL = cycling(8)
CYCLES = np.arange(1, 1100, 5)
FADE = np.minimum(1 - CYCLES / 20_000, 1.6 - CYCLES / 1250)


def test_inspect_prints_one_object_or_a_page(kneecast, tmp_path):
    path = write(tmp_path, clean(CELL).assign(note="[red]x"))
    [summary] = kneecast("inspect", path, "--json").lines
    assert (summary["rows"], summary["current_min_a"], summary["has_temperature"]) == (len(CELL), -1, True)
    assert summary["capacities_ah"] == pytest.approx([1] * 8)
    assert "ignored columns: 'note'" in kneecast("inspect", path).out
    assert "either a file or --topic" in kneecast("inspect", code=2).err
    assert not (tmp_path / "kneecast.db").exists()


@pytest.mark.parametrize(
    ("columns", "nominal"),
    [
        ({"time_s": CYCLES * 3600, "capacity_ah": 2 * FADE}, ["--nominal-capacity", 2]),
        ({"Cycle": CYCLES, "Capacity (mAh)": 2000 * FADE}, ["--nominal-capacity", 2]),
        ({"days": CYCLES / 24, "capacity_ah": 2 * FADE}, []),
        ({"hours": CYCLES, "SoH": 100 * FADE}, []),
    ],
)
def test_knee_in_any_units(kneecast, tmp_path, columns, nominal):
    done = kneecast("knee", write(tmp_path, columns), *nominal, "--json")
    [result] = done.lines
    assert result["knee"]["time_s"] / 3600 == pytest.approx(800, rel=0.02)
    assert result["eol"]["time_s"] / 3600 == pytest.approx(1000, rel=0.01)
    assert ("counts as one hour" in done.err) == ("knee_cycle" in result) == ("Cycle" in columns)


def test_knee_sets_aside_a_reading_that_is_dated_1024_weeks_early(kneecast, tmp_path):
    time_s = 1.75e9 + CYCLES * 3600
    time_s[0] -= 1024 * 7 * 86_400
    done = kneecast("knee", write(tmp_path, {"time_s": time_s, "SoH": 100 * FADE}), "--json")
    assert (done.lines[0]["knee"]["time_s"] - 1.75e9) / 3600 == pytest.approx(800, rel=0.02)
    assert "two clocks" in done.err


def test_knee_as_a_table_and_without_capacities(kneecast, tmp_path):
    path = write(tmp_path, {"cycle": CYCLES, "kneeing": FADE, "straight": 1 - CYCLES / 4000})
    rows = kneecast("knee", path, "--wide", "--nominal-capacity", 1).out.splitlines()[2:]
    assert "cycle 1,000" in rows[0]
    assert "none" in rows[1]
    assert "nor a full discharge" in kneecast("knee", write(tmp_path, clean(CELL[:50])), code=2).err


def test_knee_agrees_with_the_published_knees(kneecast, shared_data):
    folder = shared_data / "fleets" / "severson-capacity"
    found = kneecast("knee", folder / "capacity.parquet", "--nominal-capacity", 1.1, "--json").lines
    knees = pd.Series({one["cell_id"]: one["knee"]["time_s"] for one in found}, dtype=float) / 3600
    published = pd.read_csv(folder / "published_knees.csv", index_col="cell_id")["bisector_point_cycle"].dropna()
    assert (knees.reindex(published.index) / published - 1).abs().fillna(1).median() < 0.055


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_export(kneecast, tmp_path, suffix):
    kneecast("import", write(tmp_path, clean(CELL)), "--cell-id", "=1+1")
    assert "no forecasts yet" in kneecast("export", "forecasts", code=1).err
    kneecast("forecast")
    tables = {}
    for what in ("windows", "features", "capacities", "forecasts"):
        kneecast("export", what, "--output", f"{what}.{suffix}")
        tables[what] = getattr(pd, f"read_{suffix}")(f"{what}.{suffix}")
        assert set(tables[what]["cell_id"]) == {"'=1+1" if suffix == "csv" else "=1+1"}
    assert tables["windows"]["covered_s"].sum() == CELL["time_s"].max()
    assert tables["windows"]["discharged_ah"].sum() == pytest.approx(8)
    assert tables["windows"]["voltage_mean_v"][0] == pytest.approx(CELL["voltage_v"][:720].mean(), rel=0.001)
    assert tables["features"]["V1,4"].tolist() == pytest.approx([0.98, 0.98], abs=0.015)
    assert tables["capacities"]["capacity_ah"].tolist() == pytest.approx([1] * 8)
    assert tables["forecasts"]["status"].tolist() == ["no_model"]

    kneecast("import", f"capacities.{suffix}", "--store", "copy.db")
    copied = pd.read_csv(io.StringIO(kneecast("export", "capacities", "--store", "copy.db", "--cell", "=1+1").out))
    assert copied["time_s"].tolist() == tables["capacities"]["time_s"].tolist()
    assert "no cell 'x'" in kneecast("export", "windows", "--cell", "x", code=2).err


@pytest.fixture
def topics(kneecast, kafka, monkeypatch):
    """Gives the messages that a topic holds for each key."""
    for name, value in own_topics(KNEECAST_KAFKA=kafka.address).items():
        monkeypatch.setenv(name, value)

    def read(name):
        settings, found = load_settings(), defaultdict(list)
        for _, message in open_bus(settings).read(getattr(settings.topics, name), {}):
            found[message.key.decode()].append(json.loads(message.value))
        return found

    return read


def test_replay(kneecast, topics, tmp_path):
    fleet = tmp_path / "fleet"
    write(fleet, "cell_id,nominal_capacity_ah,retired_at_s\na,1,60000\nb,1,\nc,1,\n", "cells.csv")
    write(fleet, "cell_id,time_s,capacity_ah\na,100,1\na,7000,0.9\n", "capacity.csv")
    for name, part in (("early", CELL[:500]), ("a late one", CELL[500:])):
        write(fleet, pd.concat(clean(part).assign(cell_id=cell_id) for cell_id in "abc"), f"{name}.csv")
    started = time.monotonic()
    chosen = "--cell", "a", "--cell", "b", "--from", "1h", "--until", 54_000
    done = kneecast("replay", fleet, *chosen, "--samples-per-message", 50, "--speed", 50_000, "--json")
    assert time.monotonic() - started > 0.8
    assert done.lines == [{"cells": 2, "samples": 2 * 840, "readings": 1}]
    telemetry = topics("telemetry")
    assert set(telemetry) == {"a", "b"}
    assert max(len(message["time_s"]) for message in telemetry["a"]) == 50
    np.testing.assert_array_equal(clean(pd.concat(map(pd.DataFrame, telemetry["a"]))), clean(CELL[60:900]))
    assert [message["capacity_ah"] for message in topics("capacity")["a"]] == [0.9]
    assert topics("cells")["a"] == [{"cell_id": "a", "cohort": "default", "nominal_capacity_ah": 1, "labels": {}}]

    kneecast("replay", fleet, "--cell", "a", "--from", 54_000)
    assert topics("cells")["a"][-1]["retired_at_s"] == 60_000
    assert "no cell 'z'" in kneecast("replay", fleet, "--cell", "z", code=2).err
    assert "no data lies between" in kneecast("replay", fleet, "--from", "2024-01-01", code=2).err
