"""Faults of the cluster and the network. Each disturbed run must end like the undisturbed one."""

from contextlib import ExitStack, closing, suppress
from types import SimpleNamespace

import pytest
from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from kneecast.errors import Unavailable
from kneecast_services.feed import Feed
from tests.faults.harness import HOURS, Run
from tests.support import free_port, wait_until
from tests.support.proxy import Proxy
from tests.support.servers import Kafka, KafkaCluster, Postgres, Redis

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def servers():
    """The broker has a second listener, whose clients are sent to `kafka_proxy_port` for all that they do."""
    kafka_proxy_port = free_port()

    def properties(server):
        direct = f"PLAINTEXT://{server.address}"
        return {
            "listeners": f"{direct},PROXIED://127.0.0.1:{server.secure_port},CONTROLLER://{server.controller}",
            "advertised.listeners": f"{direct},PROXIED://127.0.0.1:{kafka_proxy_port}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT,CONTROLLER:PLAINTEXT",
        }

    with Redis() as redis, Postgres() as postgres, Kafka(properties) as kafka:
        yield SimpleNamespace(kafka=kafka, redis=redis, postgres=postgres, kafka_proxy_port=kafka_proxy_port)


@pytest.fixture(scope="module")
def undisturbed(servers, tmp_path_factory):
    with Run(tmp_path_factory.mktemp("undisturbed"), servers) as run:
        run.wait_balanced()
        outcome = run.outcome()
    assert all(len(windows) > 40 for windows in outcome.windows.values())
    assert len(outcome.dead_letters) == HOURS
    return outcome


def test_topics_are_deleted_and_made_again_under_running_and_stopped_ingestors(servers, undisturbed, tmp_path):
    def make_topics_again():
        topics = Feed.topics(run.settings)
        old_ids = run.bus.topic_ids(topics)
        with closing(KafkaAdminClient(bootstrap_servers=servers.kafka.address)) as admin:
            admin.delete_topics(topics)

        def are_new():
            with suppress(Unavailable):
                run.bus.ensure_topics(topics)
                return not set(run.bus.topic_ids(topics).values()) & set(old_ids.values())

        wait_until(are_new, "the new topics")

    with Run(tmp_path, servers) as run:
        run.wait_balanced()
        # Each stretch is longer than the last, so that the old offsets exist in the new topics too.
        run.send(101)
        run.wait_ingested()
        make_topics_again()
        run.send(200)
        run.wait_ingested()
        run.wait_balanced()
        run.wait_ingested()
        assert [worker.stop() for worker in run.ingestors] == [0, 0]
        make_topics_again()
        run.send()
        for worker in run.ingestors:
            worker.start()
        run.wait_balanced()
        assert run.outcome().differences(undisturbed) == []


def test_workers_are_cut_off_from_each_server_in_turn_with_their_connections_hanging(servers, undisturbed, tmp_path):
    with ExitStack() as stack:
        proxies = {
            "the store": stack.enter_context(Proxy(servers.postgres.port)),
            "Redis": stack.enter_context(Proxy(servers.redis.port)),
            "Kafka": stack.enter_context(Proxy(servers.kafka.secure_port, servers.kafka_proxy_port)),
        }
        run = stack.enter_context(Run(tmp_path, servers))
        run.wait_balanced()
        database = run.settings.store.rpartition("/")[2]
        by_proxy = {
            "KNEECAST_STORE": f"postgresql://kneecast@127.0.0.1:{proxies['the store'].port}/{database}",
            "KNEECAST_REDIS": f"redis://127.0.0.1:{proxies['Redis'].port}/0",
            "KNEECAST_KAFKA": f"127.0.0.1:{proxies['Kafka'].port}",
        }
        ingestor, forecaster = run.ingestors[0], run.forecasters[0]
        for worker in (ingestor, forecaster):
            assert worker.stop() == 0
            worker.env |= by_proxy
            worker.start()
        run.wait_balanced()

        for server, proxy in proxies.items():
            run.send(80)
            proxy.cut()
            run.send(80)
            wait_until(lambda: f"cannot use {server}" in ingestor.get("/readyz")[1], f"{server} to be missed")  # noqa: B023
            run.wait_ingested()  # by the other ingestor, since this one is still cut off
            run.wait_published()
            proxy.mend()
            run.wait_balanced()
        assert run.outcome().differences(undisturbed) == []
        assert run.kills == 0


def test_each_broker_of_three_is_killed_while_it_leads_partitions(servers, undisturbed, tmp_path):
    def partitions():
        with suppress(KafkaError), closing(KafkaAdminClient(bootstrap_servers=cluster.address.split(","))) as admin:
            return [each for topic in admin.describe_topics() for each in topic["partitions"]]
        return []

    def send_through_the_election(hours):
        """As a gateway would: whatever was not confirmed is sent again."""
        first_hour = run.hour

        def is_sent():
            run.hour = first_hour
            with suppress(Unavailable):
                run.send(hours)
                return True

        wait_until(is_sent, "the cluster to take messages")

    with KafkaCluster() as cluster, Run(tmp_path, SimpleNamespace(**vars(servers) | {"kafka": cluster})) as run:
        run.wait_balanced()
        for node_id, node in cluster.nodes.items():
            assert any(each["leader_id"] == node_id for each in wait_until(partitions))
            send_through_the_election(100)
            node.stop()
            send_through_the_election(60)
            node.start()
            wait_until(lambda: {len(each["isr_nodes"]) for each in partitions()} == {3}, "the replicas", every_s=1)
        send_through_the_election(HOURS)
        assert run.outcome().differences(undisturbed) == []
        assert run.kills == 0
