"""From the forecasts of cells to what an operator decides on: pack lives, replacements and warranties.

Exposure works from histories, and the rest from `Forecast` messages and `Cell` records. Nothing draws random numbers.
"""

from kneecast.messages.packs import PackForecast
from kneecast.planning.exposure import Exposure, Limits, exposures
from kneecast.planning.packs import forecast_packs
from kneecast.planning.replacements import Period, Plan, plan_replacements
from kneecast.planning.warranties import Warranty, WarrantyRisk, warranty_risks

__all__ = [
    "Exposure",
    "Limits",
    "PackForecast",
    "Period",
    "Plan",
    "Warranty",
    "WarrantyRisk",
    "exposures",
    "forecast_packs",
    "plan_replacements",
    "warranty_risks",
]
