"""What one column's name says: the role that the column can play, and its unit."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from kneecast.errors import BadInput
from kneecast.readers.columns.vocabulary import NAMES, UNITS, squash, unit_key
from kneecast.readers.notes import shown

_PATTERNS = {role: [re.compile(f"(?:{text})\0?") for text in patterns] for role, patterns in NAMES.items()}
_BRACKETED = re.compile(r"(.*?)[(\[{]([^()\[\]{}]*)[)\]}][\W_]*(\d*)")
_NUMBERED_SENSOR = re.compile(r"(?i)^(cell[\s_]?[vt][a-z]*)\s?\[(\d+)\]")
_LAST_WORD = re.compile(r"(.+?)(?:[\s_,]+in)?[\s_,.#-]+((?:deg(?:ree)?|ampere)[\s_]\w+|[^\s_,.-]+)")
_TAG = re.compile(
    "(?:host|topic|site|location|instance|slave|unit(?=id)|bms|rack|string|vehicle|bus|portal|modbus|device)"
    "(?:id|name|no|number|address)?|address"
)
LONGEST_NAME = 120


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    role: str
    unit: str | None = None
    """As `unit_key` spells it. It may be one that is not known."""
    rank: int = 0
    number: int = 0
    """Which cell of a pack, or which sensor, it belongs to."""
    module: int | None = None
    unit_given: bool = False
    """The user gave the unit, so no evidence may overrule it."""
    device: str | None = None
    """What stands before the quantity in a name such as `shed_bms_current`. None for a name that is known whole."""

    @property
    def factor(self) -> float | None:
        """What turns a value into the base unit, if the unit is known."""
        return UNITS.get(self.role, {}).get(self.unit or "")

    def stated_factor(self) -> float | None:
        """Like `factor`, but a unit that is stated and not understood is refused rather than guessed."""
        if self.unit and self.factor is None:
            raise BadInput(
                f"column {shown(self.name)} is in a unit that cannot be converted; "
                f"choose another with --column {self.role}=NAME, or say what it is with --unit {self.role}=UNIT"
            )
        return self.factor


def name_and_unit(name: str) -> Iterator[tuple[str, str | None]]:
    """The ways to split a name into what is measured and a unit."""
    name = unicodedata.normalize("NFKC", name).strip()
    if bracketed := _BRACKETED.fullmatch(name):
        yield squash(bracketed[1] + bracketed[3]), unit_key(bracketed[2]) or "?"
        return
    if "/" in name:
        base, _, unit = name.partition("/")
        if squash(base) != "date":
            yield squash(base), unit_key(unit) or "?"
            return
    if worded := _LAST_WORD.fullmatch(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{0,2}$|mAh?$|mV$|kWh?$)", " ", name)):
        yield squash(worded[1]), unit_key(worded[2])
        if worded[2].lower() in ("amps", "volts"):  # in `Pack Amps` the unit also says what is measured
            yield squash(name), unit_key(worded[2])
    yield squash(name), None
    yield squash(name), unit_key(name)


def _with_quantity(base: str, unit: str | None) -> str:
    """In `Battery (V)` and `Discharge (A)`, only the unit says what is measured."""
    if unit in UNITS["current"] and re.fullmatch("batt?|battery|(?:dis)?charg(?:e|ing)", base):
        return base + "current"
    return base + "voltage" if unit in UNITS["voltage"] and re.fullmatch("batt?|battery", base) else base


@lru_cache(maxsize=16_384)
def recognise(name: str) -> Column | None:
    if len(name) > LONGEST_NAME or name.startswith("|"):  # |I| is a magnitude
        return None
    plain = _NUMBERED_SENSOR.sub(r"\1 \2", unicodedata.normalize("NFKC", name))
    explicit = bool(re.search(r"[(\[{/]", plain))
    readings = [(_with_quantity(base, unit), unit) for base, unit in name_and_unit(plain)]
    # A unit of the right kind settles names that several roles share, such as `T (s)` and `T (°C)`.
    for needs_known_unit in (True, False):
        for base, unit in readings:
            for role, patterns in _PATTERNS.items():
                if needs_known_unit != (unit in UNITS.get(role, {})):
                    continue
                if not needs_known_unit and unit and not _may_stand(role, base, unit, explicit):
                    continue
                for rank, pattern in enumerate(patterns):
                    if pattern.fullmatch(base + "\0" * (unit is not None and unit != base)):
                        numbers = re.findall(r"\d+", base) if role in ("cell_voltage", "temperature") else []
                        module, number = [None, None, *map(int, numbers)][-2:]
                        return Column(0, name, role, None if unit in ("?", "1") else unit, rank, number or 0, module)
    if re.search(r"charging\W*\d.*discharging\W*\d", name, re.IGNORECASE):
        return Column(0, name, "state")
    # Flattened records: `data.voltage` is a voltage.
    nested = re.fullmatch(r"\w+\.(\w{2,}(?:\.\w+)*)", name)
    inner = recognise(nested[1]) if nested else None
    return inner and replace(inner, name=name)


def is_tag(name: str) -> bool:
    """Whether a column may say which device a row is from, as Telegraf's tags do."""
    return bool(re.match(r"(?i)tags?[._]", name) or _TAG.fullmatch(squash(name)))


def _may_stand(role: str, base: str, unit: str, explicit: bool) -> bool:
    """Whether a column can play a role although its unit is not one of that role's."""
    if not explicit or unit.startswith("0x"):  # Maccor names a fuel gauge's registers by their addresses
        return False
    if role.endswith("temperature"):
        return len(unit) <= 3 and not any(unit in units for units in UNITS.values())  # a mangled degree sign
    if role in ("power", "energy", "nominal_energy") and unit.startswith(("mw", "j", "kj", "va", "kva")):
        return False  # a cycler's own sums
    if role == "step_time" and base == "step":
        return False
    return len(base) > 1 or unit == "?" or (base == "i" and unit.startswith(("a", "ma")))
