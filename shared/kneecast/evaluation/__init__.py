"""How good forecasts are, measured with the production code on cells that it was not fitted to."""

from kneecast.evaluation.calendar import evaluate_calendar
from kneecast.evaluation.health import evaluate_health
from kneecast.evaluation.live import evaluate_live
from kneecast.evaluation.paper import evaluate_paper
from kneecast.evaluation.plans import evaluate_plans
from kneecast.evaluation.report import Report

__all__ = ["Report", "evaluate_calendar", "evaluate_health", "evaluate_live", "evaluate_paper", "evaluate_plans"]
