"""Messages that cannot be used go to a topic of their own, with the reason and where they came from."""

from dataclasses import dataclass
from typing import cast

from kneecast_services.bus import Message, Partition, Producer, WholeMessage
from kneecast_services.bus.envelope import ARRIVAL, CUT_FROM, arrival_s
from kneecast_services.bus.interface import Headers
from kneecast_services.runtime import metrics
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.progress.bus import StoreProducer

_LARGEST_VALUE_BYTES = 950_000
"""Of the original message. Less is kept if the topic would refuse so much, which would stop the ingestor."""
_LARGEST_KEY_BYTES = 1024
_LONGEST_DETAIL = 500
_LARGEST_HEADERS_BYTES = 4096
_ORIGINAL = "original."
"""Stands before the names of the message's own headers."""


class Unusable(Exception):
    """Why a message, or `count` of the samples in it, cannot be used."""

    def __init__(self, reason: str, detail: str, count: int = 1) -> None:
        super().__init__(detail)
        self.reason, self.detail, self.count = reason, detail[:_LONGEST_DETAIL], count


class DeadLetters:
    def __init__(self, producer: Producer, topic: str, largest_bytes: int = 1_000_000) -> None:
        """`largest_bytes` is the most that the topic takes in a message's key, value and headers together."""
        self._producer, self._topic, self._largest_bytes = producer, topic, largest_bytes

    def send(self, origin: Partition, message: Message, *problems: Unusable) -> None:
        """Queue the message once, under its first problem's reason. Unsafe until `confirm` returns."""
        key, value = message.key and message.key[:_LARGEST_KEY_BYTES], message.value or b""
        facts = {
            "schema_version": 1,
            "reason": problems[0].reason,
            "detail": "; ".join(dict.fromkeys(problem.detail for problem in problems))[: 4 * _LONGEST_DETAIL],
            "topic": origin.topic,
            "partition": origin.number,
            "offset": message.offset,
        }
        headers = [(name, str(fact).encode(errors="replace")) for name, fact in facts.items()]
        own, is_cut = _own_headers(message)
        headers += [(_ORIGINAL + name, text) for name, text in own]
        beside_value = len(key or b"") + sum(len(name) + len(text) for name, text in headers) + len("truncatedfalse")
        room = min(max(self._largest_bytes - beside_value, 0), _LARGEST_VALUE_BYTES)
        headers.append(("truncated", b"true" if is_cut or len(value) > room else b"false"))
        self._producer.send(self._topic, key, value[:room], headers)
        for problem in problems:
            metrics.REJECTED.labels(problem.reason).inc(problem.count)

    def confirm(self, within: Connection | None = None) -> None:
        """A caller that is writing to the store says so, since the topic may be in there too."""
        if within is not None and isinstance(self._producer, StoreProducer):
            self._producer.write(within)
        else:
            self._producer.flush()


def _own_headers(message: Message) -> tuple[Headers, bool]:
    """What a message needs to be read again as it first was, and whether some of it is missing."""
    if not hasattr(message, "headers"):
        return [], False
    whole = cast(WholeMessage, message)
    own = {name: text or b"" for name, text in whole.headers} | {ARRIVAL: f"{arrival_s(whole):.6f}".encode()}
    fits = sum(len(name) + len(text) for name, text in own.items()) <= _LARGEST_HEADERS_BYTES
    return list(own.items()) if fits else [], not fits or CUT_FROM in own


@dataclass(frozen=True)
class DeadLetter:
    """A message of the dead-letter topic, read back."""

    reason: str
    detail: str
    origin: Partition
    offset: int
    truncated: bool
    key: bytes | None
    value: bytes
    headers: Headers = ()
    """The message's own."""

    @classmethod
    def read(cls, message: WholeMessage) -> "DeadLetter | None":
        """None for a message that no ingestor wrote."""
        headers = {name: (text or b"").decode(errors="replace") for name, text in message.headers}
        try:
            origin, offset = Partition(headers["topic"], int(headers["partition"])), int(headers["offset"])
            truncated = headers["truncated"] == "true"
            own = [(name.removeprefix(_ORIGINAL), text) for name, text in message.headers if name.startswith(_ORIGINAL)]
            value = message.value or b""
            return cls(headers["reason"], headers["detail"], origin, offset, truncated, message.key, value, own)
        except (KeyError, ValueError):
            return None
