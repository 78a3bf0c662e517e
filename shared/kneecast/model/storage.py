"""A model's stored form: a signature, a format version, and compressed MessagePack. Reading it runs no code."""

import zlib
from dataclasses import replace
from typing import Any, get_origin

import msgspec
import numpy as np
from pydantic import BaseModel

from kneecast.errors import BadInput
from kneecast.model import schema
from kneecast.model.parts import Parts

SIGNATURE = b"KNEECAST-MODEL"
FORMAT_VERSION = 4
"""`schema.py` lists what it holds, and `_upgraded` has the steps from older formats."""
MOST_UNPACKED_BYTES = 128 << 20
MOST_ITEMS = 200_000
"""A model holds a few thousand items, each array being one. An item may take one byte in a file and 100 in memory."""
_DTYPES = {"f": "<f8", "i": "<i8", "b": "?"}

# MessagePack's first bytes: of values of a fixed size, of texts and blobs, and of arrays and maps with long counts.
_VALUE_BYTES = {0xCA: 4, 0xCB: 8, 0xCC: 1, 0xCD: 2, 0xCE: 4, 0xCF: 8, 0xD0: 1, 0xD1: 2, 0xD2: 4, 0xD3: 8}
_LENGTH_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4, 0xD9: 1, 0xDA: 2, 0xDB: 4}
_COUNT_BYTES = {0xDC: 2, 0xDD: 4, 0xDE: 2, 0xDF: 4}
_EXTENSIONS = {*range(0xC7, 0xCA), *range(0xD4, 0xD9)}


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        return [value.dtype.kind, value.shape, value.astype(_DTYPES[value.dtype.kind]).tobytes()]
    if isinstance(value, BaseModel):
        return value.model_dump()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(type(value))


def _decode(kind: type, value: Any) -> object:
    if (get_origin(kind) or kind) is np.ndarray:
        dtype, shape, data = value
        array = np.frombuffer(data, _DTYPES[dtype]).reshape(shape).copy()
        array.flags.writeable = False
        return array
    if issubclass(kind, BaseModel):
        return kind.model_validate(value)
    raise NotImplementedError(kind)


def _check_items(body: bytes) -> None:
    """Step over the items without building any, since the decoder has no limit on how many it will build."""
    position = 0
    for _ in range(MOST_ITEMS):
        if position >= len(body):
            return
        first, position = body[position], position + 1
        if first in _EXTENSIONS:
            raise ValueError("it holds a kind of value that no model has")
        if size := _LENGTH_BYTES.get(first):
            position += size + int.from_bytes(body[position : position + size], "big")
        elif 0xA0 <= first <= 0xBF:  # a short text
            position += first - 0xA0
        else:
            position += _VALUE_BYTES.get(first) or _COUNT_BYTES.get(first, 0)
    raise ValueError(f"it holds over {MOST_ITEMS:,} items")


def pack(parts: Parts) -> bytes:
    body = msgspec.msgpack.encode(schema.as_stored(parts), enc_hook=_encode)
    return SIGNATURE + bytes([FORMAT_VERSION]) + zlib.compress(body, 1)


def unpack(data: bytes) -> Parts:
    if not data.startswith(SIGNATURE) or len(data) == len(SIGNATURE):
        raise BadInput("this is not a Kneecast model")
    if (version := data[len(SIGNATURE)]) not in range(1, FORMAT_VERSION + 1):
        raise BadInput(f"the model has format {version}, and this Kneecast reads formats up to {FORMAT_VERSION}")
    try:
        inflater = zlib.decompressobj()
        body = inflater.decompress(data[len(SIGNATURE) + 1 :], MOST_UNPACKED_BYTES)
        if not inflater.eof:
            raise ValueError(f"it is cut short, or unpacks to over {MOST_UNPACKED_BYTES >> 20} MB")
        _check_items(body)
        parts = msgspec.convert(schema.as_attributes(msgspec.msgpack.decode(body), Parts), Parts, dec_hook=_decode)
        parts.check()
    except (
        zlib.error,
        msgspec.DecodeError,
        ValueError,
        TypeError,
        LookupError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise BadInput(f"the model is damaged: {str(error)[:200]}") from None
    return _upgraded(parts, version)


def _upgraded(parts: Parts, version: int) -> Parts:
    if version == 1 and parts.fade and parts.settings.empty_voltage_v is None:
        return replace(parts, only_for_whole_cycles=True)  # it took the deepest discharges for full ones
    return parts
