"""What became of the training cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.health.curve import Curve
from kneecast.health.observation import observe_curve
from kneecast.model.life.regressors import Lives
from kneecast.settings import CohortSettings

_USUAL_KNEE_SHARE = 0.8
"""The share of life at which the knee is put if no training cell has shown one."""


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """What became of each training cell. A survivor's life is its age, or later a guess; its knee is unknown (NaN)."""

    dead: Bools
    life_s: Floats
    knee_s: Floats
    has_knee: Floats

    @classmethod
    def of(cls, curves: Sequence[Curve], level: float) -> "Lifetimes":
        seen = [observe_curve(curve, 0.0, CohortSettings(eol_soh=level)) for curve in curves]
        return cls(
            np.array([one.eol.observed for one in seen], bool),
            np.array([one.eol.time_s or curve.age_s[-1] for one, curve in zip(seen, curves, strict=True)]),
            np.array([one.knee.time_s or np.nan for one in seen]),
            np.array([one.knee.state == "passed" if one.knee.observed else np.nan for one in seen], float),
        )

    @property
    def typical_life_s(self) -> float:
        """The Kaplan-Meier median, or the greatest age if half the cells outlive it."""
        order = np.argsort(self.life_s, kind="stable")
        surviving = np.cumprod(1 - self.dead[order] / np.arange(len(order), 0, -1))
        return float(self.life_s[order][min(int(np.searchsorted(-surviving, -0.5)), len(order) - 1)])

    def lives(self, cells: Ints) -> Lives:
        """What the regressors learn for these cells. A knee that is unknown takes the mean of the known ones."""
        share = _or_mean(self.knee_s / self.life_s, _USUAL_KNEE_SHARE)
        # On a gentle bend the bisector can land almost anywhere, and a few such knees would drag the mean.
        share = np.clip(share, *np.quantile(share, [0.1, 0.9]))
        return Lives(self.life_s[cells], share[cells], _or_mean(self.has_knee, 0.0)[cells])


def _or_mean(values: Floats, default: float) -> Floats:
    known = np.isfinite(values)
    return np.where(known, values, values[known].mean() if known.any() else default)
