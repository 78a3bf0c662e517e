"""Signs that a stream's current or SOC is not in the convention that Kneecast was told to expect.

A file's reader sees all of its rows and puts these right. A stream is counted as it comes, so they show only later.
"""

from kneecast.evidence.evidence import charge_behind
from kneecast.evidence.periods import Periods

_FEWEST_WINDOWS = 8
_LEAST_FALL = 0.002
"""A share of the voltage. On a flat curve, noise alone tilts a charge by a tenth of this."""


def misread_convention(periods: Periods) -> str | None:
    """What seems to have been misread, and its remedy."""
    if _voltage_falls_in_charges(periods):
        return (
            "its voltage falls while its current is positive, so the current's sign seems to be reversed: "
            "change mapping.discharge_positive, or import with --sign"
        )
    has_soc = periods["soc_s"] > 0
    is_cycled = periods["slope_weight"] > 0
    if periods["windows"][has_soc & is_cycled].sum() >= _FEWEST_WINDOWS:
        mean_soc = periods.mean("soc_sum", "soc_s")[has_soc]
        if 0 < mean_soc.max() <= 1:
            return "its SOC stays between 0 and 1, so it seems to be a fraction: set mapping.scale.soc to 100"
    return None


def _voltage_falls_in_charges(periods: Periods) -> bool:
    weight = periods["slope_weight"]
    windows = periods["windows"][weight > 0].sum()
    if windows < _FEWEST_WINDOWS:
        return False
    typical_charge_ah = charge_behind(weight.sum() / windows)
    return bool(-periods["slope_sum"].sum() * typical_charge_ah > _LEAST_FALL * periods["slope_voltage_sum"].sum())
