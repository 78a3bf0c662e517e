"""What the screen remembers of one cell."""

import math
from dataclasses import dataclass, fields

import numpy as np


@dataclass(slots=True)
class Memory:
    """All are floats, so that many cells fit in one table. Their order is part of the checkpoint's format."""

    dated_lead: float = 0
    """How many more of the cell's times were dates than were not."""
    time_s: float = math.nan
    voltage_v: float = math.nan
    """The last voltage that was believed, and `time_s` its time."""
    believed_voltages: float = 0
    """How many voltages have been believed at this level."""
    refused_voltages: float = 0
    """How many in a row have been refused for lying at another level."""
    current_a: float = math.nan
    """The last current, as it was sent."""
    lowest_a: float = 0
    highest_a: float = 0
    """The range of the currents that were believed, as they were sent."""
    wrap_a: float = 0
    """What must be taken from the currents that have wrapped around, or 0 if none have."""
    temperature_c: float = math.nan
    """The last ordinary temperature."""


MEMORY = np.dtype([(field.name, "<f8") for field in fields(Memory)])
