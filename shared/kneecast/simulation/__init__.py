"""Seeded fleets of simulated cells and packs, for demos and tests. Every cell carries the label `simulated=true`."""

from kneecast.simulation.cell import SimulatedCell
from kneecast.simulation.field import Fault, SimulatedPack, simulate_packs
from kneecast.simulation.fleet import simulate_fleet

__all__ = ["Fault", "SimulatedCell", "SimulatedPack", "simulate_fleet", "simulate_packs"]
