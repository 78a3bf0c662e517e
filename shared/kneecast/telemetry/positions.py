"""Positions: the places of the cells within a pack, and their names.

A position's name is a cell's number, as in `7`; a module and a number within it, as in `m2c7`; or any other text that
the sender uses. A list of voltages has no names, so its positions also carry its length until the store has seen that
it fits the pack: a list that leaves out a module must not shift its voltages to other cells.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

Positions = tuple[str, ...]

OWN = ""
"""The position of a cell in a log that is its own."""
MOST_POSITIONS = 4000
"""One log keeps at most this many apart, which leaves room for a list of another length."""

_NUMBERED = re.compile(r"\D*(\d{1,9})\D*", re.ASCII)
_IN_MODULE = re.compile(
    r"(?:.*[\W_])??(?:m|mod|module|bmu|cmu|csc)[\W_]*(\d{1,4})\D+(\d{1,4})\D*", re.ASCII | re.IGNORECASE
)
_MODULE_NAME = re.compile(r"m(\d{1,4})c(\d{1,4})", re.ASCII)
_LIST_OF = "\tof "
"""No name that a sender gives holds a tab."""
_LONGEST_LABEL = 100

PLACES = 1 << 15
_PLAIN_PLACES, _PLACES_PER_MODULE = 2048, 256


def in_module(module: int, number: int) -> str:
    return f"m{module}c{number}"


@lru_cache(maxsize=8192)
def position_of(label: str) -> str:
    """The position that a sender's label stands for.

    >>> [position_of(label) for label in ("cell_01", "M02_C07", "module 2 cell 7", "spare")]
    ['1', 'm2c7', 'm2c7', 'spare']
    """
    if len(label) >= _LONGEST_LABEL:
        return label
    if numbered := _NUMBERED.fullmatch(label):
        return str(int(numbered[1]))
    modular = _IN_MODULE.fullmatch(label)
    return in_module(int(modular[1]), int(modular[2])) if modular else label


def positions_of(labels: Sequence[str]) -> Positions:
    """The position of each label, or the labels themselves if two would share one.

    >>> positions_of(["cell_01", "2"]), positions_of(["a1", "b1"])
    (('1', '2'), ('a1', 'b1'))
    """
    positions = tuple(map(position_of, labels))
    return positions if len(set(positions)) == len(positions) else tuple(labels)


@lru_cache(maxsize=256)
def numbered(count: int) -> Positions:
    return tuple(str(number) for number in range(1, count + 1))


@lru_cache(maxsize=256)
def of_list(length: int) -> Positions:
    """The positions in a list of voltages. One that is far too long is cut short, and is still too long."""
    return tuple(f"{number}{_LIST_OF}{length}" for number in range(1, min(length, MOST_POSITIONS) + 1))


def of_listed_modules(names: Sequence[str], length: int | None = None) -> Positions:
    """The positions in a list of modules, which may leave one out just as a list of voltages may."""
    return tuple(f"{name}{_LIST_OF}{length or len(names)}" for name in names)


def within_list(position: str) -> tuple[str, int | None]:
    """The position without the length of its list, and that length if it has one."""
    number, is_listed, length = position.partition(_LIST_OF)
    return number, int(length) if is_listed else None


def module_of(position: str) -> int | None:
    modular = _MODULE_NAME.fullmatch(position)
    return int(modular[1]) if modular else None


def number_of(position: str) -> int | None:
    """The cell's number in a pack that has no modules."""
    return int(position) if position.isascii() and position.isdecimal() and len(position) < 10 else None


@lru_cache(maxsize=8192)
def in_order(position: str) -> tuple[int, int, int, str]:
    """A key that sorts positions as they lie in a pack."""
    name, length = within_list(position)
    if modular := _MODULE_NAME.fullmatch(name):
        return 0, int(modular[1]), int(modular[2]), name
    number = number_of(name)
    return (length or 0, -1, number, name) if number is not None else (MOST_POSITIONS, 0, 0, name)


def digits_for(positions: Sequence[str]) -> int:
    """How many digits the numbers in the ids of these cells need: those of the highest, and at least two."""
    return max([2, *(len(position) for position in positions if number_of(position) is not None)])


def cell_id_at(pack_id: str, position: str, digits: int = 2) -> str:
    """The id that a new cell gets.

    >>> cell_id_at("bus", "7"), cell_id_at("bus", "7", 3), cell_id_at("bus", "m2c7"), cell_id_at("bus", "spare")
    ('bus-07', 'bus-007', 'bus-m02-c07', 'bus-spare')
    """
    if modular := _MODULE_NAME.fullmatch(position):
        return f"{pack_id}-m{int(modular[1]):02}-c{int(modular[2]):02}"
    return f"{pack_id}-{position.zfill(digits) if number_of(position) is not None else position}"


def position_in_id(pack_id: str, cell_id: str) -> str | None:
    """The position that a cell's id names, if it is made from its pack's id.

    >>> position_in_id("bus", "bus-007"), position_in_id("bus", "bus-m02-c07"), position_in_id("bus", "van-01")
    ('7', 'm2c7', None)
    """
    return position_of(cell_id.removeprefix(f"{pack_id}-")) if cell_id.startswith(f"{pack_id}-") else None


def place_of(position: str) -> float:
    """A position as the number under which a sample names its lowest or highest cell; NaN if it cannot be one.

    >>> [position_at(int(place_of(position))) for position in ("82", "m2c7")]
    ['82', 'm2c7']
    """
    if modular := _MODULE_NAME.fullmatch(position):
        place = _PLAIN_PLACES + int(modular[1]) * _PLACES_PER_MODULE + int(modular[2])
        return float(place) if place < PLACES and int(modular[2]) < _PLACES_PER_MODULE else float("nan")
    number = number_of(position)
    return float(number) if number is not None and number < _PLAIN_PLACES else float("nan")


def place_named(label: str) -> float:
    """The place of the cell that a number or a label names; NaN if it names none.

    >>> [place_named(label) for label in ("82", "82.0", "cell 82", "-1", "65535", "")]
    [82.0, 82.0, 82.0, nan, nan, nan]
    """
    return float("nan") if label.startswith("-") else place_of(position_of(label.removesuffix(".0")))


def position_at(place: int) -> str:
    return str(place) if place < _PLAIN_PLACES else in_module(*divmod(place - _PLAIN_PLACES, _PLACES_PER_MODULE))
