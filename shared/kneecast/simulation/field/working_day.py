"""How a pack's charge moves within a day: a rough discharge in shifts, a rest, and a charge that tapers."""

import numpy as np

from kneecast.arrays import Floats
from kneecast.simulation.field.diary import Diary
from kneecast.simulation.field.duties import Duty

TAPER_DEPTH = 0.03
"""The charging current dies away over the last this much of the nominal capacity."""
OVERSHOOT = 0.1
"""The taper aims past its end by this share of its depth, so that it ends at a small current instead of never."""


def depth_through_days(random: np.random.Generator, duty: Duty, diary: Diary, days: slice, per_day: int) -> Floats:
    """The depth below full, with a row for each day and a column for each sample and for the day's end."""
    hour = np.arange(per_day + 1) * 24 / per_day
    morning, evening = diary.morning_depth[days, None], diary.evening_depth[days, None]
    next_morning = diary.morning_depth[1:][days, None]

    working = np.any([(hour > begins) & (hour <= ends) for begins, ends in duty.discharge_hours], axis=0)
    load = working * np.maximum(random.normal(1, duty.load_roughness, (len(evening), len(hour))), -0.5)
    delivered = np.cumsum(load, axis=1)
    discharged = (evening - morning) * np.clip(delivered / delivered[:, -1:], 0, 1)

    # Constant current until TAPER_DEPTH is left, and then a current that decays until the charger cuts it off.
    needed = evening - next_morning
    unfilled = needed - duty.charge_rate * np.maximum(hour - duty.charge_starts_h, 0)
    taper, aim = np.minimum(needed, TAPER_DEPTH) + 1e-12, 1 + OVERSHOOT
    tapered = taper * (aim * np.exp(np.minimum(unfilled / taper - 1, 0) / aim) - OVERSHOOT)
    unfilled = np.where(unfilled > taper, unfilled, np.clip(tapered, 0, needed))
    depth: Floats = morning + discharged - (needed - unfilled)
    return depth


def charge_ends_h(duty: Duty, needed: Floats) -> Floats:
    """The hour of the working day at which a charge of `needed` nominal capacities is cut off."""
    taper, aim = np.minimum(needed, TAPER_DEPTH), 1 + OVERSHOOT
    ends_h: Floats = duty.charge_starts_h + (needed - taper + taper * aim * np.log(aim / OVERSHOOT)) / duty.charge_rate
    return ends_h
