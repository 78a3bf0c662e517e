"""From cells' histories to the forecasts that are published.

Each cell's life is estimated from the fleet's own whole lives where it has some. While it has few, the estimate is
blended with, or replaced by, one from an imported model or from extrapolation.
A cohort in the field has `field` instead.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kneecast.arrays import Floats
from kneecast.history import CellHistory
from kneecast.life.habits import Change
from kneecast.messages import Event, Forecast, Knee
from kneecast.messages.outputs import SharedError
from kneecast.model.forecast.ahead import future_health, gain, with_remaining
from kneecast.model.forecast.cases import Case
from kneecast.model.forecast.estimates import Estimate, estimate
from kneecast.model.forecast.field import forecast_in_field
from kneecast.model.forecast.present import (
    forecast_without_model,
    has_ended,
    present_fields,
    seen_events,
    shows_end_of_life,
)
from kneecast.model.forecast.reasons import reasons
from kneecast.model.forecast.status import status_of
from kneecast.model.parts import Parts
from kneecast.model.young.projection import LIKELY_KNEE, Projection
from kneecast.paper.features import Usage
from kneecast.units import INTERVAL_LEVEL

_FARTHEST_LIVES = 3
"""A life over this many times the greatest age in training is not given as a date."""
_LAST_PART = 0.15
"""The rate of fade near the end of life is measured over this share of the life."""
_LEAST_FADE = 0.15
"""That rate is taken to be at least one that would lose this much health in a whole life."""
_NEEDS_WHOLE_CYCLES = "it is only partly cycled, and its model is of whole cycles: run `train`"
_FAR_BELOW = 0.15
"""The health of a cell past end of life is forecast until it has lost this much more."""


def forecast_batch(
    parts: Parts,
    histories: Sequence[CellHistory],
    usages: Sequence[Usage | None],
    version: str | None,
    without_fold: int | None,
    change: Change,
) -> list[Forecast]:
    """Forecast each history. The arguments are those of `Model.forecast`, and of `Predictor.predict`."""
    settings = parts.settings
    cases = [Case.of(parts, *one, change, without_fold) for one in zip(histories, usages, strict=True)]
    if parts.field:
        return [forecast_in_field(parts, case, version, without_fold, change) for case in cases]
    lives = knees = _estimate_living(parts, cases, settings.eol_soh, without_fold)
    if settings.knee_soh not in (None, settings.eol_soh):
        knees = _estimate_living(parts, cases, settings.knee_soh or 0, without_fold)
    projections = _project_living(parts, cases, lives)
    forecasts = []
    for case, life, knee, projection in zip(cases, lives, knees, projections, strict=True):
        if parts.only_for_whole_cycles and case.seen.partly_cycled:
            forecast = forecast_without_model(case.seen.history, settings, _NEEDS_WHOLE_CYCLES)
            forecasts.append(forecast.model_copy(update={"model_version": version}))
        else:
            forecasts.append(_publish(parts, version, case, life, knee, projection, change))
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
    change: Change,
) -> Forecast:
    """Put one cell's forecast together.

    `life` and `bend` are the life model's estimates for the end of life and for the knee, which may have a level of its
    own. `projection` is the young fleet's forecast, and takes their place if there is one.
    """
    fields, horizon_s = present_fields(case.seen, case.health), parts.card.alert_horizon_s
    knee, eol = seen_events(case.seen, case.health)
    certain = {"probability_within_horizon": float(knee.state == "passed")} if knee.state != "undetermined" else {}
    knee = knee.model_copy(update={"horizon_s": horizon_s, **certain})
    if life and not projection and _is_out_of_reach(parts, case, life):
        eol = Event(state="beyond_horizon")
        if knee.state == "undetermined":
            knee = Knee(state="beyond_horizon", horizon_s=horizon_s, probability_within_horizon=0.0)
    elif ahead := projection or life:
        fields |= future_health(case, ahead.trajectory)
        if ahead.life_s:
            extrapolated = bool(projection and projection.extrapolated)
            life_s = _with_error_of_health(ahead.life_s, ahead.trajectory, case) if case.health.fused else ahead.life_s
            if (case.health.lower or 0) > parts.settings.eol_soh:  # it was seen to be sound, so it had not ended
                life_s = [max(one, float(case.health.curve.age_s[-1:].sum())) for one in life_s]
            proven = shows_end_of_life(fields["soh"], fields["soh_upper"], parts.settings.eol_soh)
            eol = Event(**_times(case, life_s, may_have_passed=proven), extrapolated=extrapolated)
            fields["cycles"] = with_remaining(case, eol, change)
            fields["what_if"] = gain(case, change, case.clock.gains_s(life_s[0])) if change else None
            fields["shared_error"] = _shared_error(life, projection)
        fields["drivers"] = reasons(case, life, projection)
        if life and not (projection and projection.extrapolated):
            fields["similar_cells"] = [other for other in life.similar_cells if other != case.track.cell_id][:3]
        if knee.state == "undetermined":
            knee = _knee(case, projection if projection and bend is life else bend, horizon_s)
    elif bend:
        knee = _knee(case, bend, horizon_s)
    if eol.state == "passed" and "trajectory" not in fields:
        fields |= _past_the_end(parts, case)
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


def _past_the_end(parts: Parts, case: Case) -> dict[str, Any]:
    """A warranty may promise less than end of life. The regressors stop there, so the cell's own fade is continued."""
    curve = case.track.curve
    if not (parts.young and len(curve) > 1) or case.health.doubt:
        return {}
    ahead = parts.young.extrapolation.forecast(curve, float(curve.smooth[-1]) - _FAR_BELOW, case.age_s)
    return {"trajectory": future_health(case, ahead.trajectory)["trajectory"]} if ahead else {}


def _is_out_of_reach(parts: Parts, case: Case, life: Estimate) -> bool:
    """Whether the cell fades so slowly that any date would be a guess far beyond the training cells."""
    # An estimate from ordinary use wanders, and a level stretch of it does not show that the cell has stopped fading.
    resting = not case.health.fused and parts.peers.is_resting(case.track.curve)
    return resting or life.life_s[0] > _FARTHEST_LIVES * parts.peers.oldest_s


def _with_error_of_health(life_s: list[float], trajectory: Floats, case: Case) -> list[float]:
    """Widen a life's interval by the time that the cell takes to fade through the interval of its health.

    Held-out errors lack that, since the training cells were measured.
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


def _times(case: Case, unchanged_s: Sequence[float], *, may_have_passed: bool = True) -> dict[str, Any]:
    """An event's state and times. One that is due but may not count as passed is put at the present."""
    now_s, ages_s = case.seen.age_s, case.clock.interval_s(unchanged_s)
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


def _shared_error(life: Estimate | None, projection: Projection | None) -> SharedError:
    """How much of the error a cell shares with its pack and with its cohort.

    The pack's share is the default, which is more than held-out errors show. Most errors are far smaller than their
    intervals. With the measured share, the first of a pack's cells is therefore expected too early, and back-tested
    plans count too many replacements.
    """
    cohort = projection.cohort_share if projection else life.cohort_share if life else 0.0
    return SharedError(pack=round(max(SharedError().pack, cohort), 3), cohort=round(cohort, 3))
