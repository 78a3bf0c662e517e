"""All that dates a cohort's cells until it has enough whole lives of its own, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.health.curve import Curve
from kneecast.model.young.adaptation import FEWEST_READINGS, Adaptation
from kneecast.model.young.extrapolation import Extrapolation
from kneecast.model.young.hand_over import OwnForecast, OwnLives, blend, with_own_knee
from kneecast.model.young.lab import Lab
from kneecast.model.young.projection import Projection
from kneecast.units import in_words

_RECENTLY_READ = 0.7
"""A cell's readings are recent enough to extrapolate if the last was taken after this share of its age."""


@dataclass(frozen=True, eq=False)
class YoungFleet:
    level: float
    extrapolation: Extrapolation
    own_lives: OwnLives
    adaptation: Adaptation | None = None
    imported: Lab | None = None
    """Kept even while it is of no use, so that the next refit can try it again."""
    objection: str | None = None
    """Why the imported model gives no dates, if it gives none."""

    @property
    def typical_life_s(self) -> float | None:
        """The typical life according to the adapted model, if there is one."""
        return self.adaptation.typical_life_s if self.adaptation else None

    def check(self) -> None:
        """Forecast one made-up cell, so that a file whose arrays do not fit together fails when it is loaded."""
        curve = Curve(np.linspace(0, self.typical_life_s or 1e7, 5) / 2, np.linspace(1, 0.97, 5))
        self.extrapolation.forecast(curve, self.level)
        self.forecast([curve], [0.0])

    def notes(self) -> list[str]:
        """Sentences for the model's card on where the dates come from."""
        if self.objection:
            return [f"the imported model gives no dates, because {self.objection}"]
        if not (adaptation := self.adaptation):
            return []
        own = f"the fleet's own lives have a weight of {self.own_lives.weight():.0%}"
        if adaptation.lab.own_cells:
            return [f"lives are learnt down to {adaptation.lab.level:.0%} and extrapolated to {self.level:.0%}; {own}"]
        typical = in_words(adaptation.typical_life_s)
        return [
            f"an imported model was adapted to this fleet: lives are {adaptation.scale:.3g} times as long as its "
            f"cells' (give or take {adaptation.scale_error:.0%}), typically {typical}; {own}"
        ]

    def forecast(
        self, curves: Sequence[Curve], now_s: Sequence[float], own: Sequence[OwnForecast | None] | None = None
    ) -> list[Projection | None]:
        """Forecast living cells at the ages `now_s`, given each one's forecast from the fleet's own lives, if any.

        None means that the cell's own forecast stands, or that it has too few readings for any.
        """
        own = [None] * len(curves) if own is None else own
        adapted = self.adaptation.forecast(curves, now_s) if self.adaptation else [None] * len(curves)
        return [self._choose(*one) for one in zip(curves, now_s, adapted, own, strict=True)]

    def _choose(
        self, curve: Curve, now_s: float, adapted: Projection | None, own: OwnForecast | None
    ) -> Projection | None:
        if adapted:
            return blend(adapted, own, self.own_lives) if own else adapted
        if own and not self._prefers_extrapolation(curve, now_s):
            return None
        projection = self.extrapolation.forecast(curve, self.level, now_s)
        if projection and own:
            projection = with_own_knee(projection, own) if projection.life_s else None
        if projection and self.objection:
            reason = f"{projection.reason}; the imported model is not used, because {self.objection}"
            return replace(projection, reason=reason)
        return projection

    def _prefers_extrapolation(self, curve: Curve, now_s: float) -> bool:
        """With few or old readings, the own model may know more from telemetry."""
        well_read = len(curve) >= FEWEST_READINGS and curve.age_s[-1] >= _RECENTLY_READ * now_s
        return bool(well_read and self.own_lives.only_shortest)
