"""One cell's health at its latest datum, with an interval, from every source that shows it.

Frequent capacity readings are taken as they are. Where they are rare or missing, estimates from ordinary use are tied
to them and fused. Where nothing shows the capacity, health is unknown, and the reason says what would settle it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.health import wording
from kneecast.health.curve import Curve
from kneecast.health.estimate import HealthEstimate, Source, readings_within
from kneecast.health.from_bms import BMS_ERROR, STALE_ERROR_PER_YEAR, from_reported_soh, from_soc, stands_still
from kneecast.health.fusion import Fused, checked, continued, fuse
from kneecast.health.inputs import Observations
from kneecast.health.learnt import LearntHealth
from kneecast.history import SOURCES
from kneecast.telemetry.screening import unit_mismatch
from kneecast.units import YEAR_S, Z_90

SummedFade = Callable[[Floats], Floats]
"""Gives the change of health that the paper's model of fade has summed by each of some ages."""

_READING_SOURCES: dict[str, Source] = {"checkup": "checkup", "bms": "bms", "derived": "full_discharge"}
_READING_ERRORS: dict[Source, float] = {"checkup": 0.004, "bms": BMS_ERROR, "full_discharge": 0.012}
"""The least error of one reading from each source. A curve that scatters more has its own noise instead."""
_STALE_ERROR_PER_ROOT_CYCLE = 0.006
"""With `STALE_ERROR_PER_YEAR`, how much a cell of which nothing else is known may lose unseen. A small cell that is
cycled hard and hot loses this much, fastest at first."""
_MOST_UNSEEN = 0.1
"""Once it may have lost this much, its last reading is no longer given as its health."""
_VAGUEST = 0.3
"""A health whose interval is wider than this is not given."""
_SHALLOW_MARGIN_SOH = 0.05
"""A discharge that gives this much less than the lower end of the estimate from SOC did not empty the cell."""
_LEAST_NAMED_WEIGHT = 0.1
"""An estimate is named among the health's sources if it has at least this weight."""
_MAYBE_A_CONSTANT = 0.1
"""An estimate with so large an error may be only the nameplate, repeated."""
_SETTLED_S = YEAR_S / 3
"""An estimate that has been followed for this long shows a trend, even if it has not clearly fallen."""


@dataclass(frozen=True, eq=False)
class Health:
    """A cell's state of health. The three figures are None where nothing shows it."""

    curve: Curve
    """The curve that its dates are forecast from: its readings, or the fused estimate."""
    reason: str
    soh: float | None = None
    lower: float | None = None
    upper: float | None = None
    sources: list[Source] = field(default_factory=list)
    fused: Fused | None = None
    """The estimate from ordinary use, if the health is one."""
    doubt: str | None = None
    """The reason why no date or alert may rest on this health, if there is one."""

    @property
    def shows_a_trend(self) -> bool:
        """Whether the curve's fall is more than the wander of an estimate that has been followed only briefly."""
        if not self.fused:
            return len(self.curve) >= 2
        if self.fused.error_below[-1] > _MAYBE_A_CONSTANT:
            return False
        fallen = self.curve.soh[0] - self.curve.soh[-1] > Z_90 * self.fused.error_below[-1]
        return len(self.curve) >= 2 and bool(fallen or np.ptp(self.curve.age_s) >= _SETTLED_S)


def assess(seen: Observations, learnt: LearntHealth | None = None, summed_fade: SummedFade | None = None) -> Health:
    """The cell's health at its latest datum. `learnt` and `summed_fade` come from its cohort's model."""
    if doubt := _doubt_of_units(seen):
        return Health(Curve.empty(seen.curve.reference_ah), doubt, doubt=doubt)
    learnt = learnt.suited_to(seen.indicators) if learnt and seen.indicators else None
    if seen.is_read_often:
        return _from_readings(seen, seen.curve)
    by_soc = _from_soc(seen)
    measured = _less_shallow_discharges(seen, by_soc)
    estimates = _estimates(seen, measured, by_soc, learnt, summed_fade)
    fused = fuse(estimates, seen.indicators.age_s) if seen.indicators else None
    if fused and seen.indicators and fused.age_s[-1] == seen.indicators.age_s[-1]:
        return _from_estimates(seen, measured, fused, learnt)
    # Readings from a BMS that were not fused have been found to stand still.
    if any(one.source == "bms" for one in estimates) or stands_still(seen.reported):
        if not len(measured):
            return Health(measured, wording.STANDING_STILL)
        return _from_readings(seen, measured)
    return _from_readings(seen, seen.curve)


def _doubt_of_units(seen: Observations) -> str | None:
    nominal_ah = seen.history.cell.nominal_capacity_ah
    return unit_mismatch(seen.readings["capacity_ah"], nominal_ah) if nominal_ah and len(seen.readings) else None


def _from_soc(seen: Observations) -> HealthEstimate | None:
    if not (seen.indicators and seen.reference_ah and seen.knows_ampere_hours):
        return None
    return from_soc(seen.indicators, seen.reference_ah, seen.history.cell.nominal_capacity_ah)


def _estimates(
    seen: Observations,
    measured: Curve,
    by_soc: HealthEstimate | None,
    learnt: LearntHealth | None,
    summed_fade: SummedFade | None,
) -> list[HealthEstimate]:
    """The estimate of every estimator that applies to this cell, each tied to the capacities that were measured."""
    indicators, reference_ah = seen.indicators, seen.reference_ah
    if not indicators or not reference_ah:
        return []
    age_s = indicators.age_s
    reported = from_reported_soh(indicators, seen.reported) if seen.partly_cycled else None
    by_bms, by_cohort = [estimate for estimate in (by_soc, reported) if estimate], None
    if learnt and seen.knows_ampere_hours:
        summed = summed_fade(age_s) if summed_fade and learnt.fade_model_say else None
        by_cohort = learnt.estimate(indicators, measured, reference_ah, summed)
    if not by_cohort:
        return [checked(estimate, measured, age_s) for estimate in by_bms]
    return [*(_still_doubted(estimate, checked(estimate, measured, age_s)) for estimate in by_bms), by_cohort]


def _still_doubted(untied: HealthEstimate, tied: HealthEstimate) -> HealthEstimate:
    """Keep the large error of a BMS's figure that may be a constant, although a check-up has removed its bias.

    Such a figure can only say that nothing has changed since, and must not outweigh an estimate that sees the fade.
    """
    may_be_constant = untied.error_below > _MAYBE_A_CONSTANT
    return replace(tied, error_below=np.where(may_be_constant, untied.error_below, tied.error_below))


def _less_shallow_discharges(seen: Observations, by_soc: HealthEstimate | None) -> Curve:
    """The measured capacities, less any discharge that reached an empty voltage well before the SOC had run out.

    A cold pack under a heavy load does that, and is not empty.
    """
    measured, derived = seen.measured, seen.readings[seen.readings["source"] == SOURCES.index("derived")]
    if not (by_soc and seen.indicators and len(derived) and np.isfinite(by_soc.soh).any()):
        return measured
    floor = by_soc.soh - Z_90 * by_soc.error_below - _SHALLOW_MARGIN_SOH
    shallow = measured.soh < np.interp(measured.age_s, seen.indicators.age_s, np.nan_to_num(floor))
    shallow &= np.isin(measured.age_s, (derived["time_s"] - seen.history.start_s).round(3))
    return measured.only(~shallow)


def _from_estimates(seen: Observations, measured: Curve, fused: Fused, learnt: LearntHealth | None) -> Health:
    """The health that the fused estimate gives, or an unknown one if its interval is too wide to be of use."""
    if len(later := measured.only(measured.age_s > fused.age_s[-1])):
        fused = continued(fused, later)
    rising = np.append(np.diff(fused.age_s) > 0, True)
    # Check-ups from before the telemetry began are all that is known of the cell's early life.
    earlier = measured.age_s < fused.age_s[0] - (seen.indicators.periods.length_s if seen.indicators else 0)
    age_s = np.append(measured.age_s[earlier], fused.age_s[rising])
    curve = Curve(age_s, np.append(measured.smooth[earlier], fused.soh[rising]), 0.0, seen.reference_ah)
    soh = float(fused.soh[-1])
    lower, upper = soh - Z_90 * float(fused.error_below[-1]), soh + Z_90 * float(fused.error_above[-1])
    if upper - lower > _VAGUEST:
        return Health(Curve.empty(seen.reference_ah), wording.unknown(seen.indicators, measured, seen.age_s))
    weights = dict(fused.weights)
    if learnt and "cohort_checkups" in weights:
        weights["fade_model"] = weights["cohort_checkups"] * learnt.fade_model_say
        weights["cohort_checkups"] -= weights["fade_model"]
    sources = [
        source
        for source in sorted(weights, key=lambda source: -weights[source])
        if weights[source] >= _LEAST_NAMED_WEIGHT
    ]
    tested = _latest_source(seen, measured) if len(readings_within(measured, fused.age_s)) else None
    since_s = seen.age_s - float(measured.age_s[-1]) if tested else 0.0
    if tested and not sources:
        reason = wording.measured(tested, since_s, outdated=False)
    else:
        reason = wording.estimated(sources, tested, since_s, fused, seen.history.cell.nominal_capacity_ah is not None)
    doubt = None
    if not len(measured) and curve.starts_below(seen.settings.eol_soh):
        doubt = (
            "its BMS has shown less than the end-of-life capacity from the start, which a wrong nominal capacity would "
            "explain too; check that, or send a check-up"
        )
    return Health(curve, reason, soh, max(lower, 0), upper, sources + ([tested] if tested else []), fused, doubt)


def _from_readings(seen: Observations, curve: Curve) -> Health:
    """The health at the latest reading. The lower end of its interval falls with the time and the use since then."""
    if not len(curve):
        return Health(curve, wording.unknown(seen.indicators, curve, seen.age_s))
    source, soh = _latest_source(seen, curve), float(curve.smooth[-1])
    error, since_s = max(_READING_ERRORS[source], curve.noise), seen.age_s - float(curve.age_s[-1])
    unseen = STALE_ERROR_PER_YEAR * since_s / YEAR_S
    if seen.indicators and seen.knows_ampere_hours and curve.reference_ah:
        cycles = seen.indicators.periods.throughput_ah / curve.reference_ah
        since = cycles[-1] - np.interp(curve.age_s[-1], np.append(0, seen.indicators.age_s), np.append(0, cycles))
        unseen += _STALE_ERROR_PER_ROOT_CYCLE * np.sqrt(max(since, 0))
    lower, upper = soh - Z_90 * (error + float(unseen)), soh + Z_90 * error
    if Z_90 * unseen > _MOST_UNSEEN and not curve.has_reached(seen.settings.eol_soh):
        return Health(curve, wording.unknown(seen.indicators, curve, seen.age_s))
    return Health(curve, wording.measured(source, since_s, bool(unseen > error)), soh, max(lower, 0), upper, [source])


def _latest_source(seen: Observations, curve: Curve) -> Source:
    latest = np.abs(seen.readings["time_s"] - seen.history.start_s - curve.age_s[-1]).argmin()
    return _READING_SOURCES[SOURCES[seen.readings["source"][latest]]]
