"""Real servers on loopback, each in a temporary folder of its own."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import uuid
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import httpx
import psycopg
import redis

from kneecast.errors import Unavailable
from kneecast_services.bus.kafka import KafkaBus
from kneecast_services.settings import Topics
from tests.support.processes import ROOT, Process, free_port, missing, require_program, wait_until

KAFKA_LIBS = Path(os.environ.get("KAFKA_LIBS", ROOT / "build" / "kafka"))


class Server:
    stop_signal = signal.SIGKILL

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="kneecast-"))
        self.port = free_port()

    def start(self):
        self.process.start()
        wait_until(self._is_up, type(self).__name__)

    def _is_up(self):
        assert self.process.running, self.process.output()[-3000:]
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0 and self.answers()

    def stop(self):
        self.process.stop(self.stop_signal)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)


class Redis(Server):
    def __init__(self, *options):
        program = require_program("redis-server")
        super().__init__()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        command = [program, "--bind", "127.0.0.1", "--port", self.port, "--dir", self.folder, "--save", "", *options]
        self.process = Process(command, self.folder / "log")

    def call(self, *command):
        with redis.Redis.from_url(self.url) as client:
            return client.execute_command(*command)

    def answers(self):
        try:
            return self.call("PING")
        except redis.AuthenticationError:
            return True
        except redis.RedisError:
            return False


class Postgres(Server):
    stop_signal = signal.SIGQUIT  # an immediate shutdown, as in a crash

    def __init__(self, *options):
        initdb = require_program("initdb", *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
        super().__init__()
        self.user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        if self.user:
            shutil.chown(self.folder, self.user)
        data, as_user = self.folder / "data", {"user": self.user, "cwd": self.folder}
        initialise = [initdb, "-D", data, "-U", "kneecast", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run(initialise, check=True, capture_output=True, **as_user)
        command = [Path(initdb).with_name("postgres"), "-D", data, "-h", "127.0.0.1", "-p", self.port, "-k", ""]
        self.process = Process([*command, "-c", "fsync=off", *options], self.folder / "log", **as_user)

    def url(self, database):
        return f"postgresql://kneecast@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        """The URL of a new, empty database."""
        name = f"test_{uuid.uuid4().hex}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def answers(self):
        try:
            psycopg.connect(self.url("postgres")).close()
        except psycopg.OperationalError:
            return False
        return True


class PgBouncer(Server):
    """In transaction mode, with one server connection for all its clients."""

    def __init__(self, postgres):
        program = require_program("pgbouncer", "/usr/sbin")
        super().__init__()
        if postgres.user:
            shutil.chown(self.folder, postgres.user)
        file = self.folder / "pgbouncer.ini"
        file.write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=kneecast\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\ndefault_pool_size = 1\n"
        )
        self.process = Process([program, file], self.folder / "log", user=postgres.user, cwd=self.folder)

    def answers(self):
        return True


class Kafka(Server):
    """One KRaft node. `secure_port` is free for a listener that `properties` define."""

    def __init__(self, properties=lambda server: {}):
        java = require_program("java")
        if not list(KAFKA_LIBS.glob("kafka_*.jar")):
            missing("the Kafka broker is not installed: run `make kafka`")
        super().__init__()
        self.address, self.secure_port = f"127.0.0.1:{self.port}", free_port()
        self.controller = f"127.0.0.1:{free_port()}"
        settings = {
            "node.id": 1,
            "process.roles": "broker,controller",
            "controller.quorum.voters": f"1@{self.controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{self.controller}",
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "broker.session.timeout.ms": 4000,
            "broker.heartbeat.interval.ms": 500,
            "log.cleaner.backoff.ms": 500,
            "log.cleaner.dedupe.buffer.size": 4_000_000,
        } | properties(self)
        file = self.folder / "server.properties"
        file.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        jvm = [java, "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", f"{KAFKA_LIBS}/*"]
        jvm += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        format_storage = ["kafka.tools.StorageTool", "format", "--cluster-id", "a25lZWNhc3QtdGVzdHMtMQ", "-c", file]
        subprocess.run([*jvm, *format_storage], check=True, capture_output=True)
        self.process = Process([*jvm, "kafka.Kafka", file], self.folder / "log")

    def answers(self):
        try:
            KafkaBus(self.address, {}, Topics(partitions=1)).ensure_topics(["ready"])
        except Unavailable:
            return False
        return True


class Mosquitto(Server):
    """It saves every change, so that it can be killed."""

    def __init__(self, *lines):
        program = require_program("mosquitto", "/usr/sbin")
        super().__init__()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        saving = ["persistence true", f"persistence_location {self.folder}/", "autosave_on_changes true"]
        own = [f"user {getpass.getuser()}", "autosave_interval 1", "max_queued_messages 0", "set_tcp_nodelay true"]
        lines = [*saving, *own, f"listener {self.port} 127.0.0.1", *(lines or ["allow_anonymous true"])]
        (self.folder / "mosquitto.conf").write_text("".join(f"{line}\n" for line in lines))
        self.process = Process([program, "-c", self.folder / "mosquitto.conf"], self.folder / "log")

    def answers(self):
        return True


class Apicurio(Server):
    """A schema registry that has Confluent's API at `.url`, and keeps its schemas in memory."""

    def __init__(self):
        java = require_program("java")
        jar = next((ROOT / "build" / "registry").glob("*-runner.jar"), None)
        jar or missing("the schema registry is not installed: run `make registry`")
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}/apis/ccompat/v6"
        jvm = [java, "-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        listening = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={self.port}"]
        self.process = Process([*jvm, *listening, "-jar", jar], self.folder / "log", cwd=self.folder)

    def answers(self):
        return httpx.get(f"{self.url}/subjects", timeout=90).is_success

    def register(self, subject, kind, text, references=()):
        """Returns the schema's id."""
        schema = {"schemaType": kind, "schema": text, "references": list(references)}
        return (
            httpx.post(f"{self.url}/subjects/{subject}/versions", json=schema, timeout=90)
            .raise_for_status()
            .json()["id"]
        )


class KafkaCluster(ExitStack):
    """Three nodes that each hold a replica of everything, so that any one of them can be killed."""

    def __init__(self):
        super().__init__()
        controllers = {node_id: f"127.0.0.1:{free_port()}" for node_id in (1, 2, 3)}

        def properties(node_id, server):
            return {
                "node.id": node_id,
                "controller.quorum.voters": ",".join(f"{each}@{address}" for each, address in controllers.items()),
                "listeners": f"PLAINTEXT://{server.address},CONTROLLER://{controllers[node_id]}",
                "default.replication.factor": 3,
                "offsets.topic.replication.factor": 3,
                "min.insync.replicas": 2,
            }

        self.nodes = {node_id: Kafka(partial(properties, node_id)) for node_id in controllers}
        self.address = ",".join(node.address for node in self.nodes.values())

    def __enter__(self):
        with ExitStack() as unless_up:
            for node in self.nodes.values():  # none of them answers until it has a quorum
                unless_up.push(node).process.start()
            for node in self.nodes.values():
                wait_until(node._is_up, "the cluster", timeout_s=180)
            self.push(unless_up.pop_all())
        return self


def own_topics(**others):
    """KNEECAST_ variables that give a test its own topics and group on a shared broker."""
    prefix = uuid.uuid4().hex[:8]
    names = [name for name, field in Topics.model_fields.items() if isinstance(field.default, str)]
    topics = {f"KNEECAST_TOPICS__{name.upper()}": f"{prefix}.{name}" for name in names}
    return topics | {"KNEECAST_TOPICS__PARTITIONS": "2", "KNEECAST_INGEST__GROUP": prefix} | others
