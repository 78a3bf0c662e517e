import pytest

from kneecast.errors import BadInput
from kneecast_services.checkpoints.redis import RedisCheckpoints
from kneecast_services.redaction import redact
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
