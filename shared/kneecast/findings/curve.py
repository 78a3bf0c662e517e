"""The pack's own voltage curve, and the deviation that it gives a cell which is ahead or behind in charge."""

import numpy as np
from scipy.ndimage import convolve1d

from kneecast.arrays import Floats, Records
from kneecast.evidence.pack_mates import BAND_STARTS, BINS
from kneecast.units import DAY_S

_BEHIND, _AHEAD = 24, 12
SHIFTS = np.arange(-_BEHIND, _AHEAD + 1) / BINS
"""The offsets in SOC at which the deviation is tabulated."""
_BIN_SOC = (np.arange(BINS) + 0.5) / BINS
_MEMORY_S = 14 * DAY_S
"""A period's curve borrows from periods about this near, and from further ones where it has nothing else."""
_SMOOTHING = (0.15, 0.7, 0.15)


class Response:
    """For each period and band, the mean of U(soc + shift) − U(soc) over the time that the pack spent there."""

    def __init__(self, pack: Records, time_s: Floats, resistance_ohm: Floats) -> None:
        hours = pack["hours"]
        self.band_hours: Floats = np.add.reduceat(hours, BAND_STARTS, axis=1)
        share = hours / np.maximum(np.repeat(self.band_hours, np.diff(BAND_STARTS, append=BINS), axis=1), 1e-300)
        self.depth: Floats = np.add.reduceat(share * (1 - _BIN_SOC), BAND_STARTS, axis=1)
        """How far below full the pack was in each band."""

        nearness = 1 / (1 + ((time_s[:, None] - time_s) / _MEMORY_S) ** 2) ** 2
        soc_per_ah = np.maximum(nearness @ pack["scale_soc"], 0) / (nearness @ pack["scale_ah"] + 1e-12)
        moved_v = nearness @ (pack["moved_v"] - resistance_ohm[:, None] * pack["moved_a"])
        moved_soc = nearness @ pack["moved_ah"] * soc_per_ah[:, None]
        smoothed = (convolve1d(one, _SMOOTHING, mode="constant") for one in (moved_v, moved_soc))
        curves_v = np.array([_curve(*one) for one in zip(*smoothed, strict=True)])
        shifted_v = np.lib.stride_tricks.sliding_window_view(curves_v, len(SHIFTS), axis=1)
        change_v = shifted_v - shifted_v[:, :, [_BEHIND]]
        self.table_v: Floats = np.add.reduceat(share[:, :, None] * change_v, BAND_STARTS, axis=1)
        self._slopes_v: Floats = np.gradient(self.table_v, 1 / BINS, axis=2)

    def at(self, shift: Floats) -> tuple[Floats, Floats]:
        """The deviation and its slope, for a shift in each period, band and cell."""
        place = np.clip(shift * BINS + _BEHIND, 0, len(SHIFTS) - 1.001)
        below = place.astype(np.int64)
        beyond = place - below
        below += len(SHIFTS) * np.arange(self.depth.size).reshape(*self.depth.shape, 1)
        deviation_v, slope_v = (
            table.take(below) * (1 - beyond) + table.take(below + 1) * beyond
            for table in (self.table_v, self._slopes_v)
        )
        return deviation_v, slope_v


def _curve(moved_v: Floats, moved_soc: Floats) -> Floats:
    """The rising curve that has the bins' slopes, carried on far enough for every shift. Its level does not matter."""
    bins, seen = np.arange(-_BEHIND, BINS + _AHEAD), np.flatnonzero(moved_soc > 1e-4 * moved_soc.max())
    if not len(seen):
        return np.zeros(len(bins))
    ends = (max(moved_v[end].sum() / moved_soc[end].sum(), 0) for end in (seen[:4], seen[-2:]))
    rise_v = np.interp(bins, seen, np.maximum(moved_v[seen] / moved_soc[seen], 0), *ends) / BINS
    return np.asarray(np.cumsum(rise_v) - rise_v / 2)
