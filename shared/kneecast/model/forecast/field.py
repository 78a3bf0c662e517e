"""The forecast of a cell in the field, from the draws of its pack's curve."""

from dataclasses import replace
from typing import Any

import numpy as np

from kneecast.arrays import Floats
from kneecast.life.futures import FARTHEST_S, Draws, Futures
from kneecast.life.habits import Change
from kneecast.life.outlook import CellOutlook, PackOutlook, interval
from kneecast.life.records import Place, place_of
from kneecast.messages import Event, Forecast, Knee
from kneecast.messages.outputs import SharedError, Status
from kneecast.model.field import FieldLife
from kneecast.model.forecast.ahead import future_health, gain, with_remaining
from kneecast.model.forecast.cases import Case
from kneecast.model.forecast.present import has_ended, present_fields, seen_events
from kneecast.model.forecast.reasons import field_reasons
from kneecast.model.forecast.status import ASK_FOR_A_CHECKUP, VAGUEST, is_probably_dead, objection_to_readings
from kneecast.model.parts import Parts
from kneecast.model.young.projection import LIKELY_KNEE
from kneecast.parameters import life as given
from kneecast.units import INTERVAL_LEVEL, Z_90

_POINTS, _POINTS_PAST_END = 40, 10
_FAR_BELOW, _FAR_AHEAD = 0.3, 4
"""A trajectory goes on until it is the first of these below end of life, or the pack is the second times as old."""


def forecast_in_field(
    parts: Parts, case: Case, version: str | None, without_fold: int | None, change: Change
) -> Forecast:
    life, settings, health = parts.field, parts.settings, case.health
    assert life
    fields, (knee, eol) = present_fields(case.seen, health), seen_events(case.seen, health)
    if knee.state != "undetermined":
        knee = knee.model_copy(update={"probability_within_horizon": float(knee.state == "passed")})
    life_s = None
    if place := None if health.doubt else place_of(case.seen, health, case.learnt):
        cell = CellOutlook.of(_pack_outlook(parts, life, case, place, without_fold, change), place)
        lives_s = cell.ages_at(settings.eol_soh)
        is_living, has_precedent = not has_ended(health, settings.eol_soh), bool(life.lives or life.borrowed)
        if is_living and _can_be_dated(case, lives_s, has_precedent):
            life_s = interval(lives_s)
            eol = _end_of_life(case, life_s, extrapolated=not has_precedent)
            if knee.state == "undetermined" and eol.time_s is not None:
                latest_s = np.inf if settings.knee_soh else life_s
                knee = _knee(case, cell.knees_s, latest_s, parts.card.alert_horizon_s, has_precedent)
            fields |= _figures_of_life(life, case, cell, place, eol, change)
            if change and eol.time_s is not None:
                usual_s = CellOutlook.of(cell.pack.unchanged, place).ages_at(settings.eol_soh)
                gains_s = [life_s[0] - interval(usual_s)[0], *interval(lives_s - usual_s)[1:]]
                evidence = case.seen.history.log.once(cell.pack, lambda: cell.pack.evidence(settings.eol_soh))
                fields["what_if"] = gain(case, change, gains_s, evidence)
        trajectory = _trajectory(case, cell, life_s if eol.state == "ahead" else None, settings.eol_soh)
        ahead = future_health(case, trajectory)
        fields |= ahead if is_living else {"trajectory": ahead["trajectory"]}
    status, reason = _status(parts, life, case, eol, life_s)
    return Forecast(
        **fields,
        model_version=version,
        status=status,
        reason=reason,
        interval_level=INTERVAL_LEVEL,
        knee=knee.model_copy(update={"horizon_s": parts.card.alert_horizon_s}),
        eol=eol,
        fade_rank=parts.peers.rank(case.track.curve) if health.shows_a_trend else None,
    )


def _pack_outlook(
    parts: Parts, life: FieldLife, case: Case, place: Place, without_fold: int | None, change: Change
) -> PackOutlook:
    """The first of a pack's cells draws for them all."""
    settings, log = parts.settings, case.seen.history.log

    def draw() -> Draws:
        return replace(Draws.of(place.record, life.cohort.without(without_fold)), longer=case.longer)

    def look_ahead(draws: Draws) -> PackOutlook:
        return PackOutlook(Futures(draws, case.age_s, change), settings.knee_soh or settings.eol_soh, place.cells)

    if place.lead is None or len(case.seen.checkups):
        return look_ahead(draw())
    draws = log.once((place.record, life, without_fold), draw)
    return log.once((draws, change), lambda: look_ahead(draws))


def _can_be_dated(case: Case, lives_s: Floats, has_precedent: bool) -> bool:
    """With no whole life to go by, the cell's own fade must show the time scale."""
    if has_precedent:
        return True
    _, lower_s, upper_s = interval(lives_s)
    curve, error = case.health.curve, max((case.health.upper or 0) - (case.health.soh or 0), case.health.curve.noise)
    has_faded = len(curve) > 1 and curve.smooth[0] - curve.smooth[-1] > error / Z_90
    return bool(case.health.shows_a_trend and has_faded and upper_s < given.NO_DATE * lower_s)


def _end_of_life(case: Case, life_s: Floats, *, extrapolated: bool) -> Event:
    """One that is due, but that the health does not show, is put at the present."""
    if life_s[0] >= FARTHEST_S:
        return Event(state="beyond_horizon")
    ages_s = np.maximum(life_s, [case.age_s + 1, 0, case.age_s + 1])
    time_s, lower_s, upper_s = (case.seen.history.start_s + ages_s).round().tolist()
    return Event(state="ahead", time_s=time_s, lower_s=lower_s, upper_s=upper_s, extrapolated=extrapolated)


def _knee(case: Case, knees_s: Floats, latest_s: Floats | float, horizon_s: float | None, has_precedent: bool) -> Knee:
    """A knee that rests on the priors alone has no chance given, and so raises no alert."""
    bent = knees_s[np.isfinite(knees_s)]
    chance = round(float(np.mean(knees_s <= case.age_s + horizon_s)), 3) if horizon_s and has_precedent else None
    if len(bent) < LIKELY_KNEE * len(knees_s):
        return Knee(state="none" if has_precedent else "undetermined", probability_within_horizon=chance)
    ages_s = np.minimum(interval(bent), latest_s)
    time_s, lower_s, upper_s = (case.seen.history.start_s + ages_s).round().tolist()
    return Knee(
        state="passed" if ages_s[0] <= case.age_s else "ahead",
        time_s=time_s,
        lower_s=lower_s,
        upper_s=upper_s,
        extrapolated=not has_precedent,
        probability_within_horizon=chance,
    )


def _figures_of_life(
    life: FieldLife, case: Case, cell: CellOutlook, place: Place, eol: Event, change: Change
) -> dict[str, Any]:
    cohort_share = min(given.LEAST_COHORT_SHARE + 1 / (life.lives + 1), given.MOST_COHORT_SHARE)
    # Where the curve is of the weakest cell, it already stands for the first of them all.
    pack_share = 1.0 if place.cells > 1 or not len(case.seen.checkups) else given.SHARED_IN_PACK
    return {
        "cycles": with_remaining(case, eol, change),
        "shared_error": SharedError(pack=pack_share, cohort=round(cohort_share, 3)),
        "drivers": field_reasons(life, case, cell.pack.futures.draws),
    }


def _trajectory(case: Case, cell: CellOutlook, life_s: Floats | None, level: float) -> Floats:
    """Rows of age, health and the two edges of its band. It goes well past end of life, where warranties may lie."""
    now_s = max(case.age_s, 1.0)
    end_s = min(interval(cell.ages_at(level - _FAR_BELOW))[0], _FAR_AHEAD * now_s)
    if life_s is None:
        age_s = np.linspace(now_s, max(end_s, 1.5 * now_s), _POINTS + _POINTS_PAST_END)
    else:
        middle_s = max(life_s[0], 1.001 * now_s)
        to_end_s = np.linspace(now_s, middle_s, _POINTS, endpoint=False)
        age_s = np.append(to_end_s, np.geomspace(middle_s, max(end_s, life_s[2], 1.05 * middle_s), _POINTS_PAST_END))
    band, health = cell.band(age_s), case.health
    if health.soh is not None and not health.fused and health.curve.age_s[-1] >= case.age_s - 1:
        band[:, 0] = health.soh, health.lower, health.upper  # a test of today stands as it was measured
    return np.vstack([age_s, band])


def _status(parts: Parts, life: FieldLife, case: Case, eol: Event, life_s: Floats | None) -> tuple[Status, str | None]:
    """A fault in the readings comes first, then missing data, then a weak estimate."""
    health = case.health
    if objection := objection_to_readings(parts, case, eol):
        return "unfamiliar_use", objection
    if eol.state == "passed":
        return "ok", None
    if life_s is None:
        if not len(health.curve):
            return "too_little_history", "its health is unknown, so it has no dates"
        return "no_model", "it has not clearly faded, and no pack of its cohort has reached end of life"
    if is_probably_dead(parts, case):
        return "uncalibrated", ASK_FOR_A_CHECKUP
    if not health.shows_a_trend and life.lives:
        return "too_little_history", "its own fade shows little yet, so the dates are those of any pack used like it"
    if case.objection:
        return "unfamiliar_use", case.objection
    if eol.state == "beyond_horizon":
        return "unfamiliar_use", "it fades too slowly to be dated"
    if not life.lives:
        source = "an imported model" if life.borrowed else "published laws of ageing"
        return "uncalibrated", f"no pack of its cohort has reached end of life, so its fade is continued by {source}"
    if life.lives < given.FEWEST_LIVES:
        return (
            "uncalibrated",
            f"fewer than {given.FEWEST_LIVES} packs have reached end of life, so the intervals are untested",
        )
    if (held := parts.card.coverage) is None:
        return "uncalibrated", "no pack that has ended was seen early enough in its life to test the intervals"
    if held < given.LEAST_HELD:
        return "uncalibrated", f"the intervals held only {held:.0%} of the cohort's own lives"
    if life_s[2] > VAGUEST * life_s[1]:
        return "uncalibrated", "the training packs' lives were too scattered for a date to mean much"
    if life_s[0] > given.FAR_LONGER * life.longest_s:
        return "uncalibrated", "no pack has been followed for nearly as long as this one is expected to live"
    if not parts.taught_health and health.fused and case.seen.blocks:
        return "uncalibrated", "too few logged packs have been tested to confirm what their logs show of their lives"
    return "ok", None
