"""The forecaster: keeps every cell's forecast and alert state up with its data and its cohort's model."""

from kneecast_services.forecaster.service import Forecaster

__all__ = ["Forecaster"]
