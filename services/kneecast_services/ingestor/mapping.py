"""Reads one telemetry message of any shape that the mapping settings describe, forgiving what can be forgiven."""

import math
import re
from collections.abc import Callable, Iterator
from datetime import datetime
from pkgutil import resolve_name
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
import numpy as np

from kneecast.errors import BadInput
from kneecast.telemetry.positions import of_list, place_of, position_of
from kneecast.telemetry.screening import summarise_probes
from kneecast_services.ingestor.batches import Observation
from kneecast_services.ingestor.columns import Columns
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.fields import (
    Listed,
    Name,
    each_object,
    find,
    group,
    number,
    parse_json,
    positions_of_names,
)
from kneecast_services.settings import Mapping

Fields = dict[str, Any]

_PER_BASE_UNIT = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9, "A": 1, "mA": 1e3, "V": 1, "mV": 1e3}
_TO_CELSIUS: dict[str, Callable[[float], float]] = {
    "C": lambda degrees: degrees,
    "K": lambda degrees: degrees - 273.15,
    "F": lambda degrees: (degrees - 32) / 1.8,
}
_QUANTITIES = ("current", "voltage", "cell_voltages", "temperature", "soc", "soh")
"""The settings that name a measured quantity."""
_ID_IN_NAME = "{id}"
_LONGEST_SIGNAL_NAME = 300
_DEFAULTS = Mapping()


class Record(msgspec.Struct, gc=False):
    """The usual forms of `Telemetry` and `PackTelemetry`, which msgspec reads many times faster than a mapping does."""

    time_s: float | list[float]
    current_a: float | list[float]
    cell_id: str | None = None
    pack_id: str | None = None
    voltage_v: float | list[float] | None = None
    cell_voltages_v: list[float | list[float | None] | None] | None = None
    temperature_c: float | list[float | list[float | None] | None] | None = None
    soc_percent: float | list[float | None] | None = None
    soh_percent: float | list[float | None] | None = None
    # A message that has any of these is left to the mapping.
    min_cell_voltage_v: None = None
    max_cell_voltage_v: None = None
    min_temperature_c: None = None
    max_temperature_c: None = None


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
        self._per_ampere = _PER_BASE_UNIT[mapping.current_unit] * (-1 if mapping.discharge_positive else 1)
        self._per_volt = _PER_BASE_UNIT[mapping.voltage_unit]
        self._to_celsius = _TO_CELSIUS[mapping.temperature_unit]
        self._apart = mapping.signals_apart or mapping.signal is not None
        # The longest is tried first, or `{id}_voltage` would take the names that `{id}_cell_*_voltage` is meant for.
        longest_first = sorted(_QUANTITIES, key=lambda name: -len(getattr(mapping, name)))
        self._signal_names = {name: _name_pattern(name, getattr(mapping, name)) for name in longest_first}
        # A batch holds a list of objects, each with its own id or signal.
        id_path = mapping.pack_id if mapping.pack_id != _DEFAULTS.pack_id else mapping.cell_id
        paths = [id_path, *([mapping.signal or "", mapping.time] if self._apart else [])]
        self._batch_paths = [path for path in paths if "." in path]

    def read(self, value: bytes, key: bytes | None, columns: Columns, position: int) -> list[Unusable]:
        """Add the usable objects of a message, which holds one or a list, and return what is wrong with the others.

        A value that is no number becomes NaN. Raises Unusable if the message cannot be parsed.
        """
        problems: dict[str, Unusable] = {}
        for fields in self._objects(self._parse(value, key)):
            try:
                if not isinstance(fields, dict):
                    raise Unusable("malformed", "a message must be a JSON object")
                if self._apart:
                    self._read_signals(fields, key, columns, position)
                elif path := self._cell_voltages_path(fields):
                    self._read_pack(fields, path, key, columns, position)
                else:
                    self._read_cell(fields, key, columns, position)
            except Unusable as problem:
                problems.setdefault(problem.reason, Unusable(problem.reason, problem.detail, 0)).count += 1
        return list(problems.values())

    def _parse(self, value: bytes, key: bytes | None) -> Any:
        if self._decoder is None:
            return parse_json(value)
        try:
            return self._decoder(value, key)
        except Exception as error:  # the user's code may raise anything, and bad data must stop nothing
            raise Unusable("malformed", f"the decoder raised {error!r}") from None

    def _objects(self, parsed: Any) -> list[Any]:
        objects = parsed if isinstance(parsed, list) else [parsed]
        for path in self._batch_paths:
            objects = [
                part for each in objects for part in (each_object(each, path) if isinstance(each, dict) else [each])
            ]
        return objects

    def _cell_voltages_path(self, fields: Fields) -> str | None:
        """Where the message has a pack's cell voltages, if it has any."""
        mapping = self._mapping
        if find(fields, mapping.cell_voltages) is not None:
            return mapping.cell_voltages
        if mapping.voltage == _DEFAULTS.voltage:
            return None
        # The setting `voltage` may name them too, if there are several for each current.
        found = find(fields, mapping.voltage)
        if isinstance(found, list) and found and not isinstance(found[0], list | dict):
            is_pack = len(found) > 1 and not isinstance(find(fields, mapping.current), list)
        else:
            is_pack = bool(found) and isinstance(found, list | dict)
        return mapping.voltage if is_pack else None

    def _read_cell(self, fields: Fields, key: bytes | None, columns: Columns, position: int) -> None:
        """A cell, or a pack that gives only its total voltage."""
        mapping = self._mapping
        times, currents = _column(fields, mapping.time), _column(fields, mapping.current)
        voltages, temperatures_c = _column(fields, mapping.voltage), self._temperatures_of_one(fields, len(times))
        owner_id, is_pack = self._id(fields, key, prefer_pack=False)
        times_s = [self._seconds(time) for time in times]
        socs = _percent(find(fields, mapping.soc), len(times))
        extremes = self._extremes(fields)
        is_single = len(times) == len(currents) == len(voltages) == 1 and not extremes
        if is_single and not isinstance(temperatures_c, list) and not isinstance(socs, list):
            current_a, voltage_v = number(currents[0]) / self._per_ampere, number(voltages[0]) / self._per_volt
            columns.add_sample(position, owner_id, times_s[0], current_a, voltage_v, temperatures_c, socs)
        else:
            currents_a = [number(current) / self._per_ampere for current in currents]
            voltages_v = [number(voltage) / self._per_volt for voltage in voltages]
            columns.add_samples(
                position, owner_id, times_s, currents_a, voltages_v, temperatures_c, socs, extremes=extremes
            )
        if is_pack:
            columns.units.add(owner_id)
        if (health := find(fields, mapping.soh)) is not None:
            columns.add_health(owner_id, False, times_s, _percent(health, len(times)))

    def _extremes(self, fields: Fields) -> dict[str, list[float] | float]:
        """The lowest and highest cell and probe that a message gives, by their columns in `Samples`."""
        mapping, found = self._mapping, dict[str, list[float] | float]()
        readers: list[tuple[str, str, Callable[[Any], float]]] = [
            ("min_cell_voltage_v", mapping.min_cell_voltage, lambda value: number(value) / self._per_volt),
            ("max_cell_voltage_v", mapping.max_cell_voltage, lambda value: number(value) / self._per_volt),
            ("min_temperature_c", mapping.min_temperature, lambda value: self._to_celsius(number(value))),
            ("max_temperature_c", mapping.max_temperature, lambda value: self._to_celsius(number(value))),
            ("min_cell_place", mapping.min_cell_place, _place),
            ("max_cell_place", mapping.max_cell_place, _place),
        ]
        for column, path, read in readers:
            if (sent := find(fields, path)) is not None:
                found[column] = [read(each) for each in sent] if isinstance(sent, list) else read(sent)
        return found

    def _temperatures_of_one(self, fields: Fields, count: int) -> list[float] | float:
        """One temperature for all the times or one for each, which is the mean if there are several probes."""
        found = find(fields, self._mapping.temperature)
        if not isinstance(found, (list, dict)):
            return self._to_celsius(number(found))
        has_arrays = isinstance(find(fields, self._mapping.time), list)
        if has_arrays and isinstance(found, list) and not any(isinstance(each, list | dict) for each in found[:1]):
            return [self._to_celsius(number(degrees)) for degrees in found]
        probes = self._probes({"probes": found}, "probes", count if has_arrays else None)
        return [float(summarise_probes(np.array([celsius]))[0][0]) for celsius in probes]

    def _read_pack(self, message: Fields, path: str, key: bytes | None, columns: Columns, position: int) -> None:
        mapping = self._mapping
        pack_id, _ = self._id(message, key, prefer_pack=True)
        for fields in each_object(message, mapping.time):
            times_s = [self._seconds(time) for time in _column(fields, mapping.time)]
            currents_a = [number(current) / self._per_ampere for current in _column(fields, mapping.current)]
            count = len(times_s) if isinstance(find(fields, mapping.time), list) else None
            cells = group(fields, path, mapping.cell_number, count)
            if cells is None:
                raise _missing(fields, path)
            if len(currents_a) != len(times_s):
                raise Unusable("bad_field", "the arrays differ in length")
            probes = self._probes(fields, count=count)
            socs, extremes = _percent(find(fields, mapping.soc), len(times_s)), self._extremes(fields)
            for row, voltages in enumerate(cells):
                names = _in_order(voltages)
                volts = [number(voltages[name]) / self._per_volt for name in names]
                soc = socs[row] if isinstance(socs, list) else socs
                places = of_list(len(names)) if isinstance(voltages, Listed) else positions_of_names(names)
                own = {name: each[row : row + 1] if isinstance(each, list) else each for name, each in extremes.items()}
                columns.add_pack(
                    position, pack_id, places, [times_s[row]], [currents_a[row]], volts, probes[row], soc, own
                )
            columns.add_health(pack_id, True, times_s, _percent(find(fields, mapping.soh), len(times_s)))

    def _probes(self, fields: Fields, path: str | None = None, count: int | None = None) -> list[list[float]]:
        """For each time, the temperature of each probe."""
        rows = group(fields, path or self._mapping.temperature, self._mapping.cell_number, count)
        if rows is None:
            return [[]] * (1 if count is None else count)
        return [[self._to_celsius(number(row[name])) for name in _in_order(row)] for row in rows]

    def _read_signals(self, fields: Fields, key: bytes | None, columns: Columns, position: int) -> None:
        """A message that holds only some of the signals. One that holds none of them is of no interest."""
        mapping = self._mapping
        named_id, found = self._named_signal(fields) if mapping.signal else (None, list(self._signals_in(fields)))
        is_pack = "cell_voltages" in mapping.model_fields_set
        found = [(signal, value) for signal, value in found if signal[0] != ("voltage" if is_pack else "cell_voltages")]
        if not found:
            return
        owner_id = named_id or self._id(fields, key, prefer_pack=is_pack)[0]
        times = _column(fields, mapping.time)
        if len(times) != 1:
            raise Unusable("bad_field", "where signals come apart, each object must have one time")
        time_s = self._seconds(times[0])
        for signal, value in found:
            if signal[0] == "soh":
                columns.add_health(owner_id, is_pack, time_s, number(value))
            else:
                columns.observations.append(
                    Observation(owner_id, time_s, signal, self._in_unit(signal, value), position)
                )

    def _named_signal(self, fields: Fields) -> tuple[str | None, list[tuple[tuple[str, Name], Any]]]:
        """The id within the signal's name, if the mapping finds one there, and the signal with its value."""
        assert self._mapping.signal is not None
        name = find(fields, self._mapping.signal)
        if name is None:
            raise _missing(fields, self._mapping.signal)
        value = find(fields, self._mapping.value)
        for quantity, pattern in self._signal_names.items():
            if matched := pattern.fullmatch(str(name)[:_LONGEST_SIGNAL_NAME]):
                parts = matched.groupdict()
                one = {"signal": {parts["which"]: value} if "which" in parts else value}
                values = (group(one, "signal", self._mapping.cell_number, None) or [{1: None}])[0]
                return parts.get("id"), [((quantity, which), each) for which, each in values.items()]
        return None, []

    def _signals_in(self, fields: Fields) -> Iterator[tuple[tuple[str, Name], Any]]:
        for quantity in _QUANTITIES:
            for values in group(fields, getattr(self._mapping, quantity), self._mapping.cell_number, None) or ():
                yield from (((quantity, which), value) for which, value in values.items())

    def _in_unit(self, signal: tuple[str, Name], value: Any) -> float:
        if signal[0] == "temperature":
            return self._to_celsius(number(value))
        return number(value) / {"current": self._per_ampere, "soc": 1}.get(signal[0], self._per_volt)

    def _id(self, fields: Fields, key: bytes | None, *, prefer_pack: bool) -> tuple[str, bool]:
        """The id of the message's cell or pack, and whether it was given as a pack's."""
        mapping = self._mapping
        if mapping.fixed_id is not None:
            return mapping.fixed_id, False
        if mapping.id_from_key:
            try:
                return (key or b"").decode(), False
            except UnicodeDecodeError:
                raise Unusable("bad_id", "the key is not UTF-8") from None
        paths = (mapping.pack_id, mapping.cell_id) if prefer_pack else (mapping.cell_id, mapping.pack_id)
        # A cell's message whose id is null must not pass for its pack's.
        for path in paths[:1] if paths[0] in fields else paths:
            if type(found := find(fields, path)) in (str, int):
                return str(found), path == mapping.pack_id
        raise Unusable("bad_id", f"the field {paths[0]} is missing, or is not text")

    def _seconds(self, time: Any) -> float:
        if self._mapping.time_unit != "iso":
            seconds = number(time)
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


def _name_pattern(setting: str, name: str) -> re.Pattern[str]:
    """What matches a signal's name, in which `{id}` stands for its owner's id and `*` for its cell or probe."""
    if name.count("*") > 1 or name.count(_ID_IN_NAME) > 1:
        raise BadInput(f"mapping.{setting} may hold only one * and one {_ID_IN_NAME}")
    return re.compile(re.escape(name).replace(re.escape(_ID_IN_NAME), "(?P<id>.+)").replace(r"\*", "(?P<which>.+)"))


def _place(sent: Any) -> float:
    """The place of the cell that a number or a label names."""
    label = f"{sent:g}" if isinstance(sent, float) else str(sent)
    return place_of(position_of(label)) if isinstance(sent, str) or number(sent) >= 0 else math.nan


def _in_order(values: dict[Name, Any]) -> tuple[Name, ...]:
    return tuple(sorted(values, key=lambda name: (isinstance(name, str), name)))


def _column(fields: Fields, path: str) -> list[Any]:
    found = find(fields, path)
    if found is None:
        raise _missing(fields, path)
    return found if isinstance(found, list) else [found]


def _missing(fields: Fields, path: str) -> Unusable:
    return Unusable("bad_field", f"the field {path} is missing or null; the message has {', '.join(map(str, fields))}")


def _percent(found: Any, count: int) -> list[float] | float | None:
    """One percentage for all the times or one for each. Anything else counts as not measured."""
    if isinstance(found, list):
        return [number(each) for each in found] if len(found) == count else None
    return None if found is None else number(found)
