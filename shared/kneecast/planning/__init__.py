"""From the forecasts of cells to what an operator decides on: pack lives, replacements, warranties, energy and use.

Exposure and habits work from histories, and the rest from `Forecast` messages and `Cell` records alone.
"""

from kneecast.messages.packs import PackForecast
from kneecast.planning.energy import EnergyOutlook, usable_energy
from kneecast.planning.exposure import Exposure, Limits, exposures
from kneecast.planning.habits import HabitCosts, habit_costs
from kneecast.planning.packs import forecast_packs
from kneecast.planning.replacements import Period, Plan, plan_replacements
from kneecast.planning.warranties import Warranty, WarrantyRisk, warranty_risks

__all__ = [
    "EnergyOutlook",
    "Exposure",
    "HabitCosts",
    "Limits",
    "PackForecast",
    "Period",
    "Plan",
    "Warranty",
    "WarrantyRisk",
    "exposures",
    "forecast_packs",
    "habit_costs",
    "plan_replacements",
    "usable_energy",
    "warranty_risks",
]
