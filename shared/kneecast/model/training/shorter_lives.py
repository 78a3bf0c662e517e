"""When end of life is set below where a fleet's records end, its own cells' shorter lives serve as the lab."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from kneecast.features import Meter
from kneecast.health.curve import Curve
from kneecast.model.fade import FOLDS
from kneecast.model.life.state import StateBuilder
from kneecast.model.track import Track
from kneecast.model.training.fitting import EARLIEST_STAGE, fit_predictors
from kneecast.model.training.lifetimes import Lifetimes
from kneecast.model.young.lab import Lab

_LEVELS = (0.5, 0.6, 0.65, 0.7, 0.75, 0.8)
"""Where tests are stopped and cells retired. Higher up, too many cells have their knee still to come."""
_FEWEST_LIVES = 5
_MOST = 0.8


def shorter_lives(curves: Sequence[Curve], groups: Sequence[Hashable], level: float) -> Lab | None:
    """Lives down to the lowest usual level that most worn cells were followed to, if that is above `level`."""

    def lives(soh: float) -> int:
        return len({group for group, curve in zip(groups, curves, strict=True) if curve.crossing_s(soh) is not None})

    if level >= _LEVELS[-1] or (worn := lives(_LEVELS[-1])) < _FEWEST_LIVES or lives(level) >= _MOST * worn:
        return None
    reached = next(soh for soh in _LEVELS if soh > level and lives(soh) >= _MOST * worn)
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
    reader = StateBuilder(reached, Meter(()), 0, new_soh, EARLIEST_STAGE * lifetimes.typical_life_s)
    lab = Lab.among(reader, fit_predictors(tracks, lifetimes, reader, None, seed=0)[0])
    return lab and replace(lab, own_cells=True)
