"""What a cell's health rests on, and what would settle it, in plain words."""

from collections.abc import Sequence

from kneecast.health.curve import Curve
from kneecast.health.estimate import Source
from kneecast.health.from_bms import FEWEST_CHARGES
from kneecast.health.fusion import Fused
from kneecast.health.indicators import Indicators
from kneecast.units import DAY_S, in_words

_NAMES: dict[Source, str] = {
    "checkup": "a check-up",
    "full_discharge": "a full discharge",
    "bms": "the BMS's own figure",
    "charge_over_soc": "the charge put in over the rise in the BMS's SOC",
    "cohort_checkups": "its resistance and use, as the check-ups of other packs have taught",
    "fade_model": "the fade summed from its time in each range",
}
STANDING_STILL = (
    "Health is unknown: the BMS's own figure has not moved for so long that it cannot be following the cell. "
    "One check-up, or a discharge from full to empty, would settle it."
)
_LOPSIDED = 1.8
"""An interval is explained as lopsided if the error on one side is this many times that on the other."""


def _ago(since_s: float) -> str:
    return f"{in_words(since_s)} before its latest data" if since_s >= DAY_S else "in its latest data"


def measured(source: Source, since_s: float, outdated: bool) -> str:
    reason = f"Health rests on {_NAMES[source]} {_ago(since_s)}."
    return reason + " It may have faded since, and a new check-up would settle how far." * outdated


def estimated(sources: Sequence[Source], tested: Source | None, since_s: float, fused: Fused, rated: bool) -> str:
    reason = f"Health is estimated from {', and from '.join(_NAMES[source] for source in sources)}"
    reason += f", counting from {_NAMES[tested]} {_ago(since_s)}." if tested else "."
    if not (tested or rated):
        reason += " No nominal capacity is known, so it is a share of the capacity when logging began."
    if fused.error_below[-1] > _LOPSIDED * fused.error_above[-1]:
        return reason + " The BMS may only be repeating the nameplate or an old figure: a check-up would settle it."
    if fused.error_above[-1] > _LOPSIDED * fused.error_below[-1] or "cohort_checkups" not in sources:
        reason += " A check-up would narrow the interval."
    return reason


def unknown(indicators: Indicators | None, curve: Curve, age_s: float) -> str:
    if len(curve):
        cause = f"its last capacity, {curve.smooth[-1]:.0%}, was measured {_ago(age_s - curve.age_s[-1])}"
    elif not indicators:
        return "Health is unknown: there is no capacity reading and no telemetry. Send a check-up."
    else:
        cause = "it has had no check-up and no full discharge"
    remedies = "One check-up, or a discharge from full to empty, would settle it"
    if indicators and not indicators.periods["traced_s"].any():
        cause += ", and its telemetry was stored without the detail that an estimate needs"
        remedies += "; so may importing its files again with --replace"
    elif indicators and indicators.periods["soc_charges"].sum() < FEWEST_CHARGES:
        cause += ", and too few charges came with a BMS's SOC"
        remedies += "; so may sending the SOC, or setting empty_voltage_v if its deepest discharges do empty it"
    elif indicators:
        cause += ", and its BMS counts SOC against a fixed capacity, or one that does not fit the nominal capacity"
    return f"Health is unknown: {cause}. {remedies}. Check-ups on a few of the cohort's packs would teach the others."
