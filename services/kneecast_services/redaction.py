"""Keeps passwords and tokens out of logs and error messages, whichever library wrote the text."""

import re
from urllib.parse import unquote

_IN_URL = re.compile(r"(://[^/:\s]*:)(\S+)(@)|(password=)([^&\s]+)")
_SHORTEST = 4
"""Blanking a shorter secret wherever it occurs would garble the text, and so give it away."""
_known: set[str] = set()


def remember(secret: str) -> None:
    if len(secret) >= _SHORTEST:
        _known.add(secret)


def remember_url(url: str) -> None:
    for match in _IN_URL.finditer(url):
        password = match[2] or match[5]
        remember(password)
        remember(unquote(password))


def redact(text: str) -> str:
    text = _IN_URL.sub(lambda match: f"{match[1]}***@" if match[1] else f"{match[4]}***", text)
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text
