"""The clock by which a cohort ages: part calendar time, part throughput.

A cell's *wear* is its age on that clock. It is in seconds, scaled so that a cell in typical use gains a second of wear
each second. Lives are learnt and forecast in wear, and turned into dates at each cell's own recent rate of use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.model.life.throughput_share import FEWEST_PACKS, USUAL_SHARE, likeliest_share
from kneecast.model.life.use import Use
from kneecast.units import Z_90

_CHANGE_UNDONE = 0.4
"""A recent change of use may be undone, or go further, by about this share of it."""
_LEAST_BUSY = 0.3
"""A pack that is hardly used may go back to work, so its coming use is as unsure as at this share of typical use."""
_SLOWEST = 0.01
"""The least wear that a cell gains each second. It keeps dates finite."""
_MOMENTS_OF_RECORD = (0.3, 0.5, 0.7)
"""The shares of a training cell's record from which its later use is forecast, to measure the error of that."""
_Z_85 = 1.44
"""85% of normal errors lie within this many standard deviations. A dozen packs cannot show a higher quantile."""
_LEAST_RATE_ERROR, _ASSUMED_RATE_ERROR = 0.04, 0.2
"""Use is never taken to be steadier than the first. The second serves where too few packs show how steady it is."""


@dataclass(frozen=True)
class AgeingClock:
    """The default serves a cohort whose use never varied, or is not known: wear is then age."""

    typical_rate: float | None = None
    """Equivalent full cycles each second."""
    share: float = USUAL_SHARE
    share_error: float = 0.3
    """The share of ageing that goes with throughput at the typical rate, and its standard deviation."""
    rate_error: float = 0.0
    """How far a pack's coming use lay from its recent use, as a share of the typical rate."""
    typical_warmth: float | None = None
    """How many times as fast as at room temperature a typical cell ages by calendar."""

    @classmethod
    def fit(cls, curves: Sequence[Curve], uses: Sequence[Use], packs: Sequence[str], level: float) -> "AgeingClock":
        """Learn from cells that have telemetry. `packs` names each one's pack, and `level` is the end of life."""
        typical_rate = float(np.median([use.mean_rate for use in uses]))
        warmths = [warmth for use in uses if (warmth := use.mean_warmth)]
        typical_warmth = float(np.median(warmths)) if warmths else None
        share, share_error = likeliest_share(curves, uses, packs, level, typical_rate, typical_warmth)
        return cls(typical_rate, share, share_error, _rate_error(uses, typical_rate), typical_warmth)

    def of_cell(self, use: Use | None, now_s: float, use_factor: float = 1.0, in_cycles: bool = False) -> "CellClock":
        """One cell's clock. `in_cycles` says that its own time only counts cycles."""
        share, share_error = (1.0, 0.0) if in_cycles else (self.share, self.share_error)
        if not (use and self.typical_rate):
            speed = max(1 + share * (use_factor - 1), _SLOWEST)
            return CellClock(now_s, now_s, speed, share_error * abs(use_factor - 1) / speed)
        age_s = np.append(use.age_s[use.age_s < now_s], now_s)
        wear_s = (1 - share) * use.calendar_s(age_s, self.typical_warmth) + share * use.at(age_s) / self.typical_rate

        # How busy a cell is, is its rate of use over the cohort's typical rate.
        busy, was_busy = use_factor * use.recent_rate() / self.typical_rate, use.mean_rate / self.typical_rate
        speed = max((1 - share) * use.coming_calendar_rate(self.typical_warmth) + share * busy, _SLOWEST)

        # The held-out errors already include the error of the share, as long as a cell's use stays as it was.
        of_share = share_error * (busy - was_busy)
        of_rate = share * self.rate_error * max(busy, _LEAST_BUSY)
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
        """The age of an event and the two ends of its interval, widened because future use is unsure."""
        age_s, lower_s, upper_s = self.age_s(np.array(wear_s)).tolist()
        if self.speed_error and age_s > self.now_s:
            left_s, unsure = age_s - self.now_s, Z_90 * self.speed_error
            upper_s = self.now_s + left_s * float(np.exp(np.hypot(np.log((upper_s - self.now_s) / left_s), unsure)))
            if lower_s > self.now_s:
                sooner = np.hypot(np.log((lower_s - self.now_s) / left_s), unsure)
                lower_s = self.now_s + left_s * float(np.exp(-sooner))
        return [age_s, lower_s, upper_s]


def _rate_error(uses: Sequence[Use], typical_rate: float) -> float:
    """Forecast each cell's use from a few moments of its record, and compare with what followed."""
    errors = []
    for use in uses:
        end_s = float(use.age_s[-1])
        for now_s in (share * end_s for share in _MOMENTS_OF_RECORD):
            recent, coming = use.recent_rate(now_s), use.rate_over(end_s - now_s, end_s)
            errors.append((coming - recent) / max(recent, _LEAST_BUSY * typical_rate))
    if len(uses) < FEWEST_PACKS:
        return _ASSUMED_RATE_ERROR
    return max(float(np.quantile(np.abs(errors), 0.85)) / _Z_85, _LEAST_RATE_ERROR)
