"""What a model keeps of a cohort in the field, whose dates come from the curve in `kneecast.life`."""

from dataclasses import dataclass

import numpy as np

from kneecast.life.cohort import Cohort, Prior
from kneecast.life.curve import Record
from kneecast.life.futures import Draws, Futures
from kneecast.life.habits import Change, Habits
from kneecast.model.missed import Missed
from kneecast.model.young.lab import Lab


@dataclass(frozen=True, eq=False)
class FieldLife:
    cohort: Cohort
    packs: int
    """How many packs it learnt from."""
    longest_s: float
    """The greatest age that any of them was seen at."""
    borrowed: Prior | None = None
    """What an imported model expected of the cohort."""
    imported: Lab | None = None
    """That model, if it was of a lab. It is kept in case these cells come to be measured as often."""
    missed: Missed | None = None

    @property
    def lives(self) -> int:
        return self.cohort.lives

    def as_prior(self) -> Prior | None:
        """What another fleet, or the next refit of this one, can borrow."""
        return self.borrowed or (self.cohort.as_prior() if self.lives else None)

    def check(self, ranges: int) -> None:
        """Forecast one made-up pack, so that a file whose arrays do not fit together fails when it is loaded."""
        if self.missed:
            self.missed.longer(np.zeros((1, 1 + ranges)))
        record = Record(np.array([0, self.longest_s]), np.array([1, 0.95]), np.zeros(2), Habits.ordinary())
        if not np.isfinite(Futures(Draws.of(record, self.cohort.without(None)), 0.0, Change()).paths()).all():
            raise ValueError("it gives no finite forecast")

    def notes(self) -> list[str]:
        borrowing = "an imported model gave the shape of the curve that this fleet's own packs then moved"
        return [borrowing] if self.borrowed else []
