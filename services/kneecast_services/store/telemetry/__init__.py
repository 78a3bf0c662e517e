"""Logs, their windows and spans, and which cell each of their positions is."""
