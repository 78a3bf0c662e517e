"""Avro's binary encoding, through fastavro."""

import json
import re
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader, schemaless_writer

from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.fields import FloatList, UnixTime

_CODES = {"float": "f", "double": "d"}
_MOST_SHAPES = 64
_SIMILAR_BYTES = 32

_Shape = tuple[Any, list[tuple[str, bytes, Callable[[bytes], Any]]], list[tuple[str, int]]]
"""A schema in which arrays have fixed sizes; and each such array's field, the bytes of its count, and its unpacker; and
each timestamp's field and ticks in a second."""


class AvroReader:
    """A message is read by the schema that it was written with, so the mapping sees each version as it is.

    fastavro takes an array item by item, which is most of the time that a pack's message costs. But an array of so many
    floats is just their count, their bytes and a zero. So a message is first read as if its arrays were as long as in
    the last of its size. If the counts prove otherwise, it is read again in the plain way.
    """

    def __init__(self, text: str, references: Sequence[str]) -> None:
        self._named: dict[str, Any] = {}
        try:
            for reference in references:
                parse_schema(json.loads(reference), self._named)
            self._outline = json.loads(text)
            self._schema = parse_schema(self._outline, dict(self._named))
        except Exception as error:  # fastavro raises whatever a wrong schema runs into
            raise Unusable("malformed", f"its Avro schema cannot be used: {error!r}") from None
        is_flat_record = isinstance(self._outline, dict) and self._outline.get("type") == "record"
        # A record that holds others of its own kind would have their arrays left as blocks.
        is_flat_record = is_flat_record and len(re.findall(rf'[".]{re.escape(_name_of(self._outline))}"', text)) == 1
        fields = self._outline.get("fields", ()) if is_flat_record else ()
        self._arrays = {each["name"]: code for each in fields if (code := _code_of(each))}
        self._times = {each["name"]: rate for each in fields if (rate := _ticks_per_s(each["type"]))}
        self._by_size: dict[int, _Shape] = {}
        self._shape_of = lru_cache(_MOST_SHAPES)(self._make_shape)

    def __call__(self, data: bytes) -> Any:
        size = len(data) // _SIMILAR_BYTES
        if (shape := self._by_size.get(size)) and shape[1] and (fields := _read_shaped(data, shape)):
            return fields
        fields = _read(data, self._schema)
        if self._arrays:
            lengths = tuple(len(fields[name]) if isinstance(fields[name], list) else 0 for name in self._arrays)
            self._by_size = self._by_size if len(self._by_size) < _MOST_SHAPES else {}
            self._by_size[size] = self._shape_of(lengths)
        return fields

    def _make_shape(self, lengths: tuple[int, ...]) -> _Shape:
        arrays: list[tuple[str, bytes, Callable[[bytes], Any]]] = []
        fields, length_of = [], dict(zip(self._arrays, lengths, strict=True))
        for number, field in enumerate(self._outline["fields"]):
            if length := length_of.get(name := field["name"]):
                schemaless_writer(stream := BytesIO(), "long", length)
                layout = struct.Struct(f"<{stream.tell()}x{length}{self._arrays[name]}x")
                arrays.append((name, stream.getvalue(), layout.unpack))
                block = {"type": "fixed", "name": f"kneecast_{number}", "size": layout.size}
                branches = [each if each == "null" else block for each in _branches(field)]
                field = {"name": name, "type": branches if isinstance(field["type"], list) else block}
            elif name in self._times:
                field = {"name": name, "type": "long"}
            fields.append(field)
        return parse_schema(self._outline | {"fields": fields}, dict(self._named)), arrays, list(self._times.items())


def _read(data: bytes, schema: Any) -> Any:
    stream = BytesIO(data)
    try:
        fields = schemaless_reader(stream, schema)
    except Exception as error:
        raise Unusable("malformed", f"it does not fit its Avro schema: {error!r}") from None
    if stream.tell() < len(data):
        raise Unusable("malformed", "it does not fit its Avro schema: bytes are left over")
    return fields


def _read_shaped(data: bytes, shape: _Shape) -> Any:
    """None unless the message has this shape."""
    schema, arrays, times = shape
    try:
        fields = _read(data, schema)
    except Unusable:
        return None
    for name, count, unpack in arrays:
        block = fields[name]
        if not block or not block.startswith(count) or block[-1]:
            return None
        fields[name] = FloatList(unpack(block))
    for name, ticks_per_s in times:  # a datetime takes longer to make, and would only be turned into this
        fields[name] = UnixTime(fields[name] / ticks_per_s)
    return fields


def _ticks_per_s(kind: Any) -> int | None:
    is_long = isinstance(kind, dict) and kind.get("type") == "long"
    return {"timestamp-millis": 1000, "timestamp-micros": 10**6}.get(str(kind.get("logicalType"))) if is_long else None


def _name_of(record: dict[str, Any]) -> str:
    return str(record["name"]).rpartition(".")[2]


def _branches(field: dict[str, Any]) -> list[Any]:
    return field["type"] if isinstance(field["type"], list) else [field["type"]]


def _code_of(field: dict[str, Any]) -> str | None:
    """The code in `struct` of a field's items, if it is an array of floats or else null."""
    kind, *others = [each for each in _branches(field) if each != "null"] or [None]
    is_array = isinstance(kind, dict) and kind.get("type") == "array" and isinstance(kind.get("items"), str)
    return _CODES.get(kind["items"]) if is_array and not others else None
