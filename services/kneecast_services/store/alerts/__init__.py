"""Alerts, their acknowledgements, and the workshop list and tickets that follow from them."""
