"""What set a cell's date, in a few plain sentences: what was measured, what became of similar cells, and its use."""

import numpy as np

from kneecast.health.curve import Curve
from kneecast.life.futures import Draws
from kneecast.model.field import FieldLife
from kneecast.model.forecast.cases import Case
from kneecast.model.forecast.estimates import Estimate
from kneecast.model.young.projection import Projection
from kneecast.units import DAY_S, YEAR_S, in_words

_CLEARLY = 1.4
"""A rate of fade is called faster or slower than before only beyond this ratio."""
_NOTABLE = 0.1
"""What the law of wear misses is mentioned if it moves the logarithm of remaining life by more than this."""
_LEAST_FADE_SOH = 0.002
"""A loss smaller than this is not compared with the one before it, since both may be noise."""


def reasons(case: Case, life: Estimate | None, projection: Projection | None) -> list[str]:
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
            so_far = f"and it has had {_duration(case.age_s, cycle_s)} of that"
            sentences.append(f"the training cells that were once most like it lived {lived}, {so_far}")
        sentences += life.drivers
    return sentences


def field_reasons(life: FieldLife, case: Case, draws: Draws) -> list[str]:
    """The same for a cell in the field."""
    sentences = _recent_fade(case.health.curve, case.seen.history.cell.cycle_s)
    ended = f"of which {life.lives} reached end of life" if life.lives else "of which none has reached end of life"
    sentences.append(f"its curve is drawn from its own record and those of {life.packs} training packs, {ended}")
    if (habits := draws.record.habits) and life.packs > 1:
        (gradual, knee), per_day = draws.beside_usual, habits.coming_cycles_per_year * DAY_S / YEAR_S
        sentences.append(
            f"at its recent {per_day:.2g} full cycles a day and its time in range, it fades {gradual:.1f} times as "
            f"fast as a typical pack of its cohort, and nears a knee {knee:.1f} times as fast"
        )
    if abs(draws.longer) > _NOTABLE:
        sentences.append(
            f"in training packs, time in range like its own went with {np.exp(draws.longer):.1f} times the remaining "
            "life that the curve alone gave, and that is allowed for"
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
