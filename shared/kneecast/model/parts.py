"""Everything that training fits."""

from dataclasses import dataclass

from kneecast.model.card import ModelCard
from kneecast.model.fade import FadeModel
from kneecast.model.peers import KnownUse, Peers
from kneecast.model.predictor import Predictor
from kneecast.model.state import Reader
from kneecast.settings import CohortSettings


@dataclass(frozen=True, eq=False)
class Parts:
    """The fields of this class, and of all that it holds, are the stored format: see `storage.FORMAT_VERSION`."""

    settings: CohortSettings
    card: ModelCard
    folds: tuple[int, ...]
    """The fold of each of the card's cells."""
    reader: Reader
    fade: FadeModel | None
    peers: Peers
    known_use: KnownUse
    predictors: tuple[Predictor, ...]
    """For the end-of-life level, and for the knee's if that differs. None at all while no cell has died."""
