"""How each group of packs differs from the rest, and whether chance could explain that.

A pack counts once, since its cells age alike. The interval is that of a t-test, and takes in each pack's own error.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field
from scipy.special import stdtrit

from kneecast.arrays import Floats
from kneecast.history import CellHistory
from kneecast.units import DAY_S

FEWEST_PACKS = 3
"""With fewer on either side, no interval is given."""
FALSE_ALARMS = 0.05
"""The chance that any group of a random split is called clearly different, however many groups there are."""
HABITS = {
    "temperature_c": "Mean temperature",
    "soc_percent": "Mean state of charge",
    "charge_rate": "Rate of charging",
    "cycles_per_day": "Full cycles a day",
}


class Difference(BaseModel):
    """One group's mean, set against that of all other packs."""

    model_config = ConfigDict(frozen=True)

    group: str | None = Field(description="Null for the packs without the label")
    packs: int = Field(description="Those that have the figure")
    mean: float
    difference: float | None = Field(description="Its mean less that of the others; null if there are none")
    lower: float | None = Field(description="The intervals of all groups hold together 19 times in 20")
    upper: float | None = Field(description="Both ends are null if there are too few packs to tell")
    clear: bool = Field(description="The interval leaves out zero")


def differences(
    values: Mapping[str | None, ArrayLike], errors: Mapping[str | None, ArrayLike] | None = None
) -> list[Difference]:
    """From a value for each pack of each group, or NaN, and the standard deviations of those.

    The groups go in order of name, and last the packs that are in none.

    >>> hot, _ = differences({"hot": [3.0, 3.2, 3.4], "mild": [4.0, 4.2, 4.4]})
    >>> round(hot.difference, 2), round(hot.lower, 2), round(hot.upper, 2), hot.clear
    (-1.0, -1.45, -0.55, True)
    """
    sums = {}
    for group, given in values.items():
        every = np.asarray(given, float)
        if (known := ~np.isnan(every)).any():
            error = np.asarray(errors[group], float)[known] if errors else 0
            sums[group] = np.array([known.sum(), np.nansum(every), np.nansum(every**2), np.nansum(error**2)])
    total, found = np.sum(list(sums.values()), axis=0), []
    comparisons = len(sums) if len(sums) > 2 else 1
    for group in sorted(sums, key=lambda name: (name is None, name)):
        own, rest = sums[group], total - sums[group]
        gap = own[1] / own[0] - rest[1] / rest[0] if rest[0] else None
        lower = upper = None
        if gap is not None and min(own[0], rest[0]) >= FEWEST_PACKS:
            margin = _margin(own, rest, 1 - FALSE_ALARMS / 2 / comparisons)
            lower, upper = gap - margin, gap + margin
        is_clear = lower is not None and upper is not None and bool(lower > 0 or upper < 0)
        figures_of_group = {"packs": own[0], "mean": own[1] / own[0], "lower": lower, "upper": upper}
        found.append(Difference(group=group, difference=gap, clear=is_clear, **figures_of_group))
    return found


def _margin(own: Floats, rest: Floats, level: float) -> float:
    """Welch's, or Student's if that is wider, as it is when a few packs happen to lie close together."""
    counts, variances = np.array([own[0], rest[0]]), np.array([_variance(*own), _variance(*rest)])
    of_means, freedom = variances / counts, counts - 1
    welch = stdtrit(of_means.sum() ** 2 / (of_means**2 / freedom).sum(), level) * np.sqrt(of_means.sum())
    student = stdtrit(freedom.sum(), level) * np.sqrt(np.average(variances, weights=freedom) * (1 / counts).sum())
    return float(max(welch, student))


def _variance(count: float, total: float, squares: float, errors_squared: float) -> float:
    """Forecasts lie closer together than the lives that they foretell, so their errors are added to their scatter."""
    return max(squares - total**2 / count, 1e-9 * squares, 1e-12) / (count - 1) + errors_squared / count


def habits_of(history: CellHistory) -> dict[str, float]:
    """Those of `HABITS` that a pack's log shows."""
    if not (logged := history.log.rolled_up):
        return {}
    spreads = {name: logged.in_range.spread(name) for name in ("temperature_c", "soc_percent", "charge_a")}
    found = {
        name: float(np.average(spreads[name].values, weights=spreads[name].seconds))
        for name in ("temperature_c", "soc_percent")
        if spreads[name].seconds.any()
    }
    seconds, amperes = spreads["charge_a"]
    nominal_ah = None if history.cell.has_stand_in_nominal else history.cell.nominal_capacity_ah
    if nominal_ah and (charged_ah := seconds * amperes / 3600).any():
        found["charge_rate"] = float(np.average(amperes, weights=charged_ah)) / nominal_ah
        days = max(logged.last_s - logged.first_s, DAY_S) / DAY_S
        found["cycles_per_day"] = float(charged_ah.sum()) / nominal_ah / days
    return found
