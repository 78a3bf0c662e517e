"""The fields of a forecast that look ahead, whichever model gave its dates: health, cycles and a what-if's gain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kneecast.arrays import Floats
from kneecast.life.habits import Change, Habits
from kneecast.messages import Event, Trajectory
from kneecast.messages.outputs import Cycles, Gain
from kneecast.model.forecast.cases import Case
from kneecast.model.forecast.present import cycles_so_far
from kneecast.parameters import health as given
from kneecast.units import DAY_S, YEAR_S, Z_90

_ENOUGH_EVIDENCE = 0.5
"""A gain rests on the fleet once that has removed this share of the variance that the priors leave."""
_SHIFT_AT_END = -0.25
"""A trajectory is shifted to start at the present health. The shift falls evenly from 1 towards this, and so is gone
four fifths of the way along."""
_OF_NEW_CELLS = Z_90 * given.NEW.sd
_CARRIED_SOH = 0.005
"""Once the trajectory has carried health this far below its last reading, what carried it is named as its source."""


def future_health(case: Case, trajectory: Floats) -> dict[str, Any]:
    """The trajectory on the cell's clock, and the present health, which is its first point.

    A health that was measured some time ago is carried to the present by the trajectory. One that is estimated from
    ordinary use is already current, so the trajectory is moved to start from it.
    """
    age_s, soh, lower, upper = trajectory
    health = case.health
    if health.soh is not None and health.lower is not None and health.upper is not None:
        below, above = soh - lower, upper - soh
        if health.fused:
            soh = np.minimum.accumulate(soh + (health.soh - soh[0]) * np.linspace(1, _SHIFT_AT_END, len(soh)).clip(0))
            below, above = np.maximum(below, health.soh - health.lower), np.maximum(above, health.upper - health.soh)
            below[0], above[0] = health.soh - health.lower, health.upper - health.soh
        lower, upper = soh - below, soh + above
    elif not len(health.curve):  # it is carried on from new, and new cells differ
        lower, upper = soh - np.hypot(soh - lower, _OF_NEW_CELLS), soh + np.hypot(upper - soh, _OF_NEW_CELLS)
    history = case.seen.history
    time_s = [history.last_s, *(history.start_s + case.clock.age_s(age_s[1:])).round(1).tolist()]
    middles, lowers, uppers = np.round(np.maximum([soh, lower, upper], 0), 4).tolist()
    fields = {"soh": middles[0], "soh_lower": lowers[0], "soh_upper": uppers[0]}
    if not health.fused and health.soh is not None and health.lower is not None and health.upper is not None:
        # Held-out errors are measured against readings, so they do not include the error of a reading itself.
        of_reading = health.upper - health.soh
        fields["soh_lower"] = min(lowers[0], round(max(middles[0] - min(of_reading, health.soh - health.lower), 0), 4))
        fields["soh_upper"] = max(uppers[0], round(middles[0] + of_reading, 4))
    # A reading that is hardly out of date needs no carrying.
    is_carried = not health.fused and (health.soh is None or health.curve.smooth[-1] - middles[0] > _CARRIED_SOH)
    if health.soh is None and upper[0] - lower[0] > given.VAGUEST_UNSEEN:
        fields = {}
    elif is_carried and case.track.usage:
        reason = "Health is carried on from its last reading, or from new, by the fade summed from its time in range."
        fields |= {"health_sources": ["fade_model", *health.sources], "health_reason": reason}
    elif health.soh is None:
        fields = {}  # what cells like it usually hold by now is no measure of this one
    elif is_carried:
        reason = "Health is carried on from its last reading along its forecast. A new check-up would settle it."
        fields |= {"health_sources": ["forecast", *health.sources], "health_reason": reason}
    return fields | {"trajectory": Trajectory(time_s=time_s, soh=middles, lower=lowers, upper=uppers)}


def with_remaining(case: Case, eol: Event, change: Change) -> Cycles | None:
    """Its cycles so far, with those that are left at its coming rate of use."""
    history, habits, cycles = case.seen.history, Habits.of(case.seen), cycles_so_far(case.seen)
    if cycles is None or eol.time_s is None or history.last_s is None:
        return cycles
    if history.cell.cycle_s or not habits:
        rate = change.use_factor / (history.cell.cycle_s or np.inf)
    else:
        rate = habits.changed(change).coming_cycles_per_year / YEAR_S
    times_s = {"remaining": eol.time_s, "remaining_lower": eol.lower_s, "remaining_upper": eol.upper_s}
    left = {name: round(rate * max((time_s or 0) - history.last_s, 0), 1) for name, time_s in times_s.items()}
    return cycles.model_copy(update=left | {"per_day": cycles.per_day and round(rate * DAY_S, 4)})


def gain(case: Case, change: Change, gains_s: Sequence[float], evidence: float = 0.0) -> Gain:
    """`gains_s` has the gain and the two ends of its interval."""
    habits = Habits.of(case.seen) or Habits.ordinary()
    is_thermal = change.warmer_by or change.kept_within_c != Change().kept_within_c
    unlogged = {
        "its temperature is not logged, and is taken to be 25 °C": (is_thermal, habits.temperature_c),
        "its SOC is not logged, so a limit on that is left out": (change.soc_limit, habits.soc),
        "its charging is not logged, so a limit on that is left out": (change.charge_rate_limit, habits.charge_rate),
    }
    notes = [note for note, (asked, spread) in unlogged.items() if asked and not spread.seconds.any()]
    middle_s, lower_s, upper_s = (round(float(one), 0) for one in gains_s)
    return Gain(
        gain_s=middle_s,
        lower_s=min(lower_s, middle_s),
        upper_s=max(upper_s, middle_s),
        basis="fleet" if evidence >= _ENOUGH_EVIDENCE and not notes else "priors",
        evidence=round(evidence, 2),
        note="; ".join(notes) or None,
    )
