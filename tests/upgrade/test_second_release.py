"""The second release kept a log for each cell of a pack. What it stored opens whole, and its packs carry on."""

import json
import shutil
import signal
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kneecast.messages import Forecast
from kneecast.model import Model
from kneecast.telemetry import WINDOW_S, make_windows, pack_samples
from kneecast.telemetry.trace import read_trace
from kneecast_services.bus import open_bus
from kneecast_services.feed import Feed
from kneecast_services.runtime import metrics
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.support import wait_until
from tests.support.deployment import Worker
from tests.support.processes import KNEECAST
from tests.support.site import Site, site_variables
from tests.support.streams import UNIX_WINDOW_EDGE_S
from tests.upgrade.holdings import holdings
from tests.upgrade.stores import all_rows, kneecast

DAY_S, STEP_S = 86_400, 240
START_S = UNIX_WINDOW_EDGE_S + 1000
STORED_DAYS, LATER_DAYS, REPLACED_S = 80, 3, START_S + 20 * DAY_S
BUS = ["bus-01", "bus-02", "bus-03"]
OFFSETS_V = np.array([0.004, 0, -0.012])
FILES = ["cells.csv", "bus.csv", "van.csv", "lone.csv", "pack_tests.csv", "cell_tests.csv"]


def cycling(from_day, until_day):
    """The times, current and cell voltages of a pack that is partly cycled every eight hours."""
    time_s = START_S + np.arange(from_day * DAY_S, until_day * DAY_S, STEP_S, dtype=float)
    phase = 2 * np.pi * time_s / (8 * 3600)
    current_a = (0.3 * np.sin(phase)).round(3)
    return time_s, current_a, ((3.25 - 0.1 * np.cos(phase) + 0.03 * current_a)[:, None] + OFFSETS_V).round(4)


def write_logs(folder, from_day, until_day):
    """`bus` logs each of its cells, `van` only its total voltage, and `lone` is in no pack."""
    folder.mkdir(exist_ok=True)
    time_s, current_a, voltages_v = cycling(from_day, until_day)
    rows = pd.DataFrame({"time_s": time_s, "current_a": current_a, "temperature_c": 25.0})
    of_cells = {f"cell_{number}_voltage_v": column for number, column in enumerate(voltages_v.T, 1)}
    rows.assign(pack_id="bus", **of_cells).to_csv(folder / "bus.csv", index=False)
    rows.assign(pack_id="van", voltage_v=96 * voltages_v[:, 1]).round(4).to_csv(folder / "van.csv", index=False)
    rows.assign(cell_id="lone", voltage_v=voltages_v[:, 1]).to_csv(folder / "lone.csv", index=False)


def write_files(folder):
    write_logs(folder, 0, STORED_DAYS)
    write_logs(folder / "later", STORED_DAYS, STORED_DAYS + LATER_DAYS)
    records = {"cell_id": [*BUS, "van", "lone"], "pack_id": ["bus"] * 3 + [None] * 2, "nominal_capacity_ah": 1.1}
    pd.DataFrame(records).assign(cohort="simulated").to_csv(folder / "cells.csv", index=False)
    days = np.arange(1, STORED_DAYS, 13)
    tests = pd.DataFrame({"time_s": START_S + days * DAY_S, "capacity_ah": (1.09 - days / 2000).round(4)})
    pd.concat([tests.assign(pack_id=each) for each in ("bus", "van")]).to_csv(folder / "pack_tests.csv", index=False)
    tests["time_s"] += 2 * DAY_S
    pd.concat([tests.assign(cell_id=each) for each in ("bus-03", "lone")]).to_csv(
        folder / "cell_tests.csv", index=False
    )


def filling(folder, location):
    """The commands that give a store the files, a replaced cell, spans and forecasts."""
    commands = [
        ["import", *(folder / name for name in FILES)],
        ["cells", "replace", "bus-02", "--at", REPLACED_S],
        ["prune", "--keep-windows-days", 7],
        ["forecast"],
    ]
    return [[*command, "--store", location] for command in commands]


@pytest.fixture(scope="module")
def made_by_second(second, tmp_path_factory):
    """A folder with the files, a model's file, and a `store.db` that also has the lab cells behind that model."""
    folder, store = tmp_path_factory.mktemp("made-by-second"), ["--store", "store.db"]
    write_files(folder)
    second.kneecast(
        ["simulate", "--out", "fleet", "--cells", 8, "--sample-interval-s", 300],
        ["import", "fleet", *store],
        ["train", *store],
        ["models", "export", 1, "model.kneecast", *store],
        *filling(folder, "store.db"),
        cwd=folder,
    )
    return folder


def forecasts(location, capsys):
    capsys.readouterr()
    kneecast("forecast", "--json", "--store", location)
    return {each.cell_id: each for each in map(Forecast.model_validate_json, capsys.readouterr().out.splitlines())}


def test_its_store_opens_whole_and_the_same_cells_carry_on(second, made_by_second, store_url, capsys):
    folder, store = made_by_second, ["--store", store_url]
    if "://" in store_url:
        second.kneecast(
            ["import", folder / "cells.csv", *store],
            ["models", "import", folder / "model.kneecast", *store],
            *filling(folder, store_url),
        )
    else:
        shutil.copy(folder / "store.db", store_url)
    before = json.loads(second.python(Path(__file__).with_name("holdings.py"), store_url))
    [old_life] = [cell_id for cell_id in before if cell_id.startswith("bus-02") and cell_id not in BUS]
    in_service = [*BUS, "van", "lone"]
    assert all(before[cell_id]["spans"] and before[cell_id]["readings"] for cell_id in in_service)
    assert before[old_life]["covered_s"] > 19 * DAY_S
    version, columns, _ = all_rows(store_url)
    columns["cells"].remove("current_for")  # an upgrade may mark every cell to be forecast anew
    del columns["readings"], columns["packs_due"]  # each cell's copies of its pack's readings go, and all packs are due
    _, _, rows = all_rows(store_url, columns)
    assert version == "0006"
    assert all(rows[name] for name in ("windows", "spans", "pack_readings", "models", "forecasts", "imports"))

    assert holdings(store_url) == before
    _, _, migrated = all_rows(store_url, columns)
    assert [name for name in rows if migrated[name] != rows[name]] == []

    kneecast("import", *(folder / name for name in FILES), *store)
    assert holdings(store_url) == before
    upgraded = forecasts(store_url, capsys)
    assert all(0.8 < upgraded[cell_id].soh <= 1.05 and upgraded[cell_id].model_version for cell_id in in_service)

    kneecast("import", folder / "later", *store)
    after, later = holdings(store_url), forecasts(store_url, capsys)
    assert (set(after), after[old_life]) == (set(before), before[old_life])
    for cell_id in in_service:
        assert after[cell_id]["covered_s"] == before[cell_id]["covered_s"] + LATER_DAYS * DAY_S, cell_id
        assert after[cell_id]["readings"] == before[cell_id]["readings"]
        assert after[cell_id]["record"] == before[cell_id]["record"]
        assert later[cell_id].as_of_s == START_S + (STORED_DAYS + LATER_DAYS) * DAY_S - STEP_S

    # Another export of the same log is not known to the ledger, so it is read and must be found to be covered.
    again = Path(folder, f"again-{len(store_url)}.csv")
    again.write_text((folder / "bus.csv").read_text().replace("25.0", "25"))
    kneecast("import", again, *store)
    assert holdings(store_url) == after


FORECAST_THE_YOUNG = """
import sys, kneecast
from kneecast.simulation import simulate_fleet
model = kneecast.Model.from_bytes(open(sys.argv[1], "rb").read())
print(*sorted(model.card.cell_ids))
cells = simulate_fleet(3, seed=9, sample_interval_s=300)
for forecast in model.forecast([cell.history(0.6 * cell.eol_s) for cell in cells]):
    print(forecast.eol.time_s)
"""


def test_its_model_file_keeps_its_card_and_forecasts_much_as_it_did(second, present, made_by_second):
    file = made_by_second / "model.kneecast"
    old, new = (release.python("-c", FORECAST_THE_YOUNG, file).splitlines() for release in (second, present))
    assert (len(old[0].split()), new[0]) == (8, old[0])
    assert list(map(float, new[1:])) == pytest.approx(list(map(float, old[1:])), rel=0.05)
    model = Model.from_bytes(file.read_bytes())
    assert Model.from_bytes(model.to_bytes()).card == model.card


def test_a_pack_that_it_left_open_in_redis_carries_on_with_nothing_lost_or_counted_twice(
    second, kafka, redis_url, store_url, tmp_path
):
    columns, env, sent_then = cycling(0, 2), site_variables(kafka, redis_url, store_url), 250
    names = ("telemetry", "capacity", "cells")
    settings = Settings(kafka=kafka.address, topics={name: env[f"KNEECAST_TOPICS__{name.upper()}"] for name in names})
    bus, only_redis = open_bus(settings), {"KNEECAST_INGEST__BACKUP_INTERVAL_S": "3600"}

    def send(rows):
        with closing(bus.producer()) as producer:
            Feed(producer, settings).pack("bus", *(column[rows] for column in columns), per_message=1)
            producer.flush()

    with Worker(KNEECAST, "ingestor", tmp_path / "log", second.given(env) | only_redis) as old:
        old.wait_ready()
        send(slice(sent_then))
        wait_until(lambda: sum(bus.committed(env["KNEECAST_INGEST__GROUP"]).values()) == sent_then, "the release")
        old.stop(signal.SIGKILL)
    version, _, rows = all_rows(store_url)
    assert 1.2 * WINDOW_S < sent_then * STEP_S < 1.8 * WINDOW_S
    assert (version, rows["snapshots"], len(rows["windows"])) == ("0006", [], len(BUS))

    with Site(env) as site:
        send(slice(sent_then, None))
        site.catch_up()
        read = metrics.REGISTRY.get_sample_value("kneecast_messages_total", {"topic": site.topics.telemetry})
        assert read == len(columns[0]) - sent_then
        site.ahead_s += 1.5 * site.settings.ingest.silence_s
        site.ingestor.commit()

    whole = make_windows(pack_samples(*columns))
    with open_store(store_url) as store:
        assert store.cell_ids() == BUS
        for history, offset_v in zip(store.histories(), OFFSETS_V, strict=True):
            for stored, expected in zip(history.windows, whole, strict=True):
                assert stored.intervals_ms.tolist() == expected.intervals_ms.tolist()
                assert (stored.charged_ah, stored.discharged_ah) == pytest.approx(
                    (expected.charged_ah, expected.discharged_ah)
                )
            trace = read_trace(history.windows)
            # The samples that the release had not yet counted are taken as each cell's own, with no pack-mates.
            apart = np.abs(trace.start_s - columns[0][sent_then]) > 4 * STEP_S
            assert trace.voltage_v[apart] == pytest.approx(read_trace(whole).voltage_v[apart], abs=1e-3)
            assert trace.voltage_v == pytest.approx(read_trace(whole).voltage_v, abs=abs(offset_v) + 1e-3)
            own_v = trace.deviation_v[apart, trace.cells.index(history.position)]
            assert own_v == pytest.approx(offset_v, abs=2e-4)
