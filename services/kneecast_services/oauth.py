"""OAuth 2's client credentials grant (RFC 6749, section 4.4)."""

import base64
import json
import threading
import time
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import Request, urlopen

from kneecast.errors import Unavailable

_TIMEOUT_S = 10
_RENEW_AFTER = 0.5
"""The share of its lifetime after which a token is replaced, so that no connection starts on one about to expire."""
_ASSUMED_LIFETIME_S = 60
"""For an endpoint that does not say how long its tokens last."""


def basic_authorization(name: str, password: str) -> str:
    return f"Basic {base64.b64encode(f'{name}:{password}'.encode()).decode()}"


class Tokens:
    """The tokens for one server. Clients on several threads share one."""

    def __init__(self, server: str, endpoint: str, client_id: str, secret: str, scope: str | None) -> None:
        self._server, self._endpoint = server, endpoint
        self._authorization = basic_authorization(quote_plus(client_id), quote_plus(secret))
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._lock = threading.Lock()
        self._token, self._renew_at = "", 0.0

    def token(self) -> str:
        """Raises Unavailable if a new token is needed and the endpoint gives none."""
        with self._lock:
            if time.time() >= self._renew_at:
                self._token, lifetime_s = self._ask()
                self._renew_at = time.time() + _RENEW_AFTER * lifetime_s
            return self._token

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
        raise Unavailable(f"cannot get a token for {self._server} from {self._endpoint}: {cause}")
