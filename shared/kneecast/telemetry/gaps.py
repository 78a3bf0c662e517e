"""Which long steps between samples are gaps, and which are only the way that a logger works.

A step of up to five minutes always counts. Unless the user fixes the longest gap, so do four kinds of longer step:

- a slow step, of up to a quarter of an hour, beside another: that is the logger's pace;
- a rest, where the battery was idle before the step and is unchanged after it: the logger slept, or saw no change;
- a skip, where a sample or two were lost or screened out, and the current is much the same on both sides;
- a steady flow, where the current is the same and the voltage has barely moved with it: the logger saw no change.

The last three are *inferred*: real samples that come later replace them. Every other step is a gap, in which anything
may have happened.
"""

import math
from typing import NamedTuple

from kneecast.compiling import compilable

GAP, MEASURED, PAUSE, REST, FLOW = range(5)
"""The verdicts on a step. A pause and a rest hold their first sample throughout, and a rest does so at 0 A."""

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


class Step(NamedTuple):
    """The time between two samples, and what is known around it."""

    length_ms: float
    before_ms: float
    after_ms: float
    """The lengths of the neighbouring steps, or 0 where they are not known."""
    current_before_a: float
    """The current of the sample before the first, or 0."""
    largest_a: float
    """The size of the largest current up to the first sample."""
    first_a: float
    second_a: float
    first_v: float
    second_v: float
    soc_change: float
    """NaN unless both samples have a state of charge."""


@compilable
def judge_long_step(step: Step, longest_gap_ms: int) -> int:
    """The verdict on a step of over LONGEST_PLAIN_STEP_MS. `longest_gap_ms` is 0 unless the user has fixed it."""
    if longest_gap_ms:
        if step.length_ms > longest_gap_ms:
            return GAP
        # If the logger paused at an idle sample, the next load must not be spread over the pause.
        return PAUSE if _is_idle(step.first_a, step) and step.length_ms > 2 * step.before_ms else MEASURED
    if _is_slow(step.length_ms) and (_is_slow(step.before_ms) or _is_slow(step.after_ms)):
        return MEASURED
    if _is_rest(step):
        return REST
    return FLOW if _is_skip(step) or _is_steady_flow(step) else GAP


@compilable
def _is_rest(step: Step) -> bool:
    """Whether the battery can be taken to have stood idle throughout."""
    if not _is_idle(step.first_a, step) or step.length_ms > LONGEST_REST_MS:
        return False
    rise_v, size_v = step.second_v - step.first_v, abs(step.first_v)
    near_voltage = abs(rise_v) <= LOADED_VOLTAGE_SHARE * size_v
    if not math.isnan(step.soc_change):
        return abs(step.soc_change) <= SAME_SOC_POINTS and near_voltage
    # A logger that writes on change does not repeat a rest, and its next sample shows the load that ended it.
    stops_at_rest = not _is_idle(step.current_before_a, step) or step.before_ms > LONGEST_PLAIN_STEP_MS
    load_came_on = not _is_idle(step.second_a, step) and rise_v * step.second_a > 0 and near_voltage
    return abs(rise_v) <= SAME_VOLTAGE_SHARE * size_v or (step.first_a == 0 and stops_at_rest and load_came_on)


@compilable
def _is_skip(step: Step) -> bool:
    """Whether the step only lacks a sample or two, over which the current hardly changed."""
    like_current = abs(step.second_a - step.first_a) <= SKIP_CURRENT_SHARE * abs(step.first_a)
    return _is_slow(step.length_ms) and step.length_ms <= LONGEST_SKIP * step.before_ms and like_current


@compilable
def _is_steady_flow(step: Step) -> bool:
    """Whether the same current can be taken to have flowed throughout."""
    same_current = step.first_a != 0 and abs(step.second_a - step.first_a) <= SAME_CURRENT_SHARE * abs(step.first_a)
    along_v = (step.second_v - step.first_v) * math.copysign(1.0, step.first_a)
    longest_ms = min(max(LARGEST_SLOWING * step.before_ms, LONGEST_SLOW_STEP_MS), LONGEST_FLOW_MS)
    return same_current and 0 < along_v <= SAME_VOLTAGE_SHARE * abs(step.first_v) and step.length_ms <= longest_ms


@compilable
def _is_slow(length_ms: float) -> bool:
    return LONGEST_PLAIN_STEP_MS < length_ms <= LONGEST_SLOW_STEP_MS


@compilable
def _is_idle(current_a: float, step: Step) -> bool:
    return abs(current_a) <= IDLE_SHARE * step.largest_a
