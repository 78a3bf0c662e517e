"""The JSON messages on Kneecast's topics. Units are in the field names; unknown fields are ignored."""

from kneecast.messages.alerts import Alert
from kneecast.messages.inputs import (
    CapacityReading,
    Cell,
    EnergyReading,
    Pack,
    PackReading,
    PackTelemetry,
    SohReading,
    Telemetry,
)
from kneecast.messages.outputs import AlertState, Event, Forecast, Knee, Trajectory

__all__ = [
    "Alert",
    "AlertState",
    "CapacityReading",
    "Cell",
    "EnergyReading",
    "Event",
    "Forecast",
    "Knee",
    "Pack",
    "PackReading",
    "PackTelemetry",
    "SohReading",
    "Telemetry",
    "Trajectory",
]
