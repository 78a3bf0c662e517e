"""The three services as separate processes on real Kafka, Redis and PostgreSQL."""

import json
from contextlib import closing
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from kafka import KafkaAdminClient, TopicPartition

from kneecast.model import observe
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S, Samples
from kneecast_services.feed import Feed
from kneecast_services.store import open_store
from kneecast_services.trainer import attempts
from tests.support import free_port, run_kneecast, wait_until
from tests.support.deployment import Deployment, Worker
from tests.support.processes import KNEECAST
from tests.support.streams import random_samples, stored_windows


@pytest.fixture
def deploy(tmp_path, kafka, postgres_url, redis_url, request):
    def deployed(**variables):
        deployment = Deployment(tmp_path, kafka.address, postgres_url, redis_url, **variables)
        request.addfinalizer(deployment.close)
        return deployment

    return deployed


@pytest.mark.long
def test_real_cells_are_forecast_window_by_window_and_stored_as_import_stores_them(deploy, shared_data, tmp_path):
    """24 cells of attia-charge are history and every fifth is live. Run with -s to see the errors."""
    folder = shared_data / "fleets" / "attia-charge"
    run_kneecast("import", folder, "--store", tmp_path / "imported.db")
    with open_store(tmp_path / "imported.db") as store:
        imported = {history.cell.cell_id: history for history in store.histories()}
    live = list(pd.read_csv(folder / "cells.csv").cell_id[::5])
    deployment = deploy()
    ingestor, forecaster = deployment.start("ingestor"), deployment.start("forecaster")
    deployment.kneecast("replay", folder, *(f"--cell={cell_id}" for cell_id in imported if cell_id not in live))
    deployment.wait_ingested()
    trainer = deployment.start("trainer")
    wait_until(lambda: attempts.latest(deployment.store), "a model")
    logged = wait_until(lambda: "refit" in trainer.output() and trainer.output())
    assert trainer.stop() == 0  # or it would go on to learn from the live cells' past
    [model] = deployment.store.models.versions()
    assert len(model.card["cell_ids"]) == 24
    assert any("time between" in feature for feature in model.card["features"])
    assert ("time between" in logged) == bool(model.card["fade_model_say"])  # only what earned a weight is named
    assert not set(live) & set(model.card["cell_ids"])

    telemetry = pd.read_parquet(folder / "telemetry.parquet", filters=[("cell_id", "in", live)])
    truth = {cell_id: observe(imported[cell_id], CohortSettings()) for cell_id in live}
    steps = int(max(each.eol.time_s for each in truth.values()) / 2 / WINDOW_S) + 1
    with closing(deployment.bus.producer()) as producer:
        feed = Feed(producer, deployment.settings)
        for step in range(steps + 1):
            # Each piece runs far enough past its window's end to close it. The last is all the rest.
            start_s, end_s = (
                step * WINDOW_S + 1800 if step else 0,
                (step + 1) * WINDOW_S + 1800 if step < steps else np.inf,
            )
            for cell_id, rows in telemetry[telemetry.time_s.between(start_s, end_s, "left")].groupby("cell_id"):
                readings = imported[cell_id].readings
                feed.cell(imported[cell_id].cell)
                feed.readings(cell_id, readings[(readings["time_s"] >= start_s) & (readings["time_s"] < end_s)])
                feed.samples(cell_id, Samples.of(rows.time_s, rows.current_a, rows.voltage_v))
            producer.flush()
            deployment.wait_ingested()
            deployment.wait_published()

    errors = []
    for cell_id in live:
        own = [each for each in deployment.messages(deployment.topics.forecasts) if each["cell_id"] == cell_id]
        assert {int(each["as_of_s"] / WINDOW_S + 0.5) for each in own if each["as_of_s"]} >= set(range(1, steps + 1))
        eol_s, knee_s = truth[cell_id].eol.time_s, truth[cell_id].knee.time_s
        half = [each for each in own if (each["as_of_s"] or 0) <= eol_s / 2][-1]
        errors.append(100 * (half["eol"]["time_s"] / eol_s - 1))
        held = half["eol"]["lower_s"] <= eol_s <= half["eol"]["upper_s"]
        print(
            f"{cell_id}: end of life {errors[-1]:+.1f}%, knee {half['knee']['time_s'] / knee_s - 1:+.1%}, held {held}"
        )
    assert np.median(np.abs(errors)) < 7.8  # the fleet-median baseline

    assert ingestor.stop() == forecaster.stop() == 0
    deployment.start("ingestor", KNEECAST_INGEST__SILENCE_S="1")  # stores the windows still open
    expected = {cell_id: list(history.windows) for cell_id, history in imported.items()}
    wait_until(lambda: stored_windows(deployment.store) == expected, "the windows to equal import's", every_s=1)


def test_joining_a_fleet_inspect_reject_mend_resend_and_status(deploy):
    deployment = deploy(KNEECAST_INGEST__SILENCE_S="1")
    with closing(deployment.bus.producer()) as producer:
        for second in (0, 10, 20):
            message = {"ts": (1.7e9 + second) * 1000, "current_a": 1, "voltage_v": 3.6}
            producer.send(deployment.topics.telemetry, b"=[bold]a", json.dumps(message).encode())
        producer.flush()
    mapping = {"ID_FROM_KEY": "true", "TIME": "ts", "TIME_UNIT": "ms"}
    mapping = {f"KNEECAST_MAPPING__{name}": value for name, value in mapping.items()}

    seen = run_kneecast("inspect", "--topic", deployment.topics.telemetry, "--count", 1, env=deployment.env | mapping)
    assert "cell '=[bold]a' at 1700000020.000 s (2023-11-14 22:13 UTC): 1 A" in seen.stdout
    assert deployment.store.cell_ids() == []
    status = deployment.kneecast("status", "--json", check=False)
    assert [check["part"] for check in json.loads(status.stdout)["checks"] if not check["ok"]] == ["ingestors"]
    assert json.loads(status.stdout)["checks"][0] == {"part": "version", "ok": True, "detail": version("kneecast")}
    assert status.returncode == 1

    unmapped = deployment.start("ingestor")
    deployment.wait_ingested()
    assert unmapped.metric("kneecast_rejected_total", reason="bad_field") == 3
    status = deployment.kneecast("status", "--json", check=False)
    assert [check["part"] for check in json.loads(status.stdout)["checks"] if not check["ok"]] == ["source telemetry"]
    assert "the field time_s is missing" in deployment.kneecast("dead-letters", "list").stdout
    assert unmapped.stop() == 0
    deployment.start("ingestor", **mapping)
    assert "Sent 3 " in deployment.kneecast("dead-letters", "resend").stdout
    assert deployment.kneecast("dead-letters", "list", "--json").stdout == ""
    [window] = wait_until(lambda: stored_windows(deployment.store).get("=[bold]a"))
    assert window.covered_s == 20


def test_messages_that_expired_unread_are_reported_as_loss(deploy, kafka):
    deployment = deploy(KNEECAST_TOPICS__PARTITIONS="1")
    samples = random_samples(0)

    def send(rows):
        with closing(deployment.bus.producer()) as producer:
            Feed(producer, deployment.settings).samples("a", samples[rows], per_message=1)
            producer.flush()

    send(slice(0, 10))
    ingestor = deployment.start("ingestor")
    deployment.wait_ingested()
    assert ingestor.stop() == 0
    send(slice(10, 50))
    with closing(KafkaAdminClient(bootstrap_servers=kafka.address)) as admin:
        admin.delete_records({TopicPartition(deployment.topics.telemetry, 0): 35})
    ingestor.start()
    deployment.wait_ingested()
    assert ingestor.metric("kneecast_expired_messages_total") == 25


@pytest.mark.parametrize(("variable", "named"), [("STORE", "the store"), ("KAFKA", "Kafka"), ("REDIS", "Redis")])
def test_an_unreachable_server_is_named_in_the_log_and_sigterm_still_stops(tmp_path, variable, named):
    address = f"127.0.0.1:{free_port()}"
    urls = {"STORE": f"postgresql://me:s3cr%40t@{address}/x", "KAFKA": address, "REDIS": f"redis://:s3cr%40t@{address}"}
    env = {"KNEECAST_STORE": str(tmp_path / "s.db"), "KNEECAST_KAFKA": address, f"KNEECAST_{variable}": urls[variable]}
    env |= {"KNEECAST_KAFKA_OPTIONS__BOOTSTRAP_TIMEOUT_MS": "300", "KNEECAST_LOG_LEVEL": "debug"}
    with Worker(KNEECAST, "ingestor", tmp_path / "log", env) as worker:
        wait_until(lambda: f"cannot use {named} at" in worker.get("/readyz")[1])
        assert (worker.get("/readyz")[0], worker.get("/healthz")[0], worker.metric("kneecast_ready")) == (503, 200, 0)
        assert worker.stop() == 0
    assert any(address in json.loads(line)["message"] for line in worker.output().splitlines())
    assert "s3cr" not in worker.output()
