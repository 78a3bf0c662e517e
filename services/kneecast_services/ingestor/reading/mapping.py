"""Reads one telemetry message of any shape that the mapping settings describe, forgiving what can be forgiven."""

import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from kneecast.telemetry.packs import between_cells_v, current_of, is_power_code, total_voltage_v, with_probes
from kneecast.telemetry.positions import place_named
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.batches import EXTREME_CELLS, EXTREMES, Observation
from kneecast_services.ingestor.reading.columns import Columns
from kneecast_services.ingestor.reading.contents import Contents, Fields
from kneecast_services.ingestor.reading.fields import (
    Listed,
    Name,
    NameFields,
    each_object,
    find,
    group,
    in_order,
    number,
    paths_in,
    positions_of_names,
)
from kneecast_services.ingestor.reading.plain_packs import PlainPacks
from kneecast_services.ingestor.reading.signal_names import SignalNames
from kneecast_services.ingestor.reading.units import units_of
from kneecast_services.ingestor.watch import KEYED_BY_SIGNAL
from kneecast_services.settings import Input, Mapping, Registry

_QUANTITIES = ("current", "power", "voltage", "cell_voltages", "temperature", "soc", "soh", *EXTREMES)
"""The settings that name a measured quantity."""
_MOST_PROBE_VALUES = 1_000_000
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
    min_cell_place: None = None
    max_cell_place: None = None
    min_temperature_c: None = None
    max_temperature_c: None = None


class MappedReader:
    def __init__(self, source: Input, registry: Registry | None) -> None:
        self._mapping = mapping = source.mapping
        self._contents, self._units = Contents(source, registry), units_of(mapping)
        self._seconds, self._owner = self._contents.seconds, self._contents.owner
        given = mapping.model_fields_set
        by_module = "module_number" in given or not given & {"cell_voltages", "voltage"}
        self._name_fields = NameFields(mapping.cell_number, mapping.module_number, by_module)
        self._add_plain_pack = PlainPacks(mapping, self._contents, self._units, self._name_fields).add
        self._signals = _signals_of(mapping)
        names = {name: getattr(mapping, name) for name in self._signals if mapping.signal}
        self._signal_names = SignalNames(names, are_topics=mapping.signal == "$topic")
        self._apart = mapping.has_signals_apart
        self.has_several_partitions = False

    @property
    def passed_over(self) -> str:
        """What the last message that held nothing of interest had instead."""
        return self._contents.passed_over

    def read(self, message: Message, columns: Columns, position: int) -> list[Unusable]:
        """Add the usable objects of a message, which holds one or a list, and return what is wrong with the others.

        A value that is no number becomes NaN. Raises Unusable if the message cannot be parsed, and SchemaAway while
        its schema cannot be fetched.
        """
        problems: dict[str, Unusable] = {}
        for fields in self._contents.objects(message):
            try:
                if not isinstance(fields, dict):
                    raise Unusable("malformed", "a message must be a JSON object")
                if self._apart:
                    self._read_signals(fields, message.key, columns, position)
                elif self._add_plain_pack(fields, message, columns, position):
                    continue
                elif path := self._cell_voltages_path(fields):
                    self._read_pack(fields, path, columns, position)
                else:
                    self._read_cell(fields, columns, position)
            except Unusable as problem:
                problems.setdefault(problem.reason, Unusable(problem.reason, problem.detail, 0)).count += 1
        return list(problems.values()) if problems else []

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
            is_pack = len(found) > 1 and not isinstance(
                find(fields, mapping.current) or find(fields, mapping.power), list
            )
        else:
            is_pack = bool(found) and isinstance(found, list | dict)
        return mapping.voltage if is_pack else None

    def _read_cell(self, fields: Fields, columns: Columns, position: int) -> None:
        """A cell, or a pack that does not give each of its cells."""
        mapping = self._mapping
        times, (flows, is_power) = _column(fields, mapping.time), self._flows(fields)
        extremes = self._extremes(fields)
        voltages_v = self._voltages_of_one(fields, {} if is_power else extremes)
        temperatures_c, extremes = self._temperatures_of_one(fields, len(times), extremes)
        owner_id, is_pack = self._owner(fields, prefer_pack=False)
        times_s = [self._seconds(time, owner_id) for time in times]
        socs = self._each_time(fields, "soc", len(times))
        if len(flows) != len(voltages_v):
            raise Unusable("bad_field", "the arrays differ in length")
        currents_a = current_of(flows, voltages_v).tolist() if is_power else flows
        is_single = len(times) == len(flows) == 1 and not extremes
        if is_single and not isinstance(temperatures_c, list) and not isinstance(socs, list):
            columns.add_sample(position, owner_id, times_s[0], currents_a[0], voltages_v[0], temperatures_c, socs)
        else:
            columns.add_samples(
                position, owner_id, times_s, currents_a, voltages_v, temperatures_c, socs, extremes=extremes
            )
        if is_pack:
            columns.units.add(owner_id)
        if find(fields, mapping.soh) is not None:
            columns.add_health(owner_id, False, times_s, self._each_time(fields, "soh", len(times)))

    def _flows(self, fields: Fields) -> tuple[list[float], bool]:
        """The currents in amperes or, if there are none, the powers in watts; and whether they are powers."""
        mapping = self._mapping
        if find(fields, mapping.current) is None and (find(fields, mapping.power) is not None or _is_by_power(mapping)):
            return [self._in_unit("power", each) for each in _column(fields, mapping.power)], True
        return [self._units["current"].of(each) for each in _column(fields, mapping.current)], False

    def _voltages_of_one(self, fields: Fields, extremes: dict[str, Any]) -> list[float]:
        """A pack that has no total voltage at all is taken to lie midway between its lowest and highest cell."""
        path, ends = self._mapping.voltage, [extremes.get(EXTREMES[name]) for name in EXTREME_CELLS]
        if path == _DEFAULTS.voltage and path not in fields and ends != [None, None]:
            known = [np.atleast_1d(end) for end in ends if end is not None]
            if len(known[0]) != len(known[-1]):
                raise Unusable("bad_field", "the arrays differ in length")
            return list(between_cells_v(known[0], known[-1]).tolist())
        return [self._units["voltage"].of(each) for each in _column(fields, path)]

    def _extremes(self, fields: Fields) -> dict[str, list[float] | float]:
        """The lowest and highest cell and probe that a message gives, by their columns in `Samples`."""
        found = dict[str, list[float] | float]()
        for name, column in EXTREMES.items():
            if isinstance(sent := find(fields, getattr(self._mapping, name)), list):
                found[column] = [self._in_unit(name, each) for each in sent]
            elif sent is not None:
                found[column] = self._in_unit(name, sent)
        return found

    def _temperatures_of_one(
        self, fields: Fields, count: int, extremes: dict[str, Any]
    ) -> tuple[list[float] | float, dict[str, Any]]:
        """One temperature for all the times or one for each, and the extremes. Several probes give both."""
        found = find(fields, self._mapping.temperature)
        if not isinstance(found, (list, dict)):
            return self._in_unit("temperature", found), extremes
        has_arrays = isinstance(find(fields, self._mapping.time), list)
        if has_arrays and isinstance(found, list) and not any(isinstance(each, list | dict) for each in found[:1]):
            return [self._in_unit("temperature", degrees) for degrees in found], extremes
        probes = self._probes({"probes": found}, "probes", count if has_arrays else None)
        if any(isinstance(each, list) and len(each) != len(probes) for each in extremes.values()):
            raise Unusable("bad_field", "the arrays differ in length")
        if len(probes) * max(map(len, probes), default=0) > _MOST_PROBE_VALUES:
            raise Unusable("too_large", f"the message has room for over {_MOST_PROBE_VALUES:,} temperatures")
        probes_c = np.full((len(probes), max(map(len, probes), default=0)), np.nan)
        for row, celsius in zip(probes_c, probes, strict=True):
            row[: len(celsius)] = celsius
        mean_c, extremes = with_probes(probes_c, extremes)
        return mean_c.tolist(), {name: np.asarray(each).tolist() for name, each in extremes.items()}

    def _read_pack(self, message: Fields, path: str, columns: Columns, position: int) -> None:
        mapping = self._mapping
        pack_id, _ = self._owner(message, prefer_pack=True)
        unit = self._units["cell_voltages" if path == mapping.cell_voltages else "voltage"]
        for fields in each_object(message, mapping.time):
            times_s = [self._seconds(time, pack_id) for time in _column(fields, mapping.time)]
            flows, is_power = self._flows(fields)
            count = len(times_s) if isinstance(find(fields, mapping.time), list) else None
            cells = group(fields, path, self._name_fields, count)
            if cells is None:
                raise _missing(fields, path)
            if len(flows) != len(times_s):
                raise Unusable("bad_field", "the arrays differ in length")
            probes = self._probes(fields, count=count)
            socs, extremes = self._each_time(fields, "soc", len(times_s)), self._extremes(fields)
            totals = self._each_time(fields, "voltage", len(times_s)) if is_power and path != mapping.voltage else None
            for row, voltages in enumerate(cells):
                names = in_order(voltages)
                volts = [unit.of(voltages[name]) for name in names]
                soc = socs[row] if isinstance(socs, list) else socs
                places = positions_of_names(names, listed=isinstance(voltages, Listed))
                current_a = flows[row : row + 1]
                if is_power and volts:
                    sent_v = number(totals[row] if isinstance(totals, list) else totals)
                    current_a = current_of(current_a, total_voltage_v(np.array([volts]), sent_v)).tolist()
                own = {name: each[row : row + 1] if isinstance(each, list) else each for name, each in extremes.items()}
                columns.add_pack(position, pack_id, places, [times_s[row]], current_a, volts, probes[row], soc, own)
            columns.add_health(pack_id, True, times_s, self._each_time(fields, "soh", len(times_s)))

    def _probes(self, fields: Fields, path: str | None = None, count: int | None = None) -> list[list[float]]:
        """For each time, the temperature of each probe."""
        rows = group(fields, path or self._mapping.temperature, self._name_fields, count)
        if rows is None:
            return [[]] * (1 if count is None else count)
        return [[self._in_unit("temperature", row[name]) for name in in_order(row)] for row in rows]

    def _read_signals(self, fields: Fields, key: bytes | None, columns: Columns, position: int) -> None:
        """A message that holds only some of the signals. One that holds none of them is of no interest."""
        mapping = self._mapping
        named_id, found = self._named_signal(fields, key) if mapping.signal else (None, list(self._signals_in(fields)))
        is_pack = "cell_voltages" in mapping.model_fields_set
        if not found:
            had = f"the signal {find(fields, mapping.signal)}" if mapping.signal else f"the fields {paths_in(fields)}"
            self._contents.passed_over = had
            return
        owner_id = named_id or self._owner(fields, prefer_pack=is_pack)[0]
        times = _column(fields, mapping.time)
        if len(times) != 1:
            raise Unusable("bad_field", "where signals come apart, each object must have one time")
        time_s = self._seconds(times[0], owner_id)
        for signal, value in found:
            if signal[0] == "soh":
                columns.add_health(owner_id, is_pack, time_s, self._in_unit("soh", value))
                continue
            observation = Observation(owner_id, time_s, signal, self._in_unit(signal[0], value), position)
            columns.observations.append(observation)
            if signal[0] == "power":  # it is joined by the rules for a current, and its own signal marks it as watts
                columns.observations.append(observation._replace(signal=("current", 1)))

    def _named_signal(self, fields: Fields, key: bytes | None) -> tuple[str | None, list[tuple[tuple[str, Name], Any]]]:
        """The id within the signal's name, if the mapping finds one there, and the signal with its value."""
        assert self._mapping.signal is not None
        name = find(fields, self._mapping.signal)
        if name is None:
            raise _missing(fields, self._mapping.signal)
        if (named := self._signal_names.of(name)) is None:
            return None, []
        if self.has_several_partitions and key and key.decode(errors="replace") == name:
            raise Unusable("spread", KEYED_BY_SIGNAL)
        value = find(fields, self._mapping.value)
        is_one = named.which is not None or named.quantity not in ("cell_voltages", "temperature")
        if isinstance(value, dict) and (is_one or (len(value) == 1 and "value" in str(*value).lower())):
            value = next(iter(value.values()), None)  # it is wrapped in its type, as in {"doubleValue": 1.5}
        one = {"signal": {named.which: value} if named.which else value}
        values = (group(one, "signal", self._name_fields, None) or [{1: None}])[0]
        return named.owner_id, [((named.quantity, which), each) for which, each in values.items()]

    def _signals_in(self, fields: Fields) -> Iterator[tuple[tuple[str, Name], Any]]:
        for quantity in self._signals:
            for values in group(fields, getattr(self._mapping, quantity), self._name_fields, None) or ():
                yield from (((quantity, which), value) for which, value in values.items())

    def _in_unit(self, quantity: str, value: Any) -> float:
        if quantity.endswith("place"):
            return place_named(str(value)) if type(value) in (str, int, float) else math.nan
        if quantity == "power" and is_power_code(number(value)):
            return math.nan
        return self._units[quantity].of(value)

    def _each_time(self, fields: Fields, quantity: str, count: int) -> list[float] | float | None:
        """One number for all the times or one for each. Anything else counts as not measured."""
        found, unit = find(fields, getattr(self._mapping, quantity)), self._units[quantity]
        if isinstance(found, list):
            return [unit.of(each) for each in found] if len(found) == count else None
        return None if found is None else unit.of(found)


def _is_by_power(mapping: Mapping) -> bool:
    return "power" in mapping.model_fields_set and "current" not in mapping.model_fields_set


def _signals_of(mapping: Mapping) -> list[str]:
    """The quantities that count where signals come apart. No one message shows which a pack has."""
    by_power = _is_by_power(mapping)
    unused = {"current" if by_power else "power"}
    if "cell_voltages" not in mapping.model_fields_set:
        unused.add("cell_voltages")
    elif not by_power:
        unused.add("voltage")
    return [name for name in _QUANTITIES if name not in unused]


def _column(fields: Fields, path: str) -> list[Any]:
    found = find(fields, path)
    if found is None:
        raise _missing(fields, path)
    return found if isinstance(found, list) else [found]


def _missing(fields: Fields, path: str) -> Unusable:
    return Unusable("bad_field", f"the field {path} is missing or null; the message has {paths_in(fields)}")
