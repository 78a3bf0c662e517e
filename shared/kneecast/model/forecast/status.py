"""How far a forecast can be trusted: its status, and the reason for any status but `ok`."""

from kneecast.messages import Event
from kneecast.messages.outputs import Status
from kneecast.model.forecast.cases import Case
from kneecast.model.forecast.estimates import Estimate
from kneecast.model.forecast.present import doubt_of_data
from kneecast.model.life.intervals import FEWEST_CELLS
from kneecast.model.parts import Parts
from kneecast.model.young.projection import Projection
from kneecast.units import in_words

VAGUEST = 4
"""An interval whose end is over this many times its start does not earn the status `ok`."""
ASK_FOR_A_CHECKUP = "it is probably past end of life, but only a check-up can confirm that"


def status_of(
    parts: Parts, case: Case, life: Estimate | None, projection: Projection | None, eol: Event
) -> tuple[Status, str | None]:
    """The status and its reason. A fault in the readings comes first, then missing data, then a weak estimate."""
    if objection := objection_to_readings(parts, case, eol):
        return "unfamiliar_use", objection
    if eol.observed or (eol.state == "passed" and not (life or projection)):
        return "ok", None
    if projection and is_probably_dead(parts, case):
        return "uncalibrated", ASK_FOR_A_CHECKUP
    if projection:
        return ("uncalibrated" if projection.life_s else "no_model"), projection.reason
    if case.health.soh is None and not life and case.seen.indicators:
        return "too_little_history", "its health is unknown, so it has no dates"
    if not parts.card.typical_life_s:
        return "no_model", "no training cell has been followed to end of life, so cells are only ranked by fade"
    if not life or life.as_new:
        needs = "two capacity readings" + (" or telemetry" if parts.fade else "")
        reason = (
            f"a forecast of its own needs {needs}, up to an age of at least {in_words(parts.state_builder.youngest_s)}"
        )
        return "too_little_history", reason + "; the dates are those of any new cell of this capacity" * bool(life)
    return _status_of_estimate(parts, case, life, eol)


def is_probably_dead(parts: Parts, case: Case) -> bool:
    """Whether its estimated health is past end of life, though not clearly enough to show it."""
    return bool(case.health.fused) and (case.health.soh or 1) <= parts.settings.eol_soh


def objection_to_readings(parts: Parts, case: Case, eol: Event) -> str | None:
    curve, eol_soh = case.health.curve, parts.settings.eol_soh
    if objection := doubt_of_data(case.seen, case.health):
        return objection
    if curve.starts_below(eol_soh):
        return (
            "it was already below end of life when first measured; check its nominal capacity, "
            "and set empty_voltage_v if its capacity is derived from discharges that are not full"
        )
    if not eol.observed and curve.unconfirmed_soh is not None and curve.unconfirmed_soh <= eol_soh:
        return (
            f"its latest reading, {curve.unconfirmed_soh:.0%}, fell too suddenly to count until others confirm it; "
            "if it is right, the cell is past end of life"
        )
    return None


def _status_of_estimate(parts: Parts, case: Case, life: Estimate, eol: Event) -> tuple[Status, str | None]:
    if case.objection:
        return "unfamiliar_use", case.objection
    if eol.state == "beyond_horizon":
        return "unfamiliar_use", "it fades far more slowly than the training cells did"
    if is_probably_dead(parts, case):
        return "uncalibrated", ASK_FOR_A_CHECKUP
    if life.strange:
        return "unfamiliar_use", "no training cell passed through a state like this one, so the intervals are widened"
    if life.life_s[2] > VAGUEST * life.life_s[1]:
        return "uncalibrated", "the training cells' lives were too scattered for a date to mean much"
    if not life.calibrated:
        reason = f"fewer than {FEWEST_CELLS} training cells reached end of life, or they were in too few packs"
        return "uncalibrated", f"{reason}; the intervals are guesses"
    if life.unprecedented:
        return "uncalibrated", "no life nearly this long has been seen to its end, so the intervals are widened"
    if not len(case.track.curve):
        return "uncalibrated", "its capacity was never measured, so it is taken to have started like a typical cell"
    if parts.in_field:
        return (
            "uncalibrated",
            "its model is from an earlier release, and no longer allows for how it is used: run `train`",
        )
    return "ok", None
