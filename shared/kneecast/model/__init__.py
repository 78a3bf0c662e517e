"""The method: observed knees, training, and live forecasts."""

from kneecast.health.knees import KNEE_METHODS
from kneecast.health.observation import Observation, observe
from kneecast.life.habits import Change
from kneecast.model.card import ModelCard
from kneecast.model.forecast.present import forecast_without_model
from kneecast.model.model import Model
from kneecast.model.training.comparison import Verdict, compare
from kneecast.model.training.steps import train
from kneecast.model.training.survey import MOST_TRAINING_CELLS
from kneecast.paper.features import Usage

__all__ = [
    "KNEE_METHODS",
    "MOST_TRAINING_CELLS",
    "Change",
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
