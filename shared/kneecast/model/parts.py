"""Everything that training fits."""

from dataclasses import dataclass, replace

import numpy as np

from kneecast.health.cohort import LearntHealth
from kneecast.model.card import ModelCard
from kneecast.model.fade import FadeModel
from kneecast.model.field import FieldLife
from kneecast.model.life.inputs import PAST
from kneecast.model.life.predictor import Predictor
from kneecast.model.life.state import StateBuilder, States
from kneecast.model.peers import KnownUse, Peers
from kneecast.model.young.fleet import YoungFleet
from kneecast.model.young.lab import Lab
from kneecast.settings import CohortSettings


@dataclass(frozen=True, eq=False)
class Parts:
    """`schema.py` lists what is stored of this class, and of all that it holds."""

    settings: CohortSettings
    card: ModelCard
    folds: tuple[int, ...]
    """The fold of each of the card's cells."""
    state_builder: StateBuilder
    """What builds a cell's state."""
    fade: FadeModel | None
    peers: Peers
    known_use: KnownUse
    predictors: tuple[Predictor, ...]
    """The predictors for the end of life, and for the knee's level if that differs. There are none until a cell has
    died."""
    in_field: bool = False
    """Whether the training cells were only partly cycled, or seldom tested."""
    taught_health: LearntHealth | None = None
    """Formats 1 and 2 had a `health` of another kind, which is passed over."""
    young: YoungFleet | None = None
    """What gives dates while a cohort that is not in the field has few whole lives. A model of format 1 lacks it."""
    field: FieldLife | None = None
    """What gives all the dates of a cohort in the field. Up to format 3, predictors did."""
    only_for_whole_cycles: bool = False
    """Whether it must not date cells that are only partly cycled."""

    def without_fade_model(self) -> "Parts":
        """The same parts with no weight on the paper's model of fade, to measure what it adds. The intervals stay."""
        predictors = tuple(
            replace(one, calibration=replace(one.calibration, replay_weight=0.0, summed_weight=0.0))
            for one in self.predictors
        )
        return replace(self, predictors=predictors)

    def as_lab(self) -> Lab | None:
        """What another fleet can borrow from this model: the lives that it was itself adapted from, or else its own."""
        if self.field:
            return self.field.imported
        return (self.young and self.young.imported) or Lab.among(self.state_builder, self.predictors)

    @property
    def borrows(self) -> bool:
        """Whether it holds an imported model."""
        return bool((self.young and self.young.imported) or (self.field and self.field.borrowed))

    @property
    def can_lend(self) -> bool:
        """Whether it holds whole lives that another fleet could start from."""
        return bool(self.as_lab() or (self.field and self.field.as_prior()))

    def notes_on_borrowing(self) -> list[str]:
        source = self.field or self.young
        return source.notes() if source else []

    def check(self) -> None:
        """Run every predictor once, so that a file whose arrays do not fit together fails when it is loaded."""
        if len(self.folds) != len(self.card.cell_ids) or self.state_builder.meter.windows_per_step < 1:
            raise ValueError("its parts do not fit together")
        if self.field:
            self.field.check(len(self.state_builder.meter.ranges))
        age_s = np.array([self.state_builder.youngest_s])
        shares = np.zeros((1, len(self.fade.columns) if self.fade else 0))
        for predictor in self.predictors:
            states = States(age_s, predictor.centre[None], 1 - 0.01 * PAST[None], age_s, shares)
            with np.errstate(invalid="raise", divide="raise", over="raise"):
                if not np.isfinite(predictor.predict(states, self.fade).life_s).all():
                    raise ValueError("it gives no finite forecast")
