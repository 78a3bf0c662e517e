"""A short way through a mapping for the usual message of a pack: one time, one current, and a number for each cell.

It gives what `MappedReader` would, and leaves every other message to that. A test holds the two to the same results.
"""

from collections.abc import Sequence
from typing import Any

from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.columns import Columns
from kneecast_services.ingestor.reading.contents import Contents
from kneecast_services.ingestor.reading.fields import FloatList, NameFields, finder, number
from kneecast_services.ingestor.reading.layouts import Layouts
from kneecast_services.ingestor.reading.units import PackUnits, Unit
from kneecast_services.settings import Mapping

_NUMBERS = (float, int)
_CONTAINERS = (list, dict)


class PlainPacks:
    def __init__(self, mapping: Mapping, contents: Contents, units: dict[str, Unit], name_fields: NameFields) -> None:
        self._contents, self._is_json = contents, mapping.format == "json" and not mapping.decoder
        self._cells = Layouts(mapping.cell_voltages, name_fields).values
        self._probes = Layouts(mapping.temperature, name_fields).values
        names = ("time", "current", "soc", "soh", "min_temperature", "max_temperature")
        self._finders = [finder(getattr(mapping, name)) for name in names]
        self._units = (
            units["current"],
            units["soc"],
            units["soh"],
            PackUnits(units["temperature"], units["cell_voltages"]),
        )

    def add(self, fields: dict[str, Any], message: Message, columns: Columns, position: int) -> bool:
        """Returns False, and adds nothing, unless the fields have this form. Raises Unusable for a bad id or time."""
        cells, volts = self._cells(fields)
        if not volts or isinstance(volts[0], _CONTAINERS):
            return False
        time_in, current_in, soc_in, soh_in, coldest_in, hottest_in = self._finders
        time, current, soc, soh = time_in(fields), current_in(fields), soc_in(fields), soh_in(fields)
        if type(current) not in _NUMBERS or time is None or isinstance(time, list):
            return False
        if isinstance(soc, list) or isinstance(soh, list) or coldest_in(fields) is not None:
            return False
        probes = self._probes(fields)[1]
        if probes is None or (probes and isinstance(probes[0], _CONTAINERS)) or hottest_in(fields) is not None:
            return False

        amperes, percent, health, units = self._units
        pack_id, _ = self._contents.owner(fields, prefer_pack=True)
        time_s = self._contents.seconds(time, pack_id)
        head, soc = (position, pack_id, cells, time_s, amperes.of(current)), None if soc is None else percent.of(soc)
        try:
            if self._holds_booleans(message, volts, probes):
                raise Unusable("bad_field", "a boolean would pass for a number")
            columns.add_pack_sample(*head, volts, probes, soc, units)
        except Unusable:
            if any(isinstance(each, _CONTAINERS) for each in (*volts, *probes)):
                return False
            columns.add_pack_sample(*head, [*map(number, volts)], [*map(number, probes)], soc, units)
        if soh is not None:
            columns.add_health(pack_id, True, time_s, health.of(soh))
        return True

    def _holds_booleans(self, message: Message, volts: Sequence[Any], probes: Sequence[Any]) -> bool:
        """Looking at each value costs a tenth of a message's time, so it is spared where there can be none."""
        if self._is_json and b"true" not in (text := message.value or b"") and b"false" not in text:
            return False
        return (type(volts) is not FloatList and bool in map(type, volts)) or (
            type(probes) is not FloatList and bool in map(type, probes)
        )
