"""`kneecast schema`"""

import json
from typing import Annotated

import typer
from pydantic import BaseModel

from kneecast.errors import BadInput
from kneecast.messages import (
    Alert,
    CapacityReading,
    Cell,
    EnergyReading,
    Forecast,
    Pack,
    PackReading,
    PackTelemetry,
    SohReading,
    Telemetry,
)
from kneecast.messages.packs import PackForecast

MESSAGES: dict[str, type[BaseModel]] = {
    "telemetry": Telemetry,
    "pack-telemetry": PackTelemetry,
    "capacity": CapacityReading,
    "energy": EnergyReading,
    "soh": SohReading,
    "pack-capacity": PackReading,
    "cells": Cell,
    "pack-cells": Pack,
    "forecasts": Forecast,
    "packs": PackForecast,
    "alerts": Alert,
}


def command(topic: Annotated[str, typer.Argument(help=f"One of {', '.join(MESSAGES)}.")]) -> None:
    """Print the JSON Schema of a topic's messages."""
    if topic not in MESSAGES:
        raise BadInput(f"there is no message {topic}; choose from {', '.join(MESSAGES)}")
    print(json.dumps(MESSAGES[topic].model_json_schema(), indent=2))
