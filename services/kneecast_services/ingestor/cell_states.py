"""The form in which a telemetry checkpoint keeps each cell.

A cell's state is the wall-clock time at which it was last heard, so that restarts do not put off noticing its silence;
then a version byte and the screen's memory; then the accumulator's state. Version 1 has only the first and the last.
"""

import struct
from typing import NamedTuple

from kneecast.telemetry.screening.memory import MEMORY

JOINER_PREFIX = "\tsignals of "
"""Begins the keys of joiners' states. No cell's id holds a tab."""

_HEARD_AT = struct.Struct("<d")
_VERSION_2 = b"\x02"
"""An accumulator's state, which version 1 has in this place, never begins so."""
_MEMORY_START = _HEARD_AT.size + len(_VERSION_2)


class CellState(NamedTuple):
    heard_at: float
    screen: bytes
    """Empty in version 1."""
    accumulator: bytes

    def to_bytes(self) -> bytes:
        return b"".join((_HEARD_AT.pack(self.heard_at), _VERSION_2, self.screen, self.accumulator))

    @classmethod
    def from_bytes(cls, data: bytes) -> "CellState":
        (heard_at,) = _HEARD_AT.unpack_from(data)
        if not data.startswith(_VERSION_2, _HEARD_AT.size):
            return cls(heard_at, b"", data[_HEARD_AT.size :])
        memory_end = _MEMORY_START + MEMORY.itemsize
        return cls(heard_at, data[_MEMORY_START:memory_end], data[memory_end:])
