"""From cells' histories to the forecasts that are published.

Each cell's life is estimated from the fleet's own whole lives where it has some. While it has few, the estimate is
blended with, or replaced by, one from an imported model or from extrapolation. Either is in wear, and is dated here.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kneecast.arrays import Floats
from kneecast.features import Usage
from kneecast.history import CellHistory
from kneecast.messages import Event, Forecast, Knee, Trajectory
from kneecast.messages.outputs import Cycles, SharedError
from kneecast.model.forecast.cases import Case
from kneecast.model.forecast.estimates import Estimate, estimate
from kneecast.model.forecast.present import (
    forecast_without_model,
    has_ended,
    present_fields,
    seen_events,
    shows_end_of_life,
)
from kneecast.model.forecast.reasons import reasons
from kneecast.model.forecast.status import status_of
from kneecast.model.life.intervals import INTERVAL_LEVEL
from kneecast.model.parts import Parts
from kneecast.model.young.projection import LIKELY_KNEE, Projection
from kneecast.units import DAY_S

_FARTHEST_LIVES = 3
"""A life over this many times the greatest age in training is not given as a date."""
_LAST_PART = 0.15
"""The rate of fade near the end of life is measured over this share of the life."""
_LEAST_FADE = 0.15
"""That rate is taken to be at least one that would lose this much health in a whole life."""
_SHIFT_AT_END = -0.25
"""A trajectory is shifted to start at the present health. The shift falls evenly from 1 towards this, and so is gone
four fifths of the way along."""
_CARRIED_SOH = 0.005
"""Once the trajectory has carried health this far below its last reading, what carried it is named as its source."""
_OUTDATED = (
    "its model took partial discharges for capacities, as earlier releases did, and gives it no dates: run `train`"
)


def forecast_batch(
    parts: Parts,
    histories: Sequence[CellHistory],
    usages: Sequence[Usage | None],
    version: str | None,
    without_fold: int | None = None,
    use_factor: float = 1.0,
) -> list[Forecast]:
    """Forecast each history. The arguments are those of `Model.forecast`, and of `Predictor.predict`."""
    settings = parts.settings
    cases = [Case.of(parts, *one, use_factor, without_fold) for one in zip(histories, usages, strict=True)]
    lives = knees = _estimate_living(parts, cases, settings.eol_soh, without_fold)
    if settings.knee_soh not in (None, settings.eol_soh):
        knees = _estimate_living(parts, cases, settings.knee_soh or 0, without_fold)
    projections = _project_living(parts, cases, lives)
    forecasts = []
    for case, life, knee, projection in zip(cases, lives, knees, projections, strict=True):
        if parts.may_have_false_lives and case.seen.partly_cycled:
            forecast = forecast_without_model(case.seen.history, settings, _OUTDATED)
            forecasts.append(forecast.model_copy(update={"model_version": version}))
        else:
            forecasts.append(_publish(parts, version, case, life, knee, projection, use_factor))
    return forecasts


def _living(cases: Sequence[Case], level: float) -> list[int]:
    return [index for index, case in enumerate(cases) if not has_ended(case.health, level) and not case.health.doubt]


def _estimate_living(parts: Parts, cases: list[Case], level: float, without_fold: int | None) -> list[Estimate | None]:
    living = _living(cases, level)
    found = dict(zip(living, estimate(parts, [cases[index] for index in living], level, without_fold), strict=True))
    return [found.get(index) for index in range(len(cases))]


def _project_living(parts: Parts, cases: list[Case], lives: list[Estimate | None]) -> list[Projection | None]:
    living = [index for index in _living(cases, parts.settings.eol_soh) if cases[index].health.shows_a_trend]
    found = {}
    if parts.young:
        curves, now_s = [cases[index].track.curve for index in living], [cases[index].age_s for index in living]
        projections = parts.young.forecast(curves, now_s, [lives[index] for index in living])
        found = dict(zip(living, projections, strict=True))
    return [found.get(index) for index in range(len(cases))]


def _publish(
    parts: Parts,
    version: str | None,
    case: Case,
    life: Estimate | None,
    bend: Estimate | None,
    projection: Projection | None,
    use_factor: float,
) -> Forecast:
    """Put one cell's forecast together.

    `life` and `bend` are the life model's estimates for the end of life and for the knee, which may have a level of its
    own. `projection` is the young fleet's forecast, and takes their place if there is one.
    """
    fields, horizon_s = present_fields(case.seen, case.health, case.use), parts.card.alert_horizon_s
    knee, eol = seen_events(case.seen, case.health)
    certain = {"probability_within_horizon": float(knee.state == "passed")} if knee.state != "undetermined" else {}
    knee = knee.model_copy(update={"horizon_s": horizon_s, **certain})
    if life and not projection and _is_out_of_reach(parts, case, life):
        eol = Event(state="beyond_horizon")
        if knee.state == "undetermined":
            knee = Knee(state="beyond_horizon", horizon_s=horizon_s, probability_within_horizon=0.0)
    elif ahead := projection or life:
        fields |= _future_health(case, ahead.trajectory)
        if ahead.life_s:
            extrapolated = bool(projection and projection.extrapolated)
            life_s = _with_error_of_health(ahead.life_s, ahead.trajectory, case) if case.health.fused else ahead.life_s
            proven = shows_end_of_life(fields["soh"], fields["soh_upper"], parts.settings.eol_soh)
            eol = Event(**_times(case, life_s, may_have_passed=proven), extrapolated=extrapolated)
            fields["cycles"] = _with_remaining(fields["cycles"], case, eol, use_factor)
            fields["shared_error"] = _shared_error(life, projection)
        fields["drivers"] = reasons(parts, case, life, projection)
        if life and not (projection and projection.extrapolated):
            fields["similar_cells"] = [other for other in life.similar_cells if other != case.track.cell_id][:3]
        if knee.state == "undetermined":
            knee = _knee(case, projection if projection and bend is life else bend, horizon_s)
    elif bend:
        knee = _knee(case, bend, horizon_s)
    status, reason = status_of(parts, case, life, projection, eol)
    return Forecast(
        **fields,
        model_version=version,
        status=status,
        reason=reason,
        interval_level=INTERVAL_LEVEL,
        knee=knee,
        eol=eol,
        fade_rank=parts.peers.rank(case.track.curve) if case.health.shows_a_trend else None,
    )


def _is_out_of_reach(parts: Parts, case: Case, life: Estimate) -> bool:
    """Whether the cell fades so slowly that any date would be a guess far beyond the training cells."""
    # An estimate from ordinary use wanders, and a level stretch of it does not show that the cell has stopped fading.
    resting = not case.health.fused and parts.peers.is_resting(case.track.curve)
    return resting or life.life_s[0] > _FARTHEST_LIVES * parts.peers.oldest_s


def _with_error_of_health(life_s: list[float], trajectory: Floats, case: Case) -> list[float]:
    """Widen a life's interval by the time that the cell takes to fade through the interval of its health.

    Held-out errors hold only part of that: the training cells' lives were themselves read partly from estimates.
    """
    health, (middle_s, lower_s, upper_s) = case.health, life_s
    assert health.soh is not None
    assert health.lower is not None
    assert health.upper is not None
    # Fade is at least as fast at the end as it has been lately, and as the last part of the trajectory.
    curve, span_s = case.track.curve, _LAST_PART * middle_s
    lately = np.interp(curve.age_s[-1] - span_s, curve.age_s, curve.soh) - curve.soh[-1]
    from_s = max(middle_s - span_s, trajectory[0, 0])
    before, at_end = np.interp([from_s, middle_s], trajectory[0], trajectory[1])
    fade_per_s = max(lately / span_s, (before - at_end) / max(middle_s - from_s, span_s / 4), _LEAST_FADE / middle_s)
    sooner_s, later_s = (health.soh - health.lower) / fade_per_s, (health.upper - health.soh) / fade_per_s
    lower_s = middle_s - float(np.hypot(middle_s - lower_s, sooner_s))
    return [middle_s, max(lower_s, 0), middle_s + float(np.hypot(upper_s - middle_s, later_s))]


def _times(case: Case, wear_s: Sequence[float], *, may_have_passed: bool = True) -> dict[str, Any]:
    """An event's state and times. One that is due but may not count as passed is put at the present."""
    now_s, ages_s = case.seen.age_s, case.clock.interval_s(wear_s)
    passed = ages_s[0] <= now_s
    if passed and not may_have_passed:
        passed, ages_s = False, [now_s + 1, ages_s[1], max(ages_s[2], now_s + 1)]
    time_s, lower_s, upper_s = (round(case.seen.history.start_s + age_s, 0) for age_s in ages_s)
    return {"state": "passed" if passed else "ahead", "time_s": time_s, "lower_s": lower_s, "upper_s": upper_s}


def _knee(case: Case, bend: Estimate | Projection | None, horizon_s: float | None) -> Knee:
    if isinstance(bend, Estimate):
        times = _times(case, bend.knee_s) if bend.has_knee >= LIKELY_KNEE else {"state": "none"}
        return Knee(**times, horizon_s=horizon_s, probability_within_horizon=round(bend.knee_within_horizon, 3))
    if bend is None:
        return Knee(horizon_s=horizon_s)
    probability = bend.knee_by(case.age_s + horizon_s * case.clock.speed) if horizon_s else None
    times = _times(case, bend.knee_s) if bend.knee_s else {"state": "undetermined" if probability is None else "none"}
    return Knee(
        **times,
        extrapolated=bend.knee_extrapolated and bend.knee_s is not None,
        horizon_s=horizon_s,
        probability_within_horizon=None if probability is None else round(probability, 3),
    )


def _future_health(case: Case, trajectory: Floats) -> dict[str, Any]:
    """The trajectory on the cell's clock, and the present health, which is its first point.

    A health that was measured some time ago is carried to the present by the trajectory. One that is estimated from
    ordinary use is already current, so the trajectory is moved to start from it.
    """
    wear_s, soh, lower, upper = trajectory
    health = case.health
    if health.soh is not None and health.lower is not None and health.upper is not None:
        below, above = soh - lower, upper - soh
        if health.fused:
            soh = np.minimum.accumulate(soh + (health.soh - soh[0]) * np.linspace(1, _SHIFT_AT_END, len(soh)).clip(0))
            below, above = np.maximum(below, health.soh - health.lower), np.maximum(above, health.upper - health.soh)
            below[0], above[0] = health.soh - health.lower, health.upper - health.soh
        lower, upper = soh - below, soh + above
    history = case.seen.history
    time_s = [history.last_s, *(history.start_s + case.clock.age_s(wear_s[1:])).round(1).tolist()]
    middles, lowers, uppers = np.round(np.maximum([soh, lower, upper], 0), 4).tolist()
    fields = {"soh": middles[0], "soh_lower": lowers[0], "soh_upper": uppers[0]}
    if not health.fused and health.soh is not None and health.upper is not None:
        # Held-out errors are measured against readings, so they do not include the error of a reading itself.
        of_reading = health.upper - health.soh
        fields["soh_lower"] = min(lowers[0], round(max(middles[0] - of_reading, 0), 4))
        fields["soh_upper"] = max(uppers[0], round(middles[0] + of_reading, 4))
    # A reading that is hardly out of date needs no carrying.
    is_carried = not health.fused and (health.soh is None or health.curve.smooth[-1] - middles[0] > _CARRIED_SOH)
    if is_carried and case.track.usage:
        reason = "Health is carried on from its last reading, or from new, by the fade summed from its time in range."
        fields |= {"health_sources": ["fade_model", *health.sources], "health_reason": reason}
    elif health.soh is None:
        fields = {}  # what cells like it usually hold by now is no measure of this one
    elif is_carried:
        reason = "Health is carried on from its last reading along its forecast. A new check-up would settle it."
        fields |= {"health_sources": ["forecast", *health.sources], "health_reason": reason}
    return fields | {"trajectory": Trajectory(time_s=time_s, soh=middles, lower=lowers, upper=uppers)}


def _with_remaining(cycles: Cycles | None, case: Case, eol: Event, use_factor: float) -> Cycles | None:
    history = case.seen.history
    if cycles is None or eol.time_s is None or history.last_s is None:
        return cycles
    rate = use_factor * (1 / history.cell.cycle_s if history.cell.cycle_s else (cycles.per_day or 0) / DAY_S)
    times_s = {"remaining": eol.time_s, "remaining_lower": eol.lower_s, "remaining_upper": eol.upper_s}
    left = {name: round(rate * max((time_s or 0) - history.last_s, 0), 1) for name, time_s in times_s.items()}
    return cycles.model_copy(update=left | {"per_day": cycles.per_day and round(cycles.per_day * use_factor, 4)})


def _shared_error(life: Estimate | None, projection: Projection | None) -> SharedError:
    """How much of the error a cell shares with its pack and with its cohort.

    The pack's share is the default, which is more than held-out errors show. Most errors are far smaller than their
    intervals. With the measured share, the first of a pack's cells is therefore expected too early, and back-tested
    plans count too many replacements.
    """
    cohort = projection.cohort_share if projection else life.cohort_share if life else 0.0
    return SharedError(pack=round(max(SharedError().pack, cohort), 3), cohort=round(cohort, 3))
