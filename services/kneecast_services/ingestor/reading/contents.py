"""What a mapping finds in a message of any kind: its objects, whose they are, and their times and numbers."""

import math
from collections.abc import Callable
from datetime import date, datetime
from typing import Any, cast
from uuid import UUID
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from kneecast.errors import BadInput
from kneecast_services.bus import Message, WholeMessage
from kneecast_services.bus.envelope import arrival_s, original_topic
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.fields import UnixTime, each_object, find, number
from kneecast_services.ingestor.reading.formats import FramedReader, parser
from kneecast_services.settings import Input, Mapping, Registry

Fields = dict[str, Any]

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_ID_TYPES = (str, int, UUID)
_DEFAULTS = Mapping()
_MOST_REMEMBERED = 200_000


class Contents:
    def __init__(self, source: Input, registry: Registry | None) -> None:
        """Raises BadInput if the mapping cannot be used."""
        self._topic, mapping = source.topic, source.mapping
        try:
            self._zone = ZoneInfo(mapping.time_zone) if mapping.time_zone else None
        except (ZoneInfoNotFoundError, ValueError):
            raise BadInput(f"mapping.time_zone: {mapping.time_zone} is not a zone such as Europe/Oslo") from None
        self._framed = FramedReader(registry) if registry and mapping.format == "registry" else None
        self._parse = parser(mapping, self._framed)
        paths = mapping.envelope_paths | ({"$key"} if mapping.id_from_key else set())
        self._envelope = {path: self._reader_of(path) for path in paths - {"$value"}}
        self._is_bare = "$value" in paths
        self._may_be_empty = mapping.signal in paths
        self._only = {
            path: {*map(str, each if isinstance(each, tuple) else [each])} for path, each in mapping.only.items()
        }
        self._fixed_id, self._id_from_key = mapping.fixed_id, mapping.id_from_key
        self._id_paths, self._time_unit = (mapping.pack_id, mapping.cell_id), mapping.time_unit
        self._time_scale, self._time_offset = mapping.scale.get("time", 1), mapping.offset.get("time", 0)
        # A batch holds a list of objects, each with its own id or signal.
        id_path = mapping.pack_id if mapping.pack_id != _DEFAULTS.pack_id else mapping.cell_id
        in_batch = [id_path, *([mapping.signal or "", mapping.time] if mapping.has_signals_apart else [])]
        self._batch_paths = [path for path in in_batch if "." in path and path not in paths]
        roots = {path.partition(".")[0] for path in (*self._batch_paths, mapping.time)}
        self._batch_root = roots.pop() if self._batch_paths and len(roots) == 1 else None
        self._is_one_object = not (self._batch_paths or self._only or mapping.decoder)
        self.passed_over = ""
        """What the last object that `only` left out has in place of the wanted text."""
        self._in_repeated_hour: dict[str | None, float] = {}
        """The latest time of each sender that is in the hour which repeats in autumn."""
        self._message: Any = None
        """The one whose objects were last asked for."""

    def objects(self, message: Message) -> list[Any]:
        """Those that `only` lets through, each with the parts of the envelope that the mapping names.

        Raises Unusable if the message cannot be parsed, and SchemaAway while its schema cannot be fetched.
        """
        self._message = message
        parsed = self._parsed(message) if self._is_bare or self._may_be_empty else self._parse(message)
        if type(parsed) is dict and self._is_one_object:
            for path, read in self._envelope.items():
                parsed[path] = read(message)
            return [parsed]
        objects = parsed if isinstance(parsed, list) else [parsed]
        if root := self._batch_root:  # a producer that does not batch sends each item by itself
            objects = [{root: each} if _lacks(each, root) else each for each in objects]
        if self._envelope:
            envelope = {path: read(message) for path, read in self._envelope.items()}
            objects = [each | envelope if isinstance(each, dict) else each for each in objects]
        for path in self._batch_paths:
            objects = [
                part for each in objects for part in (each_object(each, path) if isinstance(each, dict) else [each])
            ]
        return list(filter(self._is_wanted, objects)) if self._only else objects

    def owner(self, fields: Fields, *, prefer_pack: bool) -> tuple[str, bool]:
        """The id of the object's cell or pack, and whether it was given as a pack's."""
        if self._fixed_id is not None:
            return self._fixed_id, False
        if self._id_from_key:
            if type(key := fields["$key"]) is str:
                return key, False
            if isinstance(key, dict | list):
                raise Unusable("bad_id", 'the key has fields: name one, as in pack_id = "$key.id"')
            return "" if key is None else str(key), False
        pack_path, cell_path = self._id_paths
        if prefer_pack and type(found := fields.get(pack_path)) is str:
            return found, True
        paths = (pack_path, cell_path) if prefer_pack else (cell_path, pack_path)
        # A cell's message whose id is null must not pass for its pack's.
        for path in paths[:1] if paths[0] in fields else paths:
            if type(found := find(fields, path)) in _ID_TYPES:
                return str(found), path == pack_path
        named = next((path for path in paths if path not in (_DEFAULTS.cell_id, _DEFAULTS.pack_id)), paths[0])
        raise Unusable("bad_id", f"the field {named} is missing, or is not text")

    def seconds(self, time: Any, owner_id: str | None = None) -> float:
        """NaN for what is no time. One whose format knows it for a time, as Avro's timestamps are, needs no unit."""
        if isinstance(time, UnixTime):
            return float(time)
        unit = self._time_unit
        if unit != "iso" and not isinstance(time, date):
            counted = number(time)
            if math.isnan(counted) and isinstance(time, str) and time[:4].isdigit() and time[4:5] == "-":
                raise Unusable("bad_field", f'{time[:40]} is a date: set mapping.time_unit to "iso"')
            return (counted * self._time_scale + self._time_offset) / _PER_SECOND[unit]
        try:
            moment = time if isinstance(time, datetime) else datetime.fromisoformat(_as_text(time))
        except (TypeError, ValueError):
            return math.nan
        if moment.tzinfo is not None:
            return moment.timestamp()
        if self._zone is None:
            raise Unusable("bad_field", f"the time {time} has no offset from UTC: set mapping.time_zone")
        first_s, second_s = (moment.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
        if second_s <= first_s:
            self._in_repeated_hour.pop(owner_id, None)
            return first_s
        return self._pass_of(first_s, second_s, owner_id)

    def _pass_of(self, first_s: float, second_s: float, owner_id: str | None) -> float:
        """An hour repeats when summer time ends. A time in it is of the second pass if it was sent about then, or, in
        a late upload, once its sender's clock has gone back."""
        half_s, latest_s = (second_s - first_s) / 2, self._in_repeated_hour.get(owner_id, first_s)
        late_s, has_gone_back = arrival_s(self._message) - second_s, half_s < latest_s - first_s < 4 * half_s
        time_s = second_s if late_s > -half_s and (late_s < half_s or has_gone_back) else first_s
        if owner_id is not None and len(self._in_repeated_hour) < _MOST_REMEMBERED:
            self._in_repeated_hour[owner_id] = time_s
        return time_s

    def _parsed(self, message: Message) -> Any:
        if self._is_bare:
            try:
                return {"$value": self._parse(message)}
            except Unusable:  # such as `nan` or `unavailable`
                return {"$value": (message.value or b"").decode(errors="replace")}
        # On MQTT, an empty message says that its topic has no value any more.
        return {} if self._may_be_empty and not message.value else self._parse(message)

    def _is_wanted(self, fields: Any) -> bool:
        for path, wanted in self._only.items():
            if isinstance(fields, dict) and (found := str(find(fields, path))) not in wanted:
                self.passed_over = f"{path} = {found}"
                return False
        return True

    def _reader_of(self, path: str) -> Callable[[Any], Any]:
        part, _, within = path.partition(".")
        if part == "$arrival":
            return lambda message: UnixTime(arrival_s(message))
        if part == "$headers":
            return lambda message: _text(dict(message.headers).get(within), f"header {within}")
        if part == "$key":
            return (lambda message: find(self._key(message), within)) if within else self._key
        return lambda message: _level(original_topic(message) or self._topic, within)

    def _key(self, message: Message) -> Any:
        key = self._framed.key(cast(WholeMessage, message)) if self._framed else message.key
        return _text(key, "key") if isinstance(key, bytes) else key


def _lacks(fields: Any, root: str) -> bool:
    """Whether an object has neither this field nor one whose own name has it before a dot."""
    return isinstance(fields, dict) and root not in fields and not any(f"{root}." in str(name) for name in fields)


def _as_text(time: Any) -> Any:
    return time.isoformat() if isinstance(time, date) else time


def _level(topic: str, number: str) -> str | None:
    """A topic's level, counted from 1, or all of it. MQTT's are parted by slashes, and Kafka's by dots."""
    levels = topic.split("/" if "/" in topic else ".") if number else [topic]
    index = int(number or 1) - 1
    return levels[index] if index < len(levels) else None


def _text(data: bytes | None, what: str) -> str | None:
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError:
        raise Unusable("bad_id", f"the {what} is not UTF-8") from None
