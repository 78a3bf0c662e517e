"""Where a capacity curve bends.

Every finder takes SoH at even ages from the cell's start to its end of life, and gives the knee as a share of that
life. A bisector depends on the scale of the axes; here both life and the reference capacity are 1.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from kneecast.arrays import Bools, Floats, Ints

LIFE = np.linspace(0, 1, 101)
"""The shares of life at which curves are sampled."""
EARLY, SETTLED, MIDDLE, LATE = slice(0, 51), slice(20, 51), slice(20, 61), slice(90, 101)
"""The parts of `LIFE` that lines are fitted to: the first half, that half without its start, mid-life, and the last
tenth."""
STEEPER = 1.3
"""How much faster than in mid-life a cell must fade at the end to have had a knee."""
SMALLEST_BEND_SOH = 0.004
"""A curve with a knee must also end at least this far below its mid-life line."""
_TILT_FROM, _GENTLEST_SLOPE = 1.3, -0.01
"""A first drop has tilted the early line if that is this many times as steep as the settled line, or as this slope."""


def _line(soh: Floats, part: slice) -> tuple[Floats, Floats]:
    """The slope and intercept of the least-squares line through part of each curve."""
    x = LIFE[part] - LIFE[part].mean()
    slope = (soh[..., part] * x).sum(-1) / (x @ x)
    return slope, soh[..., part].mean(-1) - slope * LIFE[part].mean()


def _early_line(soh: Floats) -> tuple[Floats, Floats]:
    """The line through the first half. Where a quick first drop tilts it, it gives way to the line after the drop."""
    whole, settled = np.array(_line(soh, EARLY)), np.array(_line(soh, SETTLED))
    tilted = np.clip(2 * (whole[0] / np.minimum(settled[0], _GENTLEST_SLOPE) - _TILT_FROM), 0, 1)
    slope, intercept = whole + tilted * (settled - whole)
    return slope, intercept


def bends(soh: Floats, noise_soh: float = 0.0) -> Bools:
    """Whether each curve ends clearly steeper than it ran in mid-life, and lower by more than `noise_soh`.

    Mid-life is the yardstick, not early life, because many cells lose capacity quickly at first.

    >>> bends(np.array([1 - 0.2 * LIFE, 1 - 0.2 * LIFE**0.5, 1 - 0.2 * LIFE**4])).tolist()
    [False, False, True]
    """
    (slope, intercept), (late_slope, _) = _line(soh, MIDDLE), _line(soh, LATE)
    shortfall = slope + intercept - soh[..., -1]
    return np.asarray((late_slope < STEEPER * np.minimum(slope, 0)) & (shortfall > max(SMALLEST_BEND_SOH, noise_soh)))


def steepens(soh: Floats, factor: float) -> Bools:
    """Whether each curve's last tenth falls so many times faster than its first half."""
    return np.asarray(_line(soh, LATE)[0] < factor * _line(soh, EARLY)[0])


def bisector(soh: Floats) -> Floats:
    """Where each curve meets the bisector of the lines through its first half and its last tenth.

    >>> round(float(bisector(np.minimum(1 - 0.05 * LIFE, 1.44 - 0.6 * LIFE))), 2)
    0.8
    """
    # The bisector is the set of points equally far from both lines, so look for where the distances swap order.
    early, late = (
        (slope[..., None] * LIFE + intercept[..., None] - soh) / np.hypot(1, slope[..., None])
        for slope, intercept in (_early_line(soh), _line(soh, LATE))
    )
    nearer_late = early - late
    last = len(LIFE) - 1
    before = np.minimum(last - np.argmax(nearer_late[..., ::-1] < 0, axis=-1), last - 1)[..., None]
    left, right = (np.take_along_axis(nearer_late, before + shift, -1)[..., 0] for shift in (0, 1))
    return np.asarray((before[..., 0] + np.clip(-left / np.maximum(right - left, 1e-12), 0, 1)) / last)


def bacon_watts(soh: Floats) -> Floats:
    """The joint of the two lines that fit one curve best (Bacon and Watts, 1971, with an abrupt transition)."""
    return _first_joint(soh, np.arange(2, len(LIFE) - 2)[:, None])


def bacon_watts_onset(soh: Floats) -> Floats:
    """The first joint of the three lines that fit one curve best (Fermín-Cueto et al., 2020)."""
    return _first_joint(soh, np.array(list(combinations(range(2, len(LIFE) - 2), 2))))


def _first_joint(soh: Floats, joints: Ints) -> Floats:
    """Try every row of `joints`. Only fits that steepen at each joint count, so that an early drop is no knee."""
    # A broken line is a sum of hinges, each flat up to its joint. All the least-squares fits are solved at once.
    hinges = np.maximum(LIFE - LIFE[:, None], 0)
    hinges -= hinges.mean(axis=1, keepdims=True)
    terms = np.column_stack([np.zeros(len(joints), int), joints])
    products = (hinges @ soh)[terms]
    slopes = np.linalg.solve((hinges @ hinges.T)[terms[:, :, None], terms[:, None, :]], products[..., None])[..., 0]
    explained = np.where((slopes[:, 1:] < 0).all(axis=1), (slopes * products).sum(axis=1), -np.inf)
    return np.asarray(LIFE[joints[np.argmax(explained), 0]])


KNEE_METHODS: dict[str, Callable[[Floats], Floats]] = {
    "bisector": bisector,
    "bacon-watts": bacon_watts,
    "bacon-watts-onset": bacon_watts_onset,
}
