"""Each disturbed run must end like the undisturbed one. `make faults` runs them all, `make test` the short ones."""

import json
import os
import random
import signal
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from kafka import KafkaAdminClient

from kneecast_services.trainer import attempts
from tests.faults.harness import HOURS, PACK_CELL_IDS, PACK_ID, RIGHT_RECORD_HOUR, WRONG_RECORD_HOUR, Run, past_cells
from tests.faults.worker import STEPS
from tests.support import wait_until
from tests.support.servers import Kafka, Postgres, Redis
from tests.support.streams import put_histories

pytestmark = pytest.mark.faults
long = pytest.mark.long


@pytest.fixture(scope="module")
def servers():
    """Not those of other tests, since these get stopped."""
    with Redis() as redis, Postgres() as postgres, Kafka() as kafka:
        yield SimpleNamespace(kafka=kafka, redis=redis, postgres=postgres)


@pytest.fixture(scope="module")
def undisturbed(servers, tmp_path_factory):
    with Run(tmp_path_factory.mktemp("undisturbed"), servers) as run:
        run.wait_balanced()
        outcome = run.outcome()
    assert all(len(windows) > 40 for windows in outcome.windows.values())
    assert len(outcome.forecasts) == len(run.cell_ids)
    assert all(len(outcome.readings[cell_id]) > 10 for cell_id in PACK_CELL_IDS)
    assert sum(state != "healthy" for state in outcome.alert_states.values()) >= len(run.cells) / 2
    assert len(outcome.dead_letters) == HOURS
    assert [pack["cells"] for pack in outcome.packs.values() if pack["pack_id"] == PACK_ID] == [len(PACK_CELL_IDS)]
    return outcome


@pytest.fixture
def start(servers, undisturbed, tmp_path, request):
    def started(**options):
        run = Run(tmp_path, servers, **options)
        request.addfinalizer(run.close)
        run.wait_balanced()
        return run

    return started


def kill_at_random(run, count, seed):
    chance = random.Random(seed)
    for _ in range(count):
        worker = chance.choice(run.workers)
        worker.wait_ready()
        for _ in range(2):
            run.send(HOURS // (2 * count + 10))
            time.sleep(chance.uniform(0, 0.8))
        run.restart(worker)


def test_a_few_faults_of_each_kind(start, servers, undisturbed):
    run = start(late_gateway=True)
    run.spring(run.ingestors[0], "windows committed")
    run.spring(run.forecasters[0], "messages confirmed, rows not deleted")
    servers.redis.call("FLUSHALL")
    kill_at_random(run, 3, seed=0)
    assert run.outcome().differences(undisturbed) == []


@pytest.mark.parametrize("fenced", [True, False])
def test_a_worker_woken_after_a_takeover_does_harm_only_without_fencing(start, undisturbed, fenced):
    run = start(UNFENCED="" if fenced else "1")
    run.send(WRONG_RECORD_HOUR)
    frozen, other = run.ingestors
    run.spring(frozen, "cell records queued", signal.SIGSTOP)
    assert run.hour <= RIGHT_RECORD_HOUR
    run.send(200)
    run.wait_ingested()
    assert frozen.stop() == 0
    assert ("has taken" in frozen.output()) == fenced
    assert other.running
    assert run.outcome().differences(undisturbed)[:1] == ([] if fenced else ["forecasts"])


@long
@pytest.mark.parametrize(("service", "half"), [("ingestor", 0), ("ingestor", 1), ("forecaster", 0), ("forecaster", 1)])
def test_a_kill_between_every_two_steps(start, undisturbed, service, half):
    run = start(late_gateway=True)
    workers = run.ingestors if service == "ingestor" else run.forecasters
    steps = list(STEPS[service])[::-1][half::2]
    for number, step in enumerate(steps):
        run.spring(workers[number % 2], step)
        run.wait_balanced()
    assert run.kills == len(steps)
    assert run.outcome().differences(undisturbed) == []


@long
@pytest.mark.parametrize("round_number", range(int(os.environ.get("FAULT_ROUNDS", 3))))
def test_twenty_random_kills(start, undisturbed, round_number):
    run = start(late_gateway=True)
    run.start("trainer", TRAINING="fails")
    kill_at_random(run, 20, seed=int(os.environ.get("FAULT_SEED", 1)) * 3 + round_number)
    assert run.kills == 20
    assert run.outcome().differences(undisturbed) == []


@long
def test_workers_frozen_past_their_session_wake_and_work_on(start, undisturbed):
    run = start()
    for worker, step in [
        (run.ingestors[0], "samples queued"),
        (run.ingestors[1], "windows merged, not committed"),
        (run.ingestors[0], "states dumped"),
        (run.forecasters[0], "forecasts saved, not committed"),
        (run.forecasters[1], "one message sent"),
    ]:
        run.spring(worker, step, signal.SIGSTOP)
        run.send(40)
        run.wait_ingested()
        run.wait_published()
        interruptions = worker.output().count("will try again")
        worker.send(signal.SIGCONT)
        run.send(13)
        wait_until(lambda: worker.output().count("will try again") > interruptions, f"it to notice, after: {step}")  # noqa: B023
        run.wait_balanced()
    assert run.outcome().differences(undisturbed) == []


@long
def test_workers_join_and_leave(start, undisturbed):
    run = start(late_gateway=True)
    for _ in range(3):
        run.ingestors.append(run.start("ingestor"))
        run.forecasters.append(run.start("forecaster"))
        run.send(50)
        for workers in (run.ingestors, run.forecasters):
            workers[-1].wait_ready()
            run.send(50)
            assert workers.pop(0).stop() == 0
    assert run.outcome().differences(undisturbed) == []


@long
@pytest.mark.parametrize("backup_interval_s", ["3", "3600"])
def test_redis_is_restarted_emptied_and_put_back(start, servers, undisturbed, backup_interval_s):
    run, redis = start(KNEECAST_INGEST__BACKUP_INTERVAL_S=backup_interval_s), servers.redis

    def put_back():
        redis.call("SAVE")
        run.send(30)
        run.wait_ingested()
        redis.stop()
        redis.start()
        (redis.folder / "dump.rdb").unlink()

    def restart():
        redis.stop()
        wait_until(lambda: "Redis" in run.ingestors[0].get("/readyz")[1], "the outage to show")
        redis.start()

    for fault in (restart, lambda: redis.call("FLUSHALL"), put_back):
        for and_a_kill in (False, True):
            run.send(50)
            run.wait_ingested()
            fault()
            if and_a_kill:
                run.restart(run.ingestors[0])
    assert run.outcome().differences(undisturbed) == []


@long
@pytest.mark.parametrize(("server", "named"), [("postgres", "the store"), ("kafka", "Kafka")])
def test_a_server_is_down_for_a_while(start, servers, undisturbed, server, named):
    run = start()
    for _ in range(2):
        run.send(200)
        getattr(servers, server).stop()
        if server == "postgres":
            run.send(50)
        for worker in run.ingestors:
            wait_until(lambda: f"cannot use {named}" in worker.get("/readyz")[1], "the outage to show")  # noqa: B023
            assert worker.get("/healthz")[0] == 200
        time.sleep(5)
        getattr(servers, server).start()
        run.wait_balanced()
    assert run.outcome().differences(undisturbed) == []
    assert run.kills == 0


@long
def test_a_flood_of_bad_messages_and_invented_cells(start, undisturbed):
    run = start(KNEECAST_INGEST__MOST_UNREGISTERED_CELLS="200")
    real = {"cell_id": run.cells[0].cell.cell_id, "time_s": 1.7e9 + 1e6 + 0.5, "current_a": 1, "voltage_v": 3.5}
    memory = []
    for wave in range(4):
        with closing(run.bus.producer()) as producer:
            for number in range(5000):
                bad = [{"current_a": float("nan")}, {"time_s": 4.1e9}, {"cell_id": f"invented-{wave}-{number}"}]
                for value in [b"\xff{", *(json.dumps(real | change).encode() for change in bad)]:
                    producer.send(run.topics.telemetry, None, value)
                if number % 100 == 0:
                    producer.send(run.topics.telemetry, None, b"[" * 1_000_000)
            producer.flush()
        run.send(100)
        run.wait_ingested()
        memory.append(max(worker.metric("process_resident_memory_bytes") for worker in run.ingestors))
    assert memory[-1] < min(1.5 * memory[0], 600e6), memory
    assert len(run.store.cell_ids()) <= len(run.cell_ids) + 2 * 200  # two workers may fill the last places at once
    for reason, count in {
        "malformed": 20_000,
        "not_finite": 20_000,
        "future_time": 20_000,
        "too_large": 200,
        "too_many_cells": 19_600,
    }.items():
        assert sum(worker.metric("kneecast_rejected_total", reason=reason) for worker in run.ingestors) >= count
    assert run.outcome().differences(undisturbed) == []


@long
def test_cells_that_move_to_added_partitions_lose_one_sample_which_is_counted(start, servers, undisturbed):
    run = start(KNEECAST_INGEST__SILENCE_S="15")
    run.send(301)
    with closing(KafkaAdminClient(bootstrap_servers=servers.kafka.address)) as admin:
        admin.create_partitions(dict.fromkeys((run.topics.telemetry, run.topics.capacity, run.topics.cells), 6))
    run.partitions = 6
    run.send()
    run.wait_ingested()
    wait_until(lambda: not any(worker.metric("kneecast_open_cells") for worker in run.ingestors), "silence")
    covered_s = [
        sum(window.covered_s for windows in each.windows.values() for window in windows)
        for each in (undisturbed, run.outcome())
    ]
    counted_s = sum(worker.metric("kneecast_lost_seconds_total") for worker in run.ingestors)
    assert covered_s[0] - covered_s[1] == pytest.approx(counted_s) == pytest.approx(4 * 120)


@long
@pytest.mark.parametrize(("training", "expected"), [("fails", "failed"), ("bad", "kept")])
def test_forecasts_go_on_while_the_trainer_fails_or_makes_a_bad_model(start, undisturbed, training, expected):
    run = start()
    cohort = run.cells[0].cell.cohort
    put_histories(run.store, past_cells())  # unseen by the active model, so a refit can be judged on them
    trainer = run.start("trainer", TRAINING=training).wait_ready()
    for step in STEPS["trainer"] if training == "bad" else ():
        Path(trainer.env["TRAP_FILE"]).write_text(f"{step} SIGKILL")
        attempts.request(run.store, cohort)
        run.send(100)
        assert trainer.process.wait(90) == -signal.SIGKILL
        trainer.start().wait_ready()
    assert trainer.metric("kneecast_trainings_total", outcome=expected) == 1
    assert run.store.models.active() == {cohort: 1}
    assert run.outcome().differences(undisturbed) == []
