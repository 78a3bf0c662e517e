"""What set a cell's date, in a few plain sentences: what was measured, what became of similar cells, and its use."""

import numpy as np

from kneecast.health.curve import Curve
from kneecast.model.forecast.cases import Case
from kneecast.model.forecast.estimates import Estimate
from kneecast.model.parts import Parts
from kneecast.model.young.projection import Projection
from kneecast.units import DAY_S, in_words

_CLEARLY = 1.4
"""A rate of fade is called faster or slower than before only beyond this ratio."""
_LEAST_FADE_SOH = 0.002
"""A loss smaller than this is not compared with the one before it, since both may be noise."""


def reasons(parts: Parts, case: Case, life: Estimate | None, projection: Projection | None) -> list[str]:
    """The sentences of a forecast's `drivers`, with the most important first."""
    cycle_s = case.seen.history.cell.cycle_s
    sentences = _recent_fade(case.health.curve, cycle_s)
    if projection:
        sentences += projection.drivers
    elif life:
        if life.similar_lives_s:
            lives_s = min(life.similar_lives_s), max(life.similar_lives_s)
            shortest, longest = (_duration(life_s, cycle_s) for life_s in lives_s)
            lived = shortest if shortest == longest else f"from {shortest} to {longest}"
            at_usual = " at the cohort's typical use" if parts.clock.typical_rate else ""
            so_far = f"and it has had {_duration(case.age_s, cycle_s)} of that"
            sentences.append(f"the training cells that were once most like it lived {lived}{at_usual}, {so_far}")
        sentences += life.drivers
    if case.use and parts.clock.typical_rate:
        per_day, typical = case.use.recent_rate() * DAY_S, parts.clock.typical_rate * DAY_S
        sentences.append(
            f"it has lately made {per_day:.2g} full cycles a day, where {typical:.2g} is typical, "
            f"and {parts.clock.share:.0%} of this cohort's ageing goes with use"
        )
    return sentences


def _duration(duration_s: float, cycle_s: float | None) -> str:
    return f"{duration_s / cycle_s:,.0f} cycles" if cycle_s else in_words(duration_s)


def _recent_fade(curve: Curve, cycle_s: float | None) -> list[str]:
    if len(curve) < 2:
        return []
    span_s = max(curve.age_s[-1] / 4, curve.age_s[-1] - curve.age_s[-2])
    earlier, before, now = np.interp(curve.age_s[-1] - span_s * np.array([2, 1, 0]), curve.age_s, curve.smooth)
    lost, lost_before = before - now, earlier - before
    moved = "fell" if lost >= 0 else "rose"
    sentence = f"capacity {moved} by {100 * abs(lost):.1f} points over the last {_duration(span_s, cycle_s)}"
    if lost > _LEAST_FADE_SOH and curve.age_s[-1] - 2 * span_s >= curve.age_s[0]:
        if lost > _CLEARLY * lost_before:
            sentence += ", faster than before"
        elif lost_before > _CLEARLY * lost:
            sentence += ", more slowly than before"
        else:
            sentence += ", much as before"
    return [sentence]
