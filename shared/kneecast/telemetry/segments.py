"""Segments: the stretches of charge, discharge or anything else that tile a window's covered time.

They give a window its covered intervals and its throughput, and are all that deriving capacity needs. Tidying gives
the same segments in whatever order the pieces arrive.
"""

import numpy as np

from kneecast.arrays import Bools, Ints, Records
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.samples import Samples

DISCHARGE, MIXED, CHARGE = -1, 0, 1
SHORTEST_SEGMENT_MS = 60_000
"""Shorter segments count as MIXED, like rests, so pulses and sensor noise cannot swell a window."""
NANOCOULOMBS_PER_AH = 3.6e12

SEGMENT = np.dtype(
    [
        ("start_ms", "<i4"),  # from the window's start
        ("end_ms", "<i4"),
        ("charged_nc", "<i8"),  # integers, so that sums do not depend on their order
        ("discharged_nc", "<i8"),
        ("lowest_v", "<f4"),
        ("highest_v", "<f4"),
        ("kind", "i1"),
    ]
)
LANE_BITS = 26
"""A window is shorter than 2^26 ms, so windows numbered by lane lie apart on one line at `lane << LANE_BITS`."""
IN_LANE = (1 << LANE_BITS) - 1


def between(samples: Samples, first: Ints, second: Ints, start_ms: Ints, end_ms: Ints) -> tuple[Records, Ints]:
    """The segments, with their lanes, of sorted stretches of time in lanes, each between two rows of `samples`.

    Each end's current counts for half of the time. Cyclers log a step's end but not its start, and gateways neither,
    so holding the first current would be a per cent out on an hour's discharge sampled every 30 s.
    """
    first_a, second_a = samples.current_a[first], samples.current_a[second]
    charging_a = np.maximum(first_a, 0) + np.maximum(second_a, 0)
    discharging_a = -(np.minimum(first_a, 0) + np.minimum(second_a, 0))
    # A turn belongs to the discharge, whose charge is wanted whole, unless that is only a sensor's offset at rest.
    kind = np.where(discharging_a > charging_a / 20, DISCHARGE, np.sign(charging_a))
    first_v, second_v = samples.voltage_v[first], samples.voltage_v[second]
    first_v = np.where(np.sign(first_a) == kind, first_v, second_v)
    second_v = np.where(np.sign(second_a) == kind, second_v, first_v)

    opens = changes(kind)
    opens[1:] |= start_ms[1:] != end_ms[:-1]
    rows, nc_per_a = np.flatnonzero(opens), (end_ms - start_ms) * 5e5
    made = np.empty(len(rows), SEGMENT)
    made["kind"] = kind[rows]
    made["start_ms"], made["end_ms"] = start_ms[rows] & IN_LANE, np.maximum.reduceat(end_ms, rows) & IN_LANE
    for field, current_a in (("charged_nc", charging_a), ("discharged_nc", discharging_a)):
        made[field] = np.add.reduceat(np.rint(current_a * nc_per_a).astype(np.int64), rows)
    # Adding zero turns -0.0 into 0.0, which would otherwise depend on the order of the pieces.
    made["lowest_v"] = np.minimum.reduceat(np.minimum(first_v, second_v), rows) + 0.0
    made["highest_v"] = np.maximum.reduceat(np.maximum(first_v, second_v), rows) + 0.0
    return made, start_ms[rows] >> LANE_BITS


def spans(segments: Records, lanes: Ints | int = 0) -> Ints:
    """The segments as intervals, each window's in its own lane."""
    origins = np.asarray(lanes, np.int64) << LANE_BITS
    return np.column_stack([origins + segments["start_ms"], origins + segments["end_ms"]])


def tidy(segments: Records, lanes: Ints) -> tuple[Records, Ints]:
    """Sort disjoint segments by lane and time, join those of one kind that touch, and fold short ones into MIXED."""
    if not len(segments):
        return segments, lanes
    order = np.argsort((lanes << LANE_BITS) + segments["start_ms"], kind="stable")
    segments, lanes = _join(segments.take(order), lanes[order])
    # A short segment at the edge of covered time may still grow, so it keeps its kind.
    after_gap = _after_gap(segments, lanes)
    enclosed = ~after_gap & ~np.append(after_gap[1:], True)
    segments["kind"][enclosed & (segments["end_ms"] - segments["start_ms"] < SHORTEST_SEGMENT_MS)] = MIXED
    return _join(segments, lanes)


def _after_gap(segments: Records, lanes: Ints) -> Bools:
    after_gap = changes(lanes)
    after_gap[1:] |= segments["start_ms"][1:] != segments["end_ms"][:-1]
    return after_gap


def _join(segments: Records, lanes: Ints) -> tuple[Records, Ints]:
    first = np.flatnonzero(_after_gap(segments, lanes) | changes(segments["kind"]))
    joined = segments.take(first)
    for field, combine in (
        ("end_ms", np.maximum),
        ("charged_nc", np.add),
        ("discharged_nc", np.add),
        ("lowest_v", np.minimum),
        ("highest_v", np.maximum),
    ):
        joined[field] = combine.reduceat(segments[field], first)
    return joined, lanes[first]
