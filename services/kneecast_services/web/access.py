"""Who may read the pages and acknowledge alerts, and what a browser may do with them."""

import base64
import hmac
import ipaddress
from urllib.parse import urlsplit

from pydantic import SecretStr
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kneecast.errors import BadInput

PROBES = ("/healthz", "/readyz", "/metrics")
"""Open to everyone: they tell nothing of the fleet, and a health check has no token."""

PUBLIC_TOKEN = "change-this-token"
"""The default in docker-compose.yml. Any web site can know it, so it is no reason to answer under another name."""

_HEADERS = {
    # The pages have no scripts at all, so even text that escaped its quoting could run nothing.
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",  # with `no-referrer`, our own forms would name no origin
    "Cache-Control": "private, no-cache",
}


def is_loopback(host: str) -> bool:
    """Whether `host` can only mean this machine. No name is looked up, since its owner can change the answer."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_exposure(host: str, token: SecretStr | None) -> None:
    """Raise BadInput unless listening on `host` with this token keeps strangers out."""
    if not token and not is_loopback(host):
        raise BadInput(
            f"other machines could reach {host!r}, so a token is needed: set KNEECAST_WEB__TOKEN, "
            "or listen on 127.0.0.1"
        )


class Guard:
    """Middleware that turns away strangers and adds the browser's restrictions to every answer."""

    def __init__(self, app: ASGIApp, token: SecretStr | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = None if scope["path"] in PROBES else self._refusal(Headers(scope=scope))
        if not refusal and scope["method"] == "POST" and not _is_from_our_page(Headers(scope=scope)):
            refusal = PlainTextResponse(
                "Only Kneecast's own pages may post here. A program can run `kneecast alerts acknowledge`.", 403
            )
        return await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers) -> Response | None:
        token = self._token.get_secret_value() if self._token else ""
        # A web site can point its own name at 127.0.0.1 and read the answers; its requests then carry that name.
        if token in ("", PUBLIC_TOKEN) and not is_loopback(_host_name(headers)):
            return PlainTextResponse(
                "Without a token of your own, Kneecast answers only as localhost. Set KNEECAST_WEB__TOKEN, or in "
                "Compose WEB_TOKEN.",
                403,
            )
        if token and not hmac.compare_digest(_offered_token(headers), token.encode()):
            return PlainTextResponse(
                "Sign in with any user name and the token as the password, or send `Authorization: Bearer TOKEN`.",
                401,
                {"WWW-Authenticate": 'Basic realm="Kneecast", charset="UTF-8"'},
            )
        return None


def _is_from_our_page(headers: Headers) -> bool:
    """A browser sends a saved password with any site's form, but it also says whose form that was."""
    if "sec-fetch-site" in headers:  # which holds behind a proxy too, but is sent only to HTTPS and to localhost
        return headers["sec-fetch-site"] == "same-origin"
    return headers.get("origin", "").partition("://")[2].lower() == headers.get("host", "?").lower() != ""


def _host_name(headers: Headers) -> str:
    try:
        return urlsplit("//" + headers.get("host", "")).hostname or ""
    except ValueError:
        return ""


def _offered_token(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode("latin-1")
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
