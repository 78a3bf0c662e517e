"""The inputs that a life is regressed on, each by name.

Their order is part of the stored model format. None depends on how much time telemetry covers, on throughput, or on how
often capacity is read. Apart from the age itself, they have no unit of time, so they suit lives of any length.
"""

from itertools import pairwise

import numpy as np

from kneecast.arrays import Floats

PAST = np.linspace(0, 1, 41)
"""The shares of its age at which a cell's past health is sampled."""
RECENT_SPANS = (0.06, 0.15, 0.3, 0.55, 0.85)
"""A line is fitted over each of these last shares of the age. Its *fall* is what it loses in one whole age."""
_EARLIER_SPANS = tuple(pairwise([0.1, 0.3, 0.5, 0.7, 0.85]))
"""The fall is also measured between each two neighbouring shares of the age."""
_PARABOLA_SPANS = (0.2, 0.5)
"""A parabola through each of these last shares of the age shows whether the curve has begun to bend."""
_SMALL_SOH = 0.004
"""Fade counts in proportion below this and by its logarithm above, so that early and late life both register."""
_LEAST_FALL_SOH = 0.01
"""A bend is measured against the fall, but against no less than this, or a level curve would bend wildly."""

USE_EDGES = (0.0, 0.2, 0.25, 0.6, 0.85, 1.0)
"""The shares of the age between which a cell's time in each range is compared."""


def capacity_inputs(age_s: Floats, past_soh: Floats, falls: Floats, level: float) -> dict[str, Floats]:
    """One value of each input for each state.

    `past_soh` has a column for each of `PAST`, and `falls` one for each of `RECENT_SPANS`. `level` is the end of life.
    """
    now, peak, log_age = past_soh[:, -1], past_soh.max(axis=1), np.log(age_s)
    # Each row is multiplied alone, so that its rounding does not depend on the other cells of a batch.
    shape = (past_soh[:, None] @ _SHAPE_FILTERS)[:, 0].T
    earlier_falls, parabola_falls, parabola_bends = shape[:4], shape[4:6], shape[6:]
    faded = _compressed(peak - now)
    recent = dict(zip(RECENT_SPANS, _compressed(falls.T), strict=True))
    earlier = dict(zip(_EARLIER_SPANS, _compressed(earlier_falls), strict=True))
    lately = falls[:, RECENT_SPANS.index(0.15)]
    by_straight_line = np.log(np.maximum(now - level, _SMALL_SOH) / np.maximum(lately, _SMALL_SOH))

    inputs = {"log of age": log_age, "health": now, "peak health": peak}
    inputs |= {"fade since the peak": faded, "rise to the peak": _compressed(peak - past_soh[:, 0])}
    inputs |= {f"fall over the last {span:.0%}": fall for span, fall in recent.items()}
    inputs |= {f"fall from {start:.0%} to {end:.0%}": fall for (start, end), fall in earlier.items()}
    for span, fall in zip(_PARABOLA_SPANS, parabola_falls, strict=True):
        inputs[f"present fall of a parabola through the last {span:.0%}"] = _compressed(fall)
    inputs["log of the ages left by a straight line"] = by_straight_line
    for span, fall, bend in zip(_PARABOLA_SPANS, parabola_falls, parabola_bends, strict=True):
        inputs[f"bend over the last {span:.0%}"] = np.arcsinh(bend / np.maximum(np.abs(fall), _LEAST_FALL_SOH))

    # Trees cannot subtract, so they are also given the changes of slope, and rates for each second.
    for short, long in zip(RECENT_SPANS, RECENT_SPANS[2:], strict=False):
        inputs[f"fall over the last {short:.0%} against the last {long:.0%}"] = recent[short] - recent[long]
    for before, after in pairwise(_EARLIER_SPANS):
        inputs[f"change of fall at {after[0]:.0%}"] = earlier[after] - earlier[before]
    inputs["latest fall against all fade"] = recent[0.06] - faded
    inputs["fade for each second"] = faded - log_age
    inputs |= {f"fall for each second of the last {span:.0%}": recent[span] - log_age for span in (0.15, 0.85)}
    inputs["log of the time left by a straight line"] = by_straight_line + log_age
    return inputs


def use_inputs(shares: dict[tuple[float, float], Floats]) -> dict[str, Floats]:
    """Each input has a column for each range. `shares` gives the share of time in each between two `USE_EDGES`."""
    now = shares[0.85, 1.0]
    return {
        "over its whole life": shares[0.0, 1.0],
        "now": now,
        "drift since new": now - shares[0.0, 0.25],
        "latest change": now - shares[0.6, 0.85],
        "change since mid-life": shares[0.6, 1.0] - shares[0.2, 0.6],
    }


USE_SPANS = ((0.0, 1.0), (0.85, 1.0), (0.0, 0.25), (0.6, 0.85), (0.6, 1.0), (0.2, 0.6))
"""The spans that `use_inputs` needs, the whole life first."""


def _compressed(soh: Floats) -> Floats:
    """A change of health on a scale that is linear near zero and logarithmic beyond `_SMALL_SOH`."""
    return np.asarray(np.arcsinh(soh / _SMALL_SOH))


def _shape_filters() -> Floats:
    """A matrix that turns a row of past health into figures for its shape, since each is a least-squares fit.

    Its columns give the falls over `_EARLIER_SPANS`, then the present falls of the two parabolas, then their bends.
    """
    margin = 0.01  # takes in a sample that lies on the edge of a span
    lines = [(start - margin < PAST) & (end + margin > PAST) for start, end in _EARLIER_SPANS]
    slopes = [np.linalg.pinv(np.vander(PAST, 2) * inside[:, None])[0] for inside in lines]
    recent = [1 - span - margin < PAST for span in _PARABOLA_SPANS]
    parabolas = [np.linalg.pinv(np.vander(PAST - 1, 3) * inside[:, None]) for inside in recent]
    return -np.array([*slopes, *(parabola[1] for parabola in parabolas), *(parabola[0] for parabola in parabolas)]).T


_SHAPE_FILTERS = _shape_filters()
