"""The trainer: refits each cohort's model from the store, and activates a refit that is no worse."""

from kneecast_services.trainer.refit import Refit, refit
from kneecast_services.trainer.service import Trainer

__all__ = ["Refit", "Trainer", "refit"]
