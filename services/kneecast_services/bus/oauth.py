"""Tokens for Kafka's SASL mechanism OAUTHBEARER."""

import base64
import json
import threading
import time
from collections.abc import Mapping
from http.client import HTTPException
from pkgutil import resolve_name
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import Request, urlopen

from kafka.net.sasl.oauth import AbstractTokenProvider

from kneecast.errors import BadInput, Unavailable

_ENDPOINT = "sasl_oauthbearer_token_endpoint_url"
_CLIENT_ID = "sasl_oauthbearer_client_id"
_CLIENT_SECRET = "sasl_oauthbearer_client_secret"
_SCOPE = "sasl_oauthbearer_scope"
_EXTENSIONS = "sasl_oauthbearer_extensions"
OPTIONS = (_ENDPOINT, _CLIENT_ID, _CLIENT_SECRET, _SCOPE, _EXTENSIONS)
"""kafka-python has no such options, so these take the names that librdkafka gives them."""

_TIMEOUT_S = 10
_RENEW_AFTER = 0.5
"""The share of its lifetime after which a token is replaced, so that no connection starts on one about to expire."""
_ASSUMED_LIFETIME_S = 60
"""For an endpoint that does not say how long its tokens last."""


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
    """OAuth 2's client credentials grant (RFC 6749, section 4.4). Clients on several threads share one token."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        if missing := [name for name in (_ENDPOINT, _CLIENT_ID, _CLIENT_SECRET) if not options.get(name)]:
            raise BadInput(f"OAUTHBEARER needs these Kafka options: {', '.join(missing)}")
        self._endpoint: str = options[_ENDPOINT]
        if not self._endpoint.startswith(("https://", "http://")):
            raise BadInput(f"the Kafka option {_ENDPOINT} must start with https://")
        login = f"{quote_plus(options[_CLIENT_ID])}:{quote_plus(options[_CLIENT_SECRET])}"
        self._authorization = f"Basic {base64.b64encode(login.encode()).decode()}"
        self._form = {"grant_type": "client_credentials"} | ({"scope": options[_SCOPE]} if _SCOPE in options else {})
        pairs = [pair.strip() for pair in options.get(_EXTENSIONS, "").split(",") if pair.strip()]
        if not all("=" in pair for pair in pairs):
            raise BadInput(f"the Kafka option {_EXTENSIONS} must be like name=value,name=value")
        self._extensions = dict(pair.split("=", 1) for pair in pairs)
        self._lock = threading.Lock()
        self._token, self._renew_at = "", 0.0

    def token(self) -> str:
        """Raises Unavailable if a new token is needed and the endpoint gives none."""
        with self._lock:
            if time.time() >= self._renew_at:
                self._token, lifetime_s = self._ask()
                self._renew_at = time.time() + _RENEW_AFTER * lifetime_s
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _ask(self) -> tuple[str, float]:
        request = Request(self._endpoint, urlencode(self._form).encode())
        request.add_unredirected_header("Authorization", self._authorization)
        try:
            with urlopen(request, timeout=_TIMEOUT_S) as response:
                answer = json.load(response)
            return str(answer["access_token"]), float(answer.get("expires_in", _ASSUMED_LIFETIME_S))
        except HTTPError as error:
            error.close()
            cause = f"{error}; check the client's id, secret and scope"
        except (OSError, HTTPException) as error:
            cause = str(error)
        except (ValueError, KeyError, TypeError):
            cause = "its answer holds no access_token"
        raise Unavailable(f"cannot get a token for Kafka from {self._endpoint}: {cause}")
