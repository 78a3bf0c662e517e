"""One cell made ready for forecasting: its health, its use and its clock."""

from dataclasses import dataclass

from kneecast.health.assessment import Health, assess
from kneecast.health.cohort import LearntHealth
from kneecast.health.inputs import Observations
from kneecast.history import CellHistory
from kneecast.life.habits import Change, Habits
from kneecast.model.life.clock import CellClock
from kneecast.model.missed import inputs_at
from kneecast.model.parts import Parts
from kneecast.model.track import Track
from kneecast.paper.features import Usage


@dataclass(frozen=True, eq=False)
class Case:
    """A cell that is to be forecast."""

    seen: Observations
    health: Health
    learnt: LearntHealth | None
    clock: CellClock
    track: Track
    objection: str | None = None
    """What is unfamiliar in the cell's use or record, in words, if anything is."""
    longer: float = 0.0
    """In the field, what its time in range adds to the logarithm of the remaining life that the curve gives."""

    @classmethod
    def of(
        cls, parts: Parts, history: CellHistory, usage: Usage | None, change: Change, without_fold: int | None
    ) -> "Case":
        seen, meter, learnt = Observations(history, parts.settings), parts.state_builder.meter, parts.taught_health
        if not meter.ranges:
            usage = None
        elif usage is None and history.windows:
            usage = meter.count(history.windows, history.start_s)
        if learnt and without_fold is not None:
            learnt = learnt.without(without_fold)
        objection = parts.known_use.objection(usage, meter, parts.in_field) if usage else None
        # Of a cell cycled like the training cells, their model of fade knows more than the shape of its charges.
        health = assess(seen, learnt, by_shape=parts.in_field or not usage or seen.partly_cycled)

        longer = 0.0
        if parts.field and parts.field.missed and usage and without_fold is None:  # the process saw every fold
            longer = float(parts.field.missed.longer(inputs_at(meter, usage, seen.age_s)[None])[0])
        clock = CellClock(seen.age_s)
        if change and not parts.field:  # the curve's own draws take the change in
            clock = CellClock.of(seen.age_s, Habits.of(seen), change, in_cycles=history.cell.cycle_s is not None)
        if parts.in_field or health.fused or health.doubt or (usage and seen.partly_cycled):
            usage = None  # only whole cycles like the training cells' can be replayed
        track = Track(history.cell.cell_id, health.curve, usage)
        if not parts.field:  # the regressors need an early life like the training cells'
            objection = objection or parts.peers.objection(track.curve)
        return cls(seen, health, learnt, clock, track, objection, longer)

    @property
    def age_s(self) -> float:
        """The cell's age at its latest datum."""
        return self.seen.age_s
