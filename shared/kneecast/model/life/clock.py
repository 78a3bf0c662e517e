"""The clock by which a cohort ages: part calendar time, part throughput.

A cell's *wear* is its age on that clock. It is in seconds, scaled so that a cell in typical use gains a second of wear
each second. Lives are learnt and forecast in wear, and turned into dates at each cell's own recent rate of use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.health.inputs import Observations
from kneecast.units import YEAR_S, Z_90

_LARGEST_SHARE = 0.95
"""A parked cell still ages a little."""
_USUAL_SHARE, _USUAL_SHARE_ERROR = 0.65, 0.4
"""What is assumed of a cohort before its own cells show more."""
_SHARES = np.linspace(0, _LARGEST_SHARE, 20)
_FEWEST_PACKS = 4
_YEAR_WEIGHT, _QUARTER_WEIGHT, _LIFE_WEIGHT = 0.65, 0.2, 0.15
"""The recent rate of use is mostly that of the last year, which holds every season. The last quarter shows a change
sooner, and the whole life steadies both."""
_PARKED = 0.25
"""A month with less than this share of the usual use is one in which the pack was parked."""
_CHANGE_UNDONE = 0.4
"""A recent change of use may be undone, or go further, by about this share of it."""
_Z_85 = 1.44
_LEAST_RATE_ERROR, _ASSUMED_RATE_ERROR = 0.04, 0.2


@dataclass(frozen=True, eq=False)
class Use:
    """A cell's equivalent full cycles against its age. Both start at zero and never fall."""

    age_s: Floats
    cycles: Floats

    @classmethod
    def of(cls, seen: Observations) -> "Use | None":
        """None without telemetry. A cell that was in service before its log began is taken to have been used alike."""
        indicators, reference_ah = seen.indicators, seen.reference_ah
        if not (indicators and reference_ah and seen.knows_ampere_hours):
            return None
        age_s, cycles = indicators.age_s, indicators.periods.throughput_ah / reference_ah
        first_s = seen.history.first_logged_s - seen.history.start_s
        if cycles[-1] <= 0 or age_s[-1] <= max(first_s, 0):
            return None
        if first_s <= 0:
            return cls(np.append(0, age_s), np.append(0, cycles))
        before = cycles[-1] / (age_s[-1] - first_s) * first_s
        return cls(np.append([0, first_s], age_s), np.append([0, before], before + cycles))

    def at(self, age_s: Floats | float) -> Floats:
        """Past the end of the telemetry, use goes on at its mean rate."""
        beyond_s = np.maximum(np.asarray(age_s) - self.age_s[-1], 0)
        return np.asarray(np.interp(age_s, self.age_s, self.cycles) + beyond_s * self.mean_rate)

    @property
    def mean_rate(self) -> float:
        return float(self.cycles[-1] / self.age_s[-1])

    def rate_over(self, span_s: float, until_s: float) -> float:
        """Cycles each second over a span, or over all of a shorter life."""
        span_s = min(span_s, until_s)
        earlier, later = np.interp([until_s - span_s, until_s], self.age_s, self.cycles)
        return float(later - earlier) / span_s

    def recent_rate(self, until_s: float | None = None) -> float:
        """The rate at which use is expected to go on. A spell of parking that has ended does not count against it."""
        until_s = until_s or float(self.age_s[-1])
        months_s = np.linspace(max(until_s - YEAR_S, 0), until_s, 13)
        monthly = np.diff(np.interp(months_s, self.age_s, self.cycles)) / (months_s[1] - months_s[0])
        whole_life = self.rate_over(until_s, until_s)
        in_use = monthly >= _PARKED * whole_life
        counted = in_use | ~np.logical_or.accumulate(in_use[::-1])[::-1]
        year, quarter = float(monthly[counted].mean()), float(monthly[counted][-3:].mean())
        return _YEAR_WEIGHT * year + _QUARTER_WEIGHT * quarter + _LIFE_WEIGHT * whole_life


@dataclass(frozen=True)
class AgeingClock:
    """The default serves a cohort whose use never varied, or is not known: wear is then age."""

    typical_rate: float | None = None
    """Equivalent full cycles each second."""
    share: float = _USUAL_SHARE
    share_error: float = 0.3
    """The share of ageing that goes with throughput at the typical rate, and its standard deviation."""
    rate_error: float = 0.0
    """How far a pack's coming use lay from its recent use, as a share of the typical rate."""

    @classmethod
    def fit(cls, curves: Sequence[Curve], uses: Sequence[Use], packs: Sequence[str], level: float) -> "AgeingClock":
        """Learn from cells that have telemetry. `packs` names each one's pack, and `level` is the end of life."""
        typical_rate = float(np.median([use.mean_rate for use in uses]))
        share, share_error = _likeliest_share(curves, uses, packs, level, typical_rate)
        return cls(typical_rate, share, share_error, _rate_error(uses, typical_rate))

    def of_cell(self, use: Use | None, now_s: float, use_factor: float = 1.0, in_cycles: bool = False) -> "CellClock":
        """One cell's clock. `in_cycles` says that its own time only counts cycles."""
        share, share_error = (1.0, 0.0) if in_cycles else (self.share, self.share_error)
        if not (use and self.typical_rate):
            speed = 1 + share * (use_factor - 1)
            return CellClock(now_s, now_s, max(speed, 0.01), share_error * abs(use_factor - 1) / max(speed, 0.01))
        age_s = np.append(use.age_s[use.age_s < now_s], now_s)
        wear_s = (1 - share) * age_s + share * use.at(age_s) / self.typical_rate
        busy, was_busy = use_factor * use.recent_rate() / self.typical_rate, use.mean_rate / self.typical_rate
        speed = 1 - share + share * busy
        # The held-out errors already hold the doubt about the share, as long as a cell's use stays as it was.
        of_share, of_rate = share_error * (busy - was_busy), share * self.rate_error * max(busy, 0.3)
        of_change = share * _CHANGE_UNDONE * (busy - use_factor * was_busy)
        error = float(np.linalg.norm([of_share, of_rate, of_change])) / speed
        return CellClock(now_s, float(wear_s[-1]), speed, min(error, 1.0), age_s, wear_s)


@dataclass(frozen=True, eq=False)
class CellClock:
    """Turns one cell's ages into wear and back."""

    now_s: float
    wear_now_s: float
    speed: float
    """The wear that it gains each second from now on."""
    speed_error: float
    past_age_s: Floats | None = None
    past_wear_s: Floats | None = None
    """None where wear is age."""

    def worn(self, curve: Curve) -> Curve:
        """A curve against wear."""
        if self.past_age_s is None or self.past_wear_s is None:
            return curve
        return replace(curve, age_s=np.interp(curve.age_s, self.past_age_s, self.past_wear_s))

    def age_s(self, wear_s: Floats) -> Floats:
        past_s = wear_s
        if self.past_age_s is not None and self.past_wear_s is not None:
            past_s = np.interp(wear_s, self.past_wear_s, self.past_age_s)
        return np.where(wear_s > self.wear_now_s, self.now_s + (wear_s - self.wear_now_s) / self.speed, past_s)

    def interval_s(self, wear_s: Sequence[float]) -> list[float]:
        """The age of an event and the two ends of its interval, widened by the doubt about future use."""
        age_s, lower_s, upper_s = self.age_s(np.array(wear_s)).tolist()
        if self.speed_error and age_s > self.now_s:
            left_s, unsure = age_s - self.now_s, Z_90 * self.speed_error
            upper_s = self.now_s + left_s * float(np.exp(np.hypot(np.log((upper_s - self.now_s) / left_s), unsure)))
            if lower_s > self.now_s:
                sooner = np.hypot(np.log((lower_s - self.now_s) / left_s), unsure)
                lower_s = self.now_s + left_s * float(np.exp(-sooner))
        return [age_s, lower_s, upper_s]


def _likeliest_share(
    curves: Sequence[Curve], uses: Sequence[Use], packs: Sequence[str], level: float, typical_rate: float
) -> tuple[float, float]:
    """The share under which the cells reach one level of fade at the most nearly equal wear, with its error.

    The level is end of life, or in a young fleet the deepest fade that enough packs have reached. A cell that has not
    reached it shows only that its wear there will be greater. Each pack counts once, since its cells share their use.
    """
    names, pack_of_cell, sizes = np.unique(packs, return_inverse=True, return_counts=True)
    if len(names) < _FEWEST_PACKS:
        return _USUAL_SHARE, _USUAL_SHARE_ERROR
    deepest = np.zeros(len(names))
    np.maximum.at(deepest, pack_of_cell, [curve.smooth[0] - curve.smooth.min() for curve in curves])
    depth = float(np.sort(deepest)[-max(_FEWEST_PACKS, len(names) // 3)])
    reached_s = [curve.crossing_s(max(level, curve.smooth[0] - depth)) for curve in curves]
    reached = np.array([bool(age_s) for age_s in reached_s])
    if depth < 0.01 or reached.sum() < _FEWEST_PACKS:
        return _USUAL_SHARE, _USUAL_SHARE_ERROR
    age_s = np.array([age_s or curve.age_s[-1] for age_s, curve in zip(reached_s, curves, strict=True)])
    cycled_s = np.array([use.at(age) for use, age in zip(uses, age_s, strict=True)]) / typical_rate
    log_wear = np.log(np.maximum((1 - _SHARES[:, None]) * age_s + _SHARES[:, None] * cycled_s, 1))

    # For each share, the best of a grid of log-normal distributions of wear: (shares, centres, spreads, cells).
    centres = log_wear[:, reached].mean(axis=1)[:, None] + np.linspace(0, 0.6, 13)
    spreads = np.geomspace(0.03, 0.8, 24)[:, None]
    scores = (log_wear[:, None, None] - centres[:, :, None, None]) / spreads
    likelihood = np.where(reached, -0.5 * scores**2 - np.log(spreads), log_ndtr(-scores)) @ (1 / sizes[pack_of_cell])
    belief = likelihood.max(axis=(1, 2)) - 0.5 * ((_SHARES - _USUAL_SHARE) / _USUAL_SHARE_ERROR) ** 2
    share, weights = float(_SHARES[np.argmax(belief)]), np.exp(belief - belief.max())
    return share, float(np.sqrt(np.average((_SHARES - share) ** 2, weights=weights)))


def _rate_error(uses: Sequence[Use], typical_rate: float) -> float:
    """Forecast each cell's use from a few moments of its record, and compare with what followed."""
    errors = []
    for use in uses:
        end_s = float(use.age_s[-1])
        for now_s in (0.3 * end_s, 0.5 * end_s, 0.7 * end_s):
            recent, coming = use.recent_rate(now_s), use.rate_over(end_s - now_s, end_s)
            errors.append((coming - recent) / max(recent, 0.3 * typical_rate))
    if len(uses) < _FEWEST_PACKS:
        return _ASSUMED_RATE_ERROR
    return max(float(np.quantile(np.abs(errors), 0.85)) / _Z_85, _LEAST_RATE_ERROR)
