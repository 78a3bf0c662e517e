"""How a cell compares with the training cells: its fade at the same age, and the way it is used."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.health.curve import Curve
from kneecast.health.observation import LEAST_FADE_SOH
from kneecast.paper.features import Meter, Usage
from kneecast.units import in_words

FEWEST_PEERS = 3
_AGES = 128
"""The training cells' fade is kept at this many evenly spaced ages."""
_LATE = 0.1
"""A cell was first measured late if that was this share of a usual record after nearly all training cells were."""
_STRANGE_SHARE = 0.2
"""Use is unfamiliar when this much of a cell's time would have to move for it to look like some training cell's."""
_STRANGE_SHARE_IN_FIELD = 0.6
"""The limit is higher in the field, where sites and seasons differ and a few packs never span all ordinary use."""
_RESTING_RATIO = 1.5
"""A cell is resting once it has not faded for this many times as long as dying cells do. These limits are empirical."""
_RECORD_EDGES = np.array([0, 0.05, 0.25, 0.5, 0.75, 1])
"""A training cell's use is measured between each two of these shares of its record."""


def _fade(curve: Curve) -> Floats:
    """How far the health lies below its highest value so far, at each reading."""
    return np.maximum.accumulate(curve.smooth) - curve.smooth


def _still_soh(curve: Curve) -> float:
    """A loss of health smaller than this cannot be told from none."""
    return LEAST_FADE_SOH + curve.noise


@dataclass(frozen=True, eq=False)
class Peers:
    """How the training cells faded, so that a cell can be ranked among them even if no life has ended."""

    oldest_s: float
    fades: Floats
    """Each training cell's fade at even ages. It is NaN where the cell was not being measured."""
    longest_still_s: float
    """The longest that cells which went on to die were seen not to fade."""
    latest_first_s: float
    """A cell first measured after this age lacks an early life that the training cells have."""

    @classmethod
    def of(cls, curves: Sequence[Curve], dead: Bools) -> "Peers":
        oldest_s = max(float(curve.age_s[-1]) for curve in curves)
        age_s = np.linspace(0, oldest_s, _AGES)
        fades, still_s = [], []
        for curve, died in zip(curves, dead, strict=True):
            ended = age_s > curve.age_s[-1] + age_s[1]
            fades.append(np.where(ended, np.nan, np.interp(age_s, curve.age_s, _fade(curve))))
            if died:
                lowest_yet = -np.minimum.accumulate(curve.smooth)
                moved = np.searchsorted(lowest_yet, lowest_yet + _still_soh(curve)).clip(max=len(curve) - 1)
                still_s.append((curve.age_s[moved] - curve.age_s).max())
        longest_still_s = float(np.quantile(still_s, 0.9)) if still_s else np.inf
        first_s, last_s = np.array([curve.age_s[[0, -1]] for curve in curves]).T
        latest_first_s = float(np.quantile(first_s, 0.95) + _LATE * np.median(last_s))
        return cls(oldest_s, np.array(fades), longest_still_s, latest_first_s)

    def objection(self, curve: Curve) -> str | None:
        """Why a cell's readings cannot be set beside the training cells', if they cannot."""
        if len(curve) and curve.age_s[0] > self.latest_first_s:
            return f"it was first measured at an age of {in_words(curve.age_s[0])}, later than the training cells"
        return None

    def rank(self, curve: Curve) -> float | None:
        """The share of peers that had faded less by the age of this cell's latest reading."""
        enough = self._ages_with_peers
        if len(curve) < 2 or len(enough) < 2:
            return None
        # The oldest cells are compared at the last age that enough peers have reached.
        position = min(curve.age_s[-1] / self.oldest_s * (_AGES - 1), enough[-1])
        before = min(int(position), enough[-1] - 1)
        fades = self.fades[:, before] + (position - before) * (self.fades[:, before + 1] - self.fades[:, before])
        own = np.interp(position * self.oldest_s / (_AGES - 1), curve.age_s, _fade(curve))
        less, no_more = np.count_nonzero(fades < own - 1e-9), np.count_nonzero(fades <= own + 1e-9)
        return round(float(less + no_more) / 2 / int(np.count_nonzero(np.isfinite(fades))), 3)

    @cached_property
    def _ages_with_peers(self) -> list[int]:
        return list(np.flatnonzero(np.isfinite(self.fades).sum(axis=0) >= FEWEST_PEERS).tolist())

    def is_resting(self, curve: Curve) -> bool:
        """Whether a cell has gone without fading for much longer than dying cells do."""
        if len(curve) < 3:
            return False
        since = np.searchsorted(curve.age_s, curve.age_s[-1] - _RESTING_RATIO * self.longest_still_s, side="right") - 1
        if since < 0:
            return False
        recent = curve.smooth[since:]
        third = max(len(recent) // 3, 1)
        return bool((recent[:third] - recent[-third:]).sum() / third < _still_soh(curve) / 2)


@dataclass(frozen=True, eq=False)
class KnownUse:
    """The least and the most time that training cells spent in each range, over any quarter of their records."""

    least: Floats
    most: Floats

    @classmethod
    def of(cls, usages: Sequence[Usage], meter: Meter, ranges: int) -> "KnownUse":
        spans = [np.diff(usage.until(_RECORD_EDGES * usage.age_s), axis=0) for usage in usages]
        shares = np.ma.masked_invalid(meter.shares(np.concatenate([np.empty((0, len(meter.ranges) + 2)), *spans])))
        if not len(shares):
            return cls(np.zeros(ranges), np.ones(ranges))
        return cls(shares.min(axis=0).filled(0)[:ranges], shares.max(axis=0).filled(1)[:ranges])

    def objection(self, usage: Usage, meter: Meter, in_field: bool = False) -> str | None:
        """What is unfamiliar in the last quarter of a cell's telemetry, if anything is."""
        if not len(self.most):
            return None
        ms = usage.until(np.array([min(0.75 * usage.age_s, usage.age_s - 2 * meter.step_s), usage.age_s]))
        shares = meter.shares(ms[1] - ms[0])[: len(self.most)]
        excess = np.fmax(shares - self.most, 0)
        strange_share = _STRANGE_SHARE_IN_FIELD if in_field else _STRANGE_SHARE
        if excess.sum() < strange_share:
            return None
        streams = np.array([one.stream for one in meter.ranges[: len(excess)]])
        worst = int(np.argmax(excess))
        if excess[streams == streams[worst]].sum() < strange_share:
            return None
        return (
            f"its {meter.ranges[worst].description} is {shares[worst]:.0%}, "
            f"and no training cell's was over {self.most[worst]:.0%}"
        )
