"""Forecasts for people to read: in words, and as plots for a notebook."""
