"""How far a BMS's figures lag behind its pack.

Many a BMS relearns its capacity only every few months, and then goes part of the way. That hardly matters while fade is
slow, but past a knee it reads several points high. Such a BMS shows itself by falling in jumps.
"""

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.blocks import steadied
from kneecast.parameters import health as given

_JUMP_IN_USUAL_CHANGES = 5


def share_in_jumps(figures: Floats) -> float:
    """The share of a figure's fall that came in jumps, between which it stood still. NaN is passed over.

    >>> share_in_jumps(np.linspace(1, 0.8, 40)), share_in_jumps(np.repeat([1, 0.95, 0.9], 10))
    (0.0, 1.0)
    """
    changes = np.diff(steadied(figures[np.isfinite(figures)], 3))
    if changes.sum() > -given.LEAST_JUMP:
        return 0.0
    is_jump = np.abs(changes) > max(given.LEAST_JUMP, _JUMP_IN_USUAL_CHANGES * float(np.median(np.abs(changes))))
    return max(0.0, min(float(changes[is_jump].sum() / changes.sum()), 1.0))


def speed_of_fall(wear: Floats, soh: Floats, noise: Floats) -> Floats:
    """How fast a figure falls about each measurement, for each unit of wear. A slope that is mostly noise is shrunk."""
    steady = steadied(soh, 5)
    changes = np.diff(steady, prepend=steady[0])
    steady -= np.cumsum(np.where(np.abs(changes) > given.STEP_SIZE / 2, changes, 0))  # a step is no fade
    weights = np.exp(-0.5 * ((wear[:, None] - wear) / given.LAG_SPAN) ** 2) / noise**2
    centred = wear - (weights @ wear / weights.sum(axis=1))[:, None]
    slope = (weights * centred) @ steady / ((weights * centred**2).sum(axis=1) + given.USUAL_FALL**-2)
    # One jump in a short log is steep, but makes up for the fade of a longer time.
    return np.asarray(np.clip(-slope, 0, np.ptp(steady) / (2 * given.LAG_SPAN)))
