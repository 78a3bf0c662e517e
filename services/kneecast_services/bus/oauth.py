"""Tokens for Kafka's SASL mechanism OAUTHBEARER."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from kafka.net.sasl.oauth import AbstractTokenProvider

from kneecast.errors import BadInput
from kneecast_services.oauth import Tokens

_ENDPOINT = "sasl_oauthbearer_token_endpoint_url"
_CLIENT_ID = "sasl_oauthbearer_client_id"
_CLIENT_SECRET = "sasl_oauthbearer_client_secret"
_SCOPE = "sasl_oauthbearer_scope"
_EXTENSIONS = "sasl_oauthbearer_extensions"
OPTIONS = (_ENDPOINT, _CLIENT_ID, _CLIENT_SECRET, _SCOPE, _EXTENSIONS)
"""kafka-python has no such options, so these take the names that librdkafka gives them."""


def token_provider(options: Mapping[str, Any]) -> AbstractTokenProvider:
    """The user's own provider if the options name one, and otherwise one that asks their token endpoint."""
    own = options.get("sasl_oauth_token_provider")
    if own is None:
        return ClientCredentials(options)
    try:
        provider = resolve_name(own)() if isinstance(own, str) else own
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise BadInput(f"sasl_oauth_token_provider must be an importable module:Class: {error}") from None
    if not isinstance(provider, AbstractTokenProvider):
        raise BadInput("sasl_oauth_token_provider must be a subclass of kafka.net.sasl.oauth.AbstractTokenProvider")
    return provider


class ClientCredentials(AbstractTokenProvider):  # type: ignore[misc]
    """Gives kafka-python the tokens of an endpoint."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        if missing := [name for name in (_ENDPOINT, _CLIENT_ID, _CLIENT_SECRET) if not options.get(name)]:
            raise BadInput(f"OAUTHBEARER needs these Kafka options: {', '.join(missing)}")
        endpoint: str = options[_ENDPOINT]
        if not endpoint.startswith(("https://", "http://")):
            raise BadInput(f"the Kafka option {_ENDPOINT} must start with https://")
        self._tokens = Tokens("Kafka", endpoint, options[_CLIENT_ID], options[_CLIENT_SECRET], options.get(_SCOPE))
        pairs = [pair.strip() for pair in options.get(_EXTENSIONS, "").split(",") if pair.strip()]
        if not all("=" in pair for pair in pairs):
            raise BadInput(f"the Kafka option {_EXTENSIONS} must be like name=value,name=value")
        self._extensions = dict(pair.split("=", 1) for pair in pairs)

    def token(self) -> str:
        return self._tokens.token()

    def extensions(self) -> dict[str, str]:
        return self._extensions
