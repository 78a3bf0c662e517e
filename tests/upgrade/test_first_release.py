"""What the first release stored opens whole, and programs that were written for it still run."""

import json
import re
import shutil
import signal
from contextlib import closing
from pathlib import Path

import pytest

from kneecast.history import make_readings
from kneecast.messages import Forecast
from kneecast.model import Model
from kneecast.telemetry import make_windows
from kneecast_services.bus import open_bus
from kneecast_services.feed import Feed
from kneecast_services.runtime import metrics
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.store.migrate import FORMAT_VERSION
from tests.support import wait_until
from tests.support.deployment import Worker
from tests.support.processes import KNEECAST
from tests.support.site import Site, plain_samples, site_variables
from tests.upgrade.stores import all_rows, kneecast

FORECAST_THE_YOUNG = """
import sys, kneecast
from kneecast.simulation import simulate_fleet
model = kneecast.Model.from_bytes(open(sys.argv[1], "rb").read())
cells = simulate_fleet(3, seed=9, sample_interval_s=300)
for forecast in model.forecast([cell.history(0.6 * cell.eol_s) for cell in cells]):
    print(forecast.model_dump_json())
"""


def what_both_formats_hold(windows):
    return [(window.index, window.counts.tolist(), window.intervals_ms.tolist()) for window in windows]


def test_its_commands_calls_messages_settings_metrics_and_routes_are_all_still_offered(first, present):
    old, new = (json.loads(release.python(Path(__file__).with_name("surface.py"))) for release in (first, present))
    assert {"kneecast models rollback", "kneecast forecast --within-days", "Forecast.soh"} <= set(old["offers"])
    assert sorted(set(old["offers"]) - set(new["offers"])) == []
    was_offered = set(old["offers"]) | {offer.partition(" takes ")[0] for offer in old["offers"]}
    new_demands = set(new["demands"]) - set(old["demands"])
    assert [demand for demand in new_demands if demand.rpartition(": ")[0] in was_offered] == []
    for name in ("Alert.state", "Alert.previous_state"):  # the one new value, for which the changelog has a step
        new["enumerations"][name].remove("end_near")
    # A program may match every value of a message's field, so those stay the same. A metric may gain a label's value.
    for name, values in old["enumerations"].items():
        assert values == [each for each in new["enumerations"][name] if "." in name or each in values], name


def test_the_example_in_its_manual_still_runs(first, present, made_by_first):
    [example] = re.findall(r"```python\n(.*?)```", first.manual("library.md"), re.S)
    printed = present.python("-c", example, cwd=made_by_first / "fleet")
    assert "eol_lower_s" in printed
    assert float(printed.split()[-1]) > 0


def test_its_model_file_forecasts_much_as_it_did_and_either_release_reads_the_others_forecasts(
    first, present, made_by_first
):
    model = made_by_first / "model.kneecast"
    old, new = (release.python("-c", FORECAST_THE_YOUNG, model).splitlines() for release in (first, present))
    assert len(old) == 3
    for before, after in zip(old, new, strict=True):
        before, after = Forecast.model_validate_json(before), Forecast.model_validate_json(after)
        assert after.eol.time_s == pytest.approx(before.eol.time_s, rel=0.05)
    read_back = "import sys, kneecast.messages as m; print(m.Forecast.model_validate_json(sys.argv[1]).cell_id)"
    assert first.python("-c", read_back, new[0]).strip() == json.loads(new[0])["cell_id"]


def test_its_store_is_migrated_with_every_row_and_importing_again_adds_nothing(first, made_by_first, store_url, capsys):
    store, fleet, model = ["--store", store_url], made_by_first / "fleet", made_by_first / "model.kneecast"
    if "://" in store_url:
        first.kneecast(["import", fleet, *store], ["models", "import", model, *store], ["forecast", *store])
    else:
        shutil.copy(made_by_first / "store.db", store_url)
        kneecast("backup", f"{store_url}.backup", *store)
        assert all_rows(f"{store_url}.backup") == all_rows(store_url)
    _, columns, _ = all_rows(store_url)
    columns["outbox"].remove("body")  # for a forecast it was a copy of the one in `forecasts`
    columns["cells"].remove("current_for")  # the upgrade marks every cell to be forecast anew
    version, _, before = all_rows(store_url, columns)
    assert version == "0001"
    assert all(before[name] for name in ("cells", "windows", "readings", "models", "forecasts", "alerts", "imports"))

    with open_store(store_url) as opened:
        version, _, migrated = all_rows(store_url, columns)
        assert (version, [name for name in before if migrated[name] != before[name]]) == (FORMAT_VERSION, [])
        assert sum(len(history.windows) for history in opened.histories()) == len(before["windows"])
    assert len(Model.from_bytes(model.read_bytes()).card.cell_ids) == len(before["cells"])

    kneecast("import", fleet, *store)
    capsys.readouterr()
    kneecast("forecast", "--json", *store)
    forecasts = [Forecast.model_validate_json(line) for line in capsys.readouterr().out.splitlines()]
    assert [(each.model_version, each.eol.state) for each in forecasts] == [("1", "passed")] * len(before["cells"])
    _, _, after = all_rows(store_url, columns)
    for name in ("windows", "readings", "alerts", "models"):
        assert after[name] == before[name], name


def test_a_window_that_it_left_open_in_redis_is_finished_with_nothing_lost_or_counted_twice(
    first, kafka, redis_url, store_url, tmp_path
):
    samples, env = plain_samples(2200), site_variables(kafka, redis_url, store_url)
    settings = Settings(
        kafka=kafka.address,
        topics={name: env[f"KNEECAST_TOPICS__{name.upper()}"] for name in ("telemetry", "capacity", "cells")},
    )
    bus, only_redis = open_bus(settings), {"KNEECAST_INGEST__BACKUP_INTERVAL_S": "3600"}
    known_then = {name: value for name, value in env.items() if name != "KNEECAST_TOPICS__PACKS"}
    with Worker(KNEECAST, "ingestor", tmp_path / "log", first.given(known_then) | only_redis) as old:
        old.wait_ready()
        with closing(bus.producer()) as producer:
            Feed(producer, settings).readings("a", make_readings(samples.time_s[:1], [1.1]))
            Feed(producer, settings).samples("a", samples[:1000], per_message=1)
            producer.flush()
        wait_until(lambda: sum(bus.committed(env["KNEECAST_INGEST__GROUP"]).values()) == 1001, "the first release")
        old.stop(signal.SIGKILL)
    version, _, rows = all_rows(store_url)
    assert (version, rows["snapshots"]) == ("0001", [])
    assert len(rows["windows"]) == len(make_windows(samples[:1000])) - 1

    with Site(env) as site:
        site.send(samples[1000:])
        site.catch_up()
        assert metrics.REGISTRY.get_sample_value("kneecast_messages_total", {"topic": site.topics.telemetry}) == 1200
        assert what_both_formats_hold(site.windows()) == what_both_formats_hold(make_windows(samples))
        assert len(site.store.history("a").readings) == 1
