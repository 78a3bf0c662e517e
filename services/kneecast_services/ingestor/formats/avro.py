"""Avro's binary encoding, through fastavro."""

import json
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader

from kneecast_services.ingestor.dead_letters import Unusable


def reader_of(text: str, references: Sequence[str]) -> Callable[[bytes], Any]:
    """A message is read by the schema that it was written with, so the mapping sees each version as it is."""
    named: dict[str, Any] = {}
    try:
        for reference in references:
            own = dict(named)
            parse_schema(json.loads(reference), own)
            named |= own
        schema = parse_schema(json.loads(text), named)
    except Exception as error:  # fastavro raises whatever a wrong schema runs into
        raise Unusable("malformed", f"its Avro schema cannot be used: {error!r}") from None

    def read(data: bytes) -> Any:
        stream = BytesIO(data)
        try:
            fields = schemaless_reader(stream, schema)
        except Exception as error:
            raise Unusable("malformed", f"it does not fit its Avro schema: {error!r}") from None
        if stream.tell() < len(data):
            raise Unusable("malformed", "it does not fit its Avro schema: bytes are left over")
        return fields

    return read
