"""The services as separate processes on real servers."""

import json
import os
import urllib.error
import urllib.request
from contextlib import ExitStack
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

from kneecast_services.bus import open_bus
from kneecast_services.feed import Feed
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store
from kneecast_services.store.progress.summary import summarise
from tests.support.processes import KNEECAST, ROOT, Process, environment, free_port, run_kneecast, wait_until
from tests.support.servers import own_topics

BRISK = {
    "KNEECAST_INGEST__BATCH_INTERVAL_S": "0.1",
    "KNEECAST_INGEST__CHECKPOINT_INTERVAL_S": "0.4",
    "KNEECAST_INGEST__BACKUP_INTERVAL_S": "3",
    "KNEECAST_KAFKA_OPTIONS__SESSION_TIMEOUT_MS": "3000",
    "KNEECAST_KAFKA_OPTIONS__HEARTBEAT_INTERVAL_MS": "300",
    "KNEECAST_KAFKA_OPTIONS__METADATA_MAX_AGE_MS": "2000",
    "KNEECAST_MONITORING__REFRESH_S": "0.5",
}


class Worker(Process):
    def __init__(self, program, service, log, env):
        self.port = free_port()
        super().__init__([*program, "run", service, "--metrics-port", self.port], log, env, cwd=ROOT)

    def get(self, path):
        """The status and text of an answer; status 0 if there is none."""
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=10) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def wait_ready(self):
        def is_ready():
            assert self.running, self.output()[-3000:]
            return self.get("/readyz")[0] == 200

        wait_until(is_ready, f"{self.log} to be ready")
        return self

    def metric(self, name, **labels):
        """The sum of the matching series."""
        samples = (
            sample for family in text_string_to_metric_families(self.get("/metrics")[1]) for sample in family.samples
        )
        return sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())


class Deployment(ExitStack):
    """Its own topics, group and store. Leaving it stops its workers."""

    def __init__(self, folder, kafka, store_url, redis_url="", defaults=BRISK, **variables):
        super().__init__()
        self.folder, self.workers = folder, []
        servers = {"KNEECAST_KAFKA": kafka, "KNEECAST_STORE": store_url, "KNEECAST_REDIS": redis_url}
        self.env = own_topics() | defaults | servers | variables
        with mock.patch.dict(os.environ, environment(**self.env), clear=True):
            self.settings = load_settings()
        self.topics, self.bus = self.settings.topics, open_bus(self.settings)
        self.store = self.enter_context(open_store(self.settings, create=True))
        self.bus.ensure_topics(Feed.topics(self.settings))

    def start(self, service, program=KNEECAST, **variables):
        log = self.folder / f"{service}-{len(self.workers)}.log"
        self.workers.append(self.enter_context(Worker(program, service, log, self.env | variables)))
        return self.workers[-1]

    def kneecast(self, *arguments, **options):
        return run_kneecast(*arguments, env=self.env, **options)

    def wait_ingested(self, timeout_s=120):
        """Until a checkpoint holds every message sent so far."""
        ends = {key: end for topic in Feed.topics(self.settings) for key, end in self.bus.end_offsets(topic).items()}

        def caught_up():
            committed = self.bus.committed(self.settings.ingest.group)
            return all(committed.get(partition, 0) >= end for partition, end in ends.items())

        wait_until(caught_up, "the ingestors to catch up", timeout_s, every_s=0.2)

    def wait_published(self, timeout_s=120):
        def is_current():
            summary = summarise(self.store)
            return not any(cohort.behind for cohort in summary.cohorts.values()) and not any(
                summary.unpublished.values()
            )

        wait_until(is_current, "the forecasters to catch up", timeout_s)

    def messages(self, topic):
        """Parsed, and in order for each cell."""
        return [json.loads(message.value) for _, message in self.bus.read(topic, {})]
