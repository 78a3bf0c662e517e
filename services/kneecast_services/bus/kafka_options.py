"""Turns the setting `kafka_options`, which holds only text and numbers, into kafka-python's arguments."""

import json
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from kneecast.errors import BadInput
from kneecast_services.bus import oauth
from kneecast_services.settings import suggestion

_LIBRARY_DEFAULTS = {
    name: default
    for client in (KafkaAdminClient, KafkaConsumer, KafkaProducer)
    for name, default in client.DEFAULT_CONFIG.items()
}
_OUR_DEFAULTS = {
    "client_id": "kneecast",
    "bootstrap_timeout_ms": 5000,
    "reconnect_backoff_max_ms": 2000,
    "metadata_max_age_ms": 30_000,  # how soon added partitions are noticed
    "metrics_enabled": False,
    "allow_auto_create_topics": False,
    "max_poll_records": 5000,
    "max_partition_fetch_bytes": 4 * 1024 * 1024,
    "fetch_max_bytes": 16 * 1024 * 1024,
    "isolation_level": "read_committed",
    "batch_size": 256 * 1024,
    "linger_ms": 20,
    "max_block_ms": 10_000,
    "max_request_size": 1_040_000,  # Azure Event Hubs hangs up on a request of more than 1,046,528 bytes
}
_LONGEST_IDLE_MS = 180_000
"""Azure drops a connection that has been idle for 240 s, without telling the client."""
_FIXED = {"enable_auto_commit": False, "auto_offset_reset": "earliest"}
"""The checkpoints decide where reading resumes, and after expiry it must go on from the oldest message left."""


def client_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of all three kinds of client. Raises BadInput, and connects to nothing."""
    options = _OUR_DEFAULTS | dict(_typed(name, value) for name, value in given.items()) | _FIXED

    request_timeout_ms = options.get("request_timeout_ms")
    # kafka-python insists that a connection may idle for longer than a request may take.
    at_least_ms = 2 * request_timeout_ms if isinstance(request_timeout_ms, int | float) else 0
    options.setdefault("connections_max_idle_ms", max(_LONGEST_IDLE_MS, at_least_ms))

    mechanism = options.get("sasl_mechanism")
    if mechanism == "OAUTHBEARER":
        options["sasl_oauth_token_provider"] = oauth.token_provider(options)
    elif mechanism == "AWS_MSK_IAM":
        if options.get("security_protocol") != "SASL_SSL":
            raise BadInput('AWS_MSK_IAM needs the Kafka option security_protocol = "SASL_SSL"')
        if find_spec("botocore") is None:
            raise BadInput("AWS_MSK_IAM needs botocore: install Kneecast with its extra, as in pip install '.[aws]'")
    return options


def _typed(name: str, value: Any) -> tuple[str, Any]:
    """An option under kafka-python's name and of its type: variables bring only text, and Java's names have dots."""
    name = name.replace(".", "_")
    if name in oauth.OPTIONS:
        return name, str(value)
    if name not in _LIBRARY_DEFAULTS:
        raise BadInput(f"kafka-python has no option {name}{suggestion(name, [*_LIBRARY_DEFAULTS, *oauth.OPTIONS])}")
    if name in _FIXED:
        raise BadInput(f"the Kafka option {name} is fixed; see the setting ingest.start_from")
    if name.endswith(("password", "username")):
        return name, str(value)
    if isinstance(value, str) and (isinstance(_LIBRARY_DEFAULTS[name], int | float) or name.endswith("_bytes")):
        with suppress(ValueError):
            return name, json.loads(value.lower())
    return name, value
