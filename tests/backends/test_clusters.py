"""The ingestor on a real broker whose topics are not as tidy as Kneecast would make them."""

import json
import time
from contextlib import closing, suppress
from datetime import UTC, datetime

import pytest
from kafka import KafkaProducer, TopicPartition
from kafka.consumer.fetcher import Fetcher

from kneecast.errors import BadInput
from kneecast.telemetry import make_windows
from kneecast_services.bus import Partition
from kneecast_services.bus import kafka as kafka_bus
from kneecast_services.cli.app import main
from kneecast_services.ingestor import offsets, resending
from kneecast_services.runtime import metrics
from kneecast_services.status import check_everything
from tests.support import wait_until
from tests.support.site import Site, plain_samples, site_variables

SAMPLES = plain_samples(2200)


@pytest.fixture
def site(kafka, redis_url, tmp_path):
    with Site(site_variables(kafka, redis_url, tmp_path / "store.db")) as made:
        yield made


def metric(name, **labels):
    return metrics.REGISTRY.get_sample_value(f"kneecast_{name}", labels) or 0


@pytest.mark.parametrize("running", [False, True])
def test_a_topic_that_is_made_again_is_read_from_its_start_and_open_windows_are_kept(site, caplog, running):
    site.send(SAMPLES[:1000])
    site.catch_up()
    if not running:
        site.stop()
    site.make_again(site.topics.telemetry)
    site.send(SAMPLES[1000:])
    wait_until(lambda: site.step() or "was made again" in caplog.text, every_s=0)
    site.catch_up()
    assert site.windows() == make_windows(SAMPLES)


def test_without_topic_ids_a_log_that_has_shrunk_is_still_read_again(site, caplog, monkeypatch):
    monkeypatch.setattr(kafka_bus, "_topic_id", lambda *_: "the same")
    monkeypatch.setattr(kafka_bus._Consumer, "topic_id", lambda *_: None)
    site.send(SAMPLES[:1000])
    site.catch_up()
    site.stop()
    site.make_again(site.topics.telemetry)
    site.send(SAMPLES[1000:1200])
    site.catch_up()
    assert "no longer reaches offset 1000" in caplog.text
    assert site.windows() == make_windows(SAMPLES[:1200])


def test_offsets_are_reset_beside_a_running_ingestor_and_nothing_is_counted_twice(site, monkeypatch, capsys):
    site.send(SAMPLES[:300])
    time.sleep(0.01)
    between = datetime.now(UTC)
    time.sleep(0.01)
    site.send(SAMPLES[300:500])
    site.catch_up()
    with pytest.raises(BadInput, match="--redis"):
        offsets.reset(site.settings.model_copy(update={"redis": None}), site.store, site.bus, "telemetry", "latest")
    for name, value in site.env.items():
        monkeypatch.setenv(name, value)

    for to, offset in [(between.isoformat(), 300), ("earliest", 0), ("latest", 500)]:
        read_before = metric("messages_total", topic=site.topics.telemetry)
        with pytest.raises(SystemExit, match="0"):
            main(["offsets", "reset", "telemetry", "--to", to])
        assert f"{site.topics.telemetry} 0 500 {offset}" in " ".join(capsys.readouterr().out.split())
        site.catch_up()
        assert metric("messages_total", topic=site.topics.telemetry) - read_before == 500 - offset
    site.send(SAMPLES[500:700])
    site.catch_up()
    assert site.windows() == make_windows(SAMPLES[:700])


def test_an_emptied_transaction_marker_is_skipped(site, monkeypatch):
    cells, producer = site.topics.cells, site.transactions()
    site.configure(cells, {"segment.ms": "100", "delete.retention.ms": "0", "min.cleanable.dirty.ratio": "0"})
    producer.begin_transaction()
    producer.send(cells, b'{"cell_id": "a", "cohort": "aborted"}', b"a").get(30)
    site.transactions()  # a restart of the producer aborts the transaction, with a marker that is never dropped

    def breaks_kafka_python():
        """Each record starts a segment, so that compaction removes the aborted one, and then its marker."""
        with closing(site.bus.producer()) as plain:
            plain.send(cells, b"a", b'{"cell_id": "a", "cohort": "new"}')
            plain.flush()
        with monkeypatch.context() as patch, suppress(RuntimeError):
            patch.setattr("kneecast_services.bus.kafka_records._Records", Fetcher.PartitionRecords)
            list(site.bus.read(cells, {}))
            return False
        return True

    wait_until(breaks_kafka_python, "compaction", timeout_s=40, every_s=0.5)
    assert json.loads(list(site.bus.read(cells, {}))[-1][1].value)["cohort"] == "new"
    site.catch_up()
    assert (site.store.cohorts(), site.errors) == (["new"], [])


@pytest.mark.parametrize("limit_is_known", [True, False])
def test_a_dead_letter_is_cut_to_what_its_topic_takes(site, limit_is_known):
    if not limit_is_known:
        site.catch_up()
    site.configure(site.topics.dead_letters, {"max.message.bytes": "256000"})
    wait_until(lambda: site.bus.largest_message(site.topics.dead_letters) < 256_000)
    with closing(KafkaProducer(bootstrap_servers=site.settings.kafka, compression_type="gzip")) as producer:
        for value in (b"small", b"x" * 750_000, b"small too"):
            producer.send(site.topics.telemetry, value, b"a").get(30)
    site.send(SAMPLES[:100])
    site.catch_up()
    letters = {each.letter.offset: each.letter for each in resending.waiting(site.bus, site.settings)}
    assert [letters[offset].truncated for offset in range(3)] == [False, True, False]
    assert len(letters[1].value) > (250_000 if limit_is_known else 100_000)
    assert bool(site.errors) != limit_is_known
    assert site.windows() == make_windows(SAMPLES[:100])


def test_transaction_markers_are_neither_lag_nor_expired_messages(site):
    topic, producer = site.topics.telemetry, site.transactions()
    expired_before = metric("expired_messages_total")
    for end in (producer.commit_transaction, producer.abort_transaction):
        producer.begin_transaction()
        producer.send(topic, b'{"cell_id": "a", "time_s": 1, "current_a": 1, "voltage_v": 3.6}', b"a").get(30)
        end()
    wait_until(lambda: site.bus.end_offsets(topic) == {Partition(topic, 0): 4})
    site.catch_up()
    assert metric("consumer_lag_messages", topic=topic) == 0
    site.stop()
    site.admin.delete_records({TopicPartition(topic, 0): 4})
    site.send(SAMPLES[:5])
    site.catch_up()
    assert metric("expired_messages_total") == expired_before

    site.stop()
    site.send(SAMPLES[5:12])
    site.admin.delete_records({TopicPartition(topic, 0): 16})
    site.catch_up()
    assert metric("expired_messages_total") == expired_before + 7  # though no later message has come


def test_two_stores_in_one_group_are_noticed(site, tmp_path, caplog):
    def problems(of):
        return [check.detail for check in check_everything(of.settings) if check.part == "group"]

    site.catch_up()
    assert problems(site) == []
    site.admin.create_partitions({site.topics.telemetry: 2})
    with Site(site.env | {"KNEECAST_STORE": str(tmp_path / "staging.db")}) as staging:
        wait_until(lambda: site.step() or staging.step() or "its own ingest.group" in caplog.text, every_s=0)
        assert metric("foreign_partitions", service="ingestor") > 0
        wait_until(lambda: site.step() or staging.step() or (problems(site) and problems(staging)))
