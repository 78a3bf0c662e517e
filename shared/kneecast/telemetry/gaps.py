"""Which long steps between samples are gaps, and which are only the way that a logger works.

A step of up to five minutes always counts. Unless the user fixes the longest gap, so do four kinds of longer step:

- a slow step, of up to a quarter of an hour, beside another: that is the logger's pace;
- a rest, where the battery was idle before the step and is unchanged after it: the logger slept, or saw no change;
- a skip, where a sample or two were lost or screened out, and the current is much the same on both sides;
- a steady flow, where the current is the same and the voltage has barely moved with it: the logger saw no change.

Every other step is a gap, in which anything may have happened.
"""

from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.telemetry.samples import SOC_RANGE_PERCENT, Samples

LONGEST_GAP_S = 310.0
"""Five-minute logging, with room for its jitter."""
LONGEST_PLAIN_STEP_MS = round(LONGEST_GAP_S * 1000)
LONGEST_SLOW_STEP_MS = 960_000
LONGEST_REST_MS = 40 * 3_600_000
"""A day off and its two nights. After two days of silence an ingestor has forgotten the cell's last sample."""
LONGEST_FLOW_MS = 3 * 3_600_000
LARGEST_SLOWING = 10
"""Past a slow step, a steady flow may last only this many times the step before it."""

LONGEST_SKIP = 3.2
"""In steps like the one before: two missing samples, with room for jitter."""
SKIP_CURRENT_SHARE = 0.1

IDLE_SHARE = 0.01
"""A battery is idle at up to this share of the largest current that it has carried so far."""
SAME_CURRENT_SHARE = 0.01
SAME_VOLTAGE_SHARE = 0.006
"""20 mV of an iron phosphate cell: less than lies between full and its plateau."""
LOADED_VOLTAGE_SHARE = 0.05
"""How far the voltage may move when a load comes on."""
SAME_SOC_POINTS = 3.0
"""A BMS corrects its state of charge by about this much when it wakes."""


class Steps(NamedTuple):
    """Steps that are longer than LONGEST_PLAIN_STEP_MS, and what is known around each."""

    length_ms: Ints
    first: Samples
    second: Samples
    before_ms: Ints
    after_ms: Ints
    """The lengths of the neighbouring steps, or 0 where they are not known."""
    current_before_a: Floats
    """The current of the sample before the first, or 0."""
    largest_a: Floats
    """The size of the largest current up to the first sample."""


def is_paced(steps: Steps) -> Bools:
    """Whether each step is a slow one beside another."""
    return _is_slow(steps.length_ms) & (_is_slow(steps.before_ms) | _is_slow(steps.after_ms))


def is_rest(steps: Steps) -> Bools:
    """Whether the battery can be taken to have stood idle through each step."""
    first, second = steps.first, steps.second
    rise_v, size_v = second.voltage_v - first.voltage_v, np.abs(first.voltage_v)
    same_voltage = np.abs(rise_v) <= SAME_VOLTAGE_SHARE * size_v
    near_voltage = np.abs(rise_v) <= LOADED_VOLTAGE_SHARE * size_v
    soc_change = np.abs(_soc_percent(second) - _soc_percent(first))

    # A logger that writes on change does not repeat a rest, and its next sample shows the load that ended it.
    stops_at_rest = ~_is_idle(steps.current_before_a, steps) | (steps.before_ms > LONGEST_PLAIN_STEP_MS)
    load_came_on = ~_is_idle(second.current_a, steps) & (rise_v * second.current_a > 0) & near_voltage
    written_on_change = (first.current_a == 0) & stops_at_rest & load_came_on

    unchanged = np.where(
        np.isnan(soc_change), same_voltage | written_on_change, (soc_change <= SAME_SOC_POINTS) & near_voltage
    )
    return _is_idle(first.current_a, steps) & unchanged & (steps.length_ms <= LONGEST_REST_MS)


def is_skip(steps: Steps) -> Bools:
    """Whether each step only lacks a sample or two, over which the current hardly changed."""
    first_a, second_a = steps.first.current_a, steps.second.current_a
    like_current = np.abs(second_a - first_a) <= SKIP_CURRENT_SHARE * np.abs(first_a)
    return _is_slow(steps.length_ms) & (steps.length_ms <= LONGEST_SKIP * steps.before_ms) & like_current


def is_steady_flow(steps: Steps) -> Bools:
    """Whether the same current can be taken to have flowed through each step."""
    first, second = steps.first, steps.second
    same_current = np.abs(second.current_a - first.current_a) <= SAME_CURRENT_SHARE * np.abs(first.current_a)
    along_v = (second.voltage_v - first.voltage_v) * np.sign(first.current_a)
    crept = (along_v > 0) & (along_v <= SAME_VOLTAGE_SHARE * np.abs(first.voltage_v))
    longest_ms = np.clip(LARGEST_SLOWING * steps.before_ms, LONGEST_SLOW_STEP_MS, LONGEST_FLOW_MS)
    steady: Bools = same_current & crept & (steps.length_ms <= longest_ms)
    return steady


def is_idle_pause(steps: Steps) -> Bools:
    """Whether the logger paused at an idle sample. If such a step counts, the next load must not be spread over it."""
    return _is_idle(steps.first.current_a, steps) & (steps.length_ms > 2 * steps.before_ms)


def _is_slow(length_ms: Ints) -> Bools:
    return (length_ms > LONGEST_PLAIN_STEP_MS) & (length_ms <= LONGEST_SLOW_STEP_MS)


def _is_idle(current_a: Floats, steps: Steps) -> Bools:
    return np.abs(current_a) <= IDLE_SHARE * steps.largest_a


def _soc_percent(samples: Samples) -> Floats:
    """In the single precision that samples keep while they wait, so that waiting changes no verdict."""
    known = (samples.soc_percent >= SOC_RANGE_PERCENT[0]) & (samples.soc_percent <= SOC_RANGE_PERCENT[1])
    return np.where(known, samples.soc_percent, np.nan).astype(np.float32).astype(np.float64)
