import socket

import httpx
import pytest

from kneecast.errors import BadInput
from kneecast_services.bus.kafka_options import client_options
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.redaction import redact
from kneecast_services.runtime.monitoring import monitoring_server
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "kneecast.toml"


def test_flags_beat_variables_which_beat_the_file(file, monkeypatch):
    file.write_text('\ufeffstore = "file"\r\nkafka = "file"\r\nredis = "file"\r\n[web]\r\nhost = "file"\r\nport = 1')
    for name in ("STORE", "KAFKA"):
        monkeypatch.setenv(f"KNEECAST_{name}", "variable")
    monkeypatch.setenv("KNEECAST_WEB__PORT", "2")
    settings = load_settings(store="flag", kafka=None, web={"port": None})
    assert (settings.store, settings.kafka, settings.redis) == ("flag", "variable", "file")
    assert (settings.web.host, settings.web.port) == ("file", 2)


def test_a_cohorts_own_settings_lie_on_top_of_the_common_ones(file):
    file.write_text('[cohort]\neol_soh = 0.7\n[cohorts."LFP 280"]\nreference = "initial"')
    own, other = map(load_settings().for_cohort, ("LFP 280", "other"))
    assert [(each.eol_soh, each.reference) for each in (own, other)] == [(0.7, "initial"), (0.7, "nominal")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('kafak = "x"', "did you mean kafka"),
        ("[ingest]\nlongest_gap = 5", "ingest.longest_gap; did you mean longest_gap_s"),
        ("[cohorts.a]\neol_so = 0.5", "did you mean eol_soh"),
        ("[cohort]\neol_soh = 80", "cohort.eol_soh: Input should be less than 1"),
        ("store = ", "not TOML"),
    ],
)
def test_a_wrong_setting_is_named(file, text, cause):
    file.write_text(text)
    with pytest.raises(BadInput, match=cause):
        load_settings()


def test_secrets_are_blanked_wherever_they_turn_up():
    settings = load_settings(
        store="postgresql://u:p%40ss-one@h/d?sslpassword=pass-two",
        kafka_options={"sasl_plain_password": "pass-three", "sasl_oauthbearer_client_secret": "pass-five"},
        web={"token": "pass-four"},
    )
    assert "ss-" not in redact(f"{settings.store} p@ss-one pass-two pass-three pass-four pass-five") + repr(settings)


def test_a_password_in_an_awkward_or_wrong_url_is_not_shown():
    assert redact("postgresql://me@example.org:Hunter2@127.0.0.1/d") == "postgresql://me@example.org:***@127.0.0.1/d"
    for attempt in (
        lambda: RedisCheckpoints("redis://:Hunter3/x@127.0.0.1", ""),
        lambda: open_store("host=127.0.0.1 password=Hunter4"),
        lambda: open_store("postgresql://me:a@Hunter5@127.0.0.1/d"),
    ):
        with pytest.raises(BadInput) as refused:
            attempt()
        assert "Hunter" not in str(refused.value)


@pytest.mark.parametrize("text", ["", '[cohorts."LFP 280"]\neol_soh = 0.75\nreference = "initial"'])
def test_a_variable_reaches_a_cohort_whatever_its_case(file, monkeypatch, text):
    file.write_text(text)
    monkeypatch.setenv("KNEECAST_COHORTS__LFP_280__EOL_SOH", "0.7")
    settings = load_settings()
    own = settings.for_cohort("LFP 280")
    assert (own.eol_soh, own.reference) == (0.7, "initial" if text else "nominal")
    assert (settings.for_cohort("NMC").eol_soh, settings.cohorts_besides(["LFP 280"])) == (0.8, [])


def test_a_kafka_option_may_have_unquoted_dots(file):
    file.write_text('[kafka_options]\nsecurity.protocol = "SSL"\nsasl.plain.password = "pass-six"')
    assert client_options(load_settings().kafka_options)["security_protocol"] == "SSL"
    assert redact("pass-six") == "***"


@pytest.mark.parametrize(("option", "cause"), [("ssl=true", "start it with rediss://"), ("timeot=5", "timeot")])
def test_a_wrong_option_in_a_redis_url_is_named(option, cause):
    with pytest.raises(BadInput, match=cause):
        RedisCheckpoints(f"redis://127.0.0.1/0?{option}", "")


def test_metrics_are_served_on_ipv6_or_the_host_is_blamed():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        with pytest.raises(BadInput, match=r"monitoring\.host"), monitoring_server("::1", 0, []):
            pass
    else:
        with monitoring_server("::1", 0, []) as port:
            assert httpx.get(f"http://[::1]:{port}/healthz", trust_env=False).text == "ok\n"
