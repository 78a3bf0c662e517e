"""A cell reduced to what a model reads, and how to sample many curves at once."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.paper.features import Usage


@dataclass(frozen=True, eq=False)
class Track:
    """One cell's capacity and use against its age. It holds no labels, so no model can read one."""

    cell_id: str
    curve: Curve
    usage: Usage | None = None
    fold: int = 0
    """In training, the number of the fold that the cell is in. The fit with that number never sees it."""
    pack: str = ""


def sample(curves: Floats, shares: Floats) -> Floats:
    """Interpolate each evenly spaced row of `curves` at `shares` of its length.

    Past its end, its last slope goes on.
    """
    position = np.maximum(shares, 0) * (curves.shape[1] - 1)
    before = np.minimum(position.astype(np.int64), curves.shape[1] - 2)
    rows = np.arange(len(curves))[:, None]
    left = curves[rows, before]
    return np.asarray(left + (position - before) * (curves[rows, before + 1] - left))


def first_crossing(curves: Floats, level: float) -> Floats:
    """The share of each row's length at which it first falls to `level`; NaN if it never does."""
    below = curves <= level
    after, rows = np.maximum(below.argmax(axis=1), 1), np.arange(len(curves))
    high, low = curves[rows, after - 1], curves[rows, after]
    share = (after - 1 + np.clip((high - level) / np.maximum(high - low, 1e-12), 0, 1)) / (curves.shape[1] - 1)
    return np.where(below.any(axis=1), share, np.nan)
