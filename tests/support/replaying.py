"""Replays logs through a `Deployment` on real Kafka, Redis and PostgreSQL, and imports the same logs to compare.

with Deployment(tmp_path, kafka.address, postgres_url, redis_url) as deployment:
    replay_logs(deployment, paths, facts={"nominal_capacity_ah": 60})
    deployment.start("forecaster")
    deployment.wait_published()
    forecasts = deployment.messages(deployment.topics.forecasts)
"""

from contextlib import closing
from types import SimpleNamespace

from sqlalchemy import select

from kneecast_services.feed import Feed
from kneecast_services.importer.jobs import Request, find_jobs
from kneecast_services.importer.loading import load
from kneecast_services.importer.replaying import Replay
from kneecast_services.importer.storing import StoreDestination
from kneecast_services.store import schema
from tests.support.processes import wait_until


def _load(paths, facts, destination):
    outcomes = list(load(find_jobs(Request(paths, facts=facts or {})), destination))
    assert [outcome for outcome in outcomes if outcome.status == "failed"] == []


def import_logs(store, paths, facts=None):
    """What `kneecast import` does with default settings."""
    _load(paths, facts, StoreDestination(store, None))


def replay_logs(deployment, paths, facts=None, per_message=500, timeout_s=300):
    """Send the files as pack messages, and run an ingestor until all their windows are stored, the open ones too.

    A log of cell voltages is sent as `kneecast replay` sends it, and any other as a pack with only its total voltage.
    Open windows are stored when their cells fall silent, so the cells end as `stale` unless that mark is cleared, which
    this does last.
    """
    with closing(Replay(None)) as replay, closing(deployment.bus.producer()) as producer:

        def send_as_pack(topic, key, value):
            is_telemetry = topic == deployment.topics.telemetry
            producer.send(topic, key, value.replace(b'{"cell_id":', b'{"pack_id":', 1) if is_telemetry else value)

        _load(paths, facts, replay)
        replay.send(Feed(SimpleNamespace(send=send_as_pack), deployment.settings), per_message, None, lambda done: None)
        producer.flush()

    # One ingestor reads everything. Only its successor is impatient, so that no cell can fall silent half-way.
    reader = deployment.start("ingestor")
    deployment.wait_ingested(timeout_s)
    assert reader.stop() == 0
    closer = deployment.start("ingestor", KNEECAST_INGEST__SILENCE_S="1")

    def all_silent():
        with deployment.store.database.reading() as connection:
            silent = connection.scalars(select(schema.cells.c.silent)).all()
        return silent and all(silent) and not closer.metric("kneecast_open_cells")

    closer.wait_ready()
    wait_until(all_silent, "the open windows to be stored", timeout_s, every_s=0.3)
    assert closer.stop() == 0
    with deployment.store.writer() as writer:
        writer.mark_heard(deployment.store.cell_ids())
