"""Fits what gives a cohort its dates until it has enough whole lives of its own."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from kneecast.arrays import evenly_spaced
from kneecast.health.curve import Curve
from kneecast.model.training.shorter_lives import shorter_lives
from kneecast.model.young.adaptation import Adaptation
from kneecast.model.young.extrapolation import Extrapolation
from kneecast.model.young.fleet import YoungFleet
from kneecast.model.young.hand_over import NEARLY_ALL, OwnLives
from kneecast.model.young.lab import Lab

_CELLS_CHECKED = 30
"""How many living cells the lab model's promises are checked on. The limit keeps a refit quick."""


def fit_young_fleet(
    curves: Sequence[Curve], groups: Sequence[Hashable], level: float, imported: Lab | None = None
) -> YoungFleet:
    """Learn from a cohort's curves, each of which has at least one reading. The cells of a pack have equal `groups`."""
    own_lives, extrapolation = OwnLives.of(curves, groups, level), Extrapolation.fit(curves, groups)
    if own_lives.weight() >= NEARLY_ALL:
        return YoungFleet(level, extrapolation, own_lives)
    lab = shorter_lives(curves, groups, level) or imported
    fleet = YoungFleet(level, extrapolation, own_lives, imported=imported)
    if not lab:
        return fleet
    adaptation = Adaptation.fit(lab, curves, groups, level, extrapolation.wander_soh)
    if not lab.own_cells:
        adaptation = adaptation.allowing_for(_optimism(adaptation, extrapolation, curves, level))
    if adaptation.objection:
        return replace(fleet, objection=adaptation.objection)
    return replace(fleet, adaptation=adaptation)


def _optimism(adaptation: Adaptation, extrapolation: Extrapolation, curves: Sequence[Curve], level: float) -> float:
    """The median ratio of the lives that the lab model promises to those that the fleet's own fade does."""
    living = [curve for curve in curves if not curve.has_reached(level)]
    living = [living[position] for position in evenly_spaced(len(living), _CELLS_CHECKED)]
    ratios = []
    for curve, adapted in zip(living, adaptation.forecast(living, [0.0] * len(living)), strict=True):
        continued = extrapolation.forecast(curve, level)
        if adapted and adapted.life_s and continued and continued.life_s:
            ratios.append(adapted.life_s[0] / continued.life_s[0])
    return float(np.median(ratios)) if ratios else 1.0
