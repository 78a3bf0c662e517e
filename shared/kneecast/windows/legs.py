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


def between(samples: Records, next_samples: Records, spans_ms: Ints) -> Records:
    """One leg for the time between each sample and the next, or for the part of it that `spans_ms` gives.

    Each end's current counts for half of the time. Cyclers log a step's end but not its start, and gateways neither,
    so holding the first current would be a per cent out on an hour's discharge sampled every 30 s.
    """
    made = np.empty(len(samples), LEG)
    made["start_ms"], made["end_ms"] = spans_ms.T
    first_a, second_a = samples["current_a"].copy(), next_samples["current_a"].copy()
    charging_a = np.maximum(first_a, 0) + np.maximum(second_a, 0)
    discharging_a = np.maximum(-first_a, 0) + np.maximum(-second_a, 0)
    nc_per_a = (spans_ms[:, 1] - spans_ms[:, 0]) * 5e5
    made["charged_nc"], made["discharged_nc"] = np.rint(charging_a * nc_per_a), np.rint(discharging_a * nc_per_a)
    # A turn belongs to the discharge, whose charge is wanted whole, unless that is only a sensor's offset at rest.
    made["kind"] = kind = np.where(discharging_a > charging_a / 20, DISCHARGE, np.sign(charging_a))
    first_v = np.where(np.sign(first_a) == kind, samples["voltage_v"], next_samples["voltage_v"])
    second_v = np.where(np.sign(second_a) == kind, next_samples["voltage_v"], first_v)
    made["lowest_v"], made["highest_v"] = np.minimum(first_v, second_v), np.maximum(first_v, second_v)
    return made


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
