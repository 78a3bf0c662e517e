"""Lives to learn from when the end of life is set lower than a fleet's cells are ever followed.

The cells' shorter lives, down to a higher level of health, then play the part of an imported lab model.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from kneecast.health.curve import Curve
from kneecast.model.fade import FOLDS
from kneecast.model.life.state import StateBuilder
from kneecast.model.track import Track
from kneecast.model.training.fitting import EARLIEST_STAGE, fit_predictors
from kneecast.model.training.lifetimes import Lifetimes
from kneecast.model.young.lab import Lab
from kneecast.paper.features import Meter

_LEVELS = (0.5, 0.6, 0.65, 0.7, 0.75, 0.8)
"""The levels at which tests are usually stopped and cells retired. Higher up, too many cells have yet to bend."""
_FEWEST_LIVES = 5
_MOST_CELLS_SHARE = 0.8
"""A level serves if this share of the packs that fell to the highest level were followed down to it."""


def shorter_lives(curves: Sequence[Curve], groups: Sequence[Hashable], level: float) -> Lab | None:
    """Lives down to the lowest usual level that most worn cells were followed to, if that is above `level`."""

    def lives(soh: float) -> int:
        return len({group for group, curve in zip(groups, curves, strict=True) if curve.crossing_s(soh) is not None})

    if level >= _LEVELS[-1] or (worn := lives(_LEVELS[-1])) < _FEWEST_LIVES or lives(level) >= _MOST_CELLS_SHARE * worn:
        return None
    reached = next(soh for soh in _LEVELS if soh > level and lives(soh) >= _MOST_CELLS_SHARE * worn)
    folds = {group: position % FOLDS for position, group in enumerate(dict.fromkeys(groups))}
    tracks = [
        Track("", curve, fold=folds[group])
        for curve, group in zip(curves, groups, strict=True)
        if len(curve) >= 2 and not curve.starts_below(reached)
    ]
    if not tracks:
        return None
    lifetimes = Lifetimes.of([track.curve for track in tracks], reached)
    new_soh = float(np.median([track.curve.soh[0] for track in tracks]))
    builder = StateBuilder(reached, Meter(()), 0, new_soh, EARLIEST_STAGE * lifetimes.typical_life_s)
    lab = Lab.among(builder, fit_predictors(tracks, lifetimes, builder, None, seed=0)[0])
    return lab and replace(lab, own_cells=True)
