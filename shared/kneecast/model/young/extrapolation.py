"""Dates with no whole life to learn from: each cell's own fade, continued with the help of its peers.

A forecast is the middle and the edges of many possible futures. Some continue the cell's own trend, with or without a
knee (see `futures`). The others are what peers went on to do after they were in a like state. The more such peers there
are, the more their futures count.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from kneecast.arrays import Floats, Ints, evenly_spaced
from kneecast.health.curve import Curve
from kneecast.health.knees import LIFE, bends, bisector
from kneecast.model.young.futures import AHEAD, FUTURES, LOG_AHEAD, open_futures
from kneecast.model.young.projection import Projection
from kneecast.model.young.trend import Expected, Trend, fit_trend
from kneecast.units import Z_90, in_words

_MOST_PEERS = 80
"""At most this many of the cohort's cells are kept as peers, which bounds the cost of a forecast."""
_WANDERS_SOH = np.geomspace(0.0002, 0.025, 8)
"""The sizes that are tried for the *wander*: the slow drift of readings with seasons and rests, which is not fade."""
_USUAL_WANDER_SOH = 0.003
"""What is assumed of capacity tests until the readings show otherwise."""
_FEWEST_GROUPS = 3
"""The peers' fade at an age is known once this many packs or lone cells have reached it."""
_PEER_STAGES = np.geomspace(0.04, 0.85, 16)
"""The shares of its record at which a peer's state is kept, together with what followed."""
_SMALL_SOH = 0.004
"""Fade is compared in proportion below this, and by its logarithm above."""
_ALIKE = np.array([0.5, 0.3, 0.3])
"""The differences in the logarithms of age, fade and fall within which two states are alike."""
_MUCH_FURTHER_SOH = 0.06
"""A peer that has lost this much more has shown enough to count in full, even if it is no older."""
_OWN_WEIGHT = 1.5
"""A cell's own trend counts as much as this many peers that were in exactly its state."""
_LEAST_WEIGHT = 0.002
"""The future of a peer that counts for less than this is left out."""
_VAGUEST = 30
"""No date is given if its interval would end at over this many times the age at which it starts."""
_USUAL_KNEE = 0.7
"""The share of life at which a knee usually comes."""
_SPEEDING = 1.2
"""Fade with a higher exponent is speeding up. Short of that, or of peers' knees, a knee's date would be a guess."""
_NEAR_AGES = 5
"""A trajectory with no date runs to this many times the cell's age."""
_SHARED_OWN, _SHARED_PEERS = 0.6, 0.2
"""The cohort's share of the error. Whether a knee comes is mostly common to a kind of cell, until peers show it."""


@dataclass(frozen=True, eq=False)
class Precedents:
    """States that peers passed through, one in each row, and the SoH that they then lost by each of `AHEAD`."""

    first_rows: Ints
    """Where each peer's rows start."""
    states: Floats
    falls: Floats
    lost: Floats
    """Past the end of the peer's record, one of its open futures."""
    weights: Floats
    """One for a lone cell. The cells of a pack share that weight."""
    last_ages_s: Floats
    last_fades: Floats


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """What a cohort's curves show together. It serves any end-of-life level."""

    wander_soh: float
    ages_s: Floats
    """The ages that enough peers have reached for their fade to be known; there may be none."""
    fades: Floats
    fade_deviations: Floats
    precedents: Precedents

    @classmethod
    def fit(cls, curves: Sequence[Curve], groups: Sequence[Hashable] | None = None) -> "Extrapolation":
        """Learn from `curves`. Those with equal entries in `groups`, the cells of one pack, count as one together."""
        groups = range(len(curves)) if groups is None else groups
        usable = [index for index, curve in enumerate(curves) if len(curve) >= 2]
        chosen = [usable[position] for position in evenly_spaced(len(usable), _MOST_PEERS)]
        peers, sizes = [curves[index] for index in chosen], Counter(groups[index] for index in chosen)
        weights = np.array([1 / sizes[groups[index]] for index in chosen])
        none = Precedents(np.empty(0, np.int64), *(np.empty(0) for _ in fields(Precedents)[1:]))
        ages_s, fades, deviations = _fade_by_age(peers, weights)
        fitted = cls(_wander_soh(peers), ages_s, fades, deviations, none)
        return replace(fitted, precedents=fitted._precedents(peers, weights) or none)

    def forecast(self, curve: Curve, level: float, now_s: float = 0.0) -> Projection | None:
        """Continue a curve to the SoH `level`, as seen at the age `now_s` or at its last reading if that is later.

        Returns None if it has no reading, or only one and no peers to go by.
        """
        if len(curve) < (1 if len(self.ages_s) else 2):
            return None
        now_s = max(now_s, float(curve.age_s[-1]))
        trend = self._trend(curve, max(float(curve.age_s[-1]), self.ages_s[0] if len(self.ages_s) else 0))
        borrowed, weights = self._borrowed_futures(trend)
        peers_weight = float(weights.sum() / (weights.sum() + _OWN_WEIGHT))
        weights = np.concatenate([weights, np.full(FUTURES, _OWN_WEIGHT / FUTURES)])
        own, calm = open_futures(trend)
        least, middle, most = _quantiles(np.concatenate([borrowed, own]), weights)
        typical = _calm_until_knee(middle, calm + peers_weight**2 * (middle - calm), trend.soh - level)

        blur = Z_90 * np.sqrt(trend.soh_error**2 + self.wander_soh**2 + curve.noise**2)
        soh = trend.soh - middle
        band = np.array(
            [
                trend.soh - np.maximum(typical, least),
                soh - np.hypot(most - middle, blur),
                soh + np.hypot(middle - least, blur),
            ]
        )
        band = np.minimum.accumulate(band, axis=1)
        age_s = trend.age_s * AHEAD
        life_s = [max(float(np.interp(-level, -edge, age_s, right=np.inf)), 1.002 * now_s) for edge in band]
        fades = trend.fade > Z_90 * trend.fade_error or peers_weight > 0.5
        dated = fades and life_s[2] < _VAGUEST * life_s[1]
        knee_shows = trend.exponent > _SPEEDING or peers_weight > 0.5
        if dated:
            reason = "no life has been seen to its end, so the dates continue the fade so far and allow for a knee"
        else:
            reason = "it has faded too little so far for its end of life to be dated"
        return Projection(
            life_s=life_s if dated else None,
            knee_s=_knee_s(curve, age_s, band, life_s) if dated and knee_shows else None,
            trajectory=_trajectory(age_s, band, now_s, life_s[2] if dated else _NEAR_AGES * max(now_s, trend.age_s)),
            drivers=_drivers(trend, peers_weight),
            reason=reason,
            cohort_share=_SHARED_OWN + peers_weight * (_SHARED_PEERS - _SHARED_OWN),
            extrapolated=True,
        )

    def _trend(self, curve: Curve, age_s: float) -> Trend:
        """The trend at an age, drawn towards the fade of peers as far as the readings leave it open."""
        expected = Expected()
        if len(self.ages_s):
            beyond = max(age_s / self.ages_s[-1], 1)
            fade, deviation = (np.interp(age_s, self.ages_s, row) for row in (self.fades, self.fade_deviations))
            expected = Expected(float(fade * beyond**0.75), float(deviation * beyond**1.5))
        return fit_trend(curve, age_s, self.wander_soh, expected)

    def _precedents(self, peers: list[Curve], weights: Floats) -> Precedents | None:
        first_rows, rows = [], list[tuple[Floats, float, Floats, float, float, float]]()
        for position, (curve, weight) in enumerate(zip(peers, weights, strict=True)):
            last_s = float(curve.age_s[-1])
            readings = np.unique(curve.age_s.searchsorted(_PEER_STAGES * last_s, side="right") - 1)
            ages_s = curve.age_s[readings[readings > 0]].tolist()
            if not ages_s:
                continue
            first_rows.append(len(rows))
            last = self._trend(curve, last_s)
            sequel = last.soh - open_futures(last)[0][position % FUTURES]
            whole_s, whole = np.r_[curve.age_s[:-1], last_s * AHEAD], np.r_[curve.smooth[:-1], sequel]
            for age_s in ages_s:
                trend = self._trend(curve, age_s)
                soh = np.interp(age_s * AHEAD, whole_s, whole)
                lost = np.maximum.accumulate(np.maximum(min(trend.soh, soh[0] + trend.soh_error) - soh, 0))
                rows.append((_state(trend), trend.fall, lost - lost[0], weight, last_s, last.fade))
        if not rows:
            return None
        return Precedents(np.array(first_rows), *(np.array(column) for column in zip(*rows, strict=True)))

    def _borrowed_futures(self, trend: Trend) -> tuple[Floats, Floats]:
        """What each peer lost after the state in which it was most like this one, and how much that counts."""
        known = self.precedents
        if not len(known.first_rows):
            return np.empty((0, len(AHEAD))), np.empty(0)
        distance = (((known.states - _state(trend)) / _ALIKE) ** 2).sum(axis=1)
        nearest = np.minimum.reduceat(distance, known.first_rows)
        rows = np.flatnonzero(distance == nearest.repeat(np.diff(known.first_rows, append=len(distance))))
        # The peer's future is tilted to start at this cell's own slope.
        lost = known.lost[rows] + (trend.fall - known.falls[rows, None]) * LOG_AHEAD
        # A peer counts in full if it was followed to twice this cell's age, or much further in fade.
        further = np.maximum(
            known.last_ages_s[rows] / trend.age_s - 1, (known.last_fades[rows] - trend.fade) / _MUCH_FURTHER_SOH
        )
        weights = known.weights[rows] * np.clip(further, 0, 1) ** 2 * np.exp(-distance[rows] / 2)
        counts = weights > _LEAST_WEIGHT
        return np.maximum.accumulate(lost[counts], axis=1), weights[counts]


def _state(trend: Trend) -> Floats:
    """The three figures by which states are compared: the age, the fade so far and the present fall, all
    in logarithms.
    """
    return np.array([np.log(trend.age_s), *np.arcsinh(np.array([trend.fade, trend.fall]) / _SMALL_SOH)])


def _wander_soh(peers: list[Curve]) -> float:
    """The size of the wander that best explains a sample of the curves."""
    log_posterior = -0.5 * np.log(_WANDERS_SOH / _USUAL_WANDER_SOH) ** 2
    for position in evenly_spaced(len(peers), _MOST_PEERS // 4):
        curve = peers[position]
        log_posterior += [fit_trend(curve, curve.age_s[-1], one, Expected()).log_likelihood for one in _WANDERS_SOH]
    weights = np.exp(log_posterior - log_posterior.max())
    return float(weights @ _WANDERS_SOH / weights.sum())


def _fade_by_age(peers: list[Curve], weights: Floats) -> Floats:
    """Rows of age, and the mean and deviation of the fade of those peers that were followed from new to that age."""
    columns = []
    first_s, last_s = np.array([curve.age_s[[0, -1]] for curve in peers]).reshape(-1, 2).T
    ages_s = np.geomspace(0.03, 1, 24) * (np.quantile(last_s, 0.75) if peers else 1)
    fades = np.array([curve.smooth[0] - np.interp(ages_s, curve.age_s, curve.smooth) for curve in peers])
    for column, age_s in enumerate(ages_s):
        counted = weights * ((first_s <= 0.1 * ages_s[-1]) & (first_s < age_s) & (last_s >= 0.95 * age_s))
        if (groups := counted.sum()) > _FEWEST_GROUPS - 0.5:
            mean = counted @ fades[:, column] / groups
            variance = counted @ (fades[:, column] - mean) ** 2 / groups
            # Few peers may agree by chance, and the next cell may be used quite differently.
            columns.append([age_s, mean, np.sqrt(variance * (1 + 4 / groups) + (mean / 2) ** 2 + 1e-6)])
    return np.array(columns).reshape(-1, 3).T


def _quantiles(lost: Floats, weights: Floats) -> Floats:
    """The weighted 5%, 50% and 95% points of each column."""
    order = np.ascontiguousarray(lost.T).argsort(axis=1)
    below = weights[order].cumsum(axis=1)
    ranks = (below < np.array([0.05, 0.5, 0.95])[:, None, None] * weights.sum()).sum(axis=2)
    columns = np.arange(lost.shape[1])
    return np.asarray(lost[order[columns, ranks], columns])


def _calm_until_knee(middle: Floats, calm: Floats, margin_soh: float) -> Floats:
    """The future that is shown: calm at first, then joining the middle future in time to end life on its date.

    The middle future itself is no curve that a cell would follow. Some futures have a knee early, which pulls it down
    a little at every age, whereas a real cell either has had its knee or has not.
    """
    end = np.interp(margin_soh, middle, AHEAD)
    joined = np.clip((AHEAD / end - _USUAL_KNEE) / (1 - _USUAL_KNEE), 0, 1)
    return np.asarray(middle - (1 - joined) * np.maximum(middle - calm, 0))


def _knee_s(curve: Curve, age_s: Floats, band: Floats, life_s: list[float]) -> list[float] | None:
    """The knee of the middle future, if it has one, between those of the band's edges."""
    past = curve.age_s < age_s[0]
    whole_s, past_soh = np.concatenate([curve.age_s[past], age_s]), curve.smooth[past]
    lives = np.array(
        [
            np.interp(LIFE * end_s, whole_s, np.concatenate([past_soh, edge]))
            for edge, end_s in zip(band, life_s, strict=True)
        ]
    )
    bent = bends(lives, 1.5 * curve.noise)
    if not bent[0]:
        return None
    knee_s, early_s, late_s = (np.where(bent, bisector(lives), 1) * life_s).tolist()
    return [knee_s, min(early_s, 0.9 * knee_s), min(max(late_s, 1.1 * knee_s), life_s[2])]


def _trajectory(age_s: Floats, band: Floats, now_s: float, end_s: float) -> Floats:
    end_s = max(end_s, 1.05 * now_s)
    shown_s = np.concatenate([[now_s], age_s[(age_s > 1.004 * now_s) & (age_s < 0.999 * end_s)], [end_s]])
    return np.array([shown_s, *(np.maximum(np.interp(shown_s, age_s, edge), 0) for edge in band)])


def _drivers(trend: Trend, peers_weight: float) -> list[str]:
    if trend.fall <= trend.fall_error:
        own = "its readings show no clear fall at present"
    else:
        own = f"it is losing a point of health every {in_words(0.01 * trend.age_s / trend.fall)}"
    peers = f"what peers did after a like state has a weight of {peers_weight:.0%}"
    unseen = "a knee that has not been seen yet may come at any age, which sets the early end of the interval"
    return [peers, own] if peers_weight > 0.8 else [own, peers, unseen] if peers_weight >= 0.05 else [own, unseen]
