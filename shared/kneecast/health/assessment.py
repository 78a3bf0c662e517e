"""One cell's health at its latest datum, with an interval, from every source that shows it.

A cell that is measured often needs no estimate. Any other is an offset from its pack, whose filter runs once for all
its cells. Where nothing shows the capacity, health is unknown, and the reason says what would settle it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kneecast.health import wording
from kneecast.health.cohort import LearntHealth
from kneecast.health.curve import Curve
from kneecast.health.estimate import Fused, Source
from kneecast.health.filter import Step
from kneecast.health.inputs import Observations
from kneecast.health.pack import PackHealth
from kneecast.history import SOURCES
from kneecast.parameters import health as given
from kneecast.units import YEAR_S, Z_90

_SETTLED_S = YEAR_S / 3
"""An estimate that has been followed for this long shows a trend, even if it has not clearly fallen."""


@dataclass(frozen=True, eq=False)
class Health:
    """A cell's state of health. The three figures are None where nothing shows it."""

    curve: Curve
    """The curve that its dates are forecast from: its readings, or the filter's estimate."""
    reason: str
    soh: float | None = None
    lower: float | None = None
    upper: float | None = None
    sources: list[Source] = field(default_factory=list)
    fused: Fused | None = None
    """The filter's estimate, if more than the cell's own tests has followed its fade."""
    doubt: str | None = None
    """The reason why no date or alert may rest on this health, if there is one."""
    steps: Sequence[Step] = ()
    """For each source that stepped and has not come back, its last step, with the size of them all."""
    usable: float | None = None
    """What its whole pack delivers, as a share of the reference capacity."""

    @property
    def shows_a_trend(self) -> bool:
        """Whether the curve's fall is more than the wander of an estimate that has been followed only briefly."""
        if not self.fused:
            return len(self.curve) >= 2
        fallen = self.curve.soh[0] - self.curve.soh[-1] > Z_90 * self.fused.error_above[-1]
        return len(self.curve) >= 2 and bool(fallen or np.ptp(self.curve.age_s) >= _SETTLED_S)


def assess(seen: Observations, learnt: LearntHealth | None = None, *, by_shape: bool = True) -> Health:
    """The cell's health at its latest datum.

    Args:
        seen: The cell.
        learnt: What its cohort's tests have taught.
        by_shape: Whether the shape of its charges may be read without that.
    """
    if doubt := seen.doubt_of_units:
        return Health(Curve.empty(seen.reference_ah), doubt, doubt=doubt)
    if seen.is_read_often or _was_only_tested(seen):
        return _from_readings(seen)
    if not (pack := PackHealth.of(seen, learnt, by_shape)):
        return Health(seen.measured, wording.unknown(seen, None))
    return _from_filter(seen, pack)


def _was_only_tested(seen: Observations) -> bool:
    """Whether all that is known of the cell is its own check-ups, the last of which is its latest datum."""
    history = seen.history
    if len(history.log.periods) or history.readings["source"].any() or not len(seen.measured):
        return False
    return bool(seen.measured.unconfirmed_soh or seen.age_s - seen.measured.age_s[-1] < 1)


def _from_readings(seen: Observations) -> Health:
    """The health at the latest reading. Since then it may have fallen as fast as it did before."""
    curve = seen.measured
    latest = np.abs(seen.readings["time_s"] - seen.history.start_s - curve.age_s[-1]).argmin()
    source: Source = "checkup" if SOURCES[seen.readings["source"][latest]] == "checkup" else "full_discharge"
    error = max(given.CELL_TEST_NOISE if source == "checkup" else given.DISCHARGE_BIAS.sd, curve.noise)
    soh, since_s = float(curve.smooth[-1]), max(seen.age_s - float(curve.age_s[-1]), 0)
    unseen = (float(curve.smooth.max()) - soh) * since_s / max(seen.age_s, 1)
    reason = wording.measured(source, since_s, unseen > error) + wording.contradicted(seen, soh)
    lower, upper, doubt = max(soh - Z_90 * (error + unseen), 0), soh + Z_90 * error, None
    if source == "full_discharge" and (cold := float(seen.cold_at(curve.age_s[-1:])[0])) > given.PLAIN_COLD:
        upper += cold * (given.COLD_LOSS.mean + Z_90 * given.COLD_LOSS.sd)
        reason += wording.NEVER_WARM
        doubt = wording.LOW_IN_THE_COLD if curve.smooth.min() <= seen.settings.eol_soh < upper else None
    return Health(curve, reason, soh, lower, upper, [source], doubt=doubt, usable=soh)


def _from_filter(seen: Observations, pack: PackHealth) -> Health:
    history = seen.history
    if not pack.shows_a_level:
        return _unknown(seen, pack)
    fused = pack.health_of(history.position)
    soh = float(fused.soh[-1])
    lower, upper = max(soh - Z_90 * float(fused.error_below[-1]), 0), soh + Z_90 * float(fused.error_above[-1])
    if upper - lower > (given.VAGUEST if pack.following else given.VAGUEST_UNSEEN) and upper > seen.settings.eol_soh:
        return _unknown(seen, pack)

    # While nothing but its own check-ups has shown a cell's fade, its dates are forecast from those.
    checked_s = seen.checkups.age_s.max(initial=-1)
    is_estimate = bool(pack.following) or any(series.age_s[-1] > checked_s for series in pack.believed)
    unconfirmed, reason = seen.checkups.unconfirmed_soh or seen.pack_tests.unconfirmed_soh, pack.reason
    if unconfirmed and unconfirmed < lower:  # a slip of the pen, or a cell that has failed
        lower, reason = unconfirmed, reason + wording.unconfirmed(unconfirmed)
    curve = Curve(fused.age_s, fused.soh, 0.0, seen.reference_ah, unconfirmed) if is_estimate else seen.checkups
    is_low_from_the_start = not pack.is_measured and curve.starts_below(seen.settings.eol_soh)
    return Health(
        curve,
        reason,
        soh,
        lower,
        upper,
        [series.source for series in pack.named],
        fused if is_estimate else None,
        wording.LOW_FROM_THE_START if is_low_from_the_start else None,
        pack.steps,
        pack.usable,
    )


def _unknown(seen: Observations, pack: PackHealth) -> Health:
    tests = seen.checkups if len(seen.checkups) else seen.pack_tests
    return Health(tests, wording.unknown(seen, pack.found, pack.steps), steps=pack.steps)
