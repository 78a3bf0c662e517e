"""Finding values in a parsed message by their paths. A dot steps into an object, and `*` matches any text."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from operator import methodcaller
from typing import Any, NamedTuple

import msgspec

from kneecast.telemetry.positions import Positions, in_module, of_list, of_listed_modules, positions_of
from kneecast_services.ingestor.dead_letters import Unusable

Name = int | str
"""A cell's or a probe's number within its pack or, if it has none, its name."""

_NUMBERED = re.compile(r"\D*(\d{1,9})\D*", re.ASCII)
_MOST_PATHS_SHOWN = 20
_MOST_COPIED_FIELDS = 2_000_000
_VALUE_FIELDS = ("voltage_v", "temperature_c", "value", "v", "cell_voltages_v", "cells")
"""Where an object in a list is taken to have its value, if the path does not say."""
_decode_strict_json = msgspec.json.Decoder().decode


class Listed(dict[Name, Any]):
    """Values that came in a list with no names, by their numbers from 1."""


class FloatList(list[float]):
    """A list whose format allows nothing else in it, so that its items need no checking."""


class UnixTime(float):
    """A time that is known to be in Unix seconds, whatever unit the mapping names."""


class NameFields(NamedTuple):
    """The fields of an object in a list that say whose value it holds."""

    cell: str
    module: str
    always_by_module: bool
    """Otherwise a module counts only where cells' numbers repeat, so that those which run on keep their ids."""


def parse_json(value: bytes) -> Any:
    """Takes NaN and byte-order marks, which real producers write. Raises Unusable."""
    try:
        return _decode_strict_json(value)  # several times faster, where it can
    except (ValueError, RecursionError):
        pass
    try:
        return json.loads(value)
    except (ValueError, RecursionError) as error:
        advice = ' (if it names a schema in a registry, set format to "registry")' * value.startswith(b"\0")
        raise Unusable("malformed", f"not JSON{advice}: {error}") from None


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

    A path with a `*` gives a dict of the values, by the text that it matched. A step such as `amps|i` takes the first
    of its names that is there.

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
    if "|" in step:
        step = _first_present(fields, step)
        return find(fields.get(step), rest) if dot else fields.get(step)
    if "*" in path and (matched := _matching(fields, path)):
        return matched
    if "*" in step and dot:
        return {name: find(value, rest) for name, value in _matching(fields, step).items()} or None
    return find(fields.get(step), rest) if dot else None


def finder(path: str) -> Callable[[dict[str, Any]], Any]:
    """`find` for one path, made quick for the usual ones."""
    step, dot, rest = path.partition(".")
    if "*" in path or "|" in path:
        return lambda fields: find(fields, path)
    if not dot:
        return methodcaller("get", path)
    find_rest = finder(rest)

    def find_within(fields: dict[str, Any]) -> Any:
        inner = fields.get(step)
        return find_rest(inner) if type(inner) is dict and path not in fields else find(fields, path)

    return find_within


def _first_present(fields: dict[Any, Any], step: str) -> str:
    return next((name for name in step.split("|") if fields.get(name) is not None), step)


def _matching(fields: dict[Any, Any], pattern: str) -> dict[str, Any]:
    if pattern.count("*") == 2:
        matches = ((_of_module(pattern).fullmatch(str(name)), value) for name, value in fields.items())
        return {in_module(int(match[1]), int(match[2])): value for match, value in matches if match}
    before, _, after = pattern.partition("*")
    return {
        name[len(before) : len(name) - len(after)]: value
        for name, value in fields.items()
        if isinstance(name, str) and len(name) >= len(pattern) and name.startswith(before) and name.endswith(after)
    }


@lru_cache(maxsize=64)
def _of_module(pattern: str) -> re.Pattern[str]:
    """Of two stars, the first is a module's number and the second that of its cell or probe."""
    return re.compile(re.escape(pattern).replace(r"\*", r"(\d{1,4})"), re.ASCII)


def each_object(fields: dict[str, Any], path: str) -> Iterator[dict[str, Any]]:
    """The message once for each item of the list that the path steps through, with that item in the list's place.

    >>> list(each_object({"id": "a", "rows": [{"i": 1}, {"i": 2}]}, "rows.i"))
    [{'id': 'a', 'rows': {'i': 1}}, {'id': 'a', 'rows': {'i': 2}}]
    """
    step, dot, rest = path.partition(".")
    step = _first_present(fields, step) if "|" in step else step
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


def group(
    fields: dict[str, Any], path: str, name_fields: NameFields, times: int | None
) -> list[dict[Name, Any]] | None:
    """The values of a pack's cells or probes by name, for each time; or None if the message does not have them.

    One time's values may be a number, a list, a map or a list of objects, which `name_fields` name; or a list or a map
    of modules, each with such values. If the message holds arrays of `times` samples, there is a list of such values,
    or else each cell has an array.
    """
    parent_path, _, value_field = path.rpartition(".")
    found = find(fields, parent_path) if parent_path and "*" not in path else None
    if not isinstance(found, list):
        found, value_field = find(fields, path), ""
    if found is None or found == []:
        return None
    if times is None:
        return [_less_modules(_by_name(found, name_fields, value_field), name_fields)]

    if isinstance(found, list) and not _has_arrays(found, value_field):
        rows = [_by_name(row, name_fields, value_field) for row in found]
    else:
        columns = _by_name(found, name_fields, value_field)
        arrays = [value if isinstance(value, list) else [value] * times for value in columns.values()]
        if any(len(array) != times for array in arrays):
            raise Unusable("bad_field", "the arrays differ in length")
        rows = [type(columns)(zip(columns, row, strict=True)) for row in zip(*arrays, strict=True)]
    if len(rows) != times:
        raise Unusable("bad_field", "the arrays differ in length")
    return [_less_modules(row, name_fields) for row in rows]


def _less_modules(values: dict[Name, Any], name_fields: NameFields) -> dict[Name, Any]:
    """If these are modules, the values of their cells, under names such as `m2c7`. A module may be null."""
    if not {list, FloatList, dict} & set(map(type, values.values())):
        return values
    cells: dict[Name, Any] = type(values)()
    for module, own in values.items():
        if not isinstance(own, list | dict | None):
            raise Unusable("bad_field", "an array stands where a number should")
        for cell, value in _by_name(own or [], name_fields._replace(always_by_module=False), "").items():
            is_numbered = isinstance(module, int) and isinstance(cell, int)
            cells[in_module(int(module), int(cell)) if is_numbered else f"{module}-{cell}"] = value
    return cells


def _has_arrays(items: list[Any], value_field: str) -> bool:
    """Whether these are objects that each hold one cell's values at all the times."""
    first = items[0] if items and isinstance(items[0], dict) else {}
    return any(isinstance(first.get(name), list) for name in ([value_field] if value_field else _VALUE_FIELDS))


def _by_name(found: Any, name_fields: NameFields, value_field: str) -> dict[Name, Any]:
    if isinstance(found, dict):
        return dict(zip(names_of(tuple(map(str, found))), found.values(), strict=True))
    if not isinstance(found, list):
        return {1: found}
    if not all(isinstance(item, dict) for item in found):
        return Listed(enumerate(found, 1))
    name_field, module_field, always_by_module = name_fields
    values = [item.get(_value_field(item, value_field)) for item in found]
    if any(module_field in item and name_field not in item for item in found) and any(
        isinstance(each, list) for each in values
    ):
        name_field = module_field  # each object is a module
    kind = dict if any(name_field in item for item in found) else Listed
    labels = tuple(str(item.get(name_field, position)) for position, item in enumerate(found, 1))
    if kind is dict and name_field != module_field and (always_by_module or len(set(labels)) < len(labels)):
        labels = tuple(_in_its_module(item.get(module_field), label) for item, label in zip(found, labels, strict=True))
    if len(set(labels)) < len(labels):
        raise Unusable("bad_field", f"two objects in one list have the same {name_field}")
    return kind(zip(names_of(labels), values, strict=True))


def _value_field(item: dict[Any, Any], named: str) -> str:
    if "|" in named:
        return _first_present(item, named)
    return named or next((name for name in _VALUE_FIELDS if name in item), "")


def _in_its_module(module: Any, label: str) -> str:
    if module is None:
        return label
    names = names_of([str(module)])[0], names_of([label])[0]
    return (
        in_module(int(names[0]), int(names[1])) if all(isinstance(name, int) for name in names) else f"{module}-{label}"
    )


def in_order(values: dict[Name, Any]) -> tuple[Name, ...]:
    return tuple(sorted(values, key=lambda name: (isinstance(name, str), name)))


def paths_in(fields: dict[Any, Any], depth: int = 3) -> str:
    """The first paths of a message, to show beside one that it lacks.

    >>> paths_in({"name": "bms", "tags": {"site": "barn"}})
    'name, tags.site'
    """
    paths = []
    for name, value in islice(fields.items(), _MOST_PATHS_SHOWN):
        inner = paths_in(value, depth - 1).split(", ") if isinstance(value, dict) and value and depth > 1 else [""]
        paths += [f"{name}.{each}".removesuffix(".") for each in inner]
    return ", ".join(paths[:_MOST_PATHS_SHOWN])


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
def positions_of_names(names: tuple[Name, ...], *, listed: bool = False) -> Positions:
    """The positions of the cells with these names. Those that came `listed` must first be seen to fit their pack."""
    if listed and names:
        return of_list(len(names)) if isinstance(names[0], int) else of_listed_modules(tuple(map(str, names)))
    return positions_of([str(name) for name in names])
