"""Simulated fleets in the field: packs of series cells, on calendar dates, that are hardly ever emptied."""

from kneecast.simulation.field.faults import Fault
from kneecast.simulation.field.fleet import simulate_packs
from kneecast.simulation.field.logger import PackLog
from kneecast.simulation.field.pack import SimulatedPack

__all__ = ["Fault", "PackLog", "SimulatedPack", "simulate_packs"]
