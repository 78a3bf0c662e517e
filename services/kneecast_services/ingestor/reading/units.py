"""From the numbers that a source sends to amperes, watts, volts, degrees Celsius and percent."""

import math
from typing import Any, NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.errors import BadInput
from kneecast_services.ingestor.reading.batches import EXTREMES
from kneecast_services.ingestor.reading.fields import number
from kneecast_services.settings import Mapping, suggestion

_PER_BASE_UNIT = {"A": 1, "mA": 1e3, "V": 1, "mV": 1e3, "W": 1, "kW": 1e-3, "C": 1, "K": 1, "F": 1.8}
_AT_ZERO_CELSIUS = {"C": 0, "K": 273.15, "F": 32}


class Unit(NamedTuple):
    """What was sent, times `scale` and plus `offset`, is `divisor` times the value."""

    scale: float
    offset: float
    divisor: float

    def of(self, sent: Any) -> float:
        """NaN for anything that is no number."""
        scale, offset, divisor = self
        return ((sent if type(sent) is float else number(sent)) * scale + offset) / divisor

    def of_array(self, sent: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return sent if self == (1, 0, 1) else (sent * self.scale + self.offset) / self.divisor


class PackUnits(NamedTuple):
    probes: Unit
    cells: Unit


def units_of(mapping: Mapping) -> dict[str, Unit]:
    """The unit of each quantity. Raises BadInput if a scale or an offset is given for something else."""
    sign = -1 if mapping.discharge_positive else 1
    volts = 0.0, _PER_BASE_UNIT[mapping.voltage_unit]
    degrees = _AT_ZERO_CELSIUS[mapping.temperature_unit], _PER_BASE_UNIT[mapping.temperature_unit]
    zeros_and_divisors = {
        "current": (0, sign * _PER_BASE_UNIT[mapping.current_unit]),
        "power": (0, math.copysign(_PER_BASE_UNIT[mapping.power_unit], sign)),
        "voltage": volts,
        "cell_voltages": volts,
        "temperature": degrees,
        "soc": (0, 1),
        "soh": (0, 1),
    } | {name: degrees if "temperature" in name else volts for name in EXTREMES if "place" not in name}
    check_scaled(mapping, [*zeros_and_divisors, "time"])
    return {
        name: Unit(mapping.scale.get(name, 1), mapping.offset.get(name, 0) - zero, divisor)
        for name, (zero, divisor) in zeros_and_divisors.items()
    }


def check_scaled(mapping: Mapping, known: list[str]) -> None:
    for name in sorted({*mapping.scale, *mapping.offset} - {*known}):
        raise BadInput(f"a mapping cannot scale or offset {name}{suggestion(name, known)}")
    if not all(mapping.scale.values()):
        raise BadInput("a mapping's scale must not be zero")
