"""Learning what share of a cohort's ageing goes with throughput. The rest goes with calendar time."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from kneecast.arrays import Bools, Floats
from kneecast.health.curve import Curve
from kneecast.model.life.use import Use

USUAL_SHARE, _USUAL_SHARE_ERROR = 0.65, 0.4
"""What is assumed of a cohort before its own cells show more."""
FEWEST_PACKS = 4
"""With fewer packs, their own scatter would explain any share."""
_SHARES = np.linspace(0, 0.95, 20)
"""The shares that are tried. The largest is below 1, since a parked cell still ages a little."""
_LEAST_FADE = 0.01
"""Less fade than this is mostly the noise of the readings."""
_CENTRES_ABOVE_MEAN, _SPREADS = np.linspace(0, 0.6, 13), np.geomspace(0.03, 0.8, 24)
"""The distributions of the logarithm of wear that are tried. Cells that have not yet reached the level put the centre
above the mean of those that have."""


def likeliest_share(
    curves: Sequence[Curve],
    uses: Sequence[Use],
    packs: Sequence[str],
    eol_soh: float,
    typical_rate: float,
    typical_warmth: float | None,
) -> tuple[float, float]:
    """The share under which the cells reach one level of fade at the most nearly equal wear, with its error.

    The level is end of life, or in a young fleet the deepest fade that enough packs have reached. A cell that has not
    reached it shows only that its wear there will be greater. Each pack counts once, since its cells share their use.
    """
    names, pack_of_cell, pack_sizes = np.unique(packs, return_inverse=True, return_counts=True)
    if len(names) < FEWEST_PACKS:
        return USUAL_SHARE, _USUAL_SHARE_ERROR
    deepest_fade = np.zeros(len(names))
    np.maximum.at(deepest_fade, pack_of_cell, [curve.smooth[0] - curve.smooth.min() for curve in curves])
    common_fade = float(np.sort(deepest_fade)[-max(FEWEST_PACKS, len(names) // 3)])
    reached_s = [curve.crossing_s(max(eol_soh, curve.smooth[0] - common_fade)) for curve in curves]
    reached = np.array([bool(age_s) for age_s in reached_s])
    if common_fade < _LEAST_FADE or reached.sum() < FEWEST_PACKS:
        return USUAL_SHARE, _USUAL_SHARE_ERROR

    ages_s = [age_s or curve.age_s[-1] for age_s, curve in zip(reached_s, curves, strict=True)]
    calendar_s = np.array([use.calendar_s(age_s, typical_warmth) for use, age_s in zip(uses, ages_s, strict=True)])
    cycled_s = np.array([use.at(age_s) for use, age_s in zip(uses, ages_s, strict=True)]) / typical_rate
    wear_s = (1 - _SHARES[:, None]) * calendar_s + _SHARES[:, None] * cycled_s
    evidence = _best_log_likelihood(np.log(np.maximum(wear_s, 1)), reached, 1 / pack_sizes[pack_of_cell])

    belief = evidence - 0.5 * ((_SHARES - USUAL_SHARE) / _USUAL_SHARE_ERROR) ** 2
    share, weights = float(_SHARES[np.argmax(belief)]), np.exp(belief - belief.max())
    return share, float(np.sqrt(np.average((_SHARES - share) ** 2, weights=weights)))


def _best_log_likelihood(log_wear: Floats, reached: Bools, weights: Floats) -> Floats:
    """For each share (a row of `log_wear`), how well the best normal distribution explains the cells (its columns)."""
    centres = log_wear[:, reached].mean(axis=1)[:, None] + _CENTRES_ABOVE_MEAN
    spreads = _SPREADS[:, None]
    # The axes are share, centre, spread and cell.
    scores = (log_wear[:, None, None] - centres[:, :, None, None]) / spreads
    of_each_cell = np.where(reached, -0.5 * scores**2 - np.log(spreads), log_ndtr(-scores))
    return np.asarray((of_each_cell @ weights).max(axis=(1, 2)))
