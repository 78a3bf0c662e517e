"""SASL, TLS and ACLs on a real broker, and TLS with passwords on real Redis and PostgreSQL."""

import base64
import json
import shutil
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import psycopg
import pytest
from kafka import KafkaAdminClient
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from kneecast.errors import Unavailable
from kneecast.telemetry import make_windows
from kneecast_services.bus.kafka import KafkaBus
from kneecast_services.feed import Feed
from kneecast_services.ingestor import Ingestor
from kneecast_services.settings import Settings, Topics
from kneecast_services.store import open_store
from tests.support import free_port, wait_until
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis
from tests.support.site import plain_samples
from tests.support.streams import stored_windows

PASSWORD = "correct-horse-9"


@pytest.fixture(scope="module")
def secure_kafka(certificate):
    def properties(server):
        (server.folder / "both.pem").write_text("".join(file.read_text() for file in certificate))
        secure = f"SASL_SSL://127.0.0.1:{server.secure_port}"
        users = " ".join(f'user_{name}="{PASSWORD}"' for name in ("fleet", "limited"))
        login = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
        bearer = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required"
        return {
            "listeners": f"PLAINTEXT://{server.address},{secure},CONTROLLER://{server.controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
            "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": f'{bearer} unsecuredLoginStringClaim_sub="broker";',
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:fleet",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": server.folder / "both.pem",
        }

    with Kafka(properties) as server:
        yield f"127.0.0.1:{server.secure_port}"


@pytest.fixture
def options(certificate):
    return {
        "security_protocol": "SASL_SSL",
        "sasl_mechanism": "PLAIN",
        "sasl_plain_username": "fleet",
        "sasl_plain_password": PASSWORD,
        "ssl_cafile": str(certificate[0]),
    }


@pytest.fixture
def secure_redis(certificate):
    port, (public, key) = free_port(), certificate
    tls = "--tls-port", port, "--tls-cert-file", public, "--tls-key-file", key, "--tls-auth-clients", "no"
    with Redis(*tls, "--requirepass", PASSWORD):
        yield f"rediss://:{PASSWORD}@127.0.0.1:{port}/0?ssl_ca_certs={public}"


@pytest.fixture
def secure_postgres(certificate):
    server = Postgres("-c", "ssl=on")
    for file, name in zip(certificate, ("server.crt", "server.key"), strict=True):
        copy = shutil.copy(file, server.folder / "data" / name)
        if server.user:
            shutil.chown(copy, server.user)
    (server.folder / "data" / "pg_hba.conf").write_text(
        "host all kneecast 127.0.0.1/32 trust\nhostssl all fleet 127.0.0.1/32 scram-sha-256\n"
    )
    with server:
        with psycopg.connect(server.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE ROLE fleet LOGIN PASSWORD '{PASSWORD}'")
            connection.execute("CREATE DATABASE fleet OWNER fleet")
        yield f"postgresql://fleet:{PASSWORD}@127.0.0.1:{server.port}/fleet?sslmode=verify-full&sslrootcert={certificate[0]}"


def test_the_services_work_over_tls_and_log_no_secret(tmp_path, secure_kafka, secure_postgres, secure_redis, options):
    variables = {f"KNEECAST_KAFKA_OPTIONS__{name.upper()}": value for name, value in options.items()}
    variables |= {"KNEECAST_LOG_LEVEL": "debug", "KNEECAST_INGEST__SILENCE_S": "2"}
    with Deployment(tmp_path, secure_kafka, secure_postgres, secure_redis, **variables) as deployment:
        services, samples = deployment.start("all"), plain_samples(400)
        with closing(deployment.bus.producer()) as producer:
            Feed(producer, deployment.settings).samples("a", samples)
            producer.flush()
        deployment.wait_ingested()
        wait_until(lambda: stored_windows(deployment.store) == {"a": make_windows(samples)})
        deployment.wait_published()
        assert deployment.messages(deployment.topics.forecasts)[-1]["cell_id"] == "a"
        status = deployment.kneecast("status", check=False)
        assert services.stop() == 0
    assert "rediss://:***@" in status.stdout
    assert PASSWORD not in services.output() + status.stdout + status.stderr


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"sasl_plain_password": "wrong"}, "[Aa]uthentication"), ({"ssl_cafile": None}, "certificate")],
)
def test_a_wrong_password_or_an_unknown_certificate_is_named(secure_kafka, options, change, cause):
    with pytest.raises(Unavailable, match=cause):
        KafkaBus(secure_kafka, options | change, Topics()).ensure_topics(["a"])


@pytest.fixture
def token_endpoint():
    """Gives unsigned tokens, which the test broker accepts, to one client. `.forms` holds what it was asked."""

    def encoded(part):
        return base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=")

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.forms.append(parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode()))
            known = self.headers["Authorization"] == "Basic " + base64.b64encode(f"1234:{PASSWORD}".encode()).decode()
            claims = {"sub": "fleet", "iat": int(time.time()) - 5, "exp": int(time.time()) + 3600}
            answer = {"access_token": f"{encoded({'alg': 'none'})}.{encoded(claims)}.", "expires_in": server.lifetime_s}
            self.send_response(200 if known else 401)
            self.end_headers()
            self.wfile.write(json.dumps(answer if known else {}).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.forms, server.lifetime_s = [], 3600
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def test_oauth_tokens_are_fetched_shared_and_renewed(secure_kafka, certificate, token_endpoint):
    options = {
        "security_protocol": "SASL_SSL",
        "ssl_cafile": str(certificate[0]),
        "sasl_mechanism": "OAUTHBEARER",
        "sasl.oauthbearer.token.endpoint.url": f"http://127.0.0.1:{token_endpoint.server_port}/token",
        "sasl_oauthbearer_client_id": 1234,
        "sasl_oauthbearer_client_secret": PASSWORD,
        "sasl_oauthbearer_scope": "kafka",
        "sasl_oauthbearer_extensions": "logicalCluster=one",
    }
    bus = KafkaBus(secure_kafka, options, Topics(partitions=1))
    bus.ensure_topics(["by-token"])
    assert list(bus.end_offsets("by-token").values()) == [0]
    assert token_endpoint.forms == [{"grant_type": ["client_credentials"], "scope": ["kafka"]}]

    token_endpoint.lifetime_s = 0
    KafkaBus(secure_kafka, options, Topics()).ensure_topics(["by-token"])
    assert len(token_endpoint.forms) > 2

    with pytest.raises(Unavailable, match=r"cannot get a token .*401"):
        KafkaBus(secure_kafka, options | {"sasl_oauthbearer_client_secret": "wrong"}, Topics()).ensure_topics(["a"])


def test_each_missing_permission_is_named_and_those_in_the_docs_are_enough(secure_kafka, options, tmp_path):
    settings = Settings(kafka=secure_kafka, topics={"partitions": 1}, ingest={"group": "limited-group"})
    topics = settings.topics
    owner = KafkaBus(secure_kafka, options, topics)
    limited = KafkaBus(secure_kafka, options | {"sasl_plain_username": "limited"}, topics)
    written = [topics.dead_letters, topics.forecasts, topics.packs, topics.alerts]
    owner.ensure_topics(Feed.topics(settings) + written)
    with closing(owner.producer()) as producer:
        producer.send(topics.telemetry, b"a", b"not JSON")
        producer.flush()

    def grant(operation, kind, *names):
        patterns = [ResourcePattern(ResourceType[kind], name) for name in names]
        acls = [ACL("User:limited", "*", ACLOperation[operation], ACLPermissionType.ALLOW, each) for each in patterns]
        with closing(KafkaAdminClient(bootstrap_servers=secure_kafka, **options)) as admin:
            assert not admin.create_acls(acls)["failed"]
        time.sleep(0.3)

    def ingest():
        def is_done():
            ingestor.step()
            ingestor.checkpoint()
            return any(owner.committed("limited-group").values())

        with (
            open_store(tmp_path / "store.db", create=True) as store,
            closing(Ingestor(settings, store, limited)) as ingestor,
        ):
            wait_until(is_done, timeout_s=40)

    def refusal(action, *arguments):
        with pytest.raises(Unavailable) as refused:
            action(*arguments)
        return str(refused.value).partition("lacks the permission ")[2] or str(refused.value)

    assert refusal(ingest).startswith("Describe on the topic kneecast.")
    assert refusal(limited.end_offsets, topics.telemetry).startswith("Describe on the topic kneecast.telemetry")
    grant("DESCRIBE", "TOPIC", "missing", *Feed.topics(settings), *written)
    assert refusal(limited.ensure_topics, ["missing"]).startswith("Create on the topic missing")
    assert refusal(ingest) == "Read on the group limited-group"
    grant("READ", "GROUP", "limited-group")
    assert refusal(ingest).startswith("Read on the topic kneecast.")
    grant("READ", "TOPIC", *Feed.topics(settings))
    assert refusal(ingest).startswith("Write on the topic kneecast.dead-letters")
    grant("WRITE", "TOPIC", *written)
    ingest()
    assert sum(owner.end_offsets(topics.dead_letters).values()) == 1
