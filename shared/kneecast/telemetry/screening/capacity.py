"""False capacities and states of health."""

import numpy as np

from kneecast.arrays import Bools, Floats
from kneecast.messages.inputs import SOH_RANGE_PERCENT
from kneecast.telemetry.screening.codes import is_code

SMALLEST_CODE_AH = 60.0
"""Smaller codes, such as 3.2767 Ah, are too likely to be true."""
CODE_WITHIN = 0.2
"""A code is true if it lies within this share of the cell's typical capacity."""
OTHER_UNIT_FACTOR = 30.0
"""Two capacities of one cell that are further apart than this factor are in different units."""


def is_capacity_code(capacity_ah: Floats) -> Bools:
    """Whether each capacity is a no-data code, such as 655.35 Ah."""
    return np.asarray((capacity_ah >= SMALLEST_CODE_AH) & is_code(capacity_ah))


def implausible_capacities(capacity_ah: Floats) -> Bools:
    """Which of one cell's capacities are not positive, are no-data codes, or are in another unit than most.

    >>> implausible_capacities(np.array([98, 97, 655.35, 655.35, 655.35, 97_000, 96, 0])).nonzero()[0].tolist()
    [2, 3, 4, 5, 7]
    """
    positive, code = np.isfinite(capacity_ah) & (capacity_ah > 0), is_capacity_code(capacity_ah)
    ordinary_ah = capacity_ah[positive & ~code]
    if not len(ordinary_ah):
        return np.ones(len(capacity_ah), bool)
    with np.errstate(over="ignore"):
        share = capacity_ah / np.quantile(ordinary_ah, 0.5, method="lower")
    # A cell that has failed may hold almost nothing, so a low value is false only if it is typical in a larger unit.
    in_larger_unit = (np.abs(share * 100 - 1) < CODE_WITHIN) | (np.abs(share * 1000 - 1) < CODE_WITHIN)
    false: Bools = ~positive | (code & (np.abs(share - 1) > CODE_WITHIN)) | (share > OTHER_UNIT_FACTOR) | in_larger_unit
    return false


def implausible_soh(soh_percent: Floats) -> Bools:
    """Which states of health no cell can have, such as the 0 and 255 that a BMS sends when it does not know."""
    return ~((soh_percent > SOH_RANGE_PERCENT[0]) & (soh_percent <= SOH_RANGE_PERCENT[1]))


def unit_mismatch(capacity_ah: Floats, nominal_capacity_ah: float | None) -> str | None:
    """A sentence for the user if one cell's capacities and its nominal capacity cannot be in the same unit.

    >>> unit_mismatch(np.array([1070.0, 1065.0]), 1.1)
    'its capacities are near 1,069 Ah but its nominal capacity is 1.1 Ah: check the units (Ah, not mAh or percent)'
    """
    if not nominal_capacity_ah or not len(capacity_ah):
        return None
    typical_ah = float(np.quantile(capacity_ah, 0.75))
    # No cell holds twice its rating, and none is in service with a twentieth of it.
    if 0.05 < typical_ah / nominal_capacity_ah < 2:
        return None
    return (
        f"its capacities are near {typical_ah:,.4g} Ah but its nominal capacity is {nominal_capacity_ah:,.4g} Ah: "
        "check the units (Ah, not mAh or percent)"
    )
