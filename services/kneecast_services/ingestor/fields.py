"""Finding values in a parsed message by their paths. A dot steps into an object, and `*` matches any text."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec

from kneecast.telemetry.positions import Positions, positions_of
from kneecast_services.ingestor.dead_letters import Unusable

Name = int | str
"""A cell's or a probe's number within its pack or, if it has none, its name."""

_NUMBERED = re.compile(r"\D*(\d{1,9})\D*", re.ASCII)
_MOST_COPIED_FIELDS = 2_000_000
_VALUE_FIELDS = ("voltage_v", "temperature_c", "value", "v")
"""Where an object in a list is taken to have its value, if the path does not say."""
_decode_strict_json = msgspec.json.Decoder().decode


class Listed(dict[Name, Any]):
    """Values that came in a list with no names, by their numbers from 1."""


def parse_json(value: bytes) -> Any:
    """Takes NaN and byte-order marks, which real producers write. Raises Unusable."""
    with suppress(ValueError, RecursionError):
        return _decode_strict_json(value)  # several times faster, where it can
    try:
        return json.loads(value)
    except (ValueError, RecursionError) as error:
        raise Unusable("malformed", f"not JSON: {error}") from None


def number(value: Any) -> float:
    """NaN for anything that is no number."""
    if type(value) is float:
        return value
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def find(fields: Any, path: str) -> Any:
    """The value under a path, or None. A step through a list is taken in each of its items.

    A path with a `*` gives a dict of the values, by the text that it matched.

    >>> find({"rows": [{"i": 1}, {"i": 2}]}, "rows.i"), find({"m": {"cell_1_v": 3.6, "i": 5}}, "m.cell_*_v")
    ([1, 2], {'1': 3.6})
    """
    if not isinstance(fields, dict):
        if isinstance(fields, list):
            return [find(item, path) if isinstance(item, dict) else None for item in fields]
        return None
    if path in fields:
        return fields[path]
    step, dot, rest = path.partition(".")
    if "*" in path and (matched := _matching(fields, path)):
        return matched
    if "*" in step and dot:
        return {name: find(value, rest) for name, value in _matching(fields, step).items()} or None
    return find(fields.get(step), rest) if dot else None


def _matching(fields: dict[Any, Any], pattern: str) -> dict[str, Any]:
    before, _, after = pattern.partition("*")
    return {
        name[len(before) : len(name) - len(after)]: value
        for name, value in fields.items()
        if isinstance(name, str) and len(name) >= len(pattern) and name.startswith(before) and name.endswith(after)
    }


def each_object(fields: dict[str, Any], path: str) -> Iterator[dict[str, Any]]:
    """The message once for each item of the list that the path steps through, with that item in the list's place.

    >>> list(each_object({"id": "a", "rows": [{"i": 1}, {"i": 2}]}, "rows.i"))
    [{'id': 'a', 'rows': {'i': 1}}, {'id': 'a', 'rows': {'i': 2}}]
    """
    step, dot, rest = path.partition(".")
    inner = fields.get(step) if dot and path not in fields else None
    if not isinstance(inner, dict | list):
        yield fields
        return
    items = inner if isinstance(inner, list) else [inner]
    if len(items) * len(fields) > _MOST_COPIED_FIELDS:
        raise Unusable("too_large", f"a list of {len(items):,} objects stands beside {len(fields):,} other fields")
    for item in items:
        for part in each_object(item, rest) if isinstance(item, dict) else [item]:
            yield fields if part is inner else fields | {step: part}


def group(fields: dict[str, Any], path: str, name_field: str, times: int | None) -> list[dict[Name, Any]] | None:
    """The values of a pack's cells or probes by name, for each time; or None if the message does not have them.

    One time's values may be a number, a list, a map or a list of objects, which `name_field` names. If the message
    holds arrays of `times` samples, there is a list of such values, or else each cell has an array.
    """
    parent_path, _, value_field = path.rpartition(".")
    found = find(fields, parent_path) if parent_path and "*" not in path else None
    if not isinstance(found, list):
        found, value_field = find(fields, path), ""
    if found is None or found == []:
        return None
    if times is None:
        return [_by_name(found, name_field, value_field)]

    if isinstance(found, list) and not _has_arrays(found):
        rows = [_by_name(row, name_field, value_field) for row in found]
    else:
        columns = _by_name(found, name_field, value_field)
        arrays = [value if isinstance(value, list) else [value] * times for value in columns.values()]
        if any(len(array) != times for array in arrays):
            raise Unusable("bad_field", "the arrays differ in length")
        rows = [type(columns)(zip(columns, row, strict=True)) for row in zip(*arrays, strict=True)]
    if len(rows) != times:
        raise Unusable("bad_field", "the arrays differ in length")
    return rows


def _has_arrays(items: list[Any]) -> bool:
    """Whether these are objects that each hold one cell's values at all the times."""
    return bool(items) and isinstance(items[0], dict) and any(isinstance(value, list) for value in items[0].values())


def _by_name(found: Any, name_field: str, value_field: str) -> dict[Name, Any]:
    if isinstance(found, dict):
        return dict(zip(names_of(tuple(map(str, found))), found.values(), strict=True))
    if not isinstance(found, list):
        return {1: found}
    if not all(isinstance(item, dict) for item in found):
        return Listed(enumerate(found, 1))
    kind = dict if any(name_field in item for item in found) else Listed
    labels = tuple(str(item.get(name_field, position)) for position, item in enumerate(found, 1))
    if len(set(labels)) < len(labels):
        raise Unusable("bad_field", f"two objects in one list have the same {name_field}")
    values = (item.get(value_field or next((name for name in _VALUE_FIELDS if name in item), "")) for item in found)
    return kind(zip(names_of(labels), values, strict=True))


def names_of(labels: Sequence[str]) -> Sequence[Name]:
    """The number in each label, or the labels themselves if two have the same number.

    >>> names_of(("cell_01", "2", "spare", "m1c3")), names_of(("a1", "b1"))
    ([1, 2, 'spare', 'm1c3'], ('a1', 'b1'))
    """
    names = [_name_of(label) if len(label) < 100 else label for label in labels]
    return names if len(set(names)) == len(names) else labels


@lru_cache(maxsize=4096)
def _name_of(label: str) -> Name:
    numbered = _NUMBERED.fullmatch(label)
    return int(numbered[1]) if numbered else label


@lru_cache(maxsize=1024)
def positions_of_names(names: tuple[Name, ...]) -> Positions:
    """The positions of the cells with these names."""
    return positions_of([str(name) for name in names])
