"""Killing the MQTT reader, its broker, Kafka or a whole small site loses nothing that was acknowledged."""

import json
import os
import random
import signal
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest

from kneecast.telemetry import Samples, make_windows
from tests.support import wait_until
from tests.support.deployment import Worker
from tests.support.feeds import Device, Feeds
from tests.support.processes import KNEECAST
from tests.support.servers import Kafka, Mosquitto
from tests.support.streams import UNIX_WINDOW_EDGE_S, stored_windows

pytestmark = [pytest.mark.faults, pytest.mark.long]

KILLS = ["reader", "broker", "reader", "both", "bus", "reader", "broker", "both"]
PER_KILL = 150


@pytest.mark.parametrize("has_kafka", [True, False], ids=["Kafka", "small site"])
def test_kills_lose_nothing_that_was_acknowledged(tmp_path, has_kafka):
    """Each signal comes by itself and differs from the last, so that any one that is lost changes a window."""
    chance, count = random.Random(os.environ.get("FAULT_SEED", "0")), len(KILLS) * PER_KILL
    steps = np.arange(count)
    sent = Samples.of(UNIX_WINDOW_EDGE_S + 60.0 * steps, 5.0 + steps % 7, 3.5 + steps % 11 / 100)
    with ExitStack() as stack:
        broker, kafka = stack.enter_context(Mosquitto()), has_kafka and stack.enter_context(Kafka())
        source = {"topic": "van/#", "signal": "$topic", "current": "{id}/amps", "voltage": "{id}/volts"}
        sources = {"vans": source | {"mqtt": {"url": broker.url}}}
        site = stack.enter_context(Feeds(tmp_path, kafka=kafka or None, sources=sources))
        env = {
            f"KNEECAST_{name.upper()}": value if isinstance(value, str) else json.dumps(value)
            for name, value in site.flags.items()
            if value
        }
        env["KNEECAST_INGEST__CHECKPOINT_INTERVAL_S"] = "0.3"
        reader = stack.enter_context(Worker(KNEECAST, "mqtt" if kafka else "all", tmp_path / "log", env))

        def publish(rows):
            with closing(Device(broker)) as device:
                for row in rows:
                    device.publish("van/volts", {"time_s": sent.time_s[row], "value": sent.voltage_v[row]})
                    device.publish("van/amps", {"time_s": sent.time_s[row], "value": sent.current_a[row]})
                device.publish("elsewhere", "mosquitto answers this only after it has saved the last")

        for number, victim in enumerate(KILLS):
            first, moment = number * PER_KILL, chance.randrange(1, PER_KILL)
            reader.wait_ready()
            publish(range(first, first + moment))
            time.sleep(chance.uniform(0, 0.01))
            if victim == "bus" and kafka:  # the reader goes on receiving, and must acknowledge none of it
                kafka.stop()
                publish(range(first + moment, first + PER_KILL))
                reader.stop(signal.SIGKILL)
                kafka.start()
            else:
                if victim != "broker":
                    reader.stop(signal.SIGKILL)
                if victim in ("broker", "both"):
                    broker.stop()
                    broker.start()
                publish(range(first + moment, first + PER_KILL))
            if not reader.running:
                reader.start()

        reader.wait_ready()
        with closing(Device(broker)) as device:
            device.publish("van/amps", "the last message, and a bad one")
        topic = site.settings.input_named("vans").topic
        watched = topic if kafka else site.settings.topics.dead_letters
        wait_until(lambda: any(b"last message" in each.value for _, each in site.bus.read(watched, {})), every_s=0.5)
        assert reader.stop() == 0
        assert "Traceback" not in reader.output()

        site.start().catch_up()
        site.histories()
        assert stored_windows(site.store) == {"van": make_windows(sent)}
