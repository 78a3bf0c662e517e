"""The method: observed knees, training, and live forecasts."""

from kneecast.model.knees import KNEE_METHODS
from kneecast.model.observation import Observation, forecast_without_model, observe

__all__ = ["KNEE_METHODS", "Observation", "forecast_without_model", "observe"]
