"""From a message's bytes to its fields: JSON, Avro or Protobuf, with the schema in a file or in a registry."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from kneecast.errors import BadInput
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.fields import parse_json
from kneecast_services.ingestor.reading.formats.framing import FramedReader, SchemaAway
from kneecast_services.ingestor.reading.formats.schemas import Schema
from kneecast_services.settings import Mapping

__all__ = ["FramedReader", "Parse", "SchemaAway", "parser"]

Parse = Callable[[Message], Any]
"""Raises Unusable for a bad message, and SchemaAway if its schema cannot be fetched just now."""


def parser(mapping: Mapping, framed: FramedReader | None) -> Parse:
    """Raises BadInput if the mapping's decoder or schema cannot be loaded."""
    if mapping.decoder:
        return _own_decoder(mapping.decoder)
    if mapping.format == "registry":
        assert framed is not None
        return framed.value
    if mapping.schema_file is None:
        return lambda message: parse_json(message.value or b"")
    try:
        read = Schema.in_file(mapping.format.upper(), mapping.schema_file).reader_of(mapping.message_type)
    except (OSError, UnicodeError, Unusable) as error:
        raise BadInput(f"schema_file: cannot use {mapping.schema_file}: {error}") from None
    return lambda message: read(message.value or b"")


def _own_decoder(name: str) -> Parse:
    try:
        decode = resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise BadInput(f"mapping.decoder: cannot load {name}: {error}") from None

    def parse(message: Message) -> Any:
        try:
            return decode(message.value or b"", message.key)
        except Exception as error:  # the user's code may raise anything, and bad data must stop nothing
            raise Unusable("malformed", f"the decoder raised {error!r}") from None

    return parse
