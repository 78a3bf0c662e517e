"""Sources on real brokers, with their readers in the test's own process; and what their producers write."""

import io
import json
import time
import tomllib
import uuid
from contextlib import ExitStack, closing, contextmanager

import fastavro
from paho.mqtt import client as paho

from kneecast_services.bus import open_bus
from kneecast_services.ingestor import Ingestor
from kneecast_services.ingestor.resending import waiting
from kneecast_services.mqtt import MqttReader
from kneecast_services.settings import Topics, load_settings
from kneecast_services.status import check_everything
from kneecast_services.store import open_store
from kneecast_services.store.progress.bus import StoreBus
from tests.support.processes import ROOT, wait_until

EXAMPLES = ROOT / "deploy" / "feeds"


def example(name):
    """The settings file, and its one source's name."""
    path = EXAMPLES / f"{name}.toml"
    [source] = tomllib.loads(path.read_text())["sources"]
    return path, source


def framed(schema_id, data):
    return b"\0" + schema_id.to_bytes(4) + data


def avro_bytes(schema, record):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema, record)
    return stream.getvalue()


def avro_record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


class Device:
    """Publishes to an MQTT broker, and keeps in `heard` the topics that it got under `listens_to`."""

    def __init__(self, broker, listens_to="nothing"):
        self.heard, subscribed = [], []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        self.client.on_message = lambda _client, _data, message: self.heard.append(message.topic)
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.connect("127.0.0.1", broker.port)
        self.client.subscribe(listens_to)
        self.client.loop_start()
        wait_until(lambda: subscribed, "the subscription", every_s=0.01)

    def publish(self, topic, value, **options):
        """Returns once the broker has it."""
        payload = value if isinstance(value, bytes | str) else json.dumps(value)
        sent = self.client.publish(topic, payload, qos=1, **options)
        wait_until(sent.is_published, "the broker's acknowledgement", every_s=0.001)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
        self.client = None


class Feeds(ExitStack):
    """An ingestor, and a reader for each MQTT source. Without `kafka` it is a small site."""

    def __init__(self, folder, config=None, kafka=None, **flags):
        super().__init__()
        prefix = uuid.uuid4().hex[:8]
        own = {name: f"{prefix}.{name}" for name, topic in Topics() if isinstance(topic, str)}
        self.flags = {"store": str(folder / "store.db"), "topics": own | {"partitions": 1} | flags.pop("topics", {})}
        self.flags |= {"kafka": kafka and kafka.address, "kafka_options": {"fetch_max_wait_ms": 50}}
        self.flags |= {"ingest": {"group": prefix}} | flags
        self.settings = load_settings(config, **self.flags)
        self.store = self.enter_context(open_store(self.settings, create=True))
        self.bus = open_bus(self.settings) if kafka else StoreBus(self.store.database, own["dead_letters"])
        self.readers, self.ingestor, self.ahead_s = [], None, 0
        self.callback(self.stop)

    def start(self):
        self.readers = [MqttReader(source, self.bus) for source in self.settings.inputs if source.mqtt]
        self.ingestor = Ingestor(self.settings, self.store, self.bus, lambda: time.time() + self.ahead_s)
        return self

    def stop(self):
        for service in filter(None, (*self.readers, self.ingestor)):
            service.close()
        self.readers, self.ingestor = [], None

    @contextmanager
    def producing(self, name):
        """Gives a function that sends a key and a value to a source's topic."""
        topic = self.settings.input_named(name).topic
        with closing(self.bus.producer()) as producer:
            yield lambda key, value, **options: producer.send(
                topic,
                key and key.encode(),
                value if isinstance(value, bytes) else json.dumps(value).encode(),
                **options,
            )
            producer.flush()

    def copy(self, name, count):
        """Until the source's topic has had so many messages."""
        topic = self.settings.input_named(name).topic

        def has_them():
            for reader in self.readers:
                reader.step()
            return sum(self.bus.end_offsets(topic).values()) >= count

        wait_until(has_them, f"{count} messages", timeout_s=30, every_s=0)

    def catch_up(self, but=()):
        topics = [source.topic for source in self.settings.inputs if source.name not in but]
        ends = {key: end for topic in topics for key, end in self.bus.end_offsets(topic).items()}

        def caught_up():
            self.ingestor.step()
            return ends.items() <= {key: work.offset for key, work in self.ingestor._owned.items()}.items()

        wait_until(caught_up, "the ingestor", every_s=0)
        self.ingestor.checkpoint()

    def histories(self):
        """By cell, after a silence that completes every sample and closes every window."""
        self.ahead_s += 1.5 * self.settings.ingest.silence_s
        self.ingestor.commit()
        return {history.cell.cell_id: history for history in self.store.histories()}

    def dead_letters(self):
        return [each.letter for each in waiting(self.bus, self.settings)]

    def status(self):
        return {check.part: (check.ok, check.detail) for check in check_everything(self.settings)}
