"""A lab model on a fleet's own clock and size.

The shape of fade carries over from the lab, but its speed does not. Once `time_scale` has found how many of the fleet's
seconds one of the lab's stands for, each cell is put on the lab's clock. It is then dated both by the lab cells whose
curves began like its own, and by the lab's regressor.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats, evenly_spaced
from kneecast.health.curve import Curve
from kneecast.health.knees import LIFE, bends, bisector
from kneecast.model.track import first_crossing, sample
from kneecast.model.young.lab import STAGES, Lab, LabForecast
from kneecast.model.young.projection import LIKELY_KNEE, Projection, banded
from kneecast.model.young.time_scale import fit_time_scale, nearness
from kneecast.units import Z_90

FEWEST_READINGS = 3
_MOST_CELLS = 150
"""The time scale is estimated from at most this many cells, which bounds the time of a refit."""
_WORST_MISFIT = 0.04
"""Curves that all depart from the lab's in one way, by this share of their fade, are of another kind of cell."""
_WORST_CELL_MISFIT = 12.0
"""A cell whose curve is further than this from every lab cell's, as `Likeness.misfit` measures it, gets no date
here."""
_USUAL_OPTIMISM, _MOST_OPTIMISM = 1.25, 2.3
"""Ratios of the lab model's lives to extrapolated ones. Above the first the intervals are widened, and above the second
the lab model is not used."""
_VAGUEST_SCALE = 0.5
"""A time scale whose logarithm is less sure than this gives no dates."""
_EARLIEST_STAGE = 0.15
"""Before this share of life, the curves of most kinds of cell look alike."""
_TRANSFER_ERROR = 0.25
"""The fleet's later life may differ from the lab's, which no young curve can show. This is the deviation, in log
time."""
_TAIL_ERROR = 0.45
"""Where a life is extended past the end of the lab's curves, this share of the extension is added to its error."""
_TAIL_SPAN, _LONGEST_TAIL = 0.05, 4.0
"""A lab curve is extended at its rate over the first share of its life, until the second multiple of that life."""
_NEAR_SOH = 0.03
"""An end of life further than this below where the lab's curves end is extrapolated."""
_REGRESSOR_TRUST = 2.0
"""The regressor's intervals are set by its worst misses, and overstate its usual error by about this much."""
_KNEE_SHARE_ERROR = 0.05
"""The error of the knee's place in a life, in log time. It is added to the error of the life."""
_LEAST_MATCH_ERROR = 0.02
"""However well a curve matches the lab's, the life that it gives is no surer than this, in log time."""
_LEAST_TRANSFER_SHARE = 0.2
"""The transfer error shrinks as the fleet ages, but never below this share of itself."""
_AHEAD = np.linspace(0, 1, 25)


class _Match(NamedTuple):
    """The life of a cell, according to the lab cells that its curve is like."""

    log_life: float
    life_error: float
    weights: Floats
    """How much each lab cell counts."""


@dataclass(frozen=True, eq=False)
class Adaptation:
    """A lab model, with the size and the time scale that fit it to one fleet."""

    lab: Lab
    level: float
    """The fleet's end of life."""
    wander_soh: float
    size: float = 1.0
    """A new cell's SoH in the fleet, over one's in the lab."""
    scale: float = 1.0
    """The fleet's seconds for one of the lab's."""
    scale_error: float = 0.0
    """The standard deviation of the scale's logarithm."""
    stage: float = 0.0
    """How far through life the older of the fleet's cells are."""
    misfit: float = 0.0
    """The departure from the lab's curves that the fleet's have in common, as a share of their fade."""
    early_doubt: float = 1.0
    """What the early end of a new cell's interval is divided by."""
    objection: str | None = None
    """Why the lab model gives this fleet no dates, if it gives none."""

    @classmethod
    def fit(
        cls, lab: Lab, curves: Sequence[Curve], groups: Sequence[Hashable], level: float, wander_soh: float
    ) -> "Adaptation":
        """Estimate the size and time scale from `curves`. The cells of one of `groups` count as one together."""
        adaptation = cls(lab, level, wander_soh)
        if lab.own_cells:
            return replace(adaptation, stage=1.0)
        usable = [index for index, curve in enumerate(curves) if len(curve) >= FEWEST_READINGS]
        chosen = [usable[position] for position in evenly_spaced(len(usable), _MOST_CELLS)]
        if chosen:
            adaptation = replace(adaptation, size=_size(lab, [curves[index] for index in chosen]))
        resized = {index: adaptation._until_lab_end(curves[index]) for index in chosen}
        resized = {index: curve for index, curve in resized.items() if len(curve) >= FEWEST_READINGS}
        if not resized:
            return replace(adaptation, objection=f"no cell has {FEWEST_READINGS} capacity readings to set its clock by")
        sizes = Counter(groups[index] for index in resized)
        weights = np.array([1 / sizes[groups[index]] for index in resized])
        adaptation = replace(adaptation, **fit_time_scale(lab, list(resized.values()), weights, wander_soh)._asdict())
        return replace(adaptation, objection=adaptation._objection())

    def allowing_for(self, optimism: float) -> "Adaptation":
        """Allow for lives that are `optimism` times as long as those that extrapolation gives.

        The early fade of another chemistry can look just like the lab's. Then only the size of the promise shows it.
        """
        if optimism > _MOST_OPTIMISM:
            why = "it promises far longer lives than the fleet's own fade does, so it may be of another chemistry"
            return replace(self, objection=why)
        return replace(self, early_doubt=max(optimism / _USUAL_OPTIMISM, 1) ** 3)

    @property
    def typical_life_s(self) -> float:
        return float(self.scale * np.median(self.lab.lives_s * self._end_stages))

    @property
    def extrapolates(self) -> bool:
        return self.level / self.size < self.lab.level - _NEAR_SOH

    def forecast(self, curves: Sequence[Curve], now_s: Sequence[float]) -> list[Projection | None]:
        """Each cell's forecast at its age in `now_s`, or None for a cell that is like none of the lab's."""
        matches: dict[int, _Match] = {}
        in_lab: list[Curve] = []
        for index, curve in enumerate(curves):
            if self.objection or len(curve) < FEWEST_READINGS or curve.smooth[-1] <= self.size * self.lab.level:
                continue
            moved = Curve(curve.age_s / self.scale, curve.soh / self.size, curve.noise / self.size)
            if match := self._match(moved):
                matches[index] = match
                in_lab.append(moved)
        projections: list[Projection | None] = [None] * len(curves)
        if matches:
            for (index, match), regressed in zip(matches.items(), self.lab.forecast(in_lab), strict=True):
                projections[index] = self._project(curves[index], now_s[index], match, regressed)
        return projections

    def _until_lab_end(self, curve: Curve) -> Curve:
        """A curve at the lab's size, as far down as the lab's curves go."""
        below = np.flatnonzero(curve.smooth < self.size * self.lab.level)
        kept = slice(below[0] if len(below) else None)
        return Curve(curve.age_s[kept], curve.soh[kept] / self.size, curve.noise / self.size)

    def _objection(self) -> str | None:
        if self.misfit > _WORST_MISFIT:
            return "the fleet's curves have another shape than its cells had, so they may be of another chemistry"
        if self.scale_error > _VAGUEST_SCALE or self.stage < _EARLIEST_STAGE:
            return "the fleet has faded too little so far to show how its pace compares with that model's cells"
        return None

    def _match(self, curve: Curve) -> _Match | None:
        likeness = self.lab.likeness(curve, self.wander_soh)
        if likeness.misfit.min() > _WORST_CELL_MISFIT:
            return None
        log_lives = np.log(curve.age_s[-1] / STAGES)
        chances = likeness.likelihood * nearness(log_lives - np.log(self.lab.lives_s)[:, None], self.scale_error)
        chances /= chances.sum()
        by_stage = chances.sum(axis=0)
        longest, log_life, shortest = np.interp([0.05, 0.5, 0.95], by_stage.cumsum() - by_stage / 2, log_lives).tolist()
        return _Match(log_life, (longest - shortest) / 2 / Z_90, chances.sum(axis=1))

    def _project(self, curve: Curve, now_s: float, match: _Match, regressed: LabForecast) -> Projection:
        """Blend the matched and the regressed life by their errors, and make the knee and the trajectory that go with
        it.
        """
        read_s = float(curve.age_s[-1])
        match_error = np.hypot(match.life_error, _LEAST_MATCH_ERROR)
        # The lab's regressor is the sharper on readings like the lab's. It is misled by rarer or noisier ones.
        regressor_error = regressed.life_error * max(regressed.strange, 1) ** 3
        weight = float(match_error**2 / (match_error**2 + (regressor_error / _REGRESSOR_TRUST) ** 2))
        apart = np.log(regressed.life_s) - match.log_life
        lab_life_s = self.scale * np.exp(match.log_life + weight * apart)
        # The two read the same curve, so their errors do not cancel.
        mean_error = (match_error + regressor_error) / (match_error / regressor_error + regressor_error / match_error)
        own_error = np.hypot(mean_error, np.sqrt(weight * (1 - weight)) * apart)

        stage, end_stage = min(read_s / lab_life_s, 0.995), float(match.weights @ self._end_stages)
        life_s = max(lab_life_s * end_stage, 1.002 * max(read_s, now_s))
        transfer = (
            0.0
            if self.lab.own_cells
            else _TRANSFER_ERROR * max(1 - self.stage, _LEAST_TRANSFER_SHARE, 2 * self.misfit / _WORST_MISFIT)
        )
        shared_error = np.hypot(
            (1 - stage) * np.hypot(self.scale_error, transfer), _TAIL_ERROR * max(np.log(end_stage), 0)
        )
        error = float(np.hypot(own_error, shared_error))
        sides = Z_90 * np.array([0, -1, 1])
        early_factors = np.array([1, self.early_doubt ** (stage - 1), 1])
        lives_s = np.maximum(life_s * np.exp(error * sides) * early_factors, read_s)

        knee_share, has_knee = match.weights @ self._knees
        if abs(end_stage - 1) < 0.02:
            knee_share += weight * (regressed.knee_share - knee_share)
        knees_s = knee_share * life_s * np.exp(np.hypot(error, _KNEE_SHARE_ERROR) * sides) * early_factors

        stages = stage + (max(end_stage, 1.002 * stage) - stage) * _AHEAD
        path = np.interp(stages, self._long_stages, match.weights @ self._long_soh)
        lost = np.maximum.accumulate(path[0] - path) + 1e-5 * _AHEAD
        soh = float(curve.smooth[-1])
        future = soh - max(soh - self.level, 1e-4) * lost / lost[-1]
        blur = Z_90 * float(np.sqrt(2 * self.wander_soh**2 + 1.5 * curve.noise**2))
        return Projection(
            life_s=lives_s.tolist(),
            knee_s=np.minimum(knees_s, lives_s).tolist() if has_knee >= LIKELY_KNEE else None,
            trajectory=banded(future, read_s, max(now_s, read_s), lives_s, blur),
            drivers=self._drivers(read_s / life_s),
            reason=self._reason,
            cohort_share=float(shared_error**2 / error**2),
            extrapolated=self.extrapolates,
            has_knee=float(has_knee),
        )

    def _drivers(self, stage: float) -> list[str]:
        whose = "the fleet's older cells" if self.lab.own_cells else "the imported model's cells"
        drivers = [f"its curve is like those of {whose} at {stage:.0%} of their lives"]
        if not self.lab.own_cells:
            drivers.append(f"the fleet's curves together show lives {self.scale:.3g} times as long as those cells had")
        if self.extrapolates:
            drivers.append(f"below {self.size * self.lab.level:.0%}, their last rate of fade is continued")
        return drivers

    @property
    def _reason(self) -> str:
        if self.lab.own_cells:
            return f"few cells have been followed below {self.lab.level:.0%}, so fade from there on is extrapolated"
        return "the dates come from an imported model on this fleet's clock; too few of its own lives have tested them"

    @cached_property
    def _long_stages(self) -> Floats:
        return np.concatenate([LIFE, np.linspace(1, _LONGEST_TAIL, 61)[1:]])

    @cached_property
    def _long_soh(self) -> Floats:
        """The lab's curves at `_long_stages`. Each goes on at its last rate, or at least a third of its mean."""
        soh = self.lab.soh
        last_rate = (sample(soh, np.array([[1 - _TAIL_SPAN]])) - soh[:, -1:]) / _TAIL_SPAN
        rate = np.maximum(last_rate, (soh[:, :1] - soh[:, -1:]) / 3)
        return np.hstack([soh, soh[:, -1:] - rate * (self._long_stages[len(LIFE) :] - 1)])

    @cached_property
    def _end_stages(self) -> Floats:
        """The share of its life in the lab at which each lab cell would reach the fleet's end of life."""
        position = np.nan_to_num(first_crossing(self._long_soh, self.level / self.size), nan=1)
        stages = np.interp(position, np.linspace(0, 1, len(self._long_stages)), self._long_stages)
        return np.asarray(np.maximum(stages, LIFE[1]))

    @cached_property
    def _knees(self) -> Floats:
        """For each lab cell, the share of that longer or shorter life at which its knee is, and whether it has one."""
        ends = zip(self._end_stages, self._long_soh, strict=True)
        lives = np.array([np.interp(LIFE * end, self._long_stages, soh) for end, soh in ends])
        return np.column_stack([bisector(lives), bends(lives)])


def _size(lab: Lab, curves: list[Curve]) -> float:
    """The ratio of new cells' SoH. One no larger than the differences among the lab's cells is mostly chance."""
    from_new = [curve.smooth[0] for curve in curves if curve.age_s[0] <= 0.1 * curve.age_s[-1]]
    if not from_new:
        return 1.0
    lab_soh = lab.soh[:, 0]
    apart = float(np.median(from_new) / np.median(lab_soh)) - 1
    return 1 + apart * apart**2 / (apart**2 + float(lab_soh.var()) / 2 + 1e-12)
