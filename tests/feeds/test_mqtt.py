"""The MQTT reader on a real broker, and a small site that has nothing else."""

import json
import subprocess
import time
from contextlib import closing

import httpx
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from kneecast.errors import Unavailable
from kneecast_services.bus.envelope import arrival_s
from kneecast_services.cli.app import main
from kneecast_services.ingestor import offsets
from kneecast_services.ingestor.resending import resend
from kneecast_services.mqtt import Subscription
from kneecast_services.settings import Settings, load_settings
from kneecast_services.store.progress.bus import StoreProducer
from tests.support import free_port, require_program, wait_until
from tests.support.feeds import Device, Feeds
from tests.support.processes import KNEECAST, Process
from tests.support.servers import Mosquitto


def sample(time_s):
    return {"time_s": time_s, "current_a": 1, "voltage_v": 3.6}


def sources(broker, mqtt=None, **mapping):
    return {"vans": {"topic": "vans/+", "cell_id": "$topic.2", "mqtt": {"url": broker.url} | (mqtt or {})} | mapping}


def copied(site):
    return [message for _, message in site.bus.read(site.settings.input_named("vans").topic, {})]


@pytest.fixture
def device(mosquitto):
    with closing(Device(mosquitto)) as made:
        yield made


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_the_session_keeps_what_was_not_stored_and_a_retained_message_is_no_sample(
    tmp_path, mosquitto, device, monkeypatch, version
):
    device.publish("vans/old", sample(0), retain=True)
    with Feeds(tmp_path, sources=sources(mosquitto, {"version": version})) as site:
        site.start()
        device.publish("vans/a", sample(10), retain=True)
        site.copy("vans", 1)
        device.publish("vans/a", sample(20))

        def fail(producer):
            if producer._queued:
                raise Unavailable("the disk is full")

        with monkeypatch.context() as patch, pytest.raises(Unavailable, match="disk"):  # noqa: PT012
            patch.setattr(StoreProducer, "flush", fail)
            site.copy("vans", 2)
        site.stop()
        device.publish("vans/a", sample(30))
        site.start()
        device.publish("vans/a", sample(40))
        site.copy("vans", 4)
        assert [json.loads(message.value)["time_s"] for message in copied(site)] == [10, 20, 30, 40]
        monkeypatch.setattr("kneecast_services.store.progress.bus.MOST_READ_MESSAGES", 1)
        site.catch_up()
        assert [message.offset for message in copied(site)] == [3]
        assert {cell_id: each.windows[0].covered_s for cell_id, each in site.histories().items()} == {"a": 30}


def test_a_small_site_reads_again_what_a_wrong_mapping_passed_over(tmp_path, mosquitto, device):
    with Feeds(tmp_path, sources=sources(mosquitto, only={"make": "other"})) as site:
        site.start()
        for time_s in (10, 20, 30):
            device.publish("vans/a", sample(time_s))
        site.copy("vans", 3)
        site.catch_up()
        assert site.histories() == {}
        site.stop()
        site.settings = load_settings(None, **site.flags | {"sources": sources(mosquitto)})
        offsets.reset(site.settings, site.store, site.bus, "vans", "earliest")
        site.start().catch_up()
        assert site.histories()["a"].windows[0].covered_s == 20


def test_looking_at_a_shared_subscription_takes_nothing_from_the_reader(tmp_path, mosquitto, device):
    with Feeds(tmp_path, sources=sources(mosquitto, topic="$share/readers/vans/+")) as site:
        with closing(Subscription(site.start().settings.inputs[0], session=None)):
            for time_s in range(4):
                device.publish("vans/a", sample(time_s))
        site.copy("vans", 4)
        assert len(copied(site)) == 4


def test_a_session_of_undated_messages_is_short_since_they_would_be_misdated(mosquitto):
    dated, undated = (Settings(sources=sources(mosquitto, **own)).inputs[0] for own in ({}, {"time": "$arrival"}))
    assert (dated.session_s, undated.session_s) == (604_800, 300)


def test_a_retained_record_holds_and_a_bad_one_is_a_dead_letter(tmp_path, mosquitto, device):
    device.publish("vans/a", {"ah": 50}, retain=True)
    with Feeds(tmp_path, sources=sources(mosquitto, kind="cells", fields={"nominal_capacity_ah": "ah"})) as site:
        site.start()
        device.publish("vans/b", {"ah": -1})
        site.copy("vans", 2)
        site.catch_up()
        assert site.store.history("a").cell.nominal_capacity_ah == 50
        assert [letter.reason for letter in site.dead_letters()] == ["bad_field"]


def test_a_dead_letter_keeps_its_topic_properties_and_arrival(tmp_path, mosquitto, device):
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("depot", "north")
    with Feeds(tmp_path, sources=sources(mosquitto, time="$arrival", cell_id="$headers.depot")) as site:
        site.start()
        device.publish("vans/a", {"i": 1}, properties=properties)
        site.copy("vans", 1)
        [first] = copied(site)
        site.catch_up()
        assert resend(site.bus, site.settings) == (1, 0)
        [_, again] = copied(site)
    assert (again.offset, arrival_s(again), dict(again.headers)) == (1, arrival_s(first), dict(first.headers))
    assert dict(again.headers).items() >= {"depot": b"north", "kneecast.topic": b"vans/a"}.items()


def test_a_message_too_large_for_kafka_is_a_dead_letter_and_stops_nothing(tmp_path, mosquitto, device, kafka):
    with Feeds(tmp_path, kafka=kafka, sources=sources(mosquitto)) as site:
        site.start()
        for value in (sample(0), b" " * 1_500_000, sample(10)):
            device.publish("vans/a", value)
        site.copy("vans", 3)
        site.catch_up()
        assert [(letter.reason, letter.truncated) for letter in site.dead_letters()] == [("too_large", True)]
        assert site.histories()["a"].windows[0].covered_s == 10


def test_tls_passwords_and_client_certificates(tmp_path, certificate):
    passwords, (cert_file, key_file) = tmp_path / "passwords", certificate
    subprocess.run([require_program("mosquitto_passwd"), "-b", "-c", passwords, "site", "s3cret!"], check=True)
    tls = [f"cafile {cert_file}", f"certfile {cert_file}", f"keyfile {key_file}", "require_certificate true"]
    with Mosquitto(f"password_file {passwords}", *tls) as broker:
        login = {"url": broker.url.replace("mqtt", "mqtts"), "username": "site", "password": "s3cret!"}
        login |= {"ca_file": cert_file, "cert_file": cert_file, "key_file": key_file}

        def subscribe(**changed):
            Subscription(Settings(sources=sources(broker, login | changed)).inputs[0], None).close()

        subscribe()
        for changed, cause in (
            ({"password": "wrong"}, "Not authorized"),
            ({"ca_file": None}, "certificate verify failed"),
            ({"url": broker.url, "ca_file": None, "cert_file": None}, "check the port, TLS"),
        ):
            with pytest.raises(Unavailable, match=cause):
                subscribe(**changed)


def test_one_command_takes_a_site_from_its_broker_to_the_web_page(tmp_path, mosquitto, device, capsys, monkeypatch):
    port, metrics_port, start_s = free_port(), free_port(), time.time() // 43_200 * 43_200 - 2 * 43_200
    (tmp_path / "kneecast.toml").write_text(
        f'web.port = {port}\ningest.checkpoint_interval_s = 0.3\n[sources.barn]\ntopic = "bms/+"\n'
        f'pack_id = "$topic.2"\ncell_voltages = "cells"\nmqtt.url = "{mosquitto.url}"\n'
    )
    monkeypatch.chdir(tmp_path)

    def get(port, path):
        assert site.running, site.output()
        try:
            return httpx.get(f"http://127.0.0.1:{port}{path}", timeout=60).text
        except httpx.TransportError:
            return ""

    def kneecast(*arguments):
        with pytest.raises(SystemExit):
            main(list(arguments))
        return capsys.readouterr().out

    with Process([*KNEECAST, "run", "all", "--web", "--metrics-port", metrics_port], tmp_path / "log") as site:
        wait_until(lambda: get(metrics_port, "/readyz") == "ok\n", "the services", timeout_s=300)
        device.publish("bms/barn", b"not JSON")
        for time_s in range(42_000, 44_000, 100):
            device.publish("bms/barn", {"time_s": start_s + time_s, "current_a": -5, "cells": [3.3, 3.31]})
        wait_until(lambda: "barn" in get(port, "/packs"), "the page", every_s=0.5)
        wait_until(lambda: "1 malformed" in kneecast("dead-letters", "list"), "the dead letter")

        device.publish("bms/shed", {"time_s": start_s, "current_a": 1, "cells": [3.4]}, retain=True)
        assert kneecast("inspect", "--source", "barn", "--wait", "0.3") == ""
        checks = {each["part"]: each["ok"] for each in json.loads(kneecast("status", "--json"))["checks"]}
        assert checks.items() >= {"source barn": True, "mqtt barn": True, "kneecast.mqtt.barn": True}.items()
        assert site.stop() == 0
    assert "Traceback" not in site.output()


def test_inspect_shows_a_brokers_messages_and_what_is_passed_over(tmp_path, mosquitto, device, capsys, monkeypatch):
    take = Subscription.take

    def take_after_publishing(subscription, timeout_s):
        device.publish("bms/amps", "7")
        device.publish("bms/fan", "on")
        return take(subscription, timeout_s)

    monkeypatch.setattr(Subscription, "take", take_after_publishing)
    for current, shown in (("{id}/amps", "signal of 'bms'"), ("amperes", "matches 'the signal bms/fan'")):
        (tmp_path / "own.toml").write_text(
            f'[sources.a]\ntopic = "#"\nsignal = "$topic"\nvalue = "$value"\ntime = "$arrival"\n'
            f'current = "{current}"\nmqtt.url = "{mosquitto.url}"'
        )
        with pytest.raises(SystemExit, match="0"):
            main(["inspect", "--source", "a", "--count", "2", "--wait", "1", "--config", str(tmp_path / "own.toml")])
        assert shown in capsys.readouterr().out
