"""The form in which a telemetry checkpoint keeps each log.

A log's state is the wall-clock time at which it was last heard, so that restarts do not put off noticing its silence;
then a marker and the screen's memory; then the accumulator's state, which has the version. Version 1 has only the first
and the last. A log's whole slots, and the signals that wait to be joined, have keys of their own.
"""

import struct
from typing import NamedTuple

from kneecast.telemetry.screening.memory import BLANK

JOINER_PREFIX = "\tsignals of "
"""Begins the keys of joiners' states. No log's id begins so."""

_HEARD_AT = struct.Struct("<d")
_MARKER = b"\x02"
"""An accumulator's state, which version 1 has in this place, never begins so."""
_MEMORY_START = _HEARD_AT.size + len(_MARKER)


class LogState(NamedTuple):
    heard_at: float
    screen: bytes
    """Empty in version 1."""
    accumulator: bytes

    def to_bytes(self) -> bytes:
        return b"".join((_HEARD_AT.pack(self.heard_at), _MARKER, self.screen, self.accumulator))

    @classmethod
    def from_bytes(cls, data: bytes) -> "LogState":
        (heard_at,) = _HEARD_AT.unpack_from(data)
        if not data.startswith(_MARKER, _HEARD_AT.size):
            return cls(heard_at, b"", data[_HEARD_AT.size :])
        memory_end = _MEMORY_START + BLANK.nbytes
        return cls(heard_at, data[_MEMORY_START:memory_end], data[memory_end:])
