"""SASL and TLS on a real broker, and TLS with passwords on real Redis and PostgreSQL."""

import shutil
import subprocess
from contextlib import closing

import psycopg
import pytest

from kneecast.errors import Unavailable
from kneecast.windows import make_windows
from kneecast_services.bus.kafka import KafkaBus
from kneecast_services.feed import Feed
from kneecast_services.settings import Topics
from tests.support import free_port, require_program, wait_until
from tests.support.deployment import Deployment
from tests.support.servers import Kafka, Postgres, Redis
from tests.support.streams import random_samples, stored_windows

PASSWORD = "correct-horse-9"


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """A self-signed certificate for 127.0.0.1, and its key."""
    key, certificate = (tmp_path_factory.mktemp("tls") / name for name in ("key.pem", "certificate.pem"))
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1"
    command = [require_program("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


@pytest.fixture(scope="module")
def secure_kafka(certificate):
    def properties(server):
        (server.folder / "both.pem").write_text("".join(file.read_text() for file in certificate))
        secure = f"SASL_SSL://127.0.0.1:{server.secure_port}"
        login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_fleet="{PASSWORD}";'
        return {
            "listeners": f"PLAINTEXT://{server.address},{secure},CONTROLLER://{server.controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "sasl.enabled.mechanisms": "PLAIN",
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
        services, samples = deployment.start("all"), random_samples(0)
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
