"""Segments: the stretches of charge, discharge or anything else that tile a window's covered time.

They give a window its covered intervals and its throughput, and are all that deriving capacity needs. Tidying gives
the same segments in whatever order the pieces arrive.
"""

import numpy as np

from kneecast.arrays import Bools, Ints, Records
from kneecast.telemetry.ragged import changes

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
        ("lowest_v", "<f4"),  # in a pack that reports its cells, of the lowest cell and of the highest
        ("highest_v", "<f4"),
        ("kind", "i1"),
    ]
)
LANE_BITS = 26
"""A window is shorter than 2^26 ms, so windows numbered by lane lie apart on one line at `lane << LANE_BITS`."""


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
