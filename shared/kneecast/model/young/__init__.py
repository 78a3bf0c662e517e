"""Dates for fleets with few or no whole lives of their own: by extrapolation, or from an adapted lab model."""
