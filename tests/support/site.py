"""An ingestor in the test's own process, on real servers, stepped by the test."""

import os
import time
from contextlib import ExitStack, closing
from unittest import mock

from kafka import KafkaAdminClient, KafkaProducer
from kafka.admin import ConfigResource

from kneecast.errors import Unavailable
from kneecast.telemetry import Samples
from kneecast_services.bus import open_bus
from kneecast_services.checkpoints import Fenced
from kneecast_services.feed import Feed
from kneecast_services.ingestor import Ingestor
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store
from tests.support import wait_until
from tests.support.deployment import BRISK
from tests.support.processes import environment
from tests.support.servers import own_topics
from tests.support.streams import random_samples, stored_windows


def plain_samples(count):
    """With only what every release has been able to send and read, and no step that one of them takes for a gap."""
    made = random_samples(0, count, gaps=False)
    return Samples.of(made.time_s, made.current_a, made.voltage_v)


def site_variables(kafka, redis_url, store_url):
    servers = {"KNEECAST_KAFKA": kafka.address, "KNEECAST_REDIS": redis_url, "KNEECAST_STORE": str(store_url)}
    quick = {"KNEECAST_TOPICS__PARTITIONS": "1", "KNEECAST_KAFKA_OPTIONS__FETCH_MAX_WAIT_MS": "50"}
    return own_topics() | BRISK | servers | quick


class Site(ExitStack):
    """One ingestor in this process. As in the runner, it is made anew after an error."""

    def __init__(self, env):
        super().__init__()
        self.env = env
        with mock.patch.dict(os.environ, environment(**env), clear=True):
            self.settings = load_settings()
        self.topics, self.bus = self.settings.topics, open_bus(self.settings)
        self.store = self.enter_context(open_store(self.settings, create=True))
        self.admin = self.enter_context(closing(KafkaAdminClient(bootstrap_servers=self.settings.kafka)))
        self.ingestor, self.errors, self.ahead_s = None, [], 0
        self.callback(self.stop)
        self.bus.ensure_topics([*Feed.topics(self.settings), self.topics.dead_letters])

    def send(self, samples):
        with closing(self.bus.producer()) as producer:
            Feed(producer, self.settings).samples("a", samples, per_message=1)
            producer.flush()

    def step(self):
        try:
            self.ingestor = self.ingestor or Ingestor(
                self.settings, self.store, self.bus, lambda: time.time() + self.ahead_s
            )
            self.ingestor.step()
            self.ingestor.checkpoint()
        except (Unavailable, Fenced) as error:
            self.errors.append(str(error))
            self.stop()

    def catch_up(self):
        ends = {key: end for topic in Feed.topics(self.settings) for key, end in self.bus.end_offsets(topic).items()}

        def caught_up():
            self.step()
            return self.ingestor and {key: work.offset for key, work in self.ingestor._owned.items()} == ends

        wait_until(caught_up, f"the ingestor, after {self.errors}", every_s=0)

    def stop(self):
        if self.ingestor:
            self.ingestor.close()
        self.ingestor = None

    def windows(self):
        """With those that are still open, which silence closes."""
        self.ahead_s += 1.5 * self.settings.ingest.silence_s
        self.ingestor.commit()
        return stored_windows(self.store)["a"]

    def configure(self, topic, configs):
        self.admin.alter_configs([ConfigResource("TOPIC", topic, configs)])

    def make_again(self, topic):
        self.admin.delete_topics([topic])
        wait_until(lambda: topic not in self.admin.list_topics())
        self.bus.ensure_topics([topic])

    def transactions(self):
        producer = KafkaProducer(bootstrap_servers=self.settings.kafka, transactional_id=self.settings.ingest.group)
        self.enter_context(closing(producer)).init_transactions()
        return producer
