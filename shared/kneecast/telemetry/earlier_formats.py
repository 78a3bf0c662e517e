"""Reading the windows and checkpoints of formats 1 and 2, which kept a log for each cell.

Format 1 has no trace. Format 2 has one with a record for each quantity and slot, and gives each cell of a pack a copy
of the pack's median and lowest voltage. That becomes a pack's trace with one cell, at the position OWN.
"""

import struct
import zlib

import msgspec
import numpy as np

from kneecast.arrays import Floats, Records
from kneecast.telemetry import segments
from kneecast.telemetry.positions import OWN
from kneecast.telemetry.ragged import from_planes
from kneecast.telemetry.samples import COLUMNS, DEVIATION_STEPS_PER_V, TIME, as_deviations
from kneecast.telemetry.sequencing import BEFORE_MS, CURRENT_BEFORE, LARGEST, ROW_LENGTH, STATE
from kneecast.telemetry.slots import ENDS, QUANTITY_COUNT, SLOT_MS, STEPS_PER_UNIT, Slots, whole_slot
from kneecast.telemetry.tally import COUNT, NO_COUNTS, WINDOW_MS, Tally, summed

_HEADER, _LENGTH = struct.Struct("<BqI"), struct.Struct("<H")
_MEAN = np.dtype([("key", "<u2"), ("mean", "<f4")])
_INTEGRAL = np.dtype([("key", "<u2"), ("ms", "<u4"), ("step_ms", "<i8")])
"""A key is the number of a quantity, and then eight bits for its slot."""
_CURRENT, _VOLTAGE, _TEMPERATURE, _SOC, _MEDIAN, _LOWEST = range(6)

_MEASURED = [("time_ms", "<i8"), ("current_a", "<f8"), ("voltage_v", "<f8"), ("temperature_c", "<f8")]
_ADDED = ["soc_percent", "pack_median_v", "pack_lowest_v", "step_before_ms", "current_before_a", "largest_a"]
_PENDING = {
    1: np.dtype([*_MEASURED, ("settled", "?")]),
    2: np.dtype([*_MEASURED, *((name, "<i4" if "_ms" in name else "<f4") for name in _ADDED), ("settled", "?")]),
}
_PENDING_COLUMNS = {name: column for column, name in enumerate(COLUMNS)} | {
    "time_ms": TIME,
    "step_before_ms": BEFORE_MS,
    "current_before_a": CURRENT_BEFORE,
    "largest_a": LARGEST,
    "settled": STATE,
}


def read_window(data: bytes) -> tuple[int, Tally]:
    """A stored window's index and tally."""
    version, index, bins = _HEADER.unpack_from(data)
    body_start, slots = _HEADER.size, Slots.none()
    if version > 1:
        trace_start = _HEADER.size + _LENGTH.size
        body_start = trace_start + _LENGTH.unpack_from(data, _HEADER.size)[0]
        if body_start > trace_start:
            planes = zlib.decompress(data[trace_start + _LENGTH.size : body_start])
            means_end = _LENGTH.unpack_from(data, trace_start)[0] * _MEAN.itemsize
            slots = _slots(from_planes(planes[:means_end], _MEAN), from_planes(planes[means_end:], _INTEGRAL))
    body = zlib.decompress(data[body_start:])
    counts = np.frombuffer(body, COUNT, bins)
    return index, Tally(counts, NO_COUNTS, np.frombuffer(body, segments.SEGMENT, offset=counts.nbytes), slots)


class _Part(msgspec.Struct, array_like=True):
    counts: bytes = b""
    segments: bytes = b""
    summed_bytes: int = 0
    stored: bytes = b""
    integrals: bytes = b""
    means: bytes = b""


class _Cell(msgspec.Struct, array_like=True):
    version: int
    clock: bytes
    pending: bytes
    parts: dict[int, _Part]


def read_state(state: bytes) -> tuple[bytes, Floats, dict[int, Tally]]:
    """A cell's clock, its pending rows, and the tally of each of its open windows."""
    cell = msgspec.msgpack.decode(state, type=_Cell)
    pending = np.frombuffer(cell.pending, _PENDING[cell.version])
    rows = np.full((len(pending), ROW_LENGTH), np.nan)
    rows[:, BEFORE_MS:], rows[:, LARGEST] = 0, np.abs(pending["current_a"])
    for name in _PENDING_COLUMNS.keys() & set(pending.dtype.names or ()):
        rows[:, _PENDING_COLUMNS[name]] = pending[name]
    tallies = {
        index: Tally(
            summed(np.frombuffer(part.counts, COUNT)),
            NO_COUNTS,
            np.frombuffer(part.segments, segments.SEGMENT),
            _slots(np.frombuffer(part.means, _MEAN), np.frombuffer(part.integrals, _INTEGRAL)),
        )
        for index, part in cell.parts.items()
        if part.segments
    }
    return cell.clock, rows, tallies


def _slots(whole: Records, partial: Records) -> Slots:
    ms, integrals = np.zeros((2, _LOWEST + 1, WINDOW_MS // SLOT_MS), np.int64)
    np.add.at(ms, np.divmod(partial["key"], 256), partial["ms"])
    np.add.at(integrals, np.divmod(partial["key"], 256), partial["step_ms"])
    means = integrals / np.where(ms > 0, ms, np.nan) / STEPS_PER_UNIT
    places = np.divmod(whole["key"], 256)
    ms[places], means[places] = SLOT_MS, whole["mean"]
    integrals[places] = np.rint(means[places] * STEPS_PER_UNIT).astype(np.int64) * SLOT_MS

    # The columns of a partial slot, with one cell.
    new_ms, new_integrals = np.zeros((2, QUANTITY_COUNT + 1, ms.shape[1]), np.int64)
    new_means, in_pack = np.full(new_ms.shape, np.nan), ms[_MEDIAN] > 0
    for new, old in ((new_ms, ms), (new_integrals, integrals), (new_means, means)):
        new[:_MEDIAN], new[_MEDIAN] = old[:_MEDIAN], old[_LOWEST]
        new[_VOLTAGE, in_pack] = old[_MEDIAN, in_pack]
    steps = (means[_VOLTAGE] - means[_MEDIAN]) * DEVIATION_STEPS_PER_V
    new_ms[-1], new_integrals[-1] = ms[_MEDIAN], np.rint(np.nan_to_num(steps) * ENDS * ms[_MEDIAN])

    numbers = np.flatnonzero(ms[_CURRENT] == SLOT_MS)
    records = np.empty(len(numbers), whole_slot(1))
    records["slot"], records["means"] = numbers, new_means[:-1, numbers].T
    records["deviations"] = as_deviations(np.rint(steps[numbers, None]))
    numbers = np.flatnonzero((ms[_CURRENT] > 0) & (ms[_CURRENT] < SLOT_MS))
    return Slots((OWN,), records, np.vstack([numbers, new_ms[:, numbers], new_integrals[:, numbers]]).T).tidied()
