"""What `kafka_options` become. Nothing here connects to anything."""

import json

import pytest
from kafka.net.sasl import get_sasl_mechanism
from kafka.net.sasl.oauth import AbstractTokenProvider

from kneecast.errors import BadInput
from kneecast_services.bus import kafka_options
from kneecast_services.bus.kafka_options import client_options
from kneecast_services.settings import load_settings

MSK = {"security_protocol": "SASL_SSL", "sasl_mechanism": "AWS_MSK_IAM"}


class OwnTokens(AbstractTokenProvider):
    def token(self):
        return "made-up"


def test_the_defaults_are_within_the_limits_of_event_hubs():
    options = client_options({})
    assert options["max_request_size"] < 1_046_528
    assert max(options["connections_max_idle_ms"], options["metadata_max_age_ms"]) < 240_000


def test_a_long_request_timeout_still_leaves_a_longer_idle_time():
    assert client_options({"request.timeout.ms": "300000"})["connections_max_idle_ms"] > 300_000


def test_msk_iam_is_set_from_variables_and_signs_with_the_usual_credentials(monkeypatch, tmp_path):
    pytest.importorskip("botocore")
    variables = {f"KNEECAST_KAFKA_OPTIONS__{name.upper()}": value for name, value in MSK.items()}
    variables |= {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "AWS_ACCESS_KEY_ID": "made-up-id",
        "AWS_SECRET_ACCESS_KEY": "made-up-key",
        "AWS_DEFAULT_REGION": "made-up-1",
    }
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    options = client_options(load_settings().kafka_options)
    mechanism = get_sasl_mechanism(options["sasl_mechanism"])(host="127.0.0.1", **options)
    credential = json.loads(mechanism.auth_bytes())["x-amz-credential"]
    assert credential.startswith("made-up-id/")
    assert "/made-up-1/" in credential


def test_msk_iam_without_botocore_names_the_extra(monkeypatch):
    monkeypatch.setattr(kafka_options, "find_spec", lambda _: None)
    with pytest.raises(BadInput, match=r"\[aws\]"):
        client_options(MSK)


def test_a_token_provider_of_ones_own_is_named_as_text():
    options = client_options({"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": f"{__name__}:OwnTokens"})
    assert options["sasl_oauth_token_provider"].token() == "made-up"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sasl_mechanism": "AWS_MSK_IAM"}, "SASL_SSL"),
        ({"sasl_mechanism": "OAUTHBEARER"}, "sasl_oauthbearer_token_endpoint_url, sasl_oauthbearer_client_id"),
        ({"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": "json:Nothing"}, "module:Class"),
        ({"sasl_oauthbearer_clientid": "a"}, "did you mean sasl_oauthbearer_client_id"),
    ],
)
def test_what_a_mechanism_lacks_is_named(options, cause):
    with pytest.raises(BadInput, match=cause):
        client_options(options)
