"""How a message names its schema in a registry, in the forms that Confluent's serializers write.

The *frame* stands before the data, or in a header. It is a zero and the schema's number in four bytes, or a one and its
GUID in sixteen. For Protobuf, the indexes of the message within the schema's file come next.
"""

import time
from collections.abc import Callable
from typing import Any, TypeVar, cast
from uuid import UUID

from kneecast.errors import Unavailable
from kneecast_services.bus import Message, WholeMessage
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.formats.registry import RegistryClient
from kneecast_services.ingestor.reading.formats.schemas import Read, Schema
from kneecast_services.settings import Registry

Kept = TypeVar("Kept")

_ID_BYTES = {b"\0": 5, b"\1": 17}
_MOST_KEPT = 1000
_ASK_AGAIN_AFTER_S = 10
"""A schema that was missing or wrong is asked for again, but not for every message."""


class SchemaAway(Unavailable):
    """A message's schema cannot be fetched just now. The message must wait."""


class FramedReader:
    """Each schema is fetched once. Calls raise Unusable for a bad message, or SchemaAway."""

    def __init__(self, settings: Registry) -> None:
        self._registry = RegistryClient(settings)
        self._schemas: dict[bytes, Schema] = {}
        self._readers: dict[bytes, Read] = {}
        self._without_indexes: dict[bytes, Read] = {}
        """The readers that a message's first five bytes are enough to choose."""
        self._failures: dict[bytes, tuple[float, str]] = {}
        self._away = 0.0, ""

    def value(self, message: Message) -> Any:
        data = message.value or b""
        if not message.headers and (read := self._without_indexes.get(data[:5])):  # type: ignore[attr-defined]
            return read(data[5:])
        return self._read(data, _header(message, "__value_schema_id"))

    def key(self, message: Message) -> Any:
        """The key's fields or text if it has a schema, and otherwise its bytes."""
        key, header = message.key or b"", _header(message, "__key_schema_id")
        return self._read(key, header) if header or key[:1] in _ID_BYTES else key

    def _read(self, data: bytes, header: bytes | None) -> Any:
        framed = header or data
        end = _ID_BYTES.get(framed[:1], 0)
        if not 0 < end <= len(framed):
            raise Unusable("malformed", "it names no schema, either in its first bytes or in a header")
        schema_id, indexes = framed[:end], [0]
        schema = self._schemas.get(schema_id) or self._make(self._schemas, schema_id, lambda: self._fetch(schema_id))
        if schema.kind == "PROTOBUF" and end < len(framed):
            indexes, end = _message_indexes(framed, end)
        frame = framed[:end]
        read = self._readers.get(frame) or self._make(self._readers, frame, lambda: schema.reader_of(indexes))
        if schema.kind != "PROTOBUF" and frame not in self._without_indexes:
            _keep(self._without_indexes, frame, read)
        return read(data if header else data[end:])

    def _fetch(self, schema_id: bytes) -> Schema:
        named = int.from_bytes(schema_id[1:], signed=True) if schema_id[0] == 0 else str(UUID(bytes=schema_id[1:]))
        if isinstance(named, int) and named <= 0:
            raise Unusable("malformed", f"it names the schema {named}, which no registry has")
        return self._registry.schema(named)

    def _make(self, kept: dict[bytes, Kept], frame: bytes, make: Callable[[], Kept]) -> Kept:
        until, detail = self._failures.get(frame, (0, ""))
        if time.monotonic() < until:
            raise Unusable("malformed", detail)
        if time.monotonic() < self._away[0]:  # each partition of a poll need not wait out the same timeout
            raise SchemaAway(self._away[1])
        try:
            return _keep(kept, frame, make())
        except Unusable as problem:
            _keep(self._failures, frame, (time.monotonic() + _ASK_AGAIN_AFTER_S, problem.detail))
            raise
        except Unavailable as error:
            self._away = time.monotonic() + 1, str(error)
            raise SchemaAway(str(error)) from None


def _keep(kept: dict[bytes, Kept], key: bytes, value: Kept) -> Kept:
    if len(kept) >= _MOST_KEPT:
        del kept[next(iter(kept))]
    kept[key] = value
    return value


def _header(message: Message, name: str) -> bytes | None:
    headers = cast(WholeMessage, message).headers
    return dict(headers).get(name) if headers else None


def _message_indexes(data: bytes, at: int) -> tuple[list[int], int]:
    """The indexes, and where they end. Their count comes first, and a count of zero stands for the first message."""
    count, at = _zigzag(data, at)
    indexes = []
    for _ in range(count):
        index, at = _zigzag(data, at)
        indexes.append(index)
    return indexes or [0], at


def _zigzag(data: bytes, at: int) -> tuple[int, int]:
    """A varint that holds twice a number that is not negative, and where it ends."""
    doubled = 0
    for place, byte in enumerate(data[at : at + 2]):
        doubled |= (byte & 127) << 7 * place
        if byte < 128 and not doubled & 1:
            return doubled >> 1, at + place + 1
    raise Unusable("malformed", "the indexes of its Protobuf message are cut short or out of range")
