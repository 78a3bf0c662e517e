"""Seeded fleets of simulated cells, for demos and tests. Every cell carries the label `simulated=true`."""

from kneecast.simulation.cell import SimulatedCell
from kneecast.simulation.fleet import simulate_fleet

__all__ = ["SimulatedCell", "simulate_fleet"]
