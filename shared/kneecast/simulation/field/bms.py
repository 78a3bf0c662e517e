"""What a simulated battery management system (BMS) believes of its pack's charge and capacity.

It counts the current that it measures against the capacity that it believes in, so its state of charge (SOC) drifts.
It corrects the count at the end of a full charge, and after a rest if the voltage is steep enough there to tell.
"""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.simulation.field.diary import Diary
from kneecast.simulation.field.duties import CHEMISTRIES, Duty
from kneecast.simulation.field.working_day import charge_ends_h
from kneecast.units import DAY_S

REST_H = 1
TABLE_ERROR_V = 0.003
"""The error in reading SOC from a rested voltage, besides hysteresis."""
WORST_READING = 0.02
"""The BMS ignores a rested voltage that would leave its SOC more uncertain than this."""
RELEARNS_EVERY_CYCLES, RELEARNING_GAIN, RELEARNING_ERROR = 40, 0.5, 0.02
"""About once in so many full cycles the BMS measures the capacity, with this error, and goes this far towards it."""


@dataclass(frozen=True)
class Corrections:
    """The moments at which a BMS set its SOC afresh, in order. The first is when the pack was new."""

    age_s: Floats
    depth: Floats
    """The true depth below full."""
    soc: Floats
    capacity: Floats
    """What it counts against from then on, over the nominal capacity."""

    def last_at(self, age_s: Floats) -> "Corrections":
        """The correction that is in force at each age."""
        last = np.maximum(np.searchsorted(self.age_s, age_s, side="right") - 1, 0)
        return Corrections(self.age_s[last], self.depth[last], self.soc[last], self.capacity[last])


@dataclass(frozen=True)
class Bms:
    """One pack's BMS, with the errors of its current sensor."""

    current_gain: float
    current_offset: float
    """In nominal capacities an hour."""
    seed: int

    def soc(self, corrections: Corrections, age_s: Floats, depth: Floats) -> Floats:
        """The SOC that it shows, from 0 to 1, when the pack is truly at `depth`."""
        last = corrections.last_at(age_s)
        counted = self.current_gain * (last.depth - depth) + self.current_offset * (age_s - last.age_s) / 3600
        return np.clip(last.soc + counted / last.capacity, 0, 1)

    def corrections(self, duty: Duty, diary: Diary, usable: Floats) -> Corrections:
        """Those of the diary's first days, on which the pack truly holds `usable`."""
        random, chemistry, days = np.random.default_rng([self.seed, 0, 2]), CHEMISTRIES[duty.chemistry], len(usable)

        # A day has two chances, which are the columns: after its work, and after its charge.
        depth = np.column_stack([diary.evening_depth[:days], diary.morning_depth[1 : days + 1]])
        worked_h = np.full(days, duty.discharge_hours[-1][1])
        stopped_h = np.column_stack([worked_h, charge_ends_h(duty, depth[:, 0] - depth[:, 1])])
        full = depth == 0
        age_s = np.arange(days)[:, None] * DAY_S + (stopped_h + np.where(full, 0, REST_H)) * 3600

        true_soc = 1 - depth / np.maximum(usable, 1e-9)[:, None]
        error = np.where(full, 0, (TABLE_ERROR_V + chemistry.hysteresis_v) / chemistry.slope_v(true_soc))
        soc = random.normal(true_soc, error)
        capacity = np.ones(days) if duty.soc_against_nameplate else self._relearnt(random, diary, usable)
        made = error < WORST_READING
        return Corrections(
            age_s=np.append(0, age_s[made]),
            depth=np.append(diary.morning_depth[0], depth[made]),
            soc=np.append(1 - diary.morning_depth[0], soc[made]),
            capacity=np.append(1, capacity[np.nonzero(made)[0]]),
        )

    def _relearnt(self, random: np.random.Generator, diary: Diary, usable: Floats) -> Floats:
        """The capacity that it believes in on each day. It starts from the nameplate, and stands when parked."""
        believed = np.ones(len(usable))
        for day in np.flatnonzero(random.random(len(usable)) < diary.cycles[: len(usable)] / RELEARNS_EVERY_CYCLES):
            measured = usable[day] * self.current_gain * random.normal(1, RELEARNING_ERROR)
            believed[day:] += RELEARNING_GAIN * (measured - believed[day])
        return believed
