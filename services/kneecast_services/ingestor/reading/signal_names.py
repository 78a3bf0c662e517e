"""Where signals come apart: which of a mapping's quantities a signal's name stands for, and whose it is."""

import re
from functools import lru_cache
from typing import NamedTuple

from kneecast.errors import BadInput
from kneecast.telemetry.positions import in_module

_ID = "{id}"
_MOST_IDS = 3
_LONGEST_NAME = 300


class Named(NamedTuple):
    quantity: str
    owner_id: str | None
    which: str | None
    """The cell or probe."""


class SignalNames:
    def __init__(self, names: dict[str, str], *, are_topics: bool) -> None:
        """`names` has the mapping's setting for each quantity. In a topic, nothing matches across a slash."""
        each_name = [(quantity, one) for quantity, name in names.items() for one in name.split("|")]
        # The longest is tried first, or `{id}_voltage` would take the names that `{id}_cell_*_voltage` is meant for.
        longest_first = sorted(each_name, key=lambda pair: -len(pair[1]))
        self._patterns = [(pair[0], _pattern(*pair, "[^/]" if are_topics else ".")) for pair in longest_first]
        self._remembered = lru_cache(maxsize=16_384)(self._match)

    def of(self, name: object) -> Named | None:
        return self._remembered(str(name)[:_LONGEST_NAME])

    def _match(self, name: str) -> Named | None:
        for quantity, pattern in self._patterns:
            if matched := pattern.fullmatch(name):
                parts = matched.groupdict()
                owner_id = "-".join(dict.fromkeys(text for part, text in parts.items() if part.startswith("id")))
                which = parts.get("which")
                in_its_module = in_module(int(parts["module"]), int(parts["which"])) if "module" in parts else which
                return Named(quantity, owner_id or None, in_its_module)
        return None


def _pattern(setting: str, name: str, character: str) -> re.Pattern[str]:
    """Each `{id}` stands for a part of the owner's id, and `*` for a cell or probe. Of two, the first is a module.

    What a star matches ends in a digit, so `cell_voltage_*` does not take `cell_voltage_limit` for a cell.
    """
    if name.count("*") > 2 or name.count(_ID) > _MOST_IDS:
        raise BadInput(f"mapping.{setting} may hold only two * and {_MOST_IDS} {_ID}")
    pattern = re.escape(name)
    for part in range(name.count(_ID)):
        pattern = pattern.replace(re.escape(_ID), f"(?P<id{part}>{character}+)", 1)
    if name.count("*") == 2:
        pattern = pattern.replace(r"\*", "(?P<module>[0-9]{1,4})", 1).replace(r"\*", "(?P<which>[0-9]{1,4})")
    return re.compile(pattern.replace(r"\*", f"(?P<which>{character}*[0-9])"))
