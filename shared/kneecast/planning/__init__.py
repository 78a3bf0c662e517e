"""From the forecasts of cells to what an operator decides on: pack lives, replacements and warranties.

Everything here works from `Forecast` messages and `Cell` records alone, and draws no random numbers.
"""

from kneecast.messages.packs import PackForecast
from kneecast.planning.packs import forecast_packs
from kneecast.planning.replacements import Period, Plan, plan_replacements
from kneecast.planning.warranties import Warranty, WarrantyRisk, warranty_risks

__all__ = [
    "PackForecast",
    "Period",
    "Plan",
    "Warranty",
    "WarrantyRisk",
    "forecast_packs",
    "plan_replacements",
    "warranty_risks",
]
