"""The method: observed knees, training, and live forecasts."""

from kneecast.features import Usage
from kneecast.health.knees import KNEE_METHODS
from kneecast.health.observation import Observation, forecast_without_model, observe
from kneecast.model.card import ModelCard
from kneecast.model.model import Model
from kneecast.model.training.comparison import Verdict, compare
from kneecast.model.training.steps import MOST_TRAINING_CELLS, train

__all__ = [
    "KNEE_METHODS",
    "MOST_TRAINING_CELLS",
    "Model",
    "ModelCard",
    "Observation",
    "Usage",
    "Verdict",
    "compare",
    "forecast_without_model",
    "observe",
    "train",
]
