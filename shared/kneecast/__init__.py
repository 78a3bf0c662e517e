"""Knee and end-of-life forecasts for battery cells: arrays in, arrays out, with no network and no database."""
