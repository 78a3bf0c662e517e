"""One cell made ready for forecasting: its health, its clock, and its curve against wear."""

from dataclasses import dataclass

from kneecast.features import Usage
from kneecast.health.assessment import Health, assess
from kneecast.health.inputs import Observations
from kneecast.history import CellHistory
from kneecast.model.life.clock import CellClock
from kneecast.model.life.use import Use
from kneecast.model.parts import Parts
from kneecast.model.track import Track


@dataclass(frozen=True, eq=False)
class Case:
    """A cell that is to be forecast.

    The ages of its track, and of every estimate made from it, are *wear*: age on the cohort's own clock, which mixes
    calendar time with use. `clock` turns wear back into time.
    """

    seen: Observations
    health: Health
    use: Use | None
    clock: CellClock
    track: Track
    objection: str | None = None
    """What is unfamiliar in the cell's use or record, in words, if anything is."""

    @classmethod
    def of(
        cls, parts: Parts, history: CellHistory, usage: Usage | None, use_factor: float, without_fold: int | None
    ) -> "Case":
        seen, meter, learnt = Observations(history, parts.settings), parts.reader.meter, parts.taught_health
        if not parts.fade:
            usage = None
        elif usage is None and history.windows:
            usage = meter.count(history.windows, history.start_s)
        if learnt and without_fold is not None:
            learnt = learnt.without(without_fold)
        objection = parts.known_use.objection(usage, meter, parts.in_field) if usage else None
        # Of a cell cycled like the training cells, their model of fade knows more than the shape of its charges.
        health = assess(seen, learnt, by_shape=parts.in_field or not usage or seen.partly_cycled)

        use = Use.of(seen)
        clock = parts.clock.of_cell(use, seen.age_s, use_factor, in_cycles=history.cell.cycle_s is not None)
        if parts.in_field or health.fused or health.doubt or (usage and seen.partly_cycled):
            usage = None  # only whole cycles like the training cells' can be replayed
        track = Track(history.cell.cell_id, clock.worn(health.curve), usage)
        return cls(seen, health, use, clock, track, objection or parts.peers.objection(track.curve))

    @property
    def age_s(self) -> float:
        """The cell's wear at its latest datum."""
        return self.clock.wear_now_s
