"""Reads one telemetry message of any shape that the mapping settings describe, forgiving what can be forgiven."""

import json
import math
from collections.abc import Callable
from datetime import datetime
from pkgutil import resolve_name
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from kneecast.errors import BadInput
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.settings import Mapping


class Record(msgspec.Struct, gc=False):
    """The `Telemetry` message as msgspec reads it, several times faster than pydantic. A test keeps the two alike."""

    cell_id: str
    time_s: float | list[float]
    current_a: float | list[float]
    voltage_v: float | list[float]
    temperature_c: float | list[float | None] | None = None


_PER_BASE_UNIT = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9, "A": 1, "mA": 1e3, "V": 1, "mV": 1e3}
_TO_CELSIUS: dict[str, Callable[[float], float]] = {
    "C": lambda degrees: degrees,
    "K": lambda degrees: degrees - 273.15,
    "F": lambda degrees: (degrees - 32) / 1.8,
}


def parse_json(value: bytes) -> Any:
    """Raises Unusable."""
    try:
        try:
            return msgspec.json.decode(value)
        except msgspec.DecodeError:
            return json.loads(value)  # takes NaN and byte-order marks, which real producers write
    except (ValueError, RecursionError) as error:
        raise Unusable("malformed", f"not JSON: {error}") from None


class MappedReader:
    def __init__(self, mapping: Mapping) -> None:
        self._mapping = mapping
        try:
            self._zone = ZoneInfo(mapping.time_zone) if mapping.time_zone else None
        except (ZoneInfoNotFoundError, ValueError):
            raise BadInput(f"mapping.time_zone: {mapping.time_zone} is not a zone such as Europe/Oslo") from None
        try:
            self._decoder = resolve_name(mapping.decoder) if mapping.decoder else None
        except (ImportError, AttributeError, ValueError) as error:
            raise BadInput(f"mapping.decoder: cannot load {mapping.decoder}: {error}") from None

    def read(self, value: bytes, key: bytes | None) -> tuple[list[Record], list[Unusable]]:
        """The usable objects of a message, which holds one or a list, and what is wrong with the others.

        A value that is no number becomes NaN. Raises Unusable if the message cannot be parsed.
        """
        if self._decoder is None:
            parsed = parse_json(value)
        else:
            try:
                parsed = self._decoder(value, key)
            except Exception as error:  # the user's code may raise anything, and bad data must stop nothing
                raise Unusable("malformed", f"the decoder raised {error!r}") from None
        records: list[Record] = []
        problems: dict[str, Unusable] = {}
        for fields in parsed if isinstance(parsed, list) else [parsed]:
            try:
                records.append(self._record(fields, key))
            except Unusable as problem:
                problems.setdefault(problem.reason, Unusable(problem.reason, problem.detail, 0)).count += 1
        return records, list(problems.values())

    def _record(self, fields: Any, key: bytes | None) -> Record:
        mapping = self._mapping
        if not isinstance(fields, dict):
            raise Unusable("malformed", "a message must be a JSON object")
        times, currents, voltages = (_column(fields, name) for name in (mapping.time, mapping.current, mapping.voltage))
        temperatures = _find(fields, mapping.temperature)
        if not isinstance(temperatures, list):
            temperatures = [temperatures] * len(times)
        if not len(times) == len(currents) == len(voltages) == len(temperatures):
            raise Unusable("bad_field", "the arrays differ in length")
        per_ampere = _PER_BASE_UNIT[mapping.current_unit] * (-1 if mapping.discharge_positive else 1)
        return Record(
            self._cell_id(fields, key),
            [self._seconds(time) for time in times],
            [_number(current) / per_ampere for current in currents],
            [_number(voltage) / _PER_BASE_UNIT[mapping.voltage_unit] for voltage in voltages],
            [_TO_CELSIUS[mapping.temperature_unit](_number(degrees)) for degrees in temperatures],
        )

    def _cell_id(self, fields: dict[str, Any], key: bytes | None) -> str:
        if self._mapping.id_from_key:
            try:
                return (key or b"").decode()
            except UnicodeDecodeError:
                raise Unusable("bad_id", "the key is not UTF-8") from None
        cell_id = _find(fields, self._mapping.cell_id)
        if type(cell_id) not in (str, int):
            raise Unusable("bad_id", f"the field {self._mapping.cell_id} is missing, or is not text")
        return str(cell_id)

    def _seconds(self, time: Any) -> float:
        if self._mapping.time_unit != "iso":
            seconds = _number(time)
            if math.isnan(seconds) and isinstance(time, str) and time[:4].isdigit() and time[4:5] == "-":
                raise Unusable("bad_field", f'{time[:40]} is a date: set mapping.time_unit to "iso"')
            return seconds / _PER_BASE_UNIT[self._mapping.time_unit]
        try:
            moment = time if isinstance(time, datetime) else datetime.fromisoformat(time)
        except (TypeError, ValueError):
            return math.nan
        if moment.tzinfo is None and self._zone is None:
            raise Unusable("bad_field", f"the time {time} has no offset from UTC: set mapping.time_zone")
        return moment.replace(tzinfo=moment.tzinfo or self._zone).timestamp()


def _find(fields: Any, path: str) -> Any:
    """The value under a dotted path, or None. A step through a list is taken in each of its items."""
    if isinstance(fields, list):
        return [_find(item, path) if isinstance(item, dict) else None for item in fields]
    if not isinstance(fields, dict):
        return None
    step, dot, rest = path.partition(".")
    return fields.get(path) if path in fields or not dot else _find(fields.get(step), rest)


def _column(fields: dict[str, Any], path: str) -> list[Any]:
    found = _find(fields, path)
    if found is None:
        raise Unusable(
            "bad_field", f"the field {path} is missing or null; the message has {', '.join(map(str, fields))}"
        )
    return found if isinstance(found, list) else [found]


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
