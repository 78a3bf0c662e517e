"""From the numbers that a source sends to amperes, watts, volts, degrees Celsius and percent."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from kneecast.errors import BadInput
from kneecast_services.ingestor.batches import EXTREMES
from kneecast_services.ingestor.fields import number
from kneecast_services.settings import Mapping, suggestion

_PER_BASE_UNIT = {"A": 1, "mA": 1e3, "V": 1, "mV": 1e3, "W": 1, "kW": 1e-3, "C": 1, "K": 1, "F": 1.8}
_AT_ZERO_CELSIUS = {"C": 0, "K": 273.15, "F": 32}
_FLOATS, _NUMBERS = {float}, {float, int}


class Unit(NamedTuple):
    """What was sent, times `scale` and plus `offset`, is `divisor` times the value."""

    scale: float
    offset: float
    divisor: float

    def of(self, sent: Any) -> float:
        """NaN for anything that is no number."""
        return (number(sent) * self.scale + self.offset) / self.divisor

    def of_each(self, sent: Sequence[Any]) -> Sequence[float] | None:
        """As `of` does, but quickly; or None unless all are plain numbers."""
        scale, offset, divisor = self
        kinds = set(map(type, sent))
        if self == (1, 0, 1) and kinds == _FLOATS:
            return sent
        try:
            return [(each * scale + offset) / divisor for each in sent] if kinds <= _NUMBERS else None
        except OverflowError:
            return None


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
