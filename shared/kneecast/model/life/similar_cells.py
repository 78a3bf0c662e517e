"""The future of a cell, borrowed from training cells that were once like it.

The later capacity of those *similar cells* gives the trajectory its shape. Their later features are also *replayed*:
each path of features is stretched to this cell's remaining life, shifted to start at this cell's own features, and fed
to the fade model. Simply holding today's features constant would never make a knee.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.health.knees import LIFE
from kneecast.model.fade import FadeModel
from kneecast.model.life.state import States
from kneecast.model.track import Track, first_crossing, sample
from kneecast.paper.features import feature_values

NEIGHBOURS = 5
"""How many similar cells a forecast borrows from. It is tuned."""
MOST_CELLS_KEPT = 100
"""A model keeps the paths of at most this many training cells, which bounds its size and the cost of a search."""
AHEAD = np.linspace(0, 1, 25)
"""The shares of remaining life at which a future is sampled."""
_OVERRUN = np.linspace(0, 1.5, 37)
"""`AHEAD` continued past one, since a replay may reach the end later than the regressors predicted."""
_MODELLED_STEPS = np.r_[0:24:2, 23:36:4]
_INTERPOLATION = np.array(
    [np.interp(np.arange(len(_OVERRUN) - 1), _MODELLED_STEPS, row) for row in np.eye(len(_MODELLED_STEPS))]
)
"""The fade model is the costliest part of a forecast, so it is asked at only some steps, and the rest interpolated."""
_SMOOTHING_LIFE = 0.025
"""A path of features is averaged over this share of life on either side of each point."""


@dataclass(frozen=True, eq=False)
class SimilarCells:
    """Training cells that reached the end: the states they passed through, and their paths over `LIFE`."""

    cell_ids: tuple[str, ...]
    folds: Ints
    states: Floats
    first_states: Ints
    """Where each cell's rows of `states` start."""
    soh: Floats
    """Each cell's health at each share `LIFE` of its life."""
    shares: Floats
    """The share of time in each of the fade model's ranges, with the shape (cells, ranges, `LIFE`)."""
    lives_s: tuple[float, ...] = ()
    """A model of format 1 has none."""

    @classmethod
    def of(
        cls, tracks: Sequence[Track], lives_s: Floats, states: Sequence[Floats], fade: FadeModel | None
    ) -> "SimilarCells":
        soh = np.array([track.curve.at(LIFE * life_s) for track, life_s in zip(tracks, lives_s, strict=True)])
        shares = np.array([_share_path(track, life_s, fade) for track, life_s in zip(tracks, lives_s, strict=True)])
        first_states = np.cumsum([0, *map(len, states)])[:-1]
        folds = np.array([track.fold for track in tracks])
        cell_ids = tuple(track.cell_id for track in tracks)
        return cls(cell_ids, folds, np.concatenate(states), first_states, soh, shares, tuple(lives_s.tolist()))

    def nearest(self, states: Floats, without_fold: int | None) -> tuple[Ints, Floats]:
        """For each state, the positions of the cells that came nearest to it, and the distance of the very nearest."""
        squared = (self.states**2).sum(axis=1) - 2 * (states[:, None] @ self.states.T)[:, 0]
        squared = np.minimum.reduceat(squared, self.first_states, axis=1) + (states**2).sum(axis=1, keepdims=True)
        allowed = np.flatnonzero(self.folds != without_fold)
        order = allowed[np.argsort(squared[:, allowed], axis=1, kind="stable")[:, :NEIGHBOURS]]
        return order, np.sqrt(np.maximum(squared[np.arange(len(states)), order[:, 0]], 0))

    def mean_soh(self, chosen: Ints, stages: Floats) -> Floats:
        """The mean health of each row of `chosen` cells, at the shares of life in the same row of `stages`."""
        return sample(self.soh[chosen].mean(axis=1), stages)

    def capacity_fade(self, chosen: Ints, stage: Floats) -> Floats:
        """The mean health that the `chosen` cells had lost by each of `AHEAD`, counted from this `stage` of their
        lives.
        """
        soh = self.mean_soh(chosen, stage[:, None] + (1 - stage[:, None]) * AHEAD)
        return np.asarray(soh[:, :1] - soh)

    def feature_fade(self, chosen: Ints, asked: States, life_s: Floats, fade: FadeModel) -> Floats:
        """Replay the `chosen` cells' features, and sum the health that the fade model takes away.

        The result has the shape (cells that are forecast, their similar cells, `_OVERRUN`).
        """
        stage, remaining_s = (asked.age_s / life_s)[:, None], (life_s - asked.age_s)[:, None]

        # Read each similar cell's path from this cell's stage on, and shift it to start at this cell's own shares.
        paths = self.shares[chosen]
        when = np.minimum(stage + (1 - stage) * _OVERRUN, 1).repeat(paths.shape[1] * paths.shape[2], axis=0)
        shares = sample(paths.reshape(-1, len(LIFE)), when).reshape(*paths.shape[:3], len(_OVERRUN)).swapaxes(2, 3)
        shares = np.clip(shares - shares[:, :, :1] + asked.shares[:, None, None], 0, 1)

        # Each stretch between two points of the path lasts so many of the fade model's steps, and has these features.
        steps = np.maximum(remaining_s * _OVERRUN[1] / fade.meter.step_s, 1e-9)[:, :, None]
        age_s = asked.age_s[:, None] + remaining_s * (_OVERRUN[1:] + _OVERRUN[:-1]) / 2 + fade.meter.step_s / 2
        mean_shares = (shares[:, :, 1:] + shares[:, :, :-1]) / 2
        changes = np.diff(shares, axis=2) / steps[..., None]
        modelled = _MODELLED_STEPS
        values = feature_values(
            fade.features, age_s[:, None, modelled], mean_shares[:, :, modelled], changes[:, :, modelled]
        )

        change_soh = fade.change_soh(values.reshape(len(values), -1, len(fade.features))).reshape(values.shape[:3])
        lost = -np.cumsum(change_soh @ _INTERPOLATION * steps, axis=2)
        return np.concatenate([np.zeros((*chosen.shape, 1)), lost], axis=2)


def share_of_remaining(lost: Floats, margin_soh: Floats) -> Floats:
    """When the replays have lost `margin_soh`, the health that a cell has left above its end of life.

    The time is the mean over its similar cells, as a share of the remaining life that the regressors predicted.
    """
    left = (margin_soh[:, None, None] - lost).reshape(-1, lost.shape[2])
    reached = np.nan_to_num(first_crossing(left, 0), nan=1).reshape(lost.shape[:2])
    return np.asarray(_OVERRUN[-1] * reached.mean(axis=1))


def _share_path(track: Track, life_s: float, fade: FadeModel | None) -> Floats:
    """A cell's share of time in each of the fade model's ranges, over `LIFE`. Gaps in its telemetry are bridged."""
    if not (fade and track.usage):
        return np.empty((0, len(LIFE)))
    usage, half_s = fade.own(track.usage), max(_SMOOTHING_LIFE * life_s, fade.meter.step_s)
    path = fade.meter.shares(usage.until(LIFE * life_s + half_s) - usage.until(LIFE * life_s - half_s)).T.copy()
    for shares in path:
        known = np.isfinite(shares)
        shares[:] = np.interp(LIFE, LIFE[known], shares[known]) if known.any() else 0
    return path
