"""The counters behind a window's trace: the mean of each quantity, and of each cell's deviation, in five-minute slots.

While a slot is *partial* it holds, for each of these, the time for which it is known and its integral. Those are
integers, so their sums do not depend on how samples were ordered or split. Once all of a slot is covered nothing can be
added to it. It is then *whole*, and holds only the means, in an eighth of the space.

The records and `QUANTITIES` are part of the stored window format. Changing them needs a new format version.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
import zstandard

from kneecast.arrays import Floats, Ints, Records
from kneecast.telemetry.positions import Positions, in_order
from kneecast.telemetry.ragged import by_plane, changes, from_planes, join
from kneecast.telemetry.samples import COLUMNS, CURRENT, HOTTEST, NO_DEVIATION, Deviations, as_deviations

SLOT_S = 300
SLOT_MS = SLOT_S * 1000
QUANTITIES = COLUMNS[CURRENT : HOTTEST + 1]
QUANTITY_COUNT = len(QUANTITIES)
STEPS_PER_UNIT = 1e8
"""Quantities are counted in steps of 10 nA, 10 nV and so on: the finest at which a slot of 100 kA fits 64 bits."""
ENDS = 2
"""A deviation is counted as the sum of its values at both ends of a hold, which keeps it a whole number."""
_SLOT_BITS = 8


@lru_cache(maxsize=64)
def whole_slot(cell_count: int) -> np.dtype[Any]:
    return np.dtype([("slot", "u1"), ("means", "<f4", (QUANTITY_COUNT,)), ("deviations", "<i2", (cell_count,))])


@lru_cache(maxsize=64)
def partial_slot(cell_count: int) -> np.dtype[Any]:
    """A row of integers: the slot; the time of each quantity and each cell; and the integral of each."""
    return np.dtype(("<i8", (1 + 2 * (QUANTITY_COUNT + cell_count),)))


def means_of(partial: Ints) -> tuple[Floats, Deviations]:
    """The means of the quantities and of the deviations in partial slots."""
    ms, integrals = np.hsplit(partial[:, 1:], 2)
    means = integrals / np.where(ms > 0, ms, np.nan)
    return means[:, :QUANTITY_COUNT] / STEPS_PER_UNIT, as_deviations(np.rint(means[:, QUANTITY_COUNT:] / ENDS))


class Summed(NamedTuple):
    """The slots of many windows, in order of window and slot, each with the position of its window."""

    whole: Records
    whole_windows: Ints
    partial: Ints
    partial_windows: Ints


def sum_slots(partial: Ints, windows: Ints) -> Summed:
    """Add up the partial records of each window and slot. Those that then cover their slot become whole."""
    keys = (windows << _SLOT_BITS) + partial[:, 0]
    order = np.argsort(keys, kind="stable")
    opens = changes(keys[order])
    first, again = order[opens], np.flatnonzero(~opens)
    summed, windows, slot_of = partial[first], windows[first], (np.cumsum(opens) - 1)[again]
    while len(again):  # a slot has a few records at most, and this is many times faster than `np.add.reduceat`
        now = changes(slot_of)
        summed[slot_of[now], 1:] += partial[order[again[now]], 1:]
        again, slot_of = again[~now], slot_of[~now]
    is_whole = summed[:, 1] == SLOT_MS  # every sample has a current, so the current's time is the slot's
    whole = np.empty(np.count_nonzero(is_whole), whole_slot(partial.shape[1] // 2 - QUANTITY_COUNT))
    whole["slot"], (whole["means"], whole["deviations"]) = summed[is_whole, 0], means_of(summed[is_whole])
    return Summed(whole, windows[is_whole], summed[~is_whole], windows[~is_whole])


class Slots(NamedTuple):
    """One window's slots."""

    cells: Positions
    whole: Records
    partial: Ints

    @classmethod
    def none(cls) -> "Slots":
        return cls((), np.empty(0, whole_slot(0)), np.empty(0, partial_slot(0)))

    def at_positions(self, names: Sequence[str | None], cells: Positions | None = None) -> "Slots":
        """The slots with a new name for each cell, or without it if that is None.

        Cells that get one name become one. `cells` gives the columns of the result: by default the names, in order.
        """
        if cells is None:
            cells = tuple(sorted({name for name in names if name is not None}, key=in_order))
        if tuple(names) == cells:
            return self._replace(cells=cells)
        whole = np.empty(len(self.whole), whole_slot(len(cells)))
        whole["slot"], whole["means"] = self.whole["slot"], self.whole["means"]
        whole["deviations"] = moved(self.whole["deviations"], names, cells)
        old = self.partial[:, 1:].reshape(len(self.partial), 2, QUANTITY_COUNT + len(self.cells))
        new = np.zeros((len(old), 2, QUANTITY_COUNT + len(cells)), np.int64)
        new[:, :, :QUANTITY_COUNT] = old[:, :, :QUANTITY_COUNT]
        for sources, targets in _moves(names, cells):
            new[:, :, QUANTITY_COUNT + targets] += old[:, :, QUANTITY_COUNT + sources]
        return Slots(cells, whole, np.hstack([self.partial[:, :1], new[:, 0], new[:, 1]]))

    def covered_ms(self) -> Ints:
        """About how long each cell gave a voltage."""
        in_whole = np.count_nonzero(self.whole["deviations"] != NO_DEVIATION, axis=0) * SLOT_MS
        return np.asarray(in_whole + self.partial[:, 1 + QUANTITY_COUNT :][:, : len(self.cells)].sum(axis=0))

    def tidied(self) -> "Slots":
        """The slots in order, and the cells in order, less those that gave no voltage."""
        heard = [name if ms else None for name, ms in zip(self.cells, self.covered_ms().tolist(), strict=True)]
        return self._replace(whole=self.whole.take(np.argsort(self.whole["slot"]))).at_positions(heard)

    def plus(self, other: "Slots") -> "Slots":
        """The sum of two parts of one window that share no time."""
        cells = tuple(sorted({*self.cells, *other.cells}, key=in_order))
        first, second = (part.at_positions(part.cells, cells) for part in (self, other))
        partial = np.concatenate([first.partial, second.partial])
        summed = sum_slots(partial, np.zeros(len(partial), np.int64))
        return Slots(cells, join(first.whole, second.whole, summed.whole), summed.partial).tidied()

    def to_bytes(self) -> bytes:
        """The stored form of tidied slots. That of a window with none is empty."""
        if not (len(self.whole) or len(self.partial) or self.cells):
            return b""
        # A cell's deviation changes little from slot to slot, so its changes are stored, with their signs folded in.
        steps = np.diff(self.whole["deviations"].T, prepend=np.int16(0))
        columns = self.whole["slot"], self.whole["means"].T, (steps << 1) ^ (steps >> 15), self.partial.T
        return zstandard.compress(msgspec.msgpack.encode([self.cells, *map(by_plane, columns)]))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Slots":
        if not data:
            return cls.none()
        cells, numbers, means, folded, partial = _decode(zstandard.decompress(data))
        whole = np.empty(len(numbers), whole_slot(len(cells)))
        whole["slot"], whole["means"] = (
            from_planes(numbers, "u1"),
            from_planes(means, "<f4").reshape(QUANTITY_COUNT, -1).T,
        )
        steps = from_planes(folded, "<u2").reshape(len(cells), len(whole))
        whole["deviations"] = ((steps >> 1) ^ -(steps & 1)).view("<i2").cumsum(axis=1, dtype=np.int16).T
        return cls(cells, whole, from_planes(partial, "<i8").reshape(partial_slot(len(cells)).shape[0], -1).T)


_decode = msgspec.msgpack.Decoder(tuple[Positions, bytes, bytes, bytes, bytes]).decode


def _moves(names: Sequence[str | None], cells: Positions) -> list[tuple[Ints, Ints]]:
    """The columns that have these names, and their places among `cells`, in rounds within which no place repeats."""
    places = {name: place for place, name in enumerate(cells)}
    rounds: list[dict[int, int]] = []
    for source, name in enumerate(names):
        if name in places:
            free = next((one for one in rounds if places[name] not in one), None)
            if free is None:
                rounds.append(free := {})
            free[places[name]] = source
    return [(np.array(list(one.values())), np.array(list(one))) for one in rounds]


def moved(deviations: Deviations, names: Sequence[str | None], cells: Positions) -> Deviations:
    """Deviations whose columns have these names, in the columns of `cells`."""
    if tuple(names) == cells:
        return deviations
    result = np.full((len(deviations), len(cells)), NO_DEVIATION, np.int16)
    for sources, targets in _moves(names, cells):
        result[:, targets] = np.where(result[:, targets] == NO_DEVIATION, deviations[:, sources], result[:, targets])
    return result
