import json
import math
import time
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from kneecast.frames import histories_from_frames
from kneecast.messages.inputs import PackReading
from kneecast.simulation import simulate_fleet, simulate_packs
from kneecast.simulation.folder import write_pack_folder
from kneecast.simulation.pacing import timed_spans
from kneecast.simulation.recipes import FieldRecipe
from kneecast.telemetry import make_windows
from kneecast_services.bus.kafka import KafkaBus
from kneecast_services.settings import Topics
from kneecast_services.store import open_store
from tests.support import run_kneecast
from tests.support.servers import own_topics


def test_pacing_runs_at_the_speed_and_never_passes_the_wall_clock():
    now = [1000.0]
    spans = []
    for span in timed_spans(0, 1020, 100, lambda: now[0], lambda seconds: now.__setitem__(0, now[0] + seconds)):
        assert span[1] <= now[0]
        spans.append(span)
    assert spans[:3] == [(-math.inf, 0), (0, 100), (100, 200)]
    assert spans[-1] == (1019, 1020)
    assert all(before[1] == after[0] for before, after in pairwise(spans))


def test_a_folder_holds_the_fleet_and_is_never_overwritten(tmp_path):
    arguments = ["simulate", "--cells", 3, "--typical-life-days", 6, "--out", tmp_path]
    run_kneecast(*arguments)
    tables = [pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("capacity", "telemetry")]
    histories = histories_from_frames(*tables, pd.read_csv(tmp_path / "cells.csv", dtype={"simulated": str}))
    fleet = simulate_fleet(3, typical_life_days=6)
    for history, cell in zip(histories, fleet, strict=True):
        assert (history.cell, history.windows) == (cell.cell, make_windows(cell.samples()))
    assert "already exists" in run_kneecast(*arguments, check=False).stderr


def test_kafka_gets_each_sample_once_and_a_second_run_carries_on_the_same_fleet(kafka):
    env = own_topics(KNEECAST_KAFKA=kafka.address)
    arguments = ["simulate", "--cells", 6, "--typical-life-days", 4, "--speed", 100_000]

    def sent(topic):
        messages = KafkaBus(kafka.address, {}, Topics()).read(env[f"KNEECAST_TOPICS__{topic}"], {})
        return [json.loads(message.value) for _, message in messages]

    run_kneecast(*arguments, env=env)
    times_s = defaultdict(list)
    for message in sent("TELEMETRY"):
        times_s[message["cell_id"]] += message["time_s"]
    assert len(times_s) == 6
    assert all(set(np.diff(own)) == {120} for own in times_s.values())
    assert time.time() - 600 < max(times_s["sim-005"]) < time.time()
    records = {record["cell_id"]: record for record in sent("CELLS")}
    assert all(record["labels"]["simulated"] == "true" for record in records.values())
    assert ["retired_at_s" in records[cell_id] for cell_id in ("sim-000", "sim-005")] == [True, False]

    run_kneecast(*arguments, "--live-days", 0, env=env)
    assert len({(record["cell_id"], record["started_at_s"]) for record in sent("CELLS")}) == 6
    assert "--id-prefix" in run_kneecast(*arguments, "--seed", 1, env=env, check=False).stderr


def test_packs_reach_the_store_alike_from_a_folder_from_kafka_and_from_the_library(kafka, tmp_path):
    env = own_topics(KNEECAST_KAFKA=kafka.address)
    arguments = ["simulate", "--fleet", "buses", "--packs", 1, "--cells", 2, "--typical-life-days", 366]
    arguments += ["--sample-interval-s", 900, "--whole-pack-tests", "--fault-share", 1]
    run_kneecast(*arguments, "--out", tmp_path / "fleet")
    run_kneecast("import", tmp_path / "fleet", "--store", tmp_path / "imported.db")
    run_kneecast(*arguments, "--live-days", 0, env=env)

    recipe = FieldRecipe(
        "buses", 2, 1, typical_life_days=366, sample_interval_s=900, fault_share=1, whole_pack_tests=True
    )
    [pack] = recipe.ending_at(time.time())
    with open_store(tmp_path / "imported.db") as store:
        for stored, made in zip(store.histories(), pack.histories(), strict=True):
            assert stored.cell == made.cell
            assert np.array_equal(stored.readings, made.readings)
            charged_ah = [sum(window.charged_ah for window in one.windows) for one in (stored, made)]
            assert charged_ah[0] == pytest.approx(charged_ah[1], rel=0.01)
    messages = KafkaBus(kafka.address, {}, Topics()).read(env["KNEECAST_TOPICS__TELEMETRY"], {})
    rows = [row for _, message in messages for row in json.loads(message.value)["cell_voltages_v"]]
    assert rows == pack.log().cell_voltage_v.tolist()
    messages = KafkaBus(kafka.address, {}, Topics()).read(env["KNEECAST_TOPICS__CAPACITY"], {})
    tests = [PackReading.model_validate_json(message.value) for _, message in messages]
    assert [test.capacity_ah for test in tests] == pack.pack_tests()["capacity_ah"].tolist() != []


def test_a_folder_of_large_packs_holds_every_cells_voltage_and_checkups(tmp_path):
    [pack] = simulate_packs(packs=1, cells_per_pack=104, years=0.1, sample_interval_s=900)
    write_pack_folder([pack], tmp_path)
    log, checkups = (pd.read_parquet(tmp_path / name) for name in ("packs/sim-buses-00.parquet", "capacity.parquet"))
    assert np.array_equal(log.filter(like="_voltage_v"), pack.log().cell_voltage_v)
    assert checkups["cell_id"].tolist() == [cell.cell_id for cell in pack.cells]
    assert (pack.cells[0].cell_id, pack.cells[-1].cell_id) == ("sim-buses-00-001", "sim-buses-00-104")  # as imported
    assert checkups["capacity_ah"].tolist() == np.concatenate(pack.readings())["capacity_ah"].tolist()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "--kafka"),
        (["--sample-interval-s", 600], "gaps"),
        (["--whole-pack-tests"], "--whole-pack-tests needs --fleet"),
    ],
)
def test_bad_options_are_explained(arguments, cause, tmp_path):
    done = run_kneecast("simulate", *arguments, check=False, cwd=tmp_path)
    assert done.returncode == 2
    assert cause in done.stderr
