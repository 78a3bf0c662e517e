"""One screen for implausible values, shared by streams, files and data frames.

Each value is judged against its own log, so that a 50 µA half cell and an 800 V pack both pass with no settings.
"""

from kneecast.telemetry.screening.capacity import implausible_capacities, implausible_soh, unit_mismatch
from kneecast.telemetry.screening.clocks import unset_clock
from kneecast.telemetry.screening.currents import unwrapped
from kneecast.telemetry.screening.probes import dead_probe, summarise_probes
from kneecast.telemetry.screening.screen import CAUSES, Screen, Screened, screen_log

__all__ = [
    "CAUSES",
    "Screen",
    "Screened",
    "dead_probe",
    "implausible_capacities",
    "implausible_soh",
    "screen_log",
    "summarise_probes",
    "unit_mismatch",
    "unset_clock",
    "unwrapped",
]
