"""From cell histories to published forecasts: what is observed, what is estimated, and when to say we don't know."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from kneecast.features import Usage
from kneecast.health.curve import Curve
from kneecast.health.observation import observe_curve
from kneecast.history import CellHistory
from kneecast.messages import Event, Forecast, Knee, Trajectory
from kneecast.messages.outputs import Status
from kneecast.model.card import in_words
from kneecast.model.forecast.estimates import Case, Estimate, estimate
from kneecast.model.life.intervals import FEWEST_CELLS, INTERVAL_LEVEL
from kneecast.model.parts import Parts
from kneecast.model.track import Track

E = TypeVar("E", bound=Event)

_VAGUEST = 4
"""An interval whose end is over this many times its start does not earn the status `ok`."""
_FARTHEST_LIVES = 3
"""A life over this many times the greatest age in training is not given as a date."""


def forecast_batch(
    parts: Parts,
    histories: Sequence[CellHistory],
    usages: Sequence[Usage | None],
    version: str | None,
    without_fold: int | None = None,
) -> list[Forecast]:
    settings = parts.settings
    cases = [_case(parts, history, usage) for history, usage in zip(histories, usages, strict=True)]
    lives = knees = _estimate_living(parts, cases, settings.eol_soh, without_fold)
    if settings.knee_soh not in (None, settings.eol_soh):
        knees = _estimate_living(parts, cases, settings.knee_soh or 0, without_fold)
    return [_publish(parts, version, *one) for one in zip(histories, cases, lives, knees, strict=True)]


def _case(parts: Parts, history: CellHistory, usage: Usage | None) -> Case:
    meter = parts.reader.meter
    if not parts.fade:
        usage = None
    elif usage is None and history.windows:
        usage = meter.count(history.windows, history.start_s)
    track = Track(history.cell.cell_id, Curve.of(history, parts.settings), usage)
    age_s = (history.last_s or 0.0) - history.start_s
    objection = parts.known_use.objection(usage, meter) if usage else None
    return Case(track, age_s, objection or parts.peers.objection(track.curve))


def _estimate_living(parts: Parts, cases: list[Case], level: float, without_fold: int | None) -> list[Estimate | None]:
    living = [index for index, case in enumerate(cases) if not case.track.curve.has_reached(level)]
    found = dict(zip(living, estimate(parts, [cases[index] for index in living], level, without_fold), strict=True))
    return [found.get(index) for index in range(len(cases))]


def _publish(
    parts: Parts, version: str | None, history: CellHistory, case: Case, life: Estimate | None, bend: Estimate | None
) -> Forecast:
    curve, start_s, horizon_s = case.track.curve, history.start_s, parts.card.alert_horizon_s
    soh = round(float(curve.smooth[-1]), 4) if len(curve) else None
    eol, knee, details = Event(), Knee(horizon_s=horizon_s), dict[str, Any]()
    if len(curve) and not (life and bend):
        seen = observe_curve(curve, start_s, parts.settings)
        if seen.eol.observed and not life:
            eol = _settled(seen.eol)
        if seen.knee.observed and not bend:
            certain = {"horizon_s": horizon_s, "probability_within_horizon": float(seen.knee.state == "passed")}
            knee = _settled(seen.knee).model_copy(update=certain)
    too_far = life is not None and life.life_s[0] > _FARTHEST_LIVES * parts.peers.oldest_s
    if life and (too_far or parts.peers.is_resting(curve)):
        eol = Event(state="beyond_horizon")
        knee = Knee(state="beyond_horizon", horizon_s=horizon_s, probability_within_horizon=0.0)
    else:
        if life:
            eol = Event(**_times(life.life_s, start_s, case.age_s))
            age_s, *band = life.trajectory
            time_s = [history.last_s, *(start_s + age_s[1:]).round(1).tolist()]
            middle, lower, upper = np.round(band, 4).tolist()
            soh = middle[0]
            details = {
                "trajectory": Trajectory(time_s=time_s, soh=middle, lower=lower, upper=upper),
                "similar_cells": [other for other in life.similar_cells if other != case.track.cell_id][:3],
                "drivers": life.drivers or _recent_fade(curve),
            }
        if bend:
            times = _times(bend.knee_s, start_s, case.age_s) if bend.has_knee >= 0.5 else {"state": "none"}
            knee = Knee(**times, horizon_s=horizon_s, probability_within_horizon=round(bend.knee_within_horizon, 3))
    status, reason = _status(parts, case, life, eol)
    return Forecast(
        cell_id=history.cell.cell_id,
        cohort=history.cell.cohort,
        model_version=version,
        as_of_s=history.last_s,
        status=status,
        reason=reason,
        simulated=history.cell.simulated,
        soh=soh,
        reference_capacity_ah=curve.reference_ah,
        eol_soh=parts.settings.eol_soh,
        interval_level=INTERVAL_LEVEL,
        knee=knee,
        eol=eol,
        fade_rank=parts.peers.rank(curve),
        **details,
    )


def _times(ages_s: list[float], start_s: float, now_s: float) -> dict[str, Any]:
    time_s, lower_s, upper_s = (round(start_s + age_s, 0) for age_s in ages_s)
    return {
        "state": "ahead" if ages_s[0] > now_s else "passed",
        "time_s": time_s,
        "lower_s": lower_s,
        "upper_s": upper_s,
    }


def _settled(event: E) -> E:
    """An observed event is its own interval."""
    if event.time_s is None:
        return event
    return event.model_copy(update=dict.fromkeys(["time_s", "lower_s", "upper_s"], round(event.time_s, 0)))


def _recent_fade(curve: Curve) -> list[str]:
    if len(curve) < 2:
        return []
    span_s = max(curve.age_s[-1] / 4, curve.age_s[-1] - curve.age_s[-2])
    lost = np.interp(curve.age_s[-1] - span_s, curve.age_s, curve.smooth) - curve.smooth[-1]
    return [f"capacity {'fell' if lost >= 0 else 'rose'} by {abs(lost):.2%} over the last {in_words(span_s)}"]


def _status(parts: Parts, case: Case, life: Estimate | None, eol: Event) -> tuple[Status, str | None]:
    curve = case.track.curve
    if curve.starts_below(parts.settings.eol_soh):
        return "unfamiliar_use", (
            "it was already below end of life when first measured; check its nominal capacity, "
            "and set empty_voltage_v if its capacity is derived from discharges that are not full"
        )
    if eol.observed:
        return "ok", None
    if not parts.card.typical_life_s:
        return "no_model", "no training cell has been followed to end of life, so cells are only ranked by fade"
    if curve.unconfirmed_soh is not None and curve.unconfirmed_soh <= parts.settings.eol_soh:
        return "unfamiliar_use", (
            f"its latest reading, {curve.unconfirmed_soh:.0%}, fell too suddenly to count until others confirm it; "
            "if it is right, the cell is past end of life"
        )
    if not life or life.as_new:
        needs = "two capacity readings" + (" or telemetry" if parts.fade else "")
        reason = f"a forecast of its own needs {needs}, up to an age of at least {in_words(parts.reader.youngest_s)}"
        return "too_little_history", reason + "; the dates are those of any new cell of this capacity" * bool(life)
    if case.objection:
        return "unfamiliar_use", case.objection
    if eol.state == "beyond_horizon":
        return "unfamiliar_use", "it fades far more slowly than the training cells did"
    if life.strange:
        return "unfamiliar_use", "no training cell passed through a state like this one, so the intervals are widened"
    if life.life_s[2] > _VAGUEST * life.life_s[1]:
        return "uncalibrated", "the training cells' lives were too scattered for a date to mean much"
    if not life.calibrated:
        return (
            "uncalibrated",
            f"fewer than {FEWEST_CELLS} training cells reached end of life; the intervals are guesses",
        )
    if life.unprecedented:
        return "uncalibrated", "no life nearly this long has been seen to its end, so the intervals are widened"
    if not len(curve):
        return "uncalibrated", "its capacity was never measured, so it is taken to have started like a typical cell"
    return "ok", None
