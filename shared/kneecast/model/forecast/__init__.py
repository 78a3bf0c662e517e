"""From cells' histories to the forecasts that are published."""
