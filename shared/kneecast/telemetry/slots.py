"""The counters behind a window's trace: for each five-minute slot and quantity, the time covered and the integral.

Integrals are integers, so their sums do not depend on how samples were ordered or split. Once all of a slot is covered
nothing can be added to it, and its mean replaces its integral, in under half the space. A quantity that was not
measured has no records at all.

The records and `QUANTITIES` are part of the stored window format. Changing them needs a new format version.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, Ints, Records
from kneecast.telemetry.ragged import changes, join, spread
from kneecast.telemetry.samples import LARGEST_VOLTAGE_V, SOC_RANGE_PERCENT, TEMPERATURE_RANGE_C, Samples
from kneecast.telemetry.segments import IN_LANE, LANE_BITS

SLOT_S = 300
SLOT_MS = SLOT_S * 1000
QUANTITIES = ("current_a", "voltage_v", "temperature_c", "soc_percent", "pack_median_v", "pack_lowest_v")
STEPS_PER_UNIT = 1e8
"""Values are counted in steps of 10 nA, 10 nV and so on: the finest at which a slot of 100 kA fits 64 bits."""

SLOT_BITS = 8
"""A record's key is the position of its quantity in QUANTITIES, followed by this many bits for its slot."""
INTEGRAL = np.dtype([("key", "<u2"), ("ms", "<u4"), ("step_ms", "<i8")])
MEAN = np.dtype([("key", "<u2"), ("mean", "<f4")])

_KEY_BITS = 16
_MEAN_COUNT = struct.Struct("<H")
_OPTIONAL_RANGES = {
    "temperature_c": TEMPERATURE_RANGE_C,
    "soc_percent": SOC_RANGE_PERCENT,
    "pack_median_v": (-LARGEST_VOLTAGE_V, LARGEST_VOLTAGE_V),
    "pack_lowest_v": (-LARGEST_VOLTAGE_V, LARGEST_VOLTAGE_V),
}


class Summed(NamedTuple):
    """The records of many windows, in order of window and key, each with the position of its window."""

    means: Records
    mean_windows: Ints
    integrals: Records
    integral_windows: Ints


def integrate(samples: Samples, first: Ints, second: Ints, start_ms: Ints, end_ms: Ints) -> tuple[Records, Ints]:
    """INTEGRAL records, and the lane of each, for sorted stretches of time in lanes (see `segments.LANE_BITS`).

    Each stretch lies between the rows `first` and `second` of `samples`, and counts at the mean of the two.
    """
    pieces, lanes, slots, piece_ms = _cut_at_slot_edges(start_ms, end_ms)
    first, second = first[pieces], second[pieces]
    opens_slot = np.flatnonzero(changes(slots) | changes(lanes))
    measured = [name for name in QUANTITIES if not np.isnan(getattr(samples, name)).all()]

    table = np.empty((len(opens_slot), len(measured)), INTEGRAL)
    for column, name in zip(table.T, measured, strict=True):
        means, measured_ms = _means_of_ends(samples, name, first, second, piece_ms)
        column["key"] = (QUANTITIES.index(name) << SLOT_BITS) + slots[opens_slot]
        column["ms"] = np.add.reduceat(measured_ms, opens_slot)
        column["step_ms"] = np.add.reduceat(np.rint(means * STEPS_PER_UNIT).astype(np.int64) * measured_ms, opens_slot)

    integrals, lanes = table.ravel(), np.repeat(lanes[opens_slot], len(measured))
    if integrals["ms"].all():
        return integrals, lanes
    with_time = np.flatnonzero(integrals["ms"])
    return integrals.take(with_time), lanes[with_time]


def _cut_at_slot_edges(start_ms: Ints, end_ms: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """For each piece: the stretch that it came from, its lane, its slot and its length."""
    lanes, start_ms, end_ms = start_ms >> LANE_BITS, start_ms & IN_LANE, end_ms & IN_LANE
    first_slots = start_ms // SLOT_MS
    last_slots = (end_ms - 1) // SLOT_MS
    if (first_slots == last_slots).all():
        return np.arange(len(lanes)), lanes, first_slots, end_ms - start_ms
    pieces, slots = spread(first_slots, last_slots - first_slots + 1)
    slot_start_ms = slots * SLOT_MS
    piece_ms = np.minimum(end_ms[pieces], slot_start_ms + SLOT_MS) - np.maximum(start_ms[pieces], slot_start_ms)
    return pieces, lanes[pieces], slots, piece_ms


def _means_of_ends(samples: Samples, name: str, first: Ints, second: Ints, piece_ms: Ints) -> tuple[Floats, Ints]:
    """One quantity's mean over each piece, and the time for which it is known. One measured end is enough."""
    values: Floats = getattr(samples, name)
    if name not in _OPTIONAL_RANGES:
        return (values[first] + values[second]) / 2, piece_ms

    # Samples that wait in the sequencer keep the pack's values in single precision, so all must count in it.
    with np.errstate(over="ignore"):
        values = values.astype(np.float32).astype(np.float64)
    lowest, highest = _OPTIONAL_RANGES[name]
    known = (values >= lowest) & (values <= highest)
    if known.all():
        return (values[first] + values[second]) / 2, piece_ms
    values[~known] = 0
    known_ends = known[first].astype(np.int64) + known[second]
    return (values[first] + values[second]) / np.maximum(known_ends, 1), piece_ms * (known_ends > 0)


def sum_integrals(integrals: Records, windows: Ints) -> Summed:
    """Add up the records of each window and key. Those that then cover a whole slot become MEAN records."""
    keys = (windows << _KEY_BITS) + integrals["key"]
    order = np.argsort(keys, kind="stable")
    first = np.flatnonzero(changes(keys[order]))
    summed, windows = integrals.take(order[first]), windows[order[first]]
    summed["ms"] = np.add.reduceat(integrals["ms"][order], first)
    summed["step_ms"] = np.add.reduceat(integrals["step_ms"][order], first)

    whole, partial = np.flatnonzero(summed["ms"] == SLOT_MS), np.flatnonzero(summed["ms"] < SLOT_MS)
    means = np.empty(len(whole), MEAN)
    means["key"], means["mean"] = summed["key"][whole], summed["step_ms"][whole] / (SLOT_MS * STEPS_PER_UNIT)
    return Summed(means, windows[whole], summed.take(partial), windows[partial])


def pack(means: Records, integrals: Records) -> bytes:
    """The stored form of one window's summed records. That of a window with none is empty."""
    if not len(means) and not len(integrals):
        return b""
    means = means.take(np.argsort(means["key"], kind="stable"))
    # The n-th bytes of neighbouring records are alike, so they compress far better side by side.
    planes = [records.view(np.uint8).reshape(-1, records.itemsize).T.tobytes() for records in (means, integrals)]
    return _MEAN_COUNT.pack(len(means)) + zlib.compress(b"".join(planes), 1)


def unpack(packed: bytes) -> tuple[bytes, bytes]:
    """The bytes of the MEAN records and of the INTEGRAL records that `pack` was given."""
    if not packed:
        return b"", b""
    (mean_count,) = _MEAN_COUNT.unpack_from(packed)
    planes = np.frombuffer(zlib.decompress(packed[_MEAN_COUNT.size :]), np.uint8)
    means, integrals = planes[: mean_count * MEAN.itemsize], planes[mean_count * MEAN.itemsize :]
    return means.reshape(MEAN.itemsize, -1).T.tobytes(), integrals.reshape(INTEGRAL.itemsize, -1).T.tobytes()


def add(packed: bytes, other_packed: bytes) -> bytes:
    """The packed sum of two parts of one window that share no time."""
    (means, integrals), (other_means, other_integrals) = unpack(packed), unpack(other_packed)
    all_integrals = np.frombuffer(integrals + other_integrals, INTEGRAL)
    summed = sum_integrals(all_integrals, np.zeros(len(all_integrals), np.int64))
    return pack(join(np.frombuffer(means + other_means, MEAN), summed.means), summed.integrals)
