"""A pack's cells as offsets from its median cell, in the form that the filter takes them."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.findings.fit import memory
from kneecast.findings.offsets import Offsets
from kneecast.health.filter import State
from kneecast.history import CellHistory
from kneecast.parameters import health as given
from kneecast.units import DAY_S

SIGNS = ("capacity", "fall of capacity", "resistance")
"""What a cell's voltage shows of it, beside the median cell's. A cohort's check-ups teach the weight of each."""
USUAL_WEIGHTS = np.array([1.0, given.UNSEEN_AGEING, 0.0])
FLAT_WEIGHTS = np.array([*given.FLAT_OFFSET_WEIGHTS, 0.0])


@dataclass(frozen=True, eq=False)
class Mates:
    """Tables have a row for each of `age_s`, and a column for each cell."""

    cells: tuple[str, ...]
    """Empty if the cells have no names. The one column is then the weakest."""
    age_s: Floats
    signs: Floats
    """With a last axis for `SIGNS`."""
    offset: Floats
    error: Floats
    hidden: Floats
    hidden_error: Floats
    """The weakest cell's health less what the pack delivers, which rebalancing would bring back, and its error."""

    @classmethod
    def of(cls, history: CellHistory, reference_ah: float, weights: Floats = USUAL_WEIGHTS) -> "Mates":
        if not (offsets := history.log.offsets):
            none = np.zeros((1, 1))
            return cls((), none[0], np.zeros((1, 1, len(SIGNS))), none, none, none[0], none[0])
        share = 1 if offsets.cells else given.WEAKEST_SHARE_OF_SPREAD
        # A cell that ages early may have been among the largest, so its fall counts from its own best.
        fall = np.minimum(offsets.capacity - np.maximum.accumulate(_recent(offsets, offsets.capacity)), 0)
        if offsets.cells:
            fall -= np.median(fall, axis=1, keepdims=True)
        resistance = _recent(offsets, offsets.resistance.likely_excess.clip(-0.5, 0.5))
        signs = share * np.stack([offsets.capacity, fall, resistance], axis=-1)
        hidden, hidden_error = offsets.recoverable_at(offsets.time_s, reference_ah)
        age_s, error = offsets.time_s - history.start_s, given.OFFSET_ERROR_SHARE * offsets.capacity_error
        return cls(offsets.cells, age_s, signs, signs @ weights, error, hidden, hidden_error)

    def _at(self, age_s: Floats, values: Floats) -> Floats:
        return np.interp(age_s, self.age_s, values)

    def _columns(self, position: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Where a cell stands in the tables. None, or a name that they lack, is whichever is the weakest."""
        rows = np.arange(len(self.age_s))
        if position in self.cells:
            return rows, np.full(len(rows), self.cells.index(position))
        return rows, self.offset.argmin(axis=1)

    def signs_at(self, age_s: Floats, position: str | None) -> Floats:
        return np.column_stack([self._at(age_s, sign) for sign in self.signs[self._columns(position)].T])

    def error_at(self, age_s: Floats, position: str | None) -> Floats:
        return self._at(age_s, self.error[self._columns(position)])

    def hidden_at(self, age_s: Floats) -> tuple[Floats, Floats]:
        hidden, error = self._at(age_s, self.hidden), self._at(age_s, self.hidden_error)
        when_new = np.exp(-age_s / given.FIRST_BALANCING_S) * (error > 0)
        return hidden + when_new * given.HIDDEN_WHEN_NEW.mean, np.hypot(error, when_new * given.HIDDEN_WHEN_NEW.sd)

    def cell_rows(self, age_s: Floats, position: str | None) -> Floats:
        """What the state is multiplied by to give a cell's health at these ages: h + γδ + e."""
        own, weakest = self._columns(position), self._columns(None)
        offset, error = self.offset[own], self.error[own]
        # A cell shares the error of the weakest as far as it may be the weakest.
        alike = np.exp(-0.5 * ((offset - self.offset[weakest]) / np.maximum(error, 1e-9)) ** 2)
        rows = np.zeros((len(age_s), len(State)))
        rows[:, State.HEALTH], rows[:, State.OFFSET_GAIN] = 1, self._at(age_s, offset)
        rows[:, State.WEAKEST_ERROR] = self._at(age_s, alike * error)
        rows[:, State.OWN_ERROR] = self._at(age_s, np.sqrt(1 - alike**2) * error)
        return rows


def fanned_out(history: CellHistory, age_s: Floats) -> Floats:
    """How far the cells have risen against the median cell by these ages, on average.

    Cells reach their knees one by one. So those that have not seem to grow once the median cell has passed its own.
    """
    if not ((offsets := history.log.offsets) and offsets.cells):
        return np.zeros(len(age_s))
    rise = np.maximum(offsets.capacity - np.minimum.accumulate(_recent(offsets, offsets.capacity)), 0)
    return np.asarray(np.interp(history.start_s + age_s, offsets.time_s, rise.mean(axis=1)))


def _recent(offsets: Offsets, table: Floats) -> Floats:
    """Each period's row, averaged with those of the weeks before it."""
    spans_s = np.diff(offsets.time_s, prepend=offsets.time_s[0] - DAY_S)
    weights = memory(offsets.time_s, given.OFFSET_STEADYING_S) * spans_s
    return np.asarray(weights @ table / weights.sum(axis=1, keepdims=True))
