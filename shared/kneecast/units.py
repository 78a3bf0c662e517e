"""Durations in seconds."""

DAY_S = 86_400
