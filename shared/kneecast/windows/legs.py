"""Legs: the stretches of charge, discharge or anything else that tile a window's covered time.

They give a window its covered intervals and its throughput, and are all that deriving capacity needs. Tidying gives
the same legs in whatever order the pieces arrive.
"""

import numpy as np

from kneecast.arrays import Bools, Ints, Records
from kneecast.windows.ragged import changes

DISCHARGE, MIXED, CHARGE = -1, 0, 1
SHORTEST_LEG_MS = 60_000
"""Shorter legs count as MIXED, like rests, so pulses and sensor noise cannot swell a window."""
NANOCOULOMBS_PER_AH = 3.6e12

LEG = np.dtype(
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
"""A window is shorter than 2^26 ms, so `owner << LANE_BITS` lays many windows along one line without touching."""


def spans(legs: Records, owners: Ints | int = 0) -> Ints:
    """The legs as intervals, each owner's in its own lane."""
    lanes = np.asarray(owners, np.int64) << LANE_BITS
    return np.column_stack([lanes + legs["start_ms"], lanes + legs["end_ms"]])


def tidy(legs: Records, owners: Ints) -> tuple[Records, Ints]:
    """Sort disjoint legs by owner and time, join those of one kind that touch, and fold short ones into MIXED."""
    if not len(legs):
        return legs, owners
    order = np.argsort((owners << LANE_BITS) + legs["start_ms"], kind="stable")
    legs, owners = _join(legs.take(order), owners[order])
    # A short leg at the edge of covered time may still grow, so it keeps its kind.
    after_gap = _after_gap(legs, owners)
    enclosed = ~after_gap & ~np.append(after_gap[1:], True)
    legs["kind"][enclosed & (legs["end_ms"] - legs["start_ms"] < SHORTEST_LEG_MS)] = MIXED
    return _join(legs, owners)


def _after_gap(legs: Records, owners: Ints) -> Bools:
    after_gap = changes(owners)
    after_gap[1:] |= legs["start_ms"][1:] != legs["end_ms"][:-1]
    return after_gap


def _join(legs: Records, owners: Ints) -> tuple[Records, Ints]:
    first = np.flatnonzero(_after_gap(legs, owners) | changes(legs["kind"]))
    joined = legs.take(first)
    for field, combine in (
        ("end_ms", np.maximum),
        ("charged_nc", np.add),
        ("discharged_nc", np.add),
        ("lowest_v", np.minimum),
        ("highest_v", np.maximum),
    ):
        joined[field] = combine.reduceat(legs[field], first)
    return joined, owners[first]
