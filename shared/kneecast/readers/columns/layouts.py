"""The columns of a long table: one with a row for each signal and time, as time-series databases export them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from kneecast.readers.columns.names import recognise
from kneecast.readers.columns.roles import find
from kneecast.readers.columns.vocabulary import squash
from kneecast.readers.options import ReadOptions

_NAMING = (
    "host|(?:message|frame)(?:name)?",
    "measurement|name",
    "entityid|entity|statisticid|topic|series|channel(?:name)?|(?:sensor|tag)(?:name|id)?",
    "field|key|(?:signal|metric|parameter|variable|quantity|attribute|point)(?:name|id)?",
)
"""Columns that name the signal, from the most general part of its name to the most particular."""
_VALUES = ("value|(?:physical|phys|numeric|double)value|val|reading", "state|mean")
_INFLUX_OWN = ("", "result", "table", "start", "stop")
_UNITS = "units?|unitofmeasurement|uom"


class SignalLayout(NamedTuple):
    """Positions of columns."""

    naming: list[int]
    """Together their values name a row's signal."""
    value: int
    unit: int | None


def signal_layout(names: Sequence[str], options: ReadOptions) -> SignalLayout | None:
    """The layout, if these are the columns of a long table.

    >>> signal_layout(["entity_id", "state", "last_changed"], ReadOptions())
    SignalLayout(naming=[0], value=1, unit=None)
    """
    squashed = [squash(name.rpartition(".")[2]) for name in names]

    def matching(*patterns: str) -> list[int]:
        return [index for pattern in patterns for index, name in enumerate(squashed) if re.fullmatch(pattern, name)]

    given = {role: index for role, name in options.columns.items() if (index := find(names, name)) is not None}
    value = given.get("value", next(iter(matching(*_VALUES)), None))
    if value is None:
        return None
    roles = [column.role if (column := recognise(name)) else None for name in names]
    naming = matching(*_NAMING)
    if {"field", "table"} <= set(squashed):  # InfluxDB's tags may have any names, and tell its series apart
        tags = [index for index, name in enumerate(squashed) if name not in _INFLUX_OWN and not roles[index]]
        naming = [index for index in tags if index not in naming] + naming
    unit = next(iter(matching(_UNITS)), None)
    naming = [index for index in naming if index not in (value, unit, *given.values())]
    if "signal" in given:
        naming = [given["signal"]]
    is_timed = {"time", "date"} & {*roles, *given}
    return SignalLayout(naming, value, unit) if naming and is_timed else None
