"""The chances of claims in a fleet too large to read cell by cell.

These are the rules of `warranties` on arrays, with each pack's own date, and the band of the cell that limits it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from kneecast.arrays import Floats, Records
from kneecast.planning.dates import EDGE_SCORE, Dates
from kneecast.planning.summaries import Bands, Summaries
from kneecast.planning.warranties import NARROWEST_MARGIN_SOH, READING_MARGIN_SOH, SETTLED_SCORE, Warranty
from kneecast.units import CALENDAR_FROM_S, DAY_S, YEAR_S


def rough_chances(
    packs: Summaries, warranties: Sequence[Warranty | None], with_bands: Callable[[Summaries], Summaries]
) -> Floats:
    """Each pack's chance under the warranty of its kind, or NaN. `with_bands` fetches the bands that are needed."""
    own, (soh, *limits) = packs.figures, _terms(packs, warranties)
    ends_s = _ends_s(own, *limits)
    dates = Dates.of(own["eol_time_s"], own["eol_lower_s"], own["eol_upper_s"], own["as_of_s"])
    scores = dates.scores(ends_s[:, None])[:, 0]
    # A date answers only for the health that ends life.
    rest = np.isnan(scores) | ~np.isclose(soh, own["eol_soh"])
    by_band = _scores_by_now(own, soh, ends_s)
    if (in_band := rest & (own["band_from_s"] <= ends_s) & (ends_s <= own["band_until_s"])).any():
        by_band[in_band] = _scores(soh[in_band], *Bands(with_bands(packs.where(in_band))).at(ends_s[in_band]))
    # Whatever has reached end of life has passed every higher health, and the reverse holds for a lower one.
    side = np.sign(soh - own["eol_soh"])
    bound_holds = side * scores >= np.where(np.isnan(by_band), SETTLED_SCORE, side * by_band)
    scores = np.where(rest & ~bound_holds, by_band, scores)
    return np.where(own["nameplate_in_doubt"], np.nan, ndtr(scores))


def _terms(packs: Summaries, warranties: Sequence[Warranty | None]) -> Floats:
    terms = [(one.soh, one.years, one.until_s, one.cycles) if one else (None,) * 4 for one in warranties]
    return np.array(terms, float).reshape(-1, 4).T[:, packs.kind_numbers]


def _ends_s(own: Records, years: Floats, until_s: Floats, cycles: Floats) -> Floats:
    """The first of the limits that are given; NaN if any of them cannot be dated."""
    as_of_s, started_at_s = own["as_of_s"], own["started_at_s"]
    by_date = np.where((until_s >= CALENDAR_FROM_S) == (as_of_s >= CALENDAR_FROM_S), until_s, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        by_use = as_of_s + (cycles - own["cycles_so_far"]) / own["cycles_per_day"] * DAY_S
    by_cycles = np.where(np.isnan(own["cycle_s"]), by_use, started_at_s + cycles * own["cycle_s"])
    limits = (years, started_at_s + years * YEAR_S), (until_s, by_date), (cycles, by_cycles)
    ends_s = np.min([np.where(np.isnan(given), np.inf, end_s) for given, end_s in limits], axis=0)
    return np.where(np.isfinite(ends_s + as_of_s), ends_s, np.nan)


def _scores_by_now(own: Records, soh: Floats, ends_s: Floats) -> Floats:
    """Health only falls, so the present one may settle the matter without a band."""
    lower = np.where(np.isnan(own["cell_lower"]), own["cell_soh"] - READING_MARGIN_SOH, own["cell_lower"])
    upper = np.where(np.isnan(own["cell_upper"]), own["cell_soh"] + READING_MARGIN_SOH, own["cell_upper"])
    now = _scores(soh, own["cell_soh"], lower, upper)
    return np.where(np.sign(ends_s - own["as_of_s"]) * now >= SETTLED_SCORE, now, np.nan)


def _scores(level: Floats, soh: Floats, lower: Floats, upper: Floats) -> Floats:
    margin = np.maximum(np.where(level > soh, upper - soh, soh - lower), NARROWEST_MARGIN_SOH)
    return np.asarray(EDGE_SCORE * (level - soh) / margin)
