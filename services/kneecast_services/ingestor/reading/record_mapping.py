"""Turns a source's tests or records into the fields of Kneecast's own messages, which are then checked as those are."""

from typing import Any

from kneecast.errors import BadInput
from kneecast.messages import Cell, PackReading
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.contents import Contents, Fields
from kneecast_services.ingestor.reading.fields import find, number, parse_json
from kneecast_services.ingestor.reading.units import check_scaled
from kneecast_services.settings import Input, Registry, suggestion

_FIELDS = {
    "capacity": [name for name in PackReading.model_fields if name not in ("pack_id", "time_s")],
    "cells": [name for name in Cell.model_fields if name not in ("cell_id", "pack_id")],
}
_TIMES = ("started_at_s", "retired_at_s")
_LABEL = "labels."


class RecordMapping:
    def __init__(self, source: Input, registry: Registry | None) -> None:
        """Raises BadInput if the mapping cannot be used."""
        self._mapping, self._is_reading = (mapping := source.mapping), source.kind == "capacity"
        self._contents, known = Contents(source, registry), _FIELDS[source.kind]
        for name in (*mapping.fields, *mapping.fixed):
            if name not in known and not (name.startswith(_LABEL) and "labels" in known):
                raise BadInput(f"fields or fixed: there is no field {name}{suggestion(name, known)}")
        check_scaled(mapping, [*(name for name in known if name.endswith(("_ah", "_kwh", "_percent"))), "time"])
        self._paths = {name: name for name in known} | mapping.fields
        if self._is_reading and "soh" in mapping.model_fields_set:
            self._paths["soh_percent"] = mapping.soh

    @property
    def passed_over(self) -> str:
        return self._contents.passed_over

    def read(self, message: Message) -> list[Any]:
        """Raises Unusable, or SchemaAway while the message's schema cannot be fetched."""
        if self._mapping.is_our_own:
            return [parse_json(message.value or b"")]
        return [self._own(each) if isinstance(each, dict) else each for each in self._contents.objects(message)]

    def _own(self, fields: Fields) -> Fields:
        mapping = self._mapping
        owner_id, is_pack = self._contents.owner(fields, prefer_pack=False)
        own: Fields = {"pack_id" if is_pack else "cell_id": owner_id}
        if self._is_reading:
            if (time := find(fields, mapping.time)) is None:
                raise Unusable("bad_field", f"the field {mapping.time} is missing or null")
            own["time_s"] = self._contents.seconds(time)
        elif not is_pack and (pack_id := find(fields, mapping.pack_id)) is not None:
            own["pack_id"] = pack_id
        found = {name: find(fields, path) for name, path in self._paths.items()}
        found = {name: self._converted(name, sent) for name, sent in found.items() if sent is not None} | mapping.fixed
        labels = {name.removeprefix(_LABEL): found.pop(name) for name in list(found) if name.startswith(_LABEL)}
        if labels and isinstance(sent_labels := found.get("labels", {}), dict):
            found["labels"] = sent_labels | labels
        return own | found

    def _converted(self, name: str, sent: Any) -> Any:
        scale, offset = self._mapping.scale, self._mapping.offset
        if name in _TIMES:
            return self._contents.seconds(sent)
        return number(sent) * scale.get(name, 1) + offset.get(name, 0) if name in scale or name in offset else sent
