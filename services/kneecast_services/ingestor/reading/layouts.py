"""Remembers how a source lays out its cells, so that a pack's names are worked out once and not in every message."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

from kneecast.messages.inputs import MOST_CELLS_PER_PACK
from kneecast.telemetry.positions import Positions, of_list
from kneecast_services.ingestor.reading.fields import (
    Listed,
    NameFields,
    find,
    finder,
    group,
    in_order,
    positions_of_names,
)

_Layout = tuple[Positions, Callable[[Any], Sequence[Any]]]
"""The cells' positions, and what picks their values in that order."""
_MOST_LAYOUTS = 64
_LABELS = {str, int, type(None)}
_UNKNOWN: tuple[Positions, None] = (), None


class Layouts:
    """A layout is learnt by letting `group` read a message in which each value is its own place. So the two agree."""

    def __init__(self, path: str, name_fields: NameFields) -> None:
        self._path, self._name_fields = path, name_fields
        parent_path, _, self._last = path.rpartition(".")
        self._parent = finder(parent_path) if parent_path else None
        self._has_star, self._is_odd = "*" in self._last, "*" in parent_path or "|" in self._last
        self._of_names = lru_cache(_MOST_LAYOUTS)(self._learn_names)
        self._of_objects = lru_cache(_MOST_LAYOUTS)(self._learn_objects)

    def values(self, fields: dict[str, Any]) -> tuple[Positions, Sequence[Any] | None]:
        """The positions and values of one time's cells or probes. The values are None if it takes `group` to tell."""
        if self._is_odd or (self._parent and (self._has_star or self._path in fields) and _has_dots(fields)):
            return _UNKNOWN
        parent = self._parent(fields) if self._parent else fields
        if type(parent) is list:
            return _UNKNOWN if self._has_star else self._in_objects(parent, self._last)
        if type(parent) is not dict:
            return ((), []) if find(fields, self._path) is None else _UNKNOWN
        if self._has_star:
            return _picked(self._of_names(tuple(parent), self._last), parent) if _is_small(parent) else _UNKNOWN
        found = parent.get(self._last)
        if isinstance(found, list):
            return of_list(len(found)), found
        if type(found) is dict:
            return _picked(self._of_names(tuple(found), ""), found) if _is_small(found) else _UNKNOWN
        return (("1",), [found]) if found is not None else ((), [])

    def _in_objects(self, objects: list[Any], value_field: str) -> tuple[Positions, Sequence[Any] | None]:
        cell, module, _ = self._name_fields
        try:
            values, cells = list(map(itemgetter(value_field), objects)), tuple(map(itemgetter(cell), objects))
            modules = tuple([each.get(module) for each in objects])
        except (KeyError, TypeError, AttributeError):
            return _UNKNOWN
        if not _is_small(objects) or not {*map(type, cells), *map(type, modules)} <= _LABELS:
            return _UNKNOWN
        return _picked(self._of_objects(cells, modules), values)

    def _learn_names(self, names: tuple[Any, ...], pattern: str) -> _Layout | None:
        fields = {name: name for name in names}
        return self._learn(fields, pattern) if pattern else self._learn({"cells": fields}, "cells")

    def _learn_objects(self, cells: tuple[Any, ...], modules: tuple[Any, ...]) -> _Layout | None:
        cell, module, _ = self._name_fields
        objects = [{module: modules[place], cell: name, "\0": place} for place, name in enumerate(cells)]
        return self._learn({"cells": objects}, "cells.\0")

    def _learn(self, fields: dict[str, Any], path: str) -> _Layout | None:
        [places] = group(fields, path, self._name_fields, None) or [{}]
        if len(names := in_order(places)) < 2:
            return None
        return positions_of_names(names, listed=isinstance(places, Listed)), itemgetter(*map(places.get, names))


def _picked(layout: _Layout | None, values: Any) -> tuple[Positions, Sequence[Any] | None]:
    return (layout[0], layout[1](values)) if layout else _UNKNOWN


def _is_small(values: Sequence[Any] | dict[Any, Any]) -> bool:
    return len(values) <= 2 * MOST_CELLS_PER_PACK


def _has_dots(fields: dict[Any, Any]) -> bool:
    """A field's own name may hold a dot."""
    return any("." in str(name) for name in fields)
