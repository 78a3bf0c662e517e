"""The knee and end of life that a cell's readings already show, with no model."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kneecast.errors import BadInput
from kneecast.health.curve import Curve, middle
from kneecast.health.knees import KNEE_METHODS, LIFE, bends
from kneecast.history import CellHistory
from kneecast.messages import Event, Knee
from kneecast.settings import CohortSettings

FEWEST_KNEE_READINGS = 4
"""A knee lies between two lines, and each of those needs two readings."""
LEAST_FADE_SOH = 0.002
"""A loss of health smaller than this, beside the noise, counts as none."""
_BEND_IN_NOISES, _BEND_IN_RECOVERIES = 1.5, 4
"""A bend must exceed these multiples of the readings' noise, and of the most capacity that the cell ever regained."""
_PAUSE_OF_LIFE, _PAUSE_IN_GAPS = 3, 10
"""A gap is a pause if it is longer than the life divided by the first, and than the usual gap times the second."""


@dataclass(frozen=True)
class Observation:
    """What has been measured of a cell. Times are on its own clock.

    A knee of state `none` is final only if it is `observed`; otherwise the curve has not bent so far.
    """

    knee: Knee
    eol: Event
    soh: float | None


def observe(history: CellHistory, settings: CohortSettings | None = None, method: str = "bisector") -> Observation:
    """Read a cell's knee, end of life and present state of health from its capacity readings, with no model.

    Args:
        history: The cell.
        settings: How health and end of life are defined. By default, life ends at 80% of the nominal capacity.
        method: How the knee is placed: `bisector`, `bacon-watts` or `bacon-watts-onset`.

    Returns:
        Its `knee`, `eol` and `soh`. A knee is placed on the whole curve, so it has no time until the cell has fallen to
            the cohort's `knee_soh`.

    Raises:
        BadInput: If there is no such method.

    >>> from kneecast.history import make_readings
    >>> from kneecast.messages import Cell
    >>> days = np.arange(120)
    >>> readings = make_readings(days * 86_400, np.minimum(1 - days / 2000, 1.6 - days / 125))
    >>> seen = observe(CellHistory(Cell(cell_id="a", nominal_capacity_ah=1), readings))
    >>> round(seen.knee.time_s / 86_400), round(seen.eol.time_s / 86_400)
    (80, 100)
    """
    if method not in KNEE_METHODS:
        raise BadInput(f"there is no knee method {method!r}; choose from {', '.join(KNEE_METHODS)}")
    settings = settings or CohortSettings()
    return observe_curve(Curve.of(history, settings), history.start_s, settings, method)


def observe_curve(curve: Curve, start_s: float, settings: CohortSettings, method: str = "bisector") -> Observation:
    """Do what `observe` does, for a curve whose age was zero at the time `start_s`."""
    if not len(curve):
        return Observation(Knee(method=method), Event(), None)
    # One or two low readings with nothing before them may be spikes.
    unconfirmed = len(curve) < 3 and curve.starts_below(settings.eol_soh)
    life_s = None if unconfirmed else curve.crossing_s(settings.eol_soh)
    if life_s is not None:
        eol = Event(state="passed", time_s=start_s + life_s, observed=True)
    else:
        eol = Event(state="beyond_horizon" if is_level(curve) else "undetermined")
    return Observation(_knee(curve, start_s, settings, method), eol, round(float(curve.smooth[-1]), 5))


def is_level(curve: Curve) -> bool:
    """Whether enough readings show no fade at all."""
    third = len(curve) // 3
    if third < 2:
        return False
    fade = curve.soh[:third].mean() - curve.soh[-third:].mean()
    from_peak = curve.smooth.max() - curve.smooth[-1]
    return bool(fade < LEAST_FADE_SOH + 3 * curve.noise / third**0.5 and from_peak < LEAST_FADE_SOH + 5 * curve.noise)


def _knee(curve: Curve, start_s: float, settings: CohortSettings, method: str) -> Knee:
    level = settings.knee_soh or settings.eol_soh
    end_s = curve.crossing_s(level)
    first_s, last_s = curve.age_s[0], curve.age_s[-1] if end_s is None else end_s
    gaps_s = np.diff(curve.age_s[: np.searchsorted(curve.age_s, last_s) + 1])
    if len(gaps_s) + 1 < FEWEST_KNEE_READINGS:
        return Knee(method=method)
    age_s = first_s + LIFE * (last_s - first_s)
    soh = curve.at(age_s)
    if last_s > curve.age_s[-1]:
        soh = np.where(age_s > curve.age_s[-1], np.interp(age_s, [curve.age_s[-1], last_s], [soh[-1], level]), soh)
    # Capacity that comes back after rests wanders far more than it scatters from one reading to the next.
    recovery = float(np.max(soh[20:] - np.minimum.accumulate(soh[20:])))
    state: Literal["none", "undetermined"] = "none"
    if bends(soh, max(_BEND_IN_NOISES * curve.noise, _BEND_IN_RECOVERIES * recovery)):
        # A test that was paused for much of its length bends where it resumed, which says nothing of the cell.
        paused = gaps_s.max() > max((last_s - first_s) / _PAUSE_OF_LIFE, _PAUSE_IN_GAPS * middle(gaps_s))
        if end_s is not None and not paused:
            knee_s = first_s + float(KNEE_METHODS[method](soh)) * (last_s - first_s)
            return Knee(state="passed", time_s=start_s + knee_s, observed=True, method=method)
        state = "undetermined"
    return Knee(state=state, observed=end_s is not None and state == "none", method=method)
