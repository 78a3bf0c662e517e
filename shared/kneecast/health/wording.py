"""What a cell's health rests on, which sources were doubted and why, and what would settle it, in plain words."""

from collections.abc import Sequence

from kneecast.health.estimate import Source
from kneecast.health.filter import Posterior, State, Step
from kneecast.health.inputs import Observations
from kneecast.health.sources import FEWEST_CHARGES
from kneecast.units import DAY_S, in_words

NAMES: dict[Source, str] = {
    "checkup": "a check-up",
    "pack_test": "a test of the whole pack",
    "full_discharge": "a full discharge",
    "bms": "the BMS's own figure",
    "charge_over_soc": "the charge put in over the rise in the BMS's SOC",
    "charge_curve": "how the shape of its charges has changed",
    "cohort_checkups": "its use, resistance and charges, as the tests of other packs have taught",
}
NEVER_WARM = " It has only been seen in the cold, and may hold more when warm."
LOW_IN_THE_COLD = "it delivers less than its end of life, but has only been seen in the cold; test it when warm"
LOW_FROM_THE_START = (
    "its BMS has shown less than the end-of-life capacity from the start, which a wrong nominal capacity would explain "
    "too; check that, or send a check-up"
)
NO_START_DATE = (
    " It had already faded when it was first seen, so its age is not known: give its start date as started_at_s."
)
TAKEN_FOR_NEW = (
    " It has faded as a new pack does, and is taken to have been one when its log began. If it was not, its health is "
    "lower: give its start date as started_at_s."
)
_STILL = "the BMS's own figure has not moved as a pack's health does"
_ROLES: dict[tuple[Source, str], str] = {
    ("bms", "nameplate"): f"{_STILL}, and may only repeat the nameplate",
    ("bms", "constant"): _STILL,
    ("charge_over_soc", "nameplate"): "its BMS seems to count SOC against a fixed capacity, the nameplate's",
    ("charge_over_soc", "constant"): "its BMS seems to count SOC against a fixed capacity",
    ("charge_over_soc", "window"): "its SOC seems to span only a usable window, or the nominal capacity is wrong",
}
_STEPPED: dict[Source, str] = {
    "full_discharge": "what its full discharges deliver",
    "bms": "the BMS's own figure",
    "charge_over_soc": "the charge over its SOC",
    "charge_curve": "what the shape of its charges shows",
    "cohort_checkups": "what its resistance and charges show",
}
_FAR_APART = 0.06
_WORTH_SAYING = 0.015
"""An allowance for the cold is mentioned from this size."""


def _ago(since_s: float) -> str:
    return f"{in_words(since_s)} before its latest data" if since_s >= DAY_S else "in its latest data"


def measured(source: Source, since_s: float, outdated: bool) -> str:
    reason = f"Health rests on {NAMES[source]} {_ago(since_s)}."
    return reason + " It may have faded since, and a new check-up would settle how far." * outdated


def unconfirmed(soh: float) -> str:
    return f" Its latest test, {soh:.0%}, fell too suddenly to count: test it again, or correct that reading."


def contradicted(seen: Observations, soh: float) -> str:
    """What is said of a BMS whose figure lies far from a capacity that is measured often."""
    if not len(seen.reported) or abs(seen.reported.soh[-1] - soh) < _FAR_APART:
        return ""
    return f" Doubted: the BMS's own figure of {seen.reported.soh[-1]:.0%}, which these measurements contradict."


def filtered(
    seen: Observations, named: Sequence[Source], since_s: float, found: Posterior, steps: Sequence[Step], warming: float
) -> str:
    """`named` ends with the test, if one counts, and `since_s` is the time since that.

    `warming` is the part of the cold's loss that was not added back, since the pack has never been seen warmer.
    """
    test = named[-1] if named[-1] in ("checkup", "pack_test") else None
    if not (following := named[:-1] if test else named):
        reason = measured(named[0], since_s, since_s > 30 * DAY_S)
    else:
        reason = f"Health is estimated from {', and from '.join(NAMES[source] for source in following)}"
        reason += (
            f", counting from {NAMES[test]} {_ago(since_s)}." if test else ". A check-up would narrow the interval."
        )
    if not (test or seen.history.cell.nominal_capacity_ah):
        reason += " No nominal capacity is known, so it is a share of the capacity when logging began."
    if {"full_discharge", "charge_over_soc"} & {*named}:
        cold = float(seen.cold_at(found.age_s[-1:])[0] * found.state[State.COLD_LOSS]) - warming
        reason += f" The cold hides about {100 * cold:.0f} points for now, which are allowed for." * (
            cold > _WORTH_SAYING
        )
        reason += NEVER_WARM * (warming > _WORTH_SAYING)
    doubts = _doubts(seen, found, steps)
    return reason + (f" Doubted: {'; '.join(doubts)}." if doubts else "")


def _doubts(seen: Observations, found: Posterior, steps: Sequence[Step]) -> list[str]:
    doubts = [_ROLES[key] for source in found.roles if (key := (source, found.role(source))) in _ROLES]
    doubts += [
        f"{_STEPPED[step.source]} {'rose' if step.size > 0 else 'fell'} by {100 * abs(step.size):.0f} points at once, "
        f"{_ago(seen.age_s - step.age_s)}, which a reset, a new setting or a string that dropped out explains "
        "better than fade"
        for step in steps
    ]
    if len(seen.discharges) and (excess := seen.uncounted):
        doubts.append(
            f"{excess:.0%} more charge went in than came out, so the current sensor misses part of each discharge"
        )
    if len(seen.discharges) and seen.headroom:
        doubts.append(f"its charges stop at an SOC of {1 - seen.headroom:.0%}, so its deepest discharges are not whole")
    return doubts


def unknown(seen: Observations, found: Posterior | None, steps: Sequence[Step] = ()) -> str:
    if seen.misread:
        return f"Health is unknown: {seen.misread}."
    tests = max(seen.measured, seen.pack_tests, key=lambda curve: curve.age_s.max(initial=-1))
    periods = seen.history.log.periods
    if len(tests):
        causes = [f"its last capacity, {tests.smooth[-1]:.0%}, was measured {_ago(seen.age_s - tests.age_s[-1])}"]
    elif not (len(periods) or found):
        return "Health is unknown: there is no capacity reading and no telemetry. Send a check-up."
    else:
        causes = ["it has had no check-up and no full discharge"]
    remedies = "One check-up, or a discharge from full to empty, would settle it"
    if len(periods) and not periods["traced_s"].any():
        causes.append("its telemetry was stored without the detail that an estimate needs")
        remedies += "; so may importing its files again with --replace"
    elif len(periods) and periods["soc_charges"].sum() < FEWEST_CHARGES:
        causes.append("too few charges came with a BMS's SOC")
        remedies += "; so may sending the SOC, or setting empty_voltage_v if its deepest discharges do empty it"
    elif len(periods) and not (periods["emptied"].any() or (found and "charge_over_soc" in found.roles)):
        causes.append("its BMS counts SOC against a capacity that does not fit the nominal capacity")
    if found:
        causes += _doubts(seen, found, steps)
        remedies += "; so may its start date, if it was new then" * (
            seen.history.cell.started_at_s is None and not len(tests)
        )
    return f"Health is unknown: {', and '.join(causes)}. {remedies}. Testing a few packs would teach the others."
