"""A model's stored form: a signature, a format version, and compressed MessagePack. Reading it runs no code."""

import zlib
from typing import Any, TypeVar, get_origin

import msgspec
import numpy as np
from pydantic import BaseModel

from kneecast.errors import BadInput

SIGNATURE = b"KNEECAST-MODEL"
FORMAT_VERSION = 1
MOST_UNPACKED_BYTES = 128 << 20
_DTYPES = {"f": "<f8", "i": "<i8"}

T = TypeVar("T")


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


def pack(value: object) -> bytes:
    """Store dataclasses of arrays, pydantic models and plain values."""
    return SIGNATURE + bytes([FORMAT_VERSION]) + zlib.compress(msgspec.msgpack.encode(value, enc_hook=_encode), 1)


def unpack(data: bytes, kind: type[T]) -> T:
    if not data.startswith(SIGNATURE) or len(data) == len(SIGNATURE):
        raise BadInput("this is not a Kneecast model")
    if (version := data[len(SIGNATURE)]) != FORMAT_VERSION:
        raise BadInput(f"the model has format {version}, and this Kneecast reads format {FORMAT_VERSION}")
    try:
        inflater = zlib.decompressobj()
        body = inflater.decompress(data[len(SIGNATURE) + 1 :], MOST_UNPACKED_BYTES)
        if not inflater.eof:
            raise ValueError(f"it is cut short, or unpacks to over {MOST_UNPACKED_BYTES >> 20} MB")
        return msgspec.msgpack.decode(body, type=kind, dec_hook=_decode)
    except (zlib.error, msgspec.DecodeError, ValueError, TypeError, KeyError, RecursionError) as error:
        raise BadInput(f"the model is damaged: {str(error)[:200]}") from None
